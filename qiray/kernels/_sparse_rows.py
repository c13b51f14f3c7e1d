"""Sparse rows in one pool of memory, addressed by row and column slots."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels import _row_tree as row_tree
from qiray.kernels import _segments as segment
from qiray.kernels import _sparse_writes as writes
from qiray.kernels._changes import SET, Changes
from qiray.kernels._csr import unchecked_csr
from qiray.kernels._growable import Growable
from qiray.kernels._intrinsics import MATCH_WIDTH, copy, prefetch
from qiray.kernels._jit import frozen, kernel
from qiray.kernels._lanes import Lanes, Run, is_scattered
from qiray.kernels._loose_rows import Arrays, LooseRows
from qiray.kernels._segments import CAPACITY, LENGTH, SHORT, START, Pool
from qiray.kernels._sparse_writes import DEAD, TOP, WANTED

_AHEAD = 8
_SPARE_WORDS = 1 << 16
_LOOKUP_COST = 8  # of one entry, in entries scanned


class SparseRows:
    """Setting, adding, deleting or drawing an entry costs O(log row length) amortised.

    A full row moves to a larger segment at the top of the pool. Once a fifth of the pool is dead, the live
    segments slide down over it; the moves that made it dead pay for that.
    """

    def __init__(self) -> None:
        self._rows = Growable(np.int64, 4)
        self._words = Growable(np.int64)
        self._state = np.zeros(3, np.int64)
        self._limit = 0
        self._appetite = 0.0  # words that the last scattered batch took for each entry

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes + self._words.nbytes

    def reserve(self, rows: int) -> None:
        self._rows.reserve(rows)

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        return self._rows.array[:, LENGTH][rows]

    def write(self, operation: int, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Changes:
        """Apply entries in order."""
        rows, cols, values = frozen(rows, np.int64), frozen(cols, np.int64), frozen(values, np.float64)
        if not is_scattered(rows):
            return self._finish(Run(operation, values, Changes.room_for(rows, cols)))
        lanes, stretch = Lanes(operation, rows, cols, values), int(0.55 * self._appetite * len(rows))
        if self._state[TOP] + 2 * stretch > self._limit:
            self._make_room(2 * stretch)
        self._appetite = lanes.advance(*self._memory(), stretch)
        for run in lanes.runs:
            self._finish(run)
        return lanes.changes()

    def fill(self, rows: np.ndarray, block: csr_array) -> np.ndarray:
        """Give distinct empty rows their entries. Returns their masses."""
        changes = self.write(SET, np.repeat(rows, np.diff(block.indptr)), block.indices, block.data)
        masses, order = np.zeros(len(rows)), np.argsort(rows, kind="stable")
        masses[order[np.searchsorted(rows[order], changes.rows)]] = changes.masses  # lanes reorder them
        return masses

    def copy_from(self, source: "SparseRows", originals: np.ndarray, rows: np.ndarray) -> None:
        """Make distinct empty rows exact copies of another pool's, trees and all."""
        originals, rows = frozen(originals, np.int64), frozen(rows, np.int64)
        self._make_room(_words_of(source._rows.array, originals))
        _copy_rows(source._pool(), source._rows.array, originals, *self._memory(), rows)

    def clear(self, rows: np.ndarray) -> None:
        """Empty distinct rows and free their memory."""
        writes.clear(*self._memory(), frozen(rows, np.int64))

    def get(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The values of pairs; NaN where there is none, or a slot is -1."""
        values = np.full(len(rows), np.nan)
        _get(self._pool(), self._rows.array, frozen(rows, np.int64), frozen(cols, np.int64), values)
        return values

    def read(self, rows: np.ndarray, width: int, renumber: np.ndarray | None = None) -> csr_array:
        """A copy of rows, with column slot j at `renumber[j]`. Columns are unsorted within a row."""
        ends = np.cumsum(self.lengths(rows))
        count = int(ends[-1]) if len(rows) else 0
        cols, values = np.empty(count, np.int32), np.empty(count)
        mapping = frozen([] if renumber is None else renumber, np.int32)
        _read(self._pool(), self._rows.array, frozen(rows, np.int64), mapping, cols, values)
        offsets = np.zeros(len(rows) + 1, np.int32 if count < 2**31 else np.int64)
        offsets[1:] = ends
        return unchecked_csr(values, cols, offsets, width)

    def lend(self, rows: np.ndarray, width: int) -> LooseRows:
        """As `read`, but with no copy: good until the next change."""
        (starts, stops, value_starts), (_, values, cols) = np.empty((3, len(rows)), np.int64), self._pool()
        _locate(self._rows.array, frozen(rows, np.int64), starts, stops, value_starts)
        return LooseRows(Arrays(starts, stops, value_starts, cols, values), (len(rows), width))

    def read_columns(self, rows: np.ndarray, cols: np.ndarray, width: int) -> csr_array:
        """A copy of some columns of rows, by look-up or by scan, whichever reads less. A column may be -1."""
        if _LOOKUP_COST * len(rows) * len(cols) >= self.lengths(rows).sum():
            return self.read(rows, width + 1)[:, np.where(cols < 0, width, cols)]
        values = self.get(np.repeat(rows, len(cols)), np.tile(cols, len(rows)))
        found = np.flatnonzero(~np.isnan(values))
        return csr_array((values[found], np.divmod(found, max(len(cols), 1))), shape=(len(rows), len(cols)))

    def draw(self, rows: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column and the value of one length-squared draw from each row. Needs positive masses."""
        cols, values = np.empty(len(rows), np.int64), np.empty(len(rows))
        _draw(
            self._pool(), self._rows.array, frozen(rows, np.int64), frozen(uniforms, np.float64), cols, values
        )
        return cols, values

    def _finish(self, run: Run) -> Changes:
        while not run.advance(*self._memory()):
            self._make_room(int(self._state[WANTED]))
        return run.changes

    def _pool(self) -> Pool:
        words = self._words.array[: self._limit]
        return words, words.view(np.float64), words.view(np.int32)

    def _memory(self) -> tuple[Pool, np.ndarray, np.ndarray]:
        return self._pool(), self._rows.array, self._state

    def _make_room(self, wanted: int) -> None:
        if 5 * self._state[DEAD] > self._state[TOP]:
            writes.compact(*self._memory())
        top = int(self._state[TOP])
        self._limit = max(self._limit, top + wanted + max(top // 32, min(top, _SPARE_WORDS)))
        self._words.reserve(self._limit + MATCH_WIDTH)


@kernel
def _words_of(records: np.ndarray, rows: np.ndarray) -> int:
    words = 0
    for i in range(len(rows)):
        words += segment.size(records[rows[i], CAPACITY])
    return words


@kernel
def _copy_rows(
    source: Pool,
    source_records: np.ndarray,
    originals: np.ndarray,
    pool: Pool,
    records: np.ndarray,
    state: np.ndarray,
    rows: np.ndarray,
) -> None:
    words, copies = source[0], pool[0]
    for i in range(len(rows)):
        ahead = source_records[originals[min(i + _AHEAD, len(rows) - 1)]]
        for word in range(0, min(segment.size(ahead[CAPACITY]), SHORT) + 7, 8):
            prefetch(words, ahead[START] + word)
        original, row, start = source_records[originals[i]], records[rows[i]], state[TOP]
        size = segment.size(original[CAPACITY])
        if size > 0:
            copy(words[original[START] : original[START] + size], copies[start:])
            copies[start] = size << segment.SLOT_BITS | rows[i]
            row[START], row[LENGTH], row[CAPACITY] = start, original[LENGTH], original[CAPACITY]
            state[TOP] += size


@kernel
def _get(pool: Pool, records: np.ndarray, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(rows)):
        if rows[i] >= 0 and cols[i] >= 0:
            row = records[rows[i]]
            position = segment.find(pool, row[START], row[CAPACITY], row[LENGTH], cols[i])
            if position >= 0:
                values[i] = segment.values(pool, row[START], row[CAPACITY], row[LENGTH])[position]


@kernel
def _read(
    pool: Pool,
    records: np.ndarray,
    rows: np.ndarray,
    renumber: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
) -> None:
    end = 0
    for i in range(len(rows)):
        if i + _AHEAD < len(rows):
            prefetch(records, 4 * rows[i + _AHEAD])
            ahead = records[rows[i + _AHEAD // 2]]
            for word in range(0, min(ahead[LENGTH], SHORT) + 7, 8):
                prefetch(pool[0], ahead[START] + word // 2)
                prefetch(pool[0], ahead[START] + ahead[CAPACITY] // 2 + word)
        row = records[rows[i]]
        stored, written = segment.columns(pool, row[START], row[LENGTH]), cols[end:]
        if len(renumber):
            for position in range(len(stored)):
                written[position] = renumber[np.uint32(stored[position])]
        else:
            copy(stored, written)
        copy(segment.values(pool, row[START], row[CAPACITY], row[LENGTH]), values[end:])
        end += len(stored)


@kernel
def _locate(
    records: np.ndarray, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, value_starts: np.ndarray
) -> None:
    for i in range(len(rows)):
        row = records[rows[i]]
        starts[i] = segment.first_column(row[START])
        stops[i], value_starts[i] = starts[i] + row[LENGTH], segment.first_value(row[START], row[CAPACITY])


@kernel
def _draw(
    pool: Pool,
    records: np.ndarray,
    rows: np.ndarray,
    uniforms: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
) -> None:
    for i in range(len(rows)):
        row = records[rows[i]]
        numbers = segment.values(pool, row[START], row[CAPACITY], row[LENGTH])
        position = row_tree.draw(numbers, segment.tree(pool, row[START], row[CAPACITY]), uniforms[i])
        cols[i], values[i] = segment.columns(pool, row[START], row[LENGTH])[position], numbers[position]
