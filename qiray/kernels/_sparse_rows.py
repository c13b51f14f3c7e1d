"""Sparse rows in one pool of memory, addressed by row and column slots."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels import _row_tree as row_tree
from qiray.kernels import _segments as segment
from qiray.kernels._changes import DELETE, SET, Changes, outcome
from qiray.kernels._growable import Growable
from qiray.kernels._jit import frozen, kernel, prefetch, routine
from qiray.kernels._segments import CAPACITY, LENGTH, PENDING, SHORT, START, Pool

_TOP, _DEAD, _WANTED = range(3)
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
        before, after, touched = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), np.int64)
        touched = touched[: _count_pending(self._rows.array, rows, touched)]
        done = 0
        while True:
            done = _write(
                self._pool(),
                self._rows.array,
                self._state,
                operation,
                rows,
                cols,
                values,
                done,
                before,
                after,
            )
            if done == len(rows):
                break
            self._make_room(int(self._state[_WANTED]))
        masses = np.empty(len(touched))
        _settle(self._pool(), self._rows.array, self._state, touched, masses)
        return Changes(before, after, touched, masses)

    def fill(self, rows: np.ndarray, block: csr_array) -> np.ndarray:
        """Give distinct empty rows their entries. Returns their masses."""
        changes = self.write(SET, np.repeat(rows, np.diff(block.indptr)), block.indices, block.data)
        masses = np.zeros(len(rows))
        masses[np.diff(block.indptr) > 0] = changes.masses
        return masses

    def clear(self, rows: np.ndarray) -> None:
        """Empty distinct rows and free their memory."""
        self._rows.array[rows, LENGTH] = 0
        _settle(self._pool(), self._rows.array, self._state, np.array(rows, np.int64), np.empty(len(rows)))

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
        return csr_array((values, cols, offsets), shape=(len(rows), width))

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

    def _pool(self) -> Pool:
        words = self._words.array[: self._limit]
        return words, words.view(np.float64), words.view(np.int32)

    def _make_room(self, wanted: int) -> None:
        if 5 * self._state[_DEAD] > self._state[_TOP]:
            _compact(self._pool(), self._rows.array, self._state)
        top = int(self._state[_TOP])
        self._limit = max(self._limit, top + wanted + max(top // 32, min(top, _SPARE_WORDS)))
        self._words.reserve(self._limit)


@kernel
def _count_pending(records: np.ndarray, rows: np.ndarray, touched: np.ndarray) -> int:
    count = 0
    for i in range(len(rows)):
        if i + 2 * _AHEAD < len(rows):
            prefetch(records, 4 * rows[i + 2 * _AHEAD])
        if records[rows[i], PENDING] == 0:
            touched[count] = rows[i]
            count += 1
        records[rows[i], PENDING] += 1
    return count


@routine
def _prefetch_row(pool: Pool, row: np.ndarray, column: int) -> None:
    start, capacity = row[START], row[CAPACITY]
    if capacity > SHORT:
        cells = segment.table(pool, start, capacity)
        prefetch(cells, segment.home(column, len(cells)))
    else:
        for word in range(start, start + segment.size(capacity) + 7, 8):
            prefetch(pool[0], word)


@routine
def _prefetch_long_entry(pool: Pool, row: np.ndarray, column: int) -> None:
    start, capacity = row[START], row[CAPACITY]
    cells = segment.table(pool, start, capacity)
    position = np.int64(cells[segment.home(column, len(cells))])
    position = position if position >= 0 else row[LENGTH]
    block = position // row_tree.BLOCK
    prefetch(pool[2], 2 * start + 2 + position)
    for offset in range(0, row_tree.BLOCK + 1, 8):
        prefetch(pool[1], start + 1 + capacity // 2 + block * row_tree.BLOCK + offset)
    prefetch(segment.tree(pool, start, capacity), capacity // row_tree.BLOCK + block)


@routine
def _enlarge(pool: Pool, row: np.ndarray, slot: int, state: np.ndarray) -> bool:
    """Move a full row to the top of the pool, with room for the rest of its batch."""
    old = row[CAPACITY]
    spare = old // 4 if old > SHORT else min(old // 2 + 2, SHORT - old)
    capacity = segment.round_capacity(old + max(row[PENDING], spare))
    start = state[_TOP]
    state[_WANTED] = segment.size(capacity)
    if start + state[_WANTED] > len(pool[0]):
        return False
    if old > 0:
        pool[0][row[START]] = -segment.size(old)
        state[_DEAD] += segment.size(old)
    pool[0][start] = slot
    state[_TOP] += state[_WANTED]
    segment.move(pool, row, start, capacity)
    return True


@routine
def _remove(pool: Pool, row: np.ndarray, position: int) -> None:
    """Fill the gap with the last entry."""
    start, capacity, last = row[START], row[CAPACITY], row[LENGTH] - 1
    stored, numbers = segment.columns(pool, start, last + 1), segment.values(pool, start, capacity, last + 1)
    if capacity > SHORT:
        cells = segment.table(pool, start, capacity)
        segment.unlink(cells, stored, np.int64(stored[position]))
        if position != last:
            cells[segment.cell_of(cells, stored, np.int64(stored[last]))] = position
    stored[position], numbers[position] = stored[last], numbers[last]
    row[LENGTH] = last
    if capacity > SHORT:
        row_tree.refresh(numbers[:last], segment.tree(pool, start, capacity), position)
        row_tree.refresh(numbers[:last], segment.tree(pool, start, capacity), last)


@kernel
def _write(
    pool: Pool,
    records: np.ndarray,
    state: np.ndarray,
    operation: int,
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    first: int,
    before: np.ndarray,
    after: np.ndarray,
) -> int:
    """Apply the entries from `first` on. Returns where it stopped for lack of room."""
    for i in range(first, len(rows)):
        if i + 2 * _AHEAD < len(rows):
            prefetch(records, 4 * rows[i + 2 * _AHEAD])
            far, near = i + _AHEAD, i + _AHEAD // 2
            if rows[far] != rows[far - 1] or records[rows[far], CAPACITY] > SHORT:
                _prefetch_row(pool, records[rows[far]], cols[far])
            if records[rows[near], CAPACITY] > SHORT:
                _prefetch_long_entry(pool, records[rows[near]], cols[near])
        row, column = records[rows[i]], cols[i]
        position = segment.find(pool, row[START], row[CAPACITY], row[LENGTH], column)
        old = pool[1][row[START] + 1 + row[CAPACITY] // 2 + position] if position >= 0 else np.nan
        new = outcome(operation, old, values[i] if operation != DELETE else 0.0)
        if new == new:
            if position < 0:
                if row[LENGTH] == row[CAPACITY] and not _enlarge(pool, row, rows[i], state):
                    return i
                position = row[LENGTH]
                row[LENGTH] += 1
                stored = segment.columns(pool, row[START], row[LENGTH])
                stored[position] = column
                if row[CAPACITY] > SHORT:
                    cells = segment.table(pool, row[START], row[CAPACITY])
                    cells[segment.cell_of(cells, stored, column)] = position
            numbers = segment.values(pool, row[START], row[CAPACITY], row[LENGTH])
            numbers[position] = new
            if row[CAPACITY] > SHORT:
                row_tree.refresh(numbers, segment.tree(pool, row[START], row[CAPACITY]), position)
        elif position >= 0:
            _remove(pool, row, position)
        before[i], after[i] = old, new
        row[PENDING] -= 1
    return len(rows)


@kernel
def _settle(pool: Pool, records: np.ndarray, state: np.ndarray, rows: np.ndarray, masses: np.ndarray) -> None:
    """Shrink rows that are under half full, and find every row's mass."""
    for i in range(len(rows)):
        if i + 2 * _AHEAD < len(rows):
            prefetch(records, 4 * rows[i + 2 * _AHEAD])
            ahead = records[rows[i + _AHEAD]]
            values_start = ahead[START] + 1 + ahead[CAPACITY] // 2
            if ahead[CAPACITY] > SHORT:
                prefetch(pool[1], values_start + ahead[CAPACITY] + 1)
            else:
                for word in range(values_start, values_start + ahead[LENGTH] + 7, 8):
                    prefetch(pool[1], word)
        row = records[rows[i]]
        start, old, length = row[START], row[CAPACITY], row[LENGTH]
        capacity = segment.round_capacity(length + length // 4)
        if 2 * length < old and capacity < old:
            kept = segment.size(capacity) if length else 0
            segment.move(pool, row, start, capacity)
            pool[0][start + kept] = kept - segment.size(old)
            state[_DEAD] += segment.size(old) - kept
        numbers = segment.values(pool, start, row[CAPACITY], length)
        masses[i] = row_tree.row_mass(numbers, segment.tree(pool, start, row[CAPACITY]))


@kernel
def _compact(pool: Pool, records: np.ndarray, state: np.ndarray) -> None:
    words = pool[0]
    source = destination = 0
    while source < state[_TOP]:
        slot = words[source]
        size = -slot if slot < 0 else segment.size(records[slot, CAPACITY])
        if slot >= 0:
            records[slot, START] = destination
            if destination < source:
                segment.copy(words[source : source + size], words[destination:])
            destination += size
        source += size
    state[_TOP], state[_DEAD] = destination, 0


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
            segment.copy(stored, written)
        segment.copy(segment.values(pool, row[START], row[CAPACITY], row[LENGTH]), values[end:])
        end += len(stored)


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
