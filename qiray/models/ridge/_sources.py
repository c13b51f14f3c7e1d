"""Where a problem's rows are: in the shards, or in this process."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._threads import in_parallel
from qiray.models.ridge._passes import Residuals, Shift
from qiray.shard._passes import Job, Total, run_pass

_LANES, _ENTRIES_PER_LANE = 4, 1 << 19


@dataclass(frozen=True)
class Stored:
    """The labelled rows of a snapshot."""

    snapshot: Snapshot
    max_passes: float

    @property
    def passes_left(self) -> float:
        return self.max_passes - self.snapshot.passes

    def fold(self, job: Job[Total]) -> Total:
        return self.snapshot.fold(job)

    def hold(self) -> "Held":
        """Bring the rows here. That and the first sweep over them count as one pass."""
        return Held(self.snapshot.read_all(targets=True, labelled=True), self, _prepaid=1)


@dataclass(eq=False)
class Held:
    """Rows in memory. If they are all of a store's, each sweep counts as one of its passes."""

    rows: RowData
    origin: Stored | None = None
    _prepaid: int = 0
    _shifted: tuple[Shift, Matrix] | None = field(default=None, repr=False)

    @property
    def passes_left(self) -> float:
        return math.inf if self.origin is None else self.origin.passes_left + self._prepaid

    def hold(self) -> "Held":
        return self

    def count_pass(self) -> None:
        if self._prepaid:
            self._prepaid -= 1
        elif self.origin is not None:
            self.origin.snapshot.passes += 1
            self.origin.snapshot.entries_read += self.rows.values.size

    def shifted(self, shift: Shift) -> Matrix:
        if self._shifted is None or self._shifted[0] is not shift:
            self._shifted = shift, shift.features(self.rows.values)
        return self._shifted[1]

    def fold(self, job: Job[Total]) -> Total:
        self.count_pass()
        rows = self.rows
        if isinstance(job, Residuals):  # a step of an iteration, so worth making without a copy
            return _sweep(job, self.shifted(job.shift), np.asarray(rows.weights), job.targets(rows))  # type: ignore[return-value]

        def add(total: Total, start: int, stop: int) -> Total:
            return job.add(total, rows.take(slice(start, stop)))

        return run_pass(job, add, len(rows), rows.values.size)


def _sweep(job: Residuals, values: Matrix, weights: np.ndarray, targets: np.ndarray | None) -> np.ndarray:
    """Over rows that are already shifted. The lanes depend on the data alone, and so does the rounding."""
    work = values.size * job.coef.shape[1]
    lanes = min(_LANES, max(1, work // max(_ENTRIES_PER_LANE, 2 * job.size)))
    lanes = 1 << (lanes.bit_length() - 1)
    if isinstance(values, np.ndarray):
        ends = np.arange(lanes + 1) * len(values) // lanes
    else:
        ends = np.append(
            np.searchsorted(
                values.indptr, (np.arange(lanes) * values.nnz // lanes).astype(values.indptr.dtype)
            ),
            values.shape[0],
        )
    totals = in_parallel(
        lambda lane: job.add_shifted(job.start(), values, weights, targets, slice(*ends[lane : lane + 2])),
        range(lanes),
    )
    return functools.reduce(job.merge, totals)
