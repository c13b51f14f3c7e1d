"""For each column, the largest sums over the pairs that it forms within rows, with nothing d × d.

A matrix is (offsets, indices, values) in float32. One whose values are all 1 may leave them out.
"""

from typing import Any

import numpy as np

from qiray.kernels._hashing import mix
from qiray.kernels._intrinsics import prefetch
from qiray.kernels._jit import kernel, routine, subroutine

_CANCELLED = 1e-4  # of a term: what is left after subtracting it is only rounding
_AHEAD = 8


@kernel
def update_lists(
    start: int,
    stop: int,
    rows: tuple,
    columns: tuple,
    row_weights: np.ndarray,
    thinning: np.ndarray,
    windows: np.ndarray,
    scales: np.ndarray,
    lists: tuple,
    merged: tuple,
    sums: np.ndarray,
    stretches: tuple,
    pool: tuple,
    out: tuple,
) -> None:
    """For the columns from `start` to `stop`: `lists` + `merged` + Aᵀ·diag(row_weights)·A, cut to the best.

    `rows` and `columns` are A and its transpose. Rows of negative weight must come last; they take a sum to
    zero at the lowest. A column uses one in `thinning` of its rows, and of each at most a random stretch as
    long as its place in `windows`, with weights that keep the sums unbiased. `out` is (offsets, lengths,
    indices, values): each column keeps as many sums as it has room for, those that are largest when
    multiplied by `scales`, and never its own. `sums` is zeros, and `stretches` and `pool` are scratch.
    """
    begins, ends, weights = stretches
    pool_cols, pool_sums = pool[:2]
    for col in range(start, stop):
        count = _find_stretches(col, rows[0], columns, row_weights, thinning[col], windows[col], stretches)
        first, room = out[0][col], out[0][col + 1] - out[0][col]
        if count == merged[0][col + 1] - merged[0][col] == 0 and lists[0][col + 1] - lists[0][col] <= room:
            out[1][col] = _copy(lists, lists[0][col], lists[0][col + 1], out[2][first:], out[3][first:])
            continue
        _add(lists, lists[0][col], lists[0][col + 1], np.float32(1), sums)
        _add(merged, merged[0][col], merged[0][col + 1], np.float32(1), sums)
        for place in range(count):
            coming = min(place + _AHEAD, count - 1)
            prefetch(rows[1], begins[coming])
            prefetch(rows[1], ends[coming] - 1)
            if weights[place] >= 0:
                _add(rows, begins[place], ends[place], weights[place], sums)
            else:
                _subtract(rows, begins[place], ends[place], -weights[place], sums)
        sums[col] = 0
        # Walking the same entries again finds the sums sooner than noting each as it first appears.
        held, floor = _collect(lists[1], lists[0][col], lists[0][col + 1], sums, scales, pool, 0, 0, room)
        if held >= room:
            held, floor = _keep_best(pool, held, room)
        begin, end = merged[0][col], merged[0][col + 1]
        held, floor = _collect(merged[1], begin, end, sums, scales, pool, held, floor, room)
        for place in range(count):
            held, floor = _collect(rows[1], begins[place], ends[place], sums, scales, pool, held, floor, room)
        if held > room:
            held, floor = _keep_best(pool, held, room)
        for place in range(held):
            out[2][first + place], out[3][first + place] = pool_cols[place], pool_sums[place]
        out[1][col] = held


@kernel
def close_gaps(starts: np.ndarray, offsets: np.ndarray, items: np.ndarray) -> None:
    """Move the segments that begin at `starts` down to `offsets`, which also give their lengths."""
    for segment in range(len(offsets) - 1):
        if starts[segment] > offsets[segment]:
            source, target = items[starts[segment] :], items[offsets[segment] : offsets[segment + 1]]
            for place in range(len(target)):
                target[place] = source[place]


