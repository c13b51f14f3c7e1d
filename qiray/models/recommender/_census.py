"""The first pass of a fit: how often each column occurs, and the rows to tune on."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import RowData
from qiray.models.recommender._feedback import Feedback, power
from qiray.sketch._matrices import row_masses


class Degrees(NamedTuple):
    """For each column, how many entries count, and the sum of their weights."""

    counts: np.ndarray
    sums: np.ndarray

    def plus(self, weights: csr_array, sign: int = 1) -> "Degrees":
        width = len(self.counts)
        counts = self.counts + sign * np.bincount(weights.indices, minlength=width)
        sums = self.sums + sign * np.bincount(weights.indices, weights.data, width)
        return Degrees(counts, np.where(counts > 0, np.maximum(sums, 1e-9), 0))

    @property
    def used(self) -> int:
        """How many columns have an entry."""
        return int(np.count_nonzero(self.counts))

    @property
    def typical(self) -> float:
        """The geometric mean, over the entries, of their columns' degrees."""
        sums = self.sums[self.sums > 0]
        return float(np.exp(np.average(np.log(sums), weights=sums))) if len(sums) else 1.0

    def power(self, exponent: float, shrinkage: float = 0.0) -> np.ndarray:
        return power(np.where(self.counts > 0, self.sums + shrinkage, 0), exponent)


@dataclass
class Census:
    """`sums` are of raw weights. `moments` are Σ over rows of length × mass and of length / mass."""

    counts: np.ndarray
    sums: np.ndarray
    moments: np.ndarray
    negatives: int
    chosen: list[RowData]

    def degrees(self, feedback: Feedback) -> tuple[Degrees, Feedback]:
        """In units of the mean weight, and the feedback that has that unit."""
        unit = float(self.sums.sum() / self.counts.sum())
        sums = np.where(self.counts > 0, np.maximum(self.sums / unit, 1e-9), 0)
        return Degrees(self.counts, sums), dataclasses.replace(feedback, unit=unit)


@dataclass(frozen=True)
class TakeCensus:
    """Counts every entry, held out or not, and brings back the rows of the feedback's holdout."""

    width: int
    feedback: Feedback
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return 2 * self.width

    def start(self) -> Census:
        return Census(np.zeros(self.width, np.int64), np.zeros(self.width), np.zeros(2), 0, [])

    def add(self, total: Census, rows: RowData) -> Census:
        counted = self.feedback.counted(rows.values)
        counts, raw = np.bincount(counted.indices, minlength=self.width), self.feedback.raw_weights(counted)
        total.counts += counts
        total.sums += counts if raw is None else np.bincount(counted.indices, raw, self.width)
        lengths = np.diff(counted.indptr)
        lengths, masses = lengths[lengths > 0], row_masses(rows.values)[lengths > 0]
        with np.errstate(divide="ignore", over="ignore"):
            total.moments += lengths @ masses, (lengths / masses).sum()
        values = rows.values if isinstance(rows.values, np.ndarray) else rows.values.data
        total.negatives += int(np.count_nonzero(values < 0))
        if self.feedback.holdout is not None:
            total.chosen.append(RowData(counted, rows.keys).take(self.feedback.holdout.has(rows.keys)))
        return total

    def merge(self, first: Census, second: Census) -> Census:
        return Census(*(a + b for a, b in zip(vars(first).values(), vars(second).values(), strict=True)))
