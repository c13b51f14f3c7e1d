"""What is done to each row before it is approximated: a weighting of its values, and centring."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.sketch._matrices import row_masses, scaled_columns, scaled_rows, with_values

Weighting: TypeAlias = Literal["binary", "log", "tfidf"]
WEIGHTINGS = ("binary", "log", "tfidf")

_FAR = 3  # standard deviations. A column whose mean is further from zero is at least nine tenths full


@dataclass(frozen=True)
class Treatment:
    """A row becomes weighted(row) − shift.

    The shift is only for columns whose offset would cost digits, so that sparse rows stay sparse. The rest of
    centring is a correction of rank one, which is made to the sums over rows.
    """

    weighting: Weighting | None = None
    idf: np.ndarray | None = None
    shift: np.ndarray | None = None

    def __call__(self, values: Matrix) -> Matrix:
        """Does not change `values`."""
        values = self._weighted(values)
        if self.shift is None:
            return values
        if isinstance(values, np.ndarray):
            return values - self.shift
        rows, (cols,) = values.shape[0], np.nonzero(self.shift)
        parts = np.tile(self.shift[cols], rows), np.tile(cols, rows), np.arange(rows + 1) * len(cols)
        return values - csr_array(parts, shape=values.shape)

    def _weighted(self, values: Matrix) -> Matrix:
        if self.weighting is None:
            return values
        if self.weighting == "tfidf":
            values = scaled_columns(values, np.asarray(self.idf))
            lengths = np.sqrt(row_masses(values))
            return scaled_rows(values, 1 / np.where(lengths > 0, lengths, 1))
        numbers = values if isinstance(values, np.ndarray) else values.data
        binary = self.weighting == "binary"
        return with_values(
            values, (numbers != 0) * 1.0 if binary else np.copysign(np.log1p(abs(numbers)), numbers)
        )


class ColumnSummary(NamedTuple):
    """Of each column's entries other than zero: their number, their mean, and their squared deviations."""

    counts: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    @classmethod
    def of(cls, values: Matrix, weights: np.ndarray | None = None) -> "ColumnSummary":
        """Row i counts `weights[i]` times."""
        width = values.shape[1]
        if isinstance(values, np.ndarray):
            present = (values != 0) * (1.0 if weights is None else weights[:, None])
            counts = present.sum(axis=0)
            means = np.einsum("ij,ij->j", present, values) / np.maximum(counts, 1e-300)
            offsets = values - means
            sums, squares = (
                np.einsum("ij,ij->j", present, offsets),
                np.einsum("ij,ij,ij->j", present, offsets, offsets),
            )
        else:
            cols = values.indices.astype(np.intp)
            present = (values.data != 0) * (
                1.0 if weights is None else weights.repeat(np.diff(values.indptr))
            )
            counts = np.bincount(cols, present, width)
            means = np.bincount(cols, present * values.data, width) / np.maximum(counts, 1e-300)
            offsets = values.data - means[cols]
            sums, squares = (
                np.bincount(cols, present * offsets, width),
                np.bincount(cols, present * offsets**2, width),
            )
        # The mean's own rounding would otherwise give a constant column a variance.
        step = sums / np.maximum(counts, 1e-300)
        return cls(counts, means + step, np.maximum(squares - step * sums, 0))

    def merged(self, other: "ColumnSummary") -> "ColumnSummary":
        """By the pairwise update of Chan, Golub and LeVeque."""
        counts, step = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1e-300)
        between = step**2 * self.counts * share
        return ColumnSummary(counts, self.means + step * share, self.deviations + other.deviations + between)

    def idf(self, rows: float) -> np.ndarray:
        """Smoothed, as by scikit-learn's `TfidfTransformer`."""
        return np.log((1 + rows) / (1 + self.counts)) + 1

    def masses(self, rows: float, centre: np.ndarray) -> np.ndarray:
        """Each column's sum of squares about `centre`."""
        absent = np.maximum(rows - self.counts, 0)
        return self.deviations + self.counts * (self.means - centre) ** 2 + absent * centre**2

    def mean(self, rows: float) -> np.ndarray:
        return self.means * (self.counts / rows)

    def shift(self, rows: float) -> np.ndarray:
        mean = self.mean(rows)
        return np.where(rows * mean**2 > _FAR**2 * self.masses(rows, mean), mean, 0)


@dataclass(frozen=True)
class Summarise:
    """The pass that gives a `ColumnSummary` of the treated rows."""

    treatment: Treatment
    size: int
    labelled: ClassVar[bool] = False

    def start(self) -> ColumnSummary:
        return ColumnSummary(*np.zeros((3, self.size)))

    def add(self, total: ColumnSummary, rows: RowData) -> ColumnSummary:
        return total.merged(ColumnSummary.of(self.treatment(rows.values)))

    def merge(self, first: ColumnSummary, second: ColumnSummary) -> ColumnSummary:
        return first.merged(second)
