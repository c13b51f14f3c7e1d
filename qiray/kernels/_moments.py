"""Weighted sums of z·zᵀ over rows, one for each fold, where z = [1, targets, values] − shift."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._column_masses import two_sum
from qiray.kernels._intrinsics import prefetch
from qiray.kernels._jit import frozen, kernel, routine
from qiray.kernels._lines import LINE_WIDTH, add_scaled, load, plus_scaled, zero_block, zero_line

_FULL = 0.2  # from this share of entries on, a dense product beats one of sparse rows
_TILE, _DEPTH, _AHEAD = 6, 48, 4


def fold_products(
    values: "np.ndarray | csr_array",
    targets: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    fold_count: int,
    shift: np.ndarray,
) -> np.ndarray:
    """Sparse rows cost the square of their entries and shifted columns."""
    size, shift = len(shift), frozen(shift, np.float64)
    products = np.zeros((fold_count, size, size))
    labels = frozen(targets, np.float64), frozen(weights, np.float64), shift
    if not isinstance(values, np.ndarray) and values.nnz < _FULL * len(folds) * size:
        shifted = np.flatnonzero((shift != 0) | (np.arange(size) <= targets.shape[1]))
        places = np.full(size, -1)
        places[shifted] = np.arange(len(shifted))
        entries = frozen(values.indptr, np.int64), frozen(values.indices, np.int32)
        _add_sparse(
            *entries, frozen(values.data, np.float64), *labels, frozen(folds, np.int64), places, len(shifted),
            np.append(shifted, places), np.empty(2 * size), products,
        )  # fmt: skip
        return products
    values = values if isinstance(values, np.ndarray) else values.toarray()
    order = np.argsort(folds.astype(np.uint8), kind="stable")
    ends = np.cumsum(np.bincount(folds, minlength=fold_count))
    design, sums = zero_block(_DEPTH, size + _TILE), zero_block(size + _TILE, size)
    _add_dense(frozen(values, np.float64), *labels, order, ends, design, sums, products)
    return products


def add_exactly(high: np.ndarray, low: np.ndarray, term: np.ndarray, sign: int) -> None:
    """high + low += sign · term, with what rounding takes from `high` kept in `low`."""
    _add_exactly(high.reshape(-1), low.reshape(-1), frozen(term, np.float64).reshape(-1), float(sign))


@kernel
def _add_exactly(high: np.ndarray, low: np.ndarray, term: np.ndarray, sign: float) -> None:
    for i in range(len(high)):
        high[i], lost = two_sum(high[i], sign * term[i])
        low[i] += lost


@kernel
def _add_dense(
    values: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    shift: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    design: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
) -> None:
    """`order` has the rows fold by fold. A few at a time become rows of `design`, which stays in cache.

    BLAS would need all of them sorted and written out, and is slow on so few columns: twice the time in all.
    """
    size, first, done = len(shift), 1 + targets.shape[1], 0
    centre = shift[first:]
    for fold in range(len(ends)):
        while done < ends[fold]:
            depth = min(ends[fold] - done, len(design))
            for k in range(depth):
                i, ahead = order[done + k], order[min(done + k + _AHEAD, len(order) - 1)]
                for j in range(0, values.shape[1] + LINE_WIDTH - 1, LINE_WIDTH):
                    prefetch(values, ahead * values.shape[1] + j)
                root, row, source = np.sqrt(weights[i]), design[k], values[i]
                row[0] = root
                for j in range(1, first):
                    row[j] = root * (targets[i, j - 1] - shift[j])
                features = row[first:]
                for j in range(len(source)):
                    features[j] = root * (source[j] - centre[j])
            for column in range(0, size, LINE_WIDTH):
                for top in range(0, min(column + LINE_WIDTH, size), _TILE):
                    _add_tile(design, depth, top, column, sums)
            done += depth
        for i in range(size):
            for j in range(i, size):
                products[fold, i, j] = products[fold, j, i] = sums[i, j]
                sums[i, j] = 0.0


@routine
def _add_tile(design: np.ndarray, depth: int, top: int, column: int, sums: np.ndarray) -> None:
    """To `_TILE` rows of one line of `sums`, add those of designᵀ·design. Each is a variable: a register."""
    a = b = c = d = e = f = zero_line(sums)
    for k in range(depth):
        line, z = load(design, k * design.shape[1] + column), design[k, top:]
        a, b, c = plus_scaled(a, z[0], line), plus_scaled(b, z[1], line), plus_scaled(c, z[2], line)
        d, e, f = plus_scaled(d, z[3], line), plus_scaled(e, z[4], line), plus_scaled(f, z[5], line)
    at = top * sums.shape[1] + column
    for line in a, b, c, d, e, f:
        add_scaled(sums, at, 1.0, line)
        at += sums.shape[1]


@kernel
def _add_sparse(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    shift: np.ndarray,
    folds: np.ndarray,
    places: np.ndarray,
    always: int,
    at: np.ndarray,
    z: np.ndarray,
    products: np.ndarray,
) -> None:
    """Item k of `z` belongs to column `at[k]`. The first `always` of them, at `places`, are in every row."""
    first = 1 + targets.shape[1]
    for i in range(len(folds)):
        z[0], length = 1.0, always
        for k in range(1, always):
            z[k] = (targets[i, k - 1] if k < first else 0.0) - shift[at[k]]
        for entry in range(offsets[i], offsets[i + 1]):
            column = first + cols[entry]
            if places[column] >= 0:
                z[places[column]] = values[entry] - shift[column]
            else:
                at[length], z[length] = column, values[entry]
                length += 1
        for k in range(length):
            out, scale = products[folds[i], at[k]], weights[i] * z[k]
            for other in range(length):
                out[at[other]] += scale * z[other]
