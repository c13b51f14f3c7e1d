"""The matrix that a fit approximates: the stored one, perhaps weighted and centred."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qiray._errors import EmptyStoreError
from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._gram_products import add_gram_product, as_block, zero_block
from qiray.models.low_rank._treatment import ColumnSummary, Summarise, Treatment, Weighting
from qiray.sketch._jobs import Gram, Summed, Triangle
from qiray.sketch._matrices import gram, gram_times, scaled_rows, to_dense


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
    def mean(self) -> np.ndarray | None:
        if self.sums is None:
            return None
        return self.sums / self.rows + (0 if self.treatment.shift is None else self.treatment.shift)

    @property
    def uncentred_share(self) -> float:
        """‖S‖² in units of the mass, which sets the size of rounding errors. It is at most 10."""
        return 1 if self.sums is None else 1 + float(self._centre() @ self._centre())

    def times(self, block: np.ndarray) -> np.ndarray:
        """MᵀM · block. One pass."""
        if isinstance(self.source, Snapshot):
            job = _GramTimes(self.treatment, as_block(block), 1 / self.mass)
            image = self.source.fold(job)[:, : block.shape[1]]
        else:
            image = gram_times(self.source, block, 1 / self.mass)
        return image if self.sums is None else image - np.outer(self._centre(), self._centre() @ block)

    def gram(self) -> np.ndarray:
        """MᵀM. One pass."""
        source = self.source
        total = (
            source.fold(_Gram(self.width, self.treatment)) if isinstance(source, Snapshot) else gram(source)
        )
        return total / self.mass - (0 if self.sums is None else np.outer(self._centre(), self._centre()))

    def triangle(self) -> np.ndarray:
        """R of M = QR. One pass, over a snapshot."""
        assert isinstance(self.source, Snapshot)
        ones = int(self.sums is not None)  # what QR leaves beside a first column of ones is centred
        total = self.source.fold(_Triangle(self.width + ones, self.treatment, bool(ones)))
        return total[ones:, ones:] / np.sqrt(self.mass)

    def _centre(self) -> np.ndarray:
        return np.asarray(self.sums) / (np.sqrt(self.rows) * np.sqrt(self.mass))


def passes_to_prepare(weighting: Weighting | None, center: bool) -> int:
    return (weighting is not None or center) + (weighting == "tfidf")


@dataclass(frozen=True)
class _GramTimes(Summed):
    treatment: Treatment
    block: np.ndarray
    scale: float
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.block.size // 8  # no work on the whole total for each chunk

    def start(self) -> np.ndarray:
        return zero_block(*self.block.shape)

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        add_gram_product(self.treatment(rows.values), self.block, total, self.scale)
        return total


@dataclass(frozen=True)
class _Gram(Gram):
    treatment: Treatment

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        total += gram(self.treatment(rows.values))
        return total


@dataclass(frozen=True)
class _Triangle(Triangle):
    treatment: Treatment
    with_ones: bool

    def block(self, rows: RowData) -> np.ndarray:
        values = to_dense(self.treatment(rows.values))
        return np.column_stack([np.ones(len(values)), values]) if self.with_ones else values
