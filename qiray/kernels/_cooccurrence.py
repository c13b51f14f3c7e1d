"""Sums over the pairs of columns that share a row, with nothing d × d."""

import numpy as np

from qiray.kernels._hashing import mix
from qiray.kernels._jit import kernel, routine, subroutine

LONGEST_ROW = 512
"""A longer row gives each of its columns a random stretch of this many entries, weighted to stay unbiased."""

_CANCELLED = 1e-4  # of a term: what is left after subtracting it is only rounding


@kernel
def add_gram_times(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    row_weights: np.ndarray,
    basis: np.ndarray,
    first: int,
    code: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += Aᵀ·diag(row_weights)·A·basis, for the len(code) components from `first` on."""
    last = first + len(code)
    for row in range(len(row_weights)):
        for place in range(len(code)):
            code[place] = 0
        for entry in range(offsets[row], offsets[row + 1]):
            _add_scaled(code, values[entry], basis[cols[entry], first:last])
        for entry in range(offsets[row], offsets[row + 1]):
            _add_scaled(out[cols[entry], first:last], values[entry] * row_weights[row], code)


@kernel
def update_lists(
    start: int,
    stop: int,
    rows: tuple,
    columns: tuple,
    row_weights: np.ndarray,
    thinning: np.ndarray,
    scales: np.ndarray,
    lists: tuple,
    merged: tuple,
    scratch: tuple,
    out: tuple,
) -> None:
    """For the columns from `start` to `stop`: `lists` + `merged` + Aᵀ·diag(row_weights)·A, cut to the best.

    `rows` and `columns` are A and its transpose; they, `lists` and `merged` are (offsets, indices, values).
    Rows of negative weight must come last; they take a sum to zero at the lowest. A column uses one in
    `thinning` of its rows. `out` is (offsets, lengths, indices, values): each column keeps as many sums as
    it has room for, those that are largest when multiplied by `scales`, and never its own.
    """
    sums, touched, keys, key_bits = scratch
    out_offsets, out_lengths, out_cols, out_values = out
    for col in range(start, stop):
        count = _add_entries(lists, lists[0][col], lists[0][col + 1], np.float32(1), sums, touched, 0)
        count = _add_entries(merged, merged[0][col], merged[0][col + 1], np.float32(1), sums, touched, count)
        for entry in range(columns[0][col], columns[0][col + 1]):
            row = columns[1][entry]
            weight, first, length = columns[2][entry] * row_weights[row], rows[0][row], rows[0][row + 1]
            length -= first
            skipped, taken = 0, length
            if thinning[col] > 1 or length > LONGEST_ROW:
                bits = mix((np.int64(row) << 32) + col)
                if (bits >> np.uint64(32)) % np.uint64(thinning[col]):
                    continue
                weight *= np.float32(thinning[col])
                if length > LONGEST_ROW:
                    skipped, taken = np.int64(bits & np.uint64(0xFFFFFFFF)) % length, LONGEST_ROW
                    weight *= np.float32(length / LONGEST_ROW)
            wrapped = max(skipped + taken - length, 0)
            begin, end = first + skipped, first + skipped + taken - wrapped
            if weight >= 0:
                count = _add_entries(rows, begin, end, weight, sums, touched, count)
                count = _add_entries(rows, first, first + wrapped, weight, sums, touched, count)
            else:
                _subtract_entries(rows, begin, end, -weight, sums)
                _subtract_entries(rows, first, first + wrapped, -weight, sums)
        sums[col] = 0
        for place in range(count):
            other = np.uint32(touched[place])
            keys[place] = sums[other] * scales[other]
        kept, room = out_offsets[col], out_offsets[col + 1] - out_offsets[col]
        least, ties = _cut(key_bits[:count], room)
        for place in range(count):
            other = np.uint32(touched[place])
            if key_bits[place] >= least and (key_bits[place] > least or ties > 0):
                ties -= key_bits[place] == least
                out_cols[kept], out_values[kept] = other, sums[other]
                kept += 1
            sums[other] = 0
        out_lengths[col] = kept - out_offsets[col]


@kernel
def close_gaps(starts: np.ndarray, offsets: np.ndarray, items: np.ndarray) -> None:
    """Move the segments that begin at `starts` down to `offsets`, which also give their lengths."""
    for segment in range(len(offsets) - 1):
        if starts[segment] > offsets[segment]:
            source, target = items[starts[segment] :], items[offsets[segment] : offsets[segment + 1]]
            for place in range(len(target)):
                target[place] = source[place]


@subroutine
def _cut(bits: np.ndarray, room: int) -> tuple[int, int]:
    """A level, and how many keys at it may be kept beside all those above it. Zero is never kept.

    Positive floats sort as their bits do, and bisecting those by vector counts beats a heap.
    """
    low, high, above = np.int32(0), np.int32(0x7F800000), 0
    if _count_above(bits, low) <= room:
        return 0, 0
    while high - low > 1 and above < room:
        middle = np.int32(low + (high - low) // 2)
        count = _count_above(bits, middle)
        if count > room:
            low = middle
        else:
            high, above = middle, count
    return high, room - above


@routine
def _count_above(bits: np.ndarray, level: np.int32) -> np.int32:
    count = np.int32(0)
    for place in range(len(bits)):
        count = np.int32(count + np.int32(bits[place] > level))
    return count


@routine
def _add_entries(
    matrix: tuple, begin: int, end: int, weight: np.float32, sums: np.ndarray, touched: np.ndarray, count: int
) -> int:
    for entry in range(np.uint64(begin), np.uint64(end)):
        col = np.uint32(matrix[1][entry])
        before = sums[col]
        after = before + weight * matrix[2][entry]
        sums[col], touched[np.uint64(count)] = after, col
        count += (before == 0) & (after != 0)  # a branch here would be guessed wrong half the time
    return count


@routine
def _subtract_entries(matrix: tuple, begin: int, end: int, weight: np.float32, sums: np.ndarray) -> None:
    for entry in range(begin, end):
        col, term = matrix[1][entry], weight * matrix[2][entry]
        left = sums[col] - term
        sums[col] = left if left > _CANCELLED * term else 0


@routine
def _add_scaled(total: np.ndarray, scale: np.float32, terms: np.ndarray) -> None:
    for place in range(len(total)):
        total[place] += scale * terms[place]
