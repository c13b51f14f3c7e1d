"""The sums over rows that a recommender is made from, and how they follow changes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from qiray.client._client import renumbered
from qiray.data._catalogue import Catalogue
from qiray.models.recommender._census import Degrees
from qiray.models.recommender._feedback import Feedback
from qiray.models.recommender._neighbors import pair_weights, updated_lists
from qiray.models.recommender._spectrum import Spectrum, add_product, grams_at


@dataclass(frozen=True)
class Statistics:
    """Never changed in place. `drift` is the share of all weight that has changed since they were fitted."""

    columns: Catalogue
    feedback: Feedback
    degrees: Degrees
    spectrum: Spectrum
    lists: csr_array
    drift: float = 0.0

    def updated(self, before: csr_array, after: csr_array, columns: Catalogue, drift: float) -> "Statistics":
        """With the rows `before`, over the present columns, replaced by those `after`, over `columns`."""
        _, vectors, _, basis, grams = self.spectrum
        assert basis is not None
        assert grams is not None
        touched = np.bincount(before.indices, minlength=len(self.columns)) > 0
        if same := columns == self.columns:
            touched[after.indices] = True
        else:
            sources, targets = self.columns.positions(columns.keys), columns.positions(self.columns.keys)
            touched[(places := sources[after.indices])[places >= 0]] = True
        grams = grams - grams_at(np.flatnonzero(touched), vectors, basis, self.degrees)
        degrees, lists = self.degrees.plus(before, -1), self.lists
        vectors = add_product(vectors.copy(), before, basis, -1.0)
        row_weights = np.concatenate([pair_weights(after), -pair_weights(before)])
        if not same:
            touched = moved(touched, sources) | (sources < 0)
            degrees = Degrees(*(moved(part, sources) for part in degrees))
            vectors, basis = moved(vectors, sources), moved(basis, sources)
            before, lists = renumbered(before, targets, len(columns)), _moved_lists(lists, sources, targets)
        degrees = degrees.plus(after)
        add_product(vectors, after, basis)
        vectors[degrees.counts == 0] = 0  # only rounding is left there
        lists = updated_lists(lists, degrees, vstack([after, before], format="csr"), row_weights)
        grams += grams_at(np.flatnonzero(touched), vectors, basis, degrees)
        spectrum = self.spectrum.moved_on(vectors, basis, grams)
        return Statistics(columns, self.feedback, degrees, spectrum, lists, drift)


def moved(array: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The rows at `sources`, and zeros where that is -1."""
    taken = array[sources]
    taken[sources < 0] = 0
    return taken


def _moved_lists(lists: csr_array, sources: np.ndarray, targets: np.ndarray) -> csr_array:
    """A link to a column that has left is kept as a zero, which the next update drops."""
    if (sources >= 0).sum() < len(targets) or (np.diff(targets) < 0).any():
        lists = lists[sources[sources >= 0]]
    lengths = np.zeros(len(sources) + 1, lists.indptr.dtype)
    lengths[1:][sources >= 0] = np.diff(lists.indptr)
    cols, values = lists.indices, lists.data
    if not np.array_equal(targets, np.arange(len(targets))):
        cols = targets.astype(np.int32)[cols]
    if targets.min() < 0:
        cols, values = cols.clip(0), values * (cols >= 0)
    return csr_array((values, cols, np.cumsum(lengths, dtype=lengths.dtype)), shape=(len(sources),) * 2)
