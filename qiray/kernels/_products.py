"""Products of sparse rows with a block of vectors that is laid out by `as_block`, a line at a time.

They wait for memory, so a block of float32 is about twice as fast. But many equal terms round the same way,
and in float32 that would show. So no sum here takes more than about `_RUN` terms before it is carried on.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._hashing import mix
from qiray.kernels._intrinsics import prefetch
from qiray.kernels._jit import frozen, kernel, routine
from qiray.kernels._lines import LINE_BYTES, add_scaled, load, plus_scaled, store, zero_line
from qiray.kernels._loose_rows import (
    ALL,
    Arrays,
    LooseRows,
    loose_arrays,
)

_RUN = 256
_ENTRIES_AHEAD, _ROWS_AHEAD = 12, 4


def fill_product(matrix: csr_array, block: np.ndarray, out: np.ndarray, rows: slice = ALL) -> None:
    """out = matrix · block, in some rows."""
    _fill_product(loose_arrays(matrix, rows), frozen(block, out.dtype), out[rows])


def add_transposed_product(matrix: csr_array, block: np.ndarray, out: np.ndarray, columns: slice) -> None:
    """out += matrixᵀ · block, in some whole lines. For float64 only."""
    lines = columns.indices(block.shape[1])[:2]
    _add_transposed_product(loose_arrays(matrix), frozen(block, np.float64), out, *lines)


def add_gram_product(
    matrix: "np.ndarray | csr_array | LooseRows",
    block: np.ndarray,
    out: np.ndarray,
    scale: float = 1.0,
    carried: np.ndarray | None = None,
    rows: slice = ALL,
    columns: slice = ALL,
) -> None:
    """out + carried += scale · matrixᵀ · matrix · block. Both products of a row are made in one visit.

    Only float32 needs `carried`. A sparse matrix may be limited to `rows`, and the block to whole lines.
    """
    if isinstance(matrix, np.ndarray):
        out += ((matrix @ block * scale).T @ matrix).T
        return
    root, lines = abs(scale) ** 0.5, columns.indices(block.shape[1])[:2]
    sums = out, out.view(np.int32), out[:0] if carried is None else carried
    _add_gram_product(loose_arrays(matrix, rows), frozen(block, out.dtype), *sums, root, scale / root, *lines)


@routine
def row_product(rows: Arrays, row: int, scale: float, block: np.ndarray, first: int, soon: np.ndarray) -> Any:
    """scale · row · block, in the line that begins at column `first`. Starts to load the same of `soon`."""
    starts, stops, value_starts, cols, values = rows
    start, numbers, length = starts[row], value_starts[row], stops[row] - starts[row]
    following, far = min(row + 1, len(starts) - 1), min(row + _ROWS_AHEAD, len(starts) - 1)
    prefetch(cols, starts[far])
    for offset in range(0, 24, 8):
        prefetch(values, value_starts[far] + offset)
    following = following if stops[following] > starts[following] else row
    next_start, next_last, width, done = starts[following], stops[following] - 1, block.shape[1], 0
    total = part = zero_line(block)
    while done < length:
        stop = min(done + _RUN, length)
        for entry in range(done, stop):
            ahead = entry + _ENTRIES_AHEAD
            ahead = start + ahead if ahead < length else min(next_start + ahead - length, next_last)
            at = width * cols[np.uint64(start + entry)] + first
            prefetch(block, width * cols[np.uint64(ahead)] + first)
            prefetch(soon, at)
            part = plus_scaled(part, scale * values[np.uint64(numbers + entry)], load(block, at))
        (total, part), done = _carried(total, part), stop
    return total


@routine
def add_to_columns(rows: Arrays, row: int, scale: float, line: Any, out: np.ndarray, first: int) -> None:
    """out += scale · rowᵀ · line, from column `first` on."""
    starts, stops, value_starts, cols, values = rows
    start, numbers = starts[row], value_starts[row]
    for entry in range(stops[row] - start):
        at = out.shape[1] * cols[np.uint64(start + entry)] + first
        add_scaled(out, at, scale * values[np.uint64(numbers + entry)], line)


@routine
def _carried(total: Any, part: Any) -> tuple[Any, Any]:
    """The sum of two lines, and what rounding left of the second, as in Kahan's summation."""
    after = plus_scaled(total, 1.0, part)
    return after, plus_scaled(part, -1.0, plus_scaled(after, -1.0, total))


@kernel
def _fill_product(rows: Arrays, block: np.ndarray, out: np.ndarray) -> None:
    width = block.shape[1]
    for row in range(len(out)):
        for first in range(0, width, LINE_BYTES // block.itemsize):
            store(out, width * row + first, row_product(rows, row, 1.0, block, first, block))


@kernel
def _add_transposed_product(rows: Arrays, block: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for row in range(len(block)):
        for first in range(start, stop, LINE_BYTES // block.itemsize):
            add_to_columns(rows, row, 1.0, load(block, block.shape[1] * row + first), out, first)


@kernel
def _add_gram_product(
    rows: Arrays,
    block: np.ndarray,
    out: np.ndarray,
    bits: np.ndarray,
    carried: np.ndarray,
    inner_scale: float,
    outer_scale: float,
    start: int,
    stop: int,
) -> None:
    starts, stops, _, cols, _ = rows
    for row in range(len(starts)):
        for first in range(start, stop, LINE_BYTES // block.itemsize):
            add_to_columns(
                rows, row, outer_scale, row_product(rows, row, inner_scale, block, first, out), out, first
            )
        if len(carried) == 0 or starts[row] == stops[row]:
            continue
        # The rows that carry are chosen by a hash of a running sum, which no pattern in the data escapes.
        if mix(row + bits[cols[starts[row]], start]) % np.uint64(_RUN) == 0:
            for entry in range(starts[row], stops[row]):
                for first in range(start, stop, LINE_BYTES // block.itemsize):
                    at = out.shape[1] * cols[np.uint64(entry)] + first
                    total, rest = _carried(load(carried, at), load(out, at))
                    store(carried, at, total)
                    store(out, at, rest)
