"""The kernels that change sparse rows."""

import numpy as np

from qiray.kernels import _row_tree as row_tree
from qiray.kernels import _segments as segment
from qiray.kernels._changes import DELETE, outcome
from qiray.kernels._intrinsics import copy, natural, prefetch
from qiray.kernels._jit import kernel, routine, subroutine
from qiray.kernels._segments import CAPACITY, LENGTH, PENDING, SHORT, SLOT_BITS, START, Pool

TOP, DEAD, WANTED = range(3)  # the fields of a pool's state, in words

_AHEAD = 8
_REBUILD_SHARE = 64  # with one entry in this many changing, building a tree anew beats mending it


@kernel
def count_pending(records: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        if i + 4 * _AHEAD < len(rows):
            prefetch(records, 4 * rows[i + 4 * _AHEAD])
        records[natural(rows[i]), PENDING] += 1


@kernel
def write(
    pool: Pool,
    records: np.ndarray,
    state: np.ndarray,
    operation: int,
    values: np.ndarray,
    first: int,
    settled: int,
    rows: np.ndarray,
    cols: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    touched: np.ndarray,
    masses: np.ndarray,
    seen: np.ndarray,
) -> tuple[int, int]:
    """Apply counted entries from `first` on. Returns where it stopped for room, and the rows finished.

    `seen` is zeroed scratch space whose length is a power of two.
    """
    i = first
    while i < len(rows):
        i, settled = natural(i), natural(settled)
        if i + 3 * _AHEAD < len(rows):
            far, near = natural(i + 2 * _AHEAD), natural(i + _AHEAD)
            prefetch(records, 4 * rows[natural(i + 3 * _AHEAD)])
            _prefetch_row(pool, records[natural(rows[far])], cols[far], rows[far] == rows[natural(far - 1)])
            _prefetch_long_entry(pool, records[natural(rows[near])], cols[near])
        row, column = records[natural(rows[i])], cols[i]
        stop = i + row[PENDING]
        if row[CAPACITY] == 0 and operation != DELETE and _is_whole_row(rows, cols, values, i, stop, seen):
            if not _enlarge(pool, row, rows[i], state):
                return i, settled
            _fill(pool, row, cols[i:stop], values[i:stop], before[i:stop], after[i:stop])
            touched[settled], masses[settled] = rows[i], _settle(pool, row, rows[i], state)
            i, settled = stop, settled + 1
            continue
        position = segment.find(pool, row[START], row[CAPACITY], row[LENGTH], column)
        old = (
            pool[1][natural(segment.first_value(row[START], row[CAPACITY]) + position)]
            if position >= 0
            else np.nan
        )
        new = outcome(operation, old, values[i] if operation != DELETE else 0.0)
        if new == new:
            if position < 0:
                if row[LENGTH] == row[CAPACITY] and not _enlarge(pool, row, rows[i], state):
                    return i, settled
                position = _append(pool, row, column)
            pool[1][natural(segment.first_value(row[START], row[CAPACITY]) + position)] = new
        elif position >= 0:
            _remove(pool, row, position)
        if position >= 0 and row[CAPACITY] > SHORT:
            _mend_tree(pool, row, position, new != new)
        before[i], after[i] = old, new
        row[PENDING] -= 1
        if row[PENDING] == 0:
            touched[settled], masses[settled] = rows[i], _settle(pool, row, rows[i], state)
            settled += 1
        i += 1
    return len(rows), settled


@kernel
def clear(pool: Pool, records: np.ndarray, state: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        row = records[rows[i]]
        _bury(pool, row[START], segment.size(row[CAPACITY]), state)
        row[LENGTH] = row[CAPACITY] = 0


@kernel
def compact(pool: Pool, records: np.ndarray, state: np.ndarray) -> None:
    words = pool[0]
    source = destination = 0
    while source < state[TOP]:
        prefetch(words, source + 256)
        header = words[source]
        size = -header if header < 0 else header >> SLOT_BITS
        if header >= 0:
            if destination < source:
                records[header & ((1 << SLOT_BITS) - 1), START] = destination
                copy(words[source : source + size], words[destination:])
            destination += size
        source += size
    state[TOP], state[DEAD] = destination, 0


@routine
def _prefetch_row(pool: Pool, row: np.ndarray, column: int, again: bool) -> None:
    start, capacity = row[START], row[CAPACITY]
    if capacity > SHORT:
        cells = segment.table(pool, start, capacity)
        prefetch(cells, segment.home(column, len(cells)))
    elif not again:
        # The same number for every row, repeating the last: a loop that mispredicts costs more.
        end = start + (capacity >> 1) + row[LENGTH] + 1
        for word in range(0, 112, 8):
            prefetch(pool[0], min(start + word, end))


@routine
def _prefetch_long_entry(pool: Pool, row: np.ndarray, column: int) -> None:
    start, capacity = row[START], row[CAPACITY]
    if capacity > SHORT:
        cells, tree = segment.table(pool, start, capacity), segment.tree(pool, start, capacity)
        position = np.int64(cells[segment.home(column, len(cells))])
        position = position if position >= 0 else row[LENGTH]
        block = position // row_tree.BLOCK
        prefetch(pool[2], 2 * start + 2 + position)
        for offset in range(0, row_tree.BLOCK + 1, 8):
            prefetch(pool[1], start + 1 + (capacity >> 1) + block * row_tree.BLOCK + offset)
        for level in range(3):
            prefetch(tree, ((len(tree) >> 1) + block) >> level)
        prefetch(tree, 0)


@routine
def _is_whole_row(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, first: int, stop: int, seen: np.ndarray
) -> bool:
    """Whether these are nonzero entries of one row, in columns that are sure to differ."""
    for i in range(first, stop):
        cell = cols[i] & (len(seen) - 1)
        if rows[i] != rows[first] or values[i] == 0 or seen[cell] == first + 1:
            return False
        seen[cell] = first + 1
    return True


@subroutine
def _fill(
    pool: Pool, row: np.ndarray, cols: np.ndarray, values: np.ndarray, before: np.ndarray, after: np.ndarray
) -> None:
    """Give a new row all of its entries at once, without searching it for each."""
    for i in range(len(cols)):
        _append(pool, row, cols[i])
        before[i] = np.nan
    copy(values, segment.values(pool, row[START], row[CAPACITY], row[LENGTH]))
    copy(values, after)
    row[PENDING] = 0


@routine
def _bury(pool: Pool, start: int, words: int, state: np.ndarray) -> None:
    if words:
        pool[0][start] = -words
        state[DEAD] += words


@routine
def _enlarge(pool: Pool, row: np.ndarray, slot: int, state: np.ndarray) -> bool:
    """Move a full row to the top of the pool, with room for the rest of its batch."""
    old = row[CAPACITY]
    spare = old // 4 if old > SHORT else min(old // 2 + 2, SHORT - old)
    capacity = segment.round_capacity(old + max(row[PENDING], spare))
    start, state[WANTED] = state[TOP], segment.size(capacity)
    if start + state[WANTED] > len(pool[0]):
        return False
    _bury(pool, row[START], segment.size(old), state)
    state[TOP] += state[WANTED]
    segment.move(pool, row, slot, start, capacity)
    return True


@routine
def _append(pool: Pool, row: np.ndarray, column: int) -> int:
    position = row[LENGTH]
    row[LENGTH] += 1
    stored = segment.columns(pool, row[START], position + 1)
    stored[position] = column
    if row[CAPACITY] > SHORT:
        cells = segment.table(pool, row[START], row[CAPACITY])
        cells[segment.cell_of(cells, stored, column)] = position
    return position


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


@routine
def _mend_tree(pool: Pool, row: np.ndarray, position: int, removed: bool) -> None:
    """After one change; or, if many more are coming, mark the tree in its unused node 0 for `_settle`."""
    tree = segment.tree(pool, row[START], row[CAPACITY])
    if tree[0] or (row[PENDING] - 1) * _REBUILD_SHARE >= row[CAPACITY]:
        tree[0] = 1
        return
    numbers = segment.values(pool, row[START], row[CAPACITY], row[LENGTH])
    for step in range(1 + removed):
        row_tree.refresh(numbers, tree, row[LENGTH] if step else position)


@routine
def _settle(pool: Pool, row: np.ndarray, slot: int, state: np.ndarray) -> float:
    """After a row's last entry in a batch: shrink it if it is under half full, and find its mass."""
    start, old, length = row[START], row[CAPACITY], row[LENGTH]
    if 2 * length < old:
        capacity = segment.round_capacity(length + length // 4)
        segment.move(pool, row, slot, start, capacity)
        _bury(pool, start + segment.size(capacity), segment.size(old) - segment.size(capacity), state)
    if row[CAPACITY] <= SHORT:
        return segment.short_mass(pool, start, row[CAPACITY], length)
    tree = segment.tree(pool, start, row[CAPACITY])
    if tree[0]:
        row_tree.build(segment.values(pool, start, row[CAPACITY], length), tree)
    return tree[1]
