"""Dense rows over a number of columns, addressed by row slots.

An absent entry is 0.0 and a zero that was set is -0.0: equal in arithmetic, told apart by the sign bit.
"""

import numpy as np

from qiray.kernels import _row_tree as row_tree
from qiray.kernels._changes import DELETE, Changes, outcome
from qiray.kernels._growable import Growable
from qiray.kernels._intrinsics import copy, prefetch
from qiray.kernels._jit import frozen, kernel
from qiray.kernels._threads import in_halves

_SHORT = 256  # a row up to this wide is scanned instead of keeping a tree
_AHEAD = 8


def stored_mask(block: np.ndarray) -> np.ndarray:
    """Where a dense block has entries, set zeros included."""
    return block.view(np.int64) != 0


def with_width(block: np.ndarray, width: int) -> np.ndarray:
    """A block cut short or padded with zeros, since a store may gain columns between a write and a read."""
    if block.shape[1] == width:
        return block
    fitted = np.zeros((len(block), width))
    fitted[:, : block.shape[1]] = block[:, :width]
    return fitted


class DenseRows:
    """Setting, adding, deleting or drawing an entry costs O(log width). Same calls as `SparseRows`."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._values = Growable(np.float64, width)
        self._trees = Growable(np.float64, 2 * -(-width // row_tree.BLOCK) if width > _SHORT else 0)
        self._lengths = Growable(np.int32)
        self._touched = Growable(np.bool_)

    @property
    def nbytes(self) -> int:
        return self._values.nbytes + self._trees.nbytes + self._lengths.nbytes + self._touched.nbytes

    def reserve(self, rows: int) -> None:
        for part in self._values, self._trees, self._lengths, self._touched:
            part.reserve(rows)

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        return self._lengths.array[rows]

    def write(self, operation: int, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Changes:
        changes = Changes.room_for(frozen(rows, np.int64), frozen(cols, np.int64))
        memory = self._values.array, self._trees.array, self._lengths.array, self._touched.array
        return changes.with_rows(_write(*memory, operation, frozen(values, np.float64), *changes))

    def fill(self, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
        masses = np.empty(len(rows))
        rows, block = frozen(rows, np.int64), frozen(with_width(block, self.width), np.float64)
        memory = self._values.array, self._trees.array, self._lengths.array
        # Most of the time goes into the system's handing out new pages, which two threads can share.
        in_halves(
            lambda run: _fill(*memory, rows[run], block[run], block[run].view(np.int64), masses[run]),
            len(rows),
            block.size,
        )
        return masses

    def copy_from(self, source: "DenseRows", originals: np.ndarray, rows: np.ndarray) -> None:
        self.fill(rows, source.read(originals, self.width))

    def clear(self, rows: np.ndarray) -> None:
        for part in self._values, self._trees, self._lengths:
            part.array[rows] = 0

    def get(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        values, known = np.zeros(len(rows)), (rows >= 0) & (cols >= 0) & (cols < self.width)
        values[known] = self._values.array[rows[known], cols[known]]
        return np.where(stored_mask(values), values + 0.0, np.nan)

    def read(self, rows: np.ndarray, width: int, renumber: None = None) -> np.ndarray:
        block = np.empty((len(rows), self.width))
        _read(self._values.array, frozen(rows, np.int64), block)
        return with_width(block, width)

    def lend(self, rows: np.ndarray, width: int) -> np.ndarray:
        """As `read`, but with no copy of rows that follow each other: good until the next change."""
        if len(rows) == 0 or not np.all(np.diff(rows) == 1):
            return self.read(rows, width)
        return with_width(frozen(self._values.array[rows[0] : rows[-1] + 1], np.float64), width)

    def read_columns(self, rows: np.ndarray, cols: np.ndarray, width: int) -> np.ndarray:
        cols = np.where(cols < self.width, cols, -1)
        block = self._values.array[np.ix_(rows, cols)]
        block[:, cols < 0] = 0
        return block

    def draw(self, rows: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cols = np.empty(len(rows), np.int64)
        _draw(
            self._values.array, self._trees.array, frozen(rows, np.int64), frozen(uniforms, np.float64), cols
        )
        return cols, self._values.array[rows, cols]


@kernel
def _write(
    matrix: np.ndarray,
    trees: np.ndarray,
    lengths: np.ndarray,
    is_touched: np.ndarray,
    operation: int,
    values: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    touched: np.ndarray,
    masses: np.ndarray,
) -> int:
    count, width = 0, matrix.shape[1]
    for i in range(len(rows)):
        if i + _AHEAD < len(rows):
            prefetch(matrix, rows[i + _AHEAD] * width + cols[i + _AHEAD])
        row, column = rows[i], cols[i]
        old = matrix[row, column]
        old = np.nan if old == 0 and not np.signbit(old) else old
        new = outcome(operation, old, values[i] if operation != DELETE else 0.0)
        matrix[row, column] = 0.0 if new != new else (-0.0 if new == 0 else new)
        lengths[row] += int(new == new) - int(old == old)
        before[i], after[i] = old, new
        if trees.shape[1]:
            row_tree.refresh(matrix[row], trees[row], column)
        if not is_touched[row]:
            is_touched[row], touched[count] = True, row
            count += 1
    for i in range(count):
        if i + _AHEAD < count and not trees.shape[1]:
            for offset in range(0, width + 7, 8):
                prefetch(matrix, touched[i + _AHEAD] * width + offset)
        is_touched[touched[i]] = False
        masses[i] = row_tree.row_mass(matrix[touched[i]], trees[touched[i]])
    return count


@kernel
def _fill(
    matrix: np.ndarray,
    trees: np.ndarray,
    lengths: np.ndarray,
    rows: np.ndarray,
    block: np.ndarray,
    bits: np.ndarray,
    masses: np.ndarray,
) -> None:
    for i in range(len(rows)):
        row, length = matrix[rows[i]], 0
        for column in range(len(row)):
            row[column] = block[i, column]
            length += bits[i, column] != 0
        lengths[rows[i]] = length
        row_tree.build(row, trees[rows[i]])
        masses[i] = row_tree.row_mass(row, trees[rows[i]])


@kernel
def _read(matrix: np.ndarray, rows: np.ndarray, block: np.ndarray) -> None:
    width = matrix.shape[1]
    for i in range(len(rows)):
        if i + _AHEAD < len(rows):
            for offset in range(0, min(width, _SHORT) + 7, 8):
                prefetch(matrix, rows[i + _AHEAD] * width + offset)
        copy(matrix[rows[i]], block[i])


@kernel
def _draw(
    matrix: np.ndarray, trees: np.ndarray, rows: np.ndarray, uniforms: np.ndarray, cols: np.ndarray
) -> None:
    for i in range(len(rows)):
        cols[i] = row_tree.draw(matrix[rows[i]], trees[rows[i]], uniforms[i])