@subroutine
def _find_stretches(
    col: int,
    offsets: np.ndarray,
    columns: tuple,
    row_weights: np.ndarray,
    thinning: int,
    window: int,
    stretches: tuple,
) -> int:
    """Where the entries lie that pair with a column's, and the weight of those pairs."""
    begins, ends, weights = stretches
    count = 0
    for entry in range(columns[0][col], columns[0][col + 1]):
        row, coming = columns[1][entry], columns[1][min(entry + _AHEAD, len(columns[1]) - 1)]
        prefetch(offsets, coming)
        prefetch(row_weights, coming)
        bits = mix((np.int64(row) << 32) + col)
        if thinning > 1 and _below(bits >> np.uint64(32), thinning):
            continue
        begin, end = offsets[row], offsets[row + 1]
        weight = row_weights[row] * thinning * (columns[2][entry] if len(columns[2]) else 1)
        if end - begin > window:
            weight *= (end - begin) / window
            middle = begin + _below(bits, end - begin)
            if middle + window > end:
                begins[count], ends[count], weights[count] = begin, begin + middle + window - end, weight
                count += 1
            begin, end = middle, min(middle + window, end)
        begins[count], ends[count], weights[count] = begin, end, weight
        count += 1
    return count


@routine
def _below(bits: np.uint64, limit: int) -> Any:
    """A uniform whole number under `limit`, from the low 32 of some random bits."""
    return np.int64(((bits & np.uint64(0xFFFFFFFF)) * np.uint64(limit)) >> np.uint64(32))


@routine
def _copy(matrix: tuple, begin: int, end: int, cols: np.ndarray, values: np.ndarray) -> int:
    """Without the zeros."""
    count = 0
    for entry in range(np.uint64(begin), np.uint64(end)):
        cols[np.uint64(count)], values[np.uint64(count)] = matrix[1][entry], matrix[2][entry]
        count += matrix[2][entry] > 0
    return count


@routine
def _add(matrix: tuple, begin: int, end: int, weight: np.float32, sums: np.ndarray) -> None:
    _, cols, values = matrix
    if len(values):
        for entry in range(np.uint64(begin), np.uint64(end)):
            sums[np.uint32(cols[entry])] += weight * values[entry]
    else:
        for entry in range(np.uint64(begin), np.uint64(end)):
            sums[np.uint32(cols[entry])] += weight


@subroutine
def _subtract(matrix: tuple, begin: int, end: int, weight: np.float32, sums: np.ndarray) -> None:
    _, cols, values = matrix
    for entry in range(begin, end):
        term = weight * values[entry] if len(values) else weight
        left = sums[cols[entry]] - term
        sums[cols[entry]] = left if left > _CANCELLED * term else 0


@routine
def _collect(
    cols: np.ndarray,
    begin: int,
    end: int,
    sums: np.ndarray,
    scales: np.ndarray,
    pool: tuple,
    held: int,
    floor: float,
    room: int,
) -> tuple[int, np.float32]:
    """Clear the sums of some columns, and put those whose key is above `floor` in the pool."""
    pool_cols, pool_sums, keys, _ = pool
    least = np.float32(floor)
    for entry in range(np.uint64(begin), np.uint64(end)):
        col = np.uint32(cols[entry])
        total = sums[col]
        sums[col] = 0
        if total * scales[col] > least:
            pool_cols[held], pool_sums[held], keys[held] = col, total, total * scales[col]
            held += 1
            if held == len(keys):
                held, least = _keep_best(pool, held, room)
    return held, least


@subroutine
def _keep_best(pool: tuple, held: int, room: int) -> tuple[int, np.float32]:
    """Cut the pool to `room`, and give the smallest key left.

    Positive floats sort as their bits do, and bisecting those by vector counts beats a heap.
    """
    cols, sums, keys, bits = pool
    if held > room:
        low, high, above = np.int32(0), np.int32(0x7F800000), 0
        while high - low > 1 and above < room:
            middle = np.int32(low + (high - low) // 2)
            count = _count_above(bits[:held], middle)
            if count > room:
                low = middle
            else:
                high, above = middle, count
        kept, ties = 0, room - above
        for place in range(held):
            level = bits[place]
            cols[kept], sums[kept], bits[kept] = cols[place], sums[place], level
            kept += (level > high) | ((level == high) & (ties > 0))
            ties -= level == high
    least = np.float32(np.inf)
    for place in range(room):
        least = min(least, keys[place])
    return room, least


@routine
def _count_above(bits: np.ndarray, level: np.int32) -> np.int32:
    count = np.int32(0)
    for place in range(len(bits)):
        count = np.int32(count + np.int32(bits[place] > level))
    return count
