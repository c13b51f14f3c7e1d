"""A weighted least-squares problem, and what its solvers return.

Arrays run over the design [1, A, B]: a column of ones, then the features, then the targets.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.kernels._column_probes import SQUARES, SUM
from qiray.models.ridge._fit import FitStatistics
from qiray.models.ridge._passes import Products, Shift, Survey
from qiray.models.ridge._sources import Held, Stored
from qiray.sketch._matrices import DENSE_ENOUGH, ROUNDOFF

NOISE = 32 * ROUNDOFF
"""The relative error allowed for in a long sum."""

TOTALS_NOISE = 1e-11
"""The same for the shards' running totals."""


class Solution(NamedTuple):
    """Coefficients (d × outputs), a bound on the worst output's relative error, and the design's means."""

    coef: np.ndarray
    error: float
    means: np.ndarray
    statistics: FitStatistics | None = None

    @property
    def intercept(self) -> np.ndarray:
        width = len(self.coef)
        return self.means[1 + width :] - self.means[1 : 1 + width] @ self.coef


def lengths(block: np.ndarray) -> np.ndarray:
    """That of each column."""
    return np.sqrt(np.einsum("ij,ij->j", block, block))


def relative_errors(bounds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each output, from ‖coef − exact‖ ≤ bound and ‖coef‖ = size."""
    errors = np.where(bounds == 0, 0, np.inf)
    return np.divide(bounds, sizes - bounds, out=errors, where=sizes > bounds)


def relative_error(bounds: np.ndarray, coef: np.ndarray) -> float:
    return float(relative_errors(bounds, lengths(coef)).max())


def varying(masses: np.ndarray, means: np.ndarray, weight: float) -> np.ndarray:
    """Which columns differ from their means by more than the rounding of their values."""
    return masses > NOISE**2 * (masses + weight * means**2)


class Moments(NamedTuple):
    """The centred design's Gram matrix. Entry (i, j) is off by at most noise · scalesᵢ · scalesⱼ."""

    centred: np.ndarray
    scales: np.ndarray
    noise: float
    shift: np.ndarray
    offsets: np.ndarray  # the means, less the shift; without an intercept the means count as zero
    weight: float

    @classmethod
    def of(
        cls, products: np.ndarray, shift: np.ndarray, scales: np.ndarray, noise: float, intercept: bool
    ) -> "Moments":
        """From the Gram matrix of the shifted design."""
        weight, sums = products[0, 0], products[0]
        offsets = np.append(0, sums[1:] / weight) if intercept else -shift
        centred = products - np.outer(offsets, sums)
        if not intercept:
            centred -= np.outer(sums - weight * offsets, offsets)
        return cls(centred, np.hypot(scales, offsets * scales[0]), noise, shift, offsets, float(weight))

    @property
    def means(self) -> np.ndarray:
        return self.shift + self.offsets

    @property
    def varies(self) -> np.ndarray:
        """False only for a column that is surely constant."""
        return varying(self.centred.diagonal() + self.noise * self.scales**2, self.means, self.weight)


@dataclass(frozen=True)
class Problem:
    """`means` are what centring takes from each column: nothing from the ones, or without an intercept.

    `masses` are the weighted sums of squares about them, too large by up to `blur` of what centring took.
    """

    source: Stored | Held
    rows: int
    width: int
    entries: int
    means: np.ndarray
    masses: np.ndarray
    intercept: bool
    blur: float = TOTALS_NOISE

    @classmethod
    def of_store(cls, snapshot: Snapshot, intercept: bool, max_passes: float) -> "Problem":
        totals = centred_totals(design_totals(snapshot, SUM), design_totals(snapshot, SQUARES), intercept)
        return cls(Stored(snapshot, max_passes), *_sizes(snapshot), *totals, intercept)

    @classmethod
    def of_moments(
        cls, snapshot: Snapshot, moments: Moments, intercept: bool, max_passes: float
    ) -> "Problem":
        masses = np.append(moments.weight, np.maximum(moments.centred.diagonal()[1:], 0))
        return cls(Stored(snapshot, max_passes), *_sizes(snapshot), moments.means, masses, intercept, 0)

    @classmethod
    def of_rows(cls, rows: RowData, intercept: bool) -> "Problem":
        width, outputs = rows.values.shape[1], np.asarray(rows.targets).shape[1]
        survey = Survey(Shift.of(np.zeros(1 + width + outputs), width))
        sums, squares = survey.add(survey.start(), rows)
        totals = centred_totals(sums, squares, intercept)
        return cls(Held(rows), len(rows), width, rows.values.size, *totals, intercept)

    @property
    def features(self) -> slice:
        return slice(1, 1 + self.width)

    @property
    def targets(self) -> slice:
        return slice(1 + self.width, None)

    @property
    def outputs(self) -> int:
        return len(self.means) - 1 - self.width

    @property
    def weight(self) -> float:
        return float(self.masses[0])

    @property
    def squares(self) -> np.ndarray:
        """About zero."""
        return self.masses + self.weight * self.means**2

    @property
    def varies(self) -> np.ndarray:
        return varying(self.masses, self.means, self.weight)

    @property
    def total_squares(self) -> np.ndarray | None:
        """The targets' masses, if they are known to six digits."""
        masses, means = self.masses[self.targets], self.means[self.targets]
        known = np.all(self.blur * self.weight * means**2 <= 1e-6 * masses)
        return masses * self.varies[self.targets] if known else None

    @property
    def full(self) -> bool:
        return self.entries >= DENSE_ENOUGH * self.rows * self.width

    @property
    def passes_left(self) -> float:
        return self.source.passes_left

    @cached_property
    def shift(self) -> Shift:
        """Only a column whose mean is larger than its spread is shifted. It is more than half full."""
        return Shift.of(np.where(self.weight * self.means**2 > self.masses, self.means, 0), self.width)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The means of the shifted design."""
        return self.means - self.shift.vector()

    @property
    def scales(self) -> np.ndarray:
        """The lengths of the shifted design's columns."""
        return np.sqrt(self.masses + self.weight * self.offsets**2)

    def over(self, rows: RowData) -> "Problem":
        """This problem's totals, with the passes made over a weighted sample."""
        return replace(self, source=Held(rows))

    def surveyed(self) -> "Problem":
        """With true means and masses. That takes a pass if a column's offset has swallowed its spread."""
        clear = np.all(self.blur * self.weight * self.means**2 <= 1e-3 * self.masses)
        if self.passes_left < 2 or (clear and self.total_squares is not None):
            return self
        sums, squares = self.source.fold(Survey(self.shift))
        offsets = np.append(0, sums[1:] / sums[0])
        masses = np.maximum(squares - offsets * sums, 0)
        return replace(self, means=self.shift.vector() + offsets, masses=masses, blur=0)

    @cached_property
    def gram(self) -> np.ndarray:
        """That of the shifted design. One pass."""
        job = Products(self.shift, self._through_blas)
        return job.finished(self.source.fold(job))

    @property
    def has_gram(self) -> bool:
        return "gram" in vars(self)

    @cached_property
    def moments(self) -> Moments:
        return self._moments(self.gram, self.shift.vector(), self._through_blas)

    def moments_of(self, columns: np.ndarray) -> Moments:
        """Those of the ones and some features. One pass."""
        job = Products(self.shift, self.full, columns)
        shift = self.shift.vector()[np.append(0, 1 + columns)]
        return self._moments(job.finished(self.source.fold(job)), shift, self.full)

    @property
    def _through_blas(self) -> bool:
        return self.full or self.outputs >= 2 * DENSE_ENOUGH * self.width > 8

    def _moments(self, products: np.ndarray, shift: np.ndarray, blocked: bool) -> Moments:
        # BLAS adds in blocks. The rounding of a plain running sum grows with its terms.
        noise = NOISE * (1 if blocked else max(1, math.sqrt(self.rows) / 16))
        return Moments.of(products, shift, np.sqrt(products.diagonal()), noise, self.intercept)


def _sizes(snapshot: Snapshot) -> tuple[int, int, int]:
    rows = snapshot.labelled_rows
    return rows, snapshot.shape[1], snapshot.entries * rows // snapshot.shape[0]


def design_totals(snapshot: Snapshot, fields: int | slice) -> np.ndarray:
    """Some of the shards' `ColumnProbes.sums`, for each design column."""
    labels: Any = snapshot.labels
    return np.concatenate(
        [labels.targets[-1:, fields], labels.columns[:, fields], labels.targets[:-1, fields]]
    )


def centred_totals(sums: np.ndarray, squares: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """Means, and masses that include what the subtraction may have lost."""
    means = sums / (sums[0] or 1) * intercept
    means[0] = 0
    taken = means * sums
    return means, np.maximum(squares - taken, 0) + TOTALS_NOISE * taken
