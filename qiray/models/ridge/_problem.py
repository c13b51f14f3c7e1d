"""A weighted least-squares problem, over a whole store or over rows in memory.

Sums are kept for the design [1, A, B]: a column of ones, then the features, then the targets.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._column_probes import SQUARES, SUM
from qiray.kernels._design import design_rows
from qiray.shard._passes import Job, Total, run_pass
from qiray.sketch._jobs import Gram, Triangle
from qiray.sketch._matrices import DENSE_ENOUGH, gram, scaled_rows, squared, to_dense


class Solution(NamedTuple):
    """Coefficients (d × outputs), a bound on their relative error, and the design's means to go with them."""

    coef: np.ndarray
    error: float
    means: np.ndarray


def relative_error(bound: float, coef: np.ndarray) -> float:
    """From ‖coef − exact‖ ≤ bound."""
    size = float(np.linalg.norm(coef))
    return 0.0 if bound == 0 else bound / (size - bound) if size > bound else math.inf


@dataclass(frozen=True)
class Problem:
    """`sums` and `squares` are the weighted ones of the design's columns."""

    source: Snapshot | RowData
    rows: int
    width: int
    entries: int
    sums: np.ndarray
    squares: np.ndarray
    intercept: bool
    max_passes: float = math.inf

    @classmethod
    def of_store(cls, snapshot: Snapshot, intercept: bool, max_passes: float) -> "Problem":
        rows, totals = snapshot.labels.rows, design_totals(snapshot)  # type: ignore[union-attr]
        sizes = rows, snapshot.shape[1], snapshot.entries * rows // snapshot.shape[0]
        return cls(snapshot, *sizes, totals[:, SUM], totals[:, SQUARES], intercept, max_passes)

    @classmethod
    def of_rows(cls, rows: RowData, intercept: bool) -> "Problem":
        parts: list[Any] = [np.ones((len(rows), 1)), rows.values, rows.targets]
        sums = np.concatenate([rows.weights @ part for part in parts])
        squares = np.concatenate([rows.weights @ squared(part) for part in parts])
        return cls(rows, len(rows), rows.values.shape[1], rows.values.size, sums, squares, intercept)

    @property
    def features(self) -> slice:
        return slice(1, 1 + self.width)

    @property
    def targets(self) -> slice:
        return slice(1 + self.width, None)

    @property
    def full(self) -> bool:
        return self.entries >= DENSE_ENOUGH * self.rows * self.width

    @property
    def passes_left(self) -> float:
        return self.max_passes - self.source.passes if isinstance(self.source, Snapshot) else math.inf

    @cached_property
    def means(self) -> np.ndarray:
        """What centring takes from each design column: nothing from the ones, or without an intercept."""
        return np.append(0, self.sums[1:] / self.sums[0] * self.intercept)

    @cached_property
    def shift(self) -> np.ndarray:
        """What is taken off before products are formed, to keep their digits. Sparse features stay sparse."""
        shift = self.means.copy()
        shift[self.features] *= self.full
        return shift

    def design(self, rows: RowData) -> Matrix:
        return _design(rows, self.shift, self.full)

    def over(self, rows: RowData) -> "Problem":
        """This problem's totals, with the passes made over a weighted sample."""
        return replace(self, source=rows)

    def fold(self, job: Job[Total]) -> Total:
        source = self.source
        if isinstance(source, Snapshot):
            return source.fold(job)
        return run_pass(
            job, len(source), source.values.size, lambda start, stop: source.take(slice(start, stop))
        )

    def read(self) -> RowData:
        return (
            self.source.read_all(targets=True, labelled=True)
            if isinstance(self.source, Snapshot)
            else self.source
        )

    @cached_property
    def moments(self) -> "Moments":
        """One pass."""
        products = self.fold(_DesignGram(len(self.sums), self.shift, self.full))
        offsets = products[0] / products[0, 0] * self.intercept
        centred = products - np.outer(offsets, products[0])
        offsets[0] = 0
        return Moments(centred, np.sqrt(products.diagonal()), offsets)

    @cached_property
    def factor(self) -> tuple[np.ndarray, np.ndarray]:
        """One pass: F with FᵀF the centred design's Gram matrix, and the exact means."""
        triangle = self.fold(_DesignTriangle(len(self.sums), self.means))
        if not self.intercept:
            return triangle, self.means
        return triangle[1:], self.means + np.append(0, triangle[0, 1:] / triangle[0, 0])


class Moments(NamedTuple):
    centred: np.ndarray  # the Gram matrix of the centred design
    lengths: np.ndarray  # of the shifted columns, which set the size of its rounding errors
    offsets: np.ndarray  # the means, less the shift


def design_totals(snapshot: Snapshot) -> np.ndarray:
    """The shards' `ColumnProbes.sums` for each design column."""
    labels: Any = snapshot.labels
    return np.concatenate([labels.targets[-1:], labels.columns, labels.targets[:-1]])


def _design(rows: RowData, shift: np.ndarray, full: bool) -> Matrix:
    targets, weights = np.asarray(rows.targets), np.asarray(rows.weights)
    if full:
        return design_rows(to_dense(rows.values), targets, weights, shift)
    parts = np.ones((len(rows), 1)), rows.values, targets - shift[-targets.shape[1] :]
    return scaled_rows(sparse.hstack(list(map(sparse.csr_array, parts)), format="csr"), np.sqrt(weights))


@dataclass(frozen=True)
class _DesignGram(Gram):
    shift: np.ndarray
    full: bool
    labelled: ClassVar[bool] = True

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        total += gram(_design(rows, self.shift, self.full))
        return total


@dataclass(frozen=True)
class _DesignTriangle(Triangle):
    shift: np.ndarray
    labelled: ClassVar[bool] = True

    def block(self, rows: RowData) -> np.ndarray:
        return _design(rows, self.shift, full=True)
