"""The matrix that a fit approximates: the stored one, perhaps weighted and centred."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._lines import as_block, empty_block, zero_block
from qiray.kernels._products import add_gram_product
from qiray.models.low_rank._treatment import ColumnSummary, Summarise, Treatment, Weighting
from qiray.shard._passes import MOST_BORROWING_VECTORS
from qiray.shard._placement import Placement
from qiray.sketch._basis import combination, coordinates_in
from qiray.sketch._jobs import Gram, Summed, Triangle
from qiray.sketch._matrices import gram, gram_times, mass_of, scaled_rows, to_dense


@dataclass(frozen=True)
class Subject:
    """M = S − 1·(sums / rows)ᵀ, where S are the treated rows; without centring, `sums` is None and M = S.

    The source is a snapshot, or S itself in memory. Products are in units of M's `mass`, so that no square
    overflows.
    """

    source: "Snapshot | Matrix"
    treatment: Treatment
    rows: float
    sums: np.ndarray | None
    mass: float

    @classmethod
    def of_store(cls, snapshot: Snapshot, weighting: Weighting | None, center: bool) -> "Subject":
        """Takes `passes_to_prepare` passes."""
        rows, width = snapshot.shape
        if weighting is None and not center:
            return cls(snapshot, Treatment(), rows, None, snapshot.mass)
        return cls._prepared(snapshot, rows, weighting, center, lambda f: snapshot.fold(Summarise(f, width)))

    @classmethod
    def of_rows(
        cls, values: Matrix, weighting: Weighting | None, center: bool, weights: np.ndarray | None = None
    ) -> "Subject":
        """Rows in memory, of which each stands for `weights[i]` rows."""
        rows = values.shape[0] if weights is None else float(weights.sum())
        if weighting is None and not center and weights is None and (mass := mass_of(values)) > 0:
            return cls(values, Treatment(), rows, None, mass)
        subject = cls._prepared(
            values, rows, weighting, center, lambda f: ColumnSummary.of(f(values), weights)
        )
        treated = subject.treatment(values)
        return replace(subject, source=treated if weights is None else scaled_rows(treated, np.sqrt(weights)))

    @classmethod
    def _prepared(
        cls,
        source: "Snapshot | Matrix",
        rows: float,
        weighting: Weighting | None,
        center: bool,
        summarise: Callable[[Treatment], ColumnSummary],
    ) -> "Subject":
        treatment = Treatment(weighting, summarise(Treatment()).idf(rows) if weighting == "tfidf" else None)
        summary, sums = summarise(treatment), None
        mean = summary.mean(rows) * center
        if center:
            shift = summary.shift(rows)
            treatment, sums = replace(treatment, shift=shift if shift.any() else None), rows * (mean - shift)
        if not (mass := float(summary.masses(rows, mean).sum())) > 0:
            raise EmptyStoreError(
                f"the store has {'1 sample' if rows == 1 else 'rows that are all the same'}, so nothing is "
                "left after centring; write rows that differ"
            )
        return cls(source, treatment, rows, sums, mass)

    @property
    def width(self) -> int:
        return self.source.shape[1]

    @property
    def suits_single(self) -> bool:
        """Whether products gain from float32, and centring leaves it enough digits."""
        dense = (
            self.source.dense if isinstance(self.source, Snapshot) else isinstance(self.source, np.ndarray)
        )
        return not dense and self.uncentred_share <= 2

    @property
    def mean(self) -> np.ndarray | None:
        if self.sums is None:
            return None
        return self.sums / self.rows + (0 if self.treatment.shift is None else self.treatment.shift)

    @property
    def uncentred_share(self) -> float:
        """‖S‖² in units of the mass, which sets the size of rounding errors. It is at most 10."""
        return 1 if self.sums is None else 1 + float(self._centre() @ self._centre())

    def times(self, block: np.ndarray) -> np.ndarray:
        """MᵀM · block, in float32 if the block is. One pass."""
        if isinstance(self.source, Snapshot):
            job = _GramTimes(self.treatment, as_block(block, block.dtype), per_mass(self.mass))
            image = functools.reduce(np.add, self.source.fold(job))[:, : block.shape[1]]
        else:
            image = gram_times(self.source, block, per_mass(self.mass))
        if self.sums is None:
            return image
        centre = self._centre()[:, None].astype(block.dtype)
        return image - combination([centre], coordinates_in([centre], block))

    def gram(self) -> np.ndarray:
        """MᵀM. One pass."""
        source = self.source
        total = (
            source.fold(_Gram(self.width, self.treatment)) if isinstance(source, Snapshot) else gram(source)
        )
        return total / self.mass - (0 if self.sums is None else np.outer(self._centre(), self._centre()))

    def triangle(self, columns: np.ndarray) -> np.ndarray:
        """R of M = QR, given the `columns` that are not empty. One pass, over a snapshot."""
        assert isinstance(self.source, Snapshot)
        ones = int(self.sums is not None)  # what QR leaves beside a first column of ones is centred
        total = self.source.fold(_Triangle(len(columns) + ones, self.treatment, columns, bool(ones)))
        triangle = np.zeros((len(total) - ones, self.width))
        triangle[:, columns] = total[ones:, ones:] / np.sqrt(self.mass)
        return triangle

    def _centre(self) -> np.ndarray:
        return np.asarray(self.sums) / (np.sqrt(self.rows) * np.sqrt(self.mass))


def per_mass(mass: float) -> float:
    if math.isinf(scale := 1 / float(mass)):
        raise InputError(
            f"the squares of all values add up to {mass:.1g}, where float64 has lost most of its digits; "
            "multiply the values by 1e100 or so"
        )
    return scale


def passes_to_prepare(weighting: Weighting | None, center: bool) -> int:
    return (weighting is not None or center) + (weighting == "tfidf")


@dataclass(frozen=True)
class _GramTimes(Summed):
    """The total is a stack of parts: one, or in float32 two until it is placed."""

    treatment: Treatment
    block: np.ndarray
    scale: float
    labelled: ClassVar[bool] = False

    @property
    def borrows(self) -> bool:
        plain = self.treatment.weighting is None and self.treatment.shift is None
        return plain and self.block.shape[1] <= MOST_BORROWING_VECTORS

    @property
    def size(self) -> int:
        return self.block.size

    def start(self) -> np.ndarray:
        rows, width = self.block.shape
        parts = 8 // self.block.itemsize
        return zero_block(parts * rows, width, self.block.dtype).reshape(parts, rows, width)

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        add_gram_product(self.treatment(rows.values), self.block, total[0], self.scale, *total[1:])
        return total

    def over(self, positions: np.ndarray) -> "_GramTimes":
        block = empty_block(len(positions), self.block.shape[1], self.block.dtype)
        return replace(self, block=np.take(self.block, positions, axis=0, out=block, mode="clip"))

    def placed(self, total: np.ndarray, placement: Placement) -> np.ndarray:
        out = np.empty_like(self.block)
        placement.spread(functools.reduce(operator.iadd, total), out)
        return out[None]


@dataclass(frozen=True)
class _Gram(Gram):
    treatment: Treatment

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        total += gram(self.treatment(rows.values))
        return total


@dataclass(frozen=True)
class _Triangle(Triangle):
    treatment: Treatment
    columns: np.ndarray
    with_ones: bool

    def block(self, rows: RowData) -> np.ndarray:
        """Empty rows and columns would cost as much as full ones."""
        values = self.treatment(rows.values)
        if not isinstance(values, np.ndarray):
            values = values[np.diff(values.indptr) > 0]
        values = to_dense(values if values.shape[1] == len(self.columns) else values[:, self.columns])
        if not self.with_ones:
            return values
        design = np.zeros((len(values) + 1, self.width))
        design[:-1, 0], design[:-1, 1:], design[-1, 0] = 1, values, math.sqrt(len(rows) - len(values))
        return design
