"""How one sparse row lies in the pool of 8-byte words.

    header | columns (int32) | values | sum tree | hash table of positions (int32)

Entries are in no order. Only a row with room for more than `SHORT` entries has the last two parts; a
shorter one is scanned. The header holds the segment's size and its row's slot, or minus its size if dead.
"""

import numpy as np

from qiray.kernels import _row_tree
from qiray.kernels._intrinsics import MATCH_WIDTH, copy, first_match, natural, window
from qiray.kernels._jit import routine, subroutine, view
from qiray.kernels._lines import LINE_WIDTH, load, plus_squares, sum_of, zero_line

SHORT = 64
SLOT_BITS = 31
START, LENGTH, CAPACITY, PENDING = range(4)  # the fields of a row's record

Pool = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The same memory as int64, float64 and int32."""


@routine
def round_capacity(entries: int) -> int:
    step = 2 if entries <= SHORT else _row_tree.BLOCK
    return (entries + step - 1) // step * step


@routine
def size(capacity: int) -> int:
    """The words that a segment takes."""
    plain = (capacity > 0) + capacity + capacity // 2
    return plain if capacity <= SHORT else plain + capacity // 8 + capacity * 3 // 4


@routine
def first_column(start: int) -> int:
    return 2 * start + 2


@routine
def first_value(start: int, capacity: int) -> int:
    return start + 1 + (capacity >> 1)


@view
def columns(pool: Pool, start: int, length: int) -> np.ndarray:
    return window(pool[2], first_column(start), length)


@view
def values(pool: Pool, start: int, capacity: int, length: int) -> np.ndarray:
    return window(pool[1], first_value(start, capacity), length)


@view
def tree(pool: Pool, start: int, capacity: int) -> np.ndarray:
    return window(pool[1], first_value(start, capacity) + capacity, capacity >> 3 if capacity > SHORT else 0)


@view
def table(pool: Pool, start: int, capacity: int) -> np.ndarray:
    return window(pool[2], 2 * (first_value(start, capacity) + capacity + (capacity >> 3)), capacity * 3 >> 1)


@routine
def home(column: int, cells: int) -> int:
    bits = np.uint64(column) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(((bits >> np.uint64(32)) * np.uint64(cells)) >> np.uint64(32))  # type: ignore[return-value]


@routine
def cell_of(cells: np.ndarray, stored: np.ndarray, column: int) -> int:
    """The cell that holds the column's position, or the empty one where it would go."""
    cell = home(column, len(cells))
    while cells[natural(cell)] >= 0 and stored[natural(cells[natural(cell)])] != column:
        cell = cell + 1 if cell + 1 < len(cells) else 0
    return cell


@routine
def find(pool: Pool, start: int, capacity: int, length: int, column: int) -> int:
    """The column's position in the row, or -1."""
    if capacity > SHORT:
        cells = table(pool, start, capacity)
        return cells[natural(cell_of(cells, columns(pool, start, length), column))]
    stored, last = first_column(start), length - 1 & -MATCH_WIDTH
    for first in range(0, length, 2 * MATCH_WIDTH):  # may read past the row, so the pool is padded
        found = first_match(pool[2], stored + first, column)
        later = MATCH_WIDTH + first_match(pool[2], stored + min(first + MATCH_WIDTH, last), column)
        found = first + (found if found < MATCH_WIDTH else later)
        if found < first + 2 * MATCH_WIDTH:
            return found if found < length else -1
    return -1


@routine
def short_mass(pool: Pool, start: int, capacity: int, length: int) -> float:
    """Four lines at a time, repeating the last: a loop that mispredicts costs more. May read past the row."""
    first, last, total = first_value(start, capacity), length - 1 & -LINE_WIDTH, zero_line(pool[1])
    for group in range(0, length, 4 * LINE_WIDTH):
        for done in group, group + LINE_WIDTH, group + 2 * LINE_WIDTH, group + 3 * LINE_WIDTH:
            total = plus_squares(total, load(pool[1], first + min(done, last)), length - done)
    return sum_of(total)


@subroutine
def unlink(cells: np.ndarray, stored: np.ndarray, column: int) -> None:
    """Take a column out of the hash table, shifting back the cells that probed past it."""
    hole = cell = cell_of(cells, stored, column)
    while True:
        cell = cell + 1 if cell + 1 < len(cells) else 0
        if cells[cell] < 0:
            break
        if (cell - home(stored[cells[cell]], len(cells))) % len(cells) >= (cell - hole) % len(cells):
            cells[hole] = cells[cell]
            hole = cell
    cells[hole] = -1


@subroutine
def move(pool: Pool, row: np.ndarray, slot: int, start: int, capacity: int) -> None:
    """Lay a row out again in a new segment, or with less capacity in its own. Its tree is left stale."""
    length = row[LENGTH]
    stored, numbers = columns(pool, start, length), values(pool, start, capacity, length)
    copy(columns(pool, row[START], length), stored)
    copy(values(pool, row[START], row[CAPACITY], length), numbers)
    row[START], row[CAPACITY] = start, capacity
    pool[0][start] = size(capacity) << SLOT_BITS | slot
    if capacity > SHORT:
        tree(pool, start, capacity)[0] = 1
        cells = table(pool, start, capacity)
        for cell in range(len(cells)):
            cells[cell] = -1
        for position in range(length):
            cells[cell_of(cells, stored, np.int64(stored[position]))] = position
