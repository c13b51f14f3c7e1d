"""From a recommender's statistics and settings to scores."""

import numpy as np
from scipy.sparse import csr_array

from qiray.models.recommender._census import Degrees
from qiray.models.recommender._settings import RecommenderSettings
from qiray.models.recommender._statistics import Statistics
from qiray.models.serving._scorer import Lists, Queries, Scorer


class Blend:
    """score = r · [D^-½·P·diag(w)·Pᵀ·D^tilt + neighbours] + popularity, where P is `Spectrum.vectors`."""

    def __init__(self, statistics: Statistics, settings: RecommenderSettings) -> None:
        degrees, lists, spectrum = (
            statistics.degrees,
            statistics.lists,
            statistics.spectrum.leading(settings.rank),
        )
        self._vectors, self._encoding = spectrum.vectors, degrees.power(-0.5)
        weights, mixing = tapered(spectrum.values, settings.taper), spectrum.mixing
        self._filter = np.diag(weights) if mixing is None else mixing * weights @ mixing.T
        self._votes = relative(degrees, -settings.source_discount, settings.shrinkage)
        factors = np.empty((len(self._vectors), spectrum.rank + 1), np.float32)
        np.multiply(self._vectors, relative(degrees, settings.tilt)[:, None], out=factors[:, :-1])
        factors[:, -1] = settings.popularity_weight * shares(degrees)
        links = None
        if settings.neighbor_weight:
            scales = relative(degrees, -settings.target_discount, settings.shrinkage)
            weights = (scales * np.float32(settings.neighbor_weight / degrees.typical))[lists.indices]
            weights *= lists.data
            links = csr_array((weights, lists.indices, lists.indptr), shape=lists.shape)
        self.scorer, self._factors, self._links = Scorer(factors, links=links), factors, links

    def encoder(self) -> np.ndarray:
        """What `coordinates` multiplies by."""
        return self._vectors * self._encoding[:, None]

    def column(self, position: int) -> tuple[np.ndarray, float]:
        """A column's score is a row's weights times this vector, plus this number."""
        factor = self._factors[position]
        vector = self._vectors @ (self._filter @ factor[:-1]).astype(np.float32) * self._encoding
        if self._links is not None:
            vector += self._links[:, [position]].toarray()[:, 0] * self._votes
        return vector.astype(np.float64), float(factor[-1])

    def coordinates(self, weights: csr_array) -> np.ndarray:
        """In the singular vectors."""
        return Lists.of_matrix(weights).scaled(self._encoding).times(self._vectors)

    def queries(self, weights: csr_array, popularity: bool = True) -> Queries:
        coordinates = np.full((weights.shape[0], len(self._filter) + 1), float(popularity))
        coordinates[:, :-1] = self.coordinates(weights) @ self._filter
        return Queries(coordinates, Lists.of_matrix(weights).scaled(self._votes))


def tapered(values: np.ndarray, taper: float) -> np.ndarray:
    """The weight of each component, which falls to zero at the last of `values`."""
    return np.maximum(1 - values[-1] / values[:-1], 1e-3) ** taper


def relative(degrees: Degrees, exponent: float, shrinkage: float = 0.0) -> np.ndarray:
    """A power of the degrees over the typical one, so that settings hold as the data grows."""
    return degrees.power(exponent, shrinkage) * np.float32(degrees.typical**-exponent)


def shares(degrees: Degrees) -> np.ndarray:
    return degrees.sums / (degrees.sums.sum() or 1)
