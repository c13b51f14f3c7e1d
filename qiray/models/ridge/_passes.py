"""The sums over rows that ridge needs. All are over the design [1, A, B], less a shift."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._design import FEW_OUTPUTS, add_pairs, add_residual_sums, design_rows, shift_columns
from qiray.kernels._loose_rows import ALL
from qiray.shard._passes import MOST_BORROWING_VECTORS
from qiray.shard._placement import Placement
from qiray.sketch._jobs import Summed, Triangle
from qiray.sketch._matrices import scaled_rows, squared, to_dense


class Shift(NamedTuple):
    """What is taken off the design's columns before products are formed, to keep their digits."""

    width: int
    columns: np.ndarray  # the features that are shifted, in order
    amounts: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, design_shift: np.ndarray, width: int) -> "Shift":
        columns = np.flatnonzero(design_shift[1 : 1 + width])
        return cls(width, columns, design_shift[1 + columns], design_shift[1 + width :])

    def vector(self) -> np.ndarray:
        """One number for each column of the design."""
        shift = np.zeros(1 + self.width + len(self.targets))
        shift[1 + self.columns], shift[1 + self.width :] = self.amounts, self.targets
        return shift

    def features(self, values: Matrix) -> Matrix:
        if not len(self.columns):
            return values
        if isinstance(values, np.ndarray):
            return values - self.vector()[1 : 1 + self.width]
        return shift_columns(values, self.columns, self.amounts)

    def design(self, rows: RowData, dense: bool = True) -> Matrix:
        """√w · ([1, A, B] − shift)."""
        targets, weights = np.asarray(rows.targets), np.asarray(rows.weights)
        if dense:
            return design_rows(to_dense(rows.values), targets, weights, self.vector())
        parts = np.ones((len(rows), 1)), self.features(rows.values), targets - self.targets
        return scaled_rows(sparse.hstack(list(map(sparse.csr_array, parts)), format="csr"), np.sqrt(weights))


@dataclass(frozen=True)
class Survey(Summed):
    """Each column's weighted sum, and its sum of squares."""

    shift: Shift
    labelled: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return 2 * (1 + self.shift.width + len(self.shift.targets))

    def start(self) -> np.ndarray:
        return np.zeros((2, self.size // 2))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        weights, targets = np.asarray(rows.weights), np.asarray(rows.targets) - self.shift.targets
        parts = np.ones((len(rows), 1)), self.shift.features(rows.values), targets
        total[0] += np.concatenate([weights @ part for part in parts])
        total[1] += np.concatenate([weights @ squared(part) for part in parts])
        return total


@dataclass(frozen=True)
class Products(Summed):
    """The Gram matrix of the design; or, given `columns`, that of the ones and those features."""

    shift: Shift
    dense: bool  # whether to go through BLAS
    columns: np.ndarray | None = None
    labelled: ClassVar[bool] = True

    @property
    def order(self) -> int:
        return 1 + (self.shift.width + len(self.shift.targets) if self.columns is None else len(self.columns))

    @property
    def size(self) -> int:
        return self.order**2

    def start(self) -> np.ndarray:
        return np.zeros((self.order, self.order))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        shift, weights = self.shift, np.asarray(rows.weights)
        targets = np.asarray(rows.targets) if self.columns is None else np.zeros((len(rows), 0))
        chosen = slice(None) if self.columns is None else self.columns
        if self.dense:
            amounts = (
                shift.vector() if self.columns is None else shift.vector()[np.append(0, 1 + self.columns)]
            )
            values = rows.values if self.columns is None else rows.values[:, chosen]
            design = design_rows(to_dense(values), targets, weights, amounts)
            total += design.T @ design
            return total
        places = np.full(shift.width, -1, np.int32)
        places[chosen] = np.arange(1, self.order - targets.shape[1])
        targets = targets - shift.targets[: targets.shape[1]]
        add_pairs(shift.features(rows.values), targets, weights, places, total)
        return total

    def finished(self, total: np.ndarray) -> np.ndarray:
        """Sparse rows leave each product on one side of the diagonal."""
        if self.dense:
            return total
        whole = total + total.T
        np.fill_diagonal(whole, total.diagonal())
        return whole


@dataclass(frozen=True)
class DesignTriangle(Triangle):
    """R of the design's QR decomposition."""

    shift: Shift
    labelled: ClassVar[bool] = True

    def block(self, rows: RowData) -> np.ndarray:
        return self.shift.design(rows)


@dataclass(frozen=True)
class Residuals(Summed):
    """With r = A·coef − offset − B, all shifted: the rows Σ w·r, AᵀW·r and Σ w·r².

    `outputs` says which targets are B; None leaves it out.
    """

    shift: Shift
    coef: np.ndarray
    offset: np.ndarray
    outputs: slice | None
    labelled: ClassVar[bool] = True

    @property
    def reads_targets(self) -> bool:
        return self.outputs is not None

    @property
    def borrows(self) -> bool:
        return not len(self.shift.columns) and self.coef.shape[1] <= MOST_BORROWING_VECTORS

    @property
    def size(self) -> int:
        return self.coef.size

    def start(self) -> np.ndarray:
        return np.zeros((len(self.coef) + 2, self.coef.shape[1]))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        return self.add_shifted(
            total, self.shift.features(rows.values), np.asarray(rows.weights), self.targets(rows)
        )

    def over(self, positions: np.ndarray) -> "Residuals":
        return replace(self, coef=self.coef.take(positions, axis=0))

    def placed(self, total: np.ndarray, placement: Placement) -> np.ndarray:
        out = np.empty((len(self.coef) + 2, self.coef.shape[1]))
        out[0], out[-1] = total[0], total[-1]
        placement.spread(total[1:-1], out[1:-1])
        return out

    def targets(self, rows: RowData) -> np.ndarray | None:
        if self.outputs is None:
            return None
        return np.asarray(rows.targets)[:, self.outputs] - self.shift.targets[self.outputs]

    def add_shifted(
        self,
        total: np.ndarray,
        values: Matrix,
        weights: np.ndarray,
        targets: np.ndarray | None,
        rows: slice = ALL,
    ) -> np.ndarray:
        if not isinstance(values, np.ndarray) or (
            self.coef.shape[1] <= FEW_OUTPUTS and total.dtype == np.float64
        ):
            add_residual_sums(values, weights, targets, self.coef, self.offset, total, rows)
            return total
        residuals = values[rows] @ self.coef - self.offset - (0 if targets is None else targets[rows])
        weighted = residuals * weights[rows, None]
        total[0] += weighted.sum(axis=0)
        total[1:-1] += (weighted.T @ values[rows]).T
        total[-1] += np.einsum("ij,ij->j", weighted, residuals)
        return total

    def merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.add(first, second, out=first if first.flags.writeable else None)
