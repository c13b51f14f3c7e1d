"""Scattered writes on two cores.

They are bound by the wait for memory. So a batch is sorted roughly by row, which brings neighbours together,
and cut into two lanes that share no row. The lanes depend on the data alone, so the outcome is the same on
any machine.
"""

import numpy as np

from qiray.kernels import _sparse_writes as writes
from qiray.kernels._changes import Changes
from qiray.kernels._intrinsics import natural
from qiray.kernels._jit import frozen, kernel, routine
from qiray.kernels._segments import Pool
from qiray.kernels._sparse_writes import DEAD, TOP
from qiray.kernels._threads import side_by_side

WORTH_TWO_THREADS = 1 << 13
"""From so many entries on, handing half of them to another thread pays."""

_BUCKET_BITS = 8
_SAMPLE = 64


def is_scattered(rows: np.ndarray) -> bool:
    """Whether a batch is large, and most of its entries are in another row than the one before."""
    step = len(rows) // _SAMPLE
    return len(rows) >= WORTH_TWO_THREADS and np.mean(rows[1::step] != rows[:-1:step]) > 0.5


class Run:
    """Entries that are being applied in order to sparse rows. It pauses when the pool has no more room."""

    def __init__(self, operation: int, values: np.ndarray, changes: Changes) -> None:
        """`changes` has the entries' places, and room for the rest."""
        self._operation, self._values, self._changes = operation, values, changes
        self._seen: np.ndarray | None = None
        self.done = self._settled = 0

    @property
    def changes(self) -> Changes:
        return self._changes.with_rows(self._settled)

    def advance(self, pool: Pool, records: np.ndarray, state: np.ndarray) -> bool:
        """Returns whether it has finished."""
        rows = self._changes.entry_rows
        if self._seen is None:
            self._seen = np.zeros(1 << min(len(rows).bit_length(), 16), np.int32)
            writes.count_pending(records, rows)
        self.done, self._settled = writes.write(
            pool,
            records,
            state,
            self._operation,
            self._values,
            self.done,
            self._settled,
            *self._changes,
            self._seen,
        )
        return self.done == len(rows)


class Lanes:
    """A batch as two runs. Each row's entries keep their order."""

    def __init__(self, operation: int, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
        dealt = [np.empty_like(array) for array in (rows, cols, values)]
        shift = max(int(rows.max()).bit_length() - _BUCKET_BITS, 0)
        starts = np.zeros((1 << _BUCKET_BITS) + 1, np.int64)
        _deal(rows, cols, values, shift, starts, *dealt)
        cut = int(starts[np.argmin(abs(2 * starts - len(rows)))])
        rows, cols, values = (frozen(array, array.dtype) for array in dealt)
        self._out = out = Changes.room_for(rows, cols)
        self.runs = [
            Run(operation, values[part], Changes(*(array[part] for array in out)))
            for part in (slice(cut), slice(cut, None))
        ]

    def advance(self, pool: Pool, records: np.ndarray, state: np.ndarray, stretch: int) -> float:
        """Go as far as there is room. The first lane gets the next `stretch` words of the pool to itself.

        Returns how many words the second took for each entry.
        """
        first, second = self.runs
        own = np.array([state[TOP], 0, 0])
        state[TOP] = end = state[TOP] + stretch
        side_by_side(
            lambda: first.advance((pool[0][:end], *pool[1:]), records, own),
            lambda: second.advance(pool, records, state),
            True,
        )
        if own[TOP] < end:
            pool[0][own[TOP]] = own[TOP] - end  # what is left over becomes a dead segment
        state[DEAD] += own[DEAD] + end - own[TOP]
        return float(state[TOP] - end) / max(second.done, 1)

    def changes(self) -> Changes:
        """Once both have finished."""
        out, (first, second) = self._out, (run.changes for run in self.runs)
        middle, end = len(first.rows), len(first.rows) + len(second.rows)
        out.rows[middle:end], out.masses[middle:end] = second.rows, second.masses
        return out.with_rows(end)


@routine
def _bucket(row: int, shift: int) -> int:
    """Even runs of rows come before odd ones. Then the lanes get like work, though old rows are longer."""
    run = row >> shift
    return natural((run & 1) << (_BUCKET_BITS - 1) | run >> 1)


@kernel
def _deal(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    shift: int,
    starts: np.ndarray,
    dealt_rows: np.ndarray,
    dealt_cols: np.ndarray,
    dealt_values: np.ndarray,
) -> None:
    """A counting sort by the rows' top bits. It leaves the end of each bucket in `starts`."""
    for i in range(len(rows)):
        starts[_bucket(rows[i], shift) + 1] += 1
    for end in range(1, len(starts)):
        starts[end] += starts[end - 1]
    for i in range(len(rows)):
        bucket = _bucket(rows[i], shift)
        place = np.uint64(starts[bucket])
        starts[bucket] += 1
        dealt_rows[place], dealt_cols[place] = rows[i], cols[i]
        if len(values):
            dealt_values[place] = values[i]
