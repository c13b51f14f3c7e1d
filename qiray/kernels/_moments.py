"""Weighted sums of z·zᵀ over rows, one for each fold, where z = [1, targets, values] − shift."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._column_masses import two_sum
from qiray.kernels._jit import frozen, kernel

_FULL = 0.2  # from this share of entries on, BLAS beats a product of sparse rows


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
    counts = np.bincount(folds, minlength=fold_count)
    design, ends = np.empty((len(folds), size)), np.cumsum(counts) - counts
    _sort_design(frozen(values, np.float64), *labels, frozen(folds, np.int64), ends, design)
    for out, end, count in zip(products, ends.tolist(), counts.tolist(), strict=True):
        if count:
            np.matmul(design[end - count : end].T, design[end - count : end], out=out)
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
def _sort_design(
    values: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    shift: np.ndarray,
    folds: np.ndarray,
    ends: np.ndarray,
    design: np.ndarray,
) -> None:
    """The rows √w·z, fold by fold. `ends` come as each fold's start."""
    first = 1 + targets.shape[1]
    centre = shift[first:]
    for i in range(len(values)):
        root, row, source = np.sqrt(weights[i]), design[ends[folds[i]]], values[i]
        ends[folds[i]] += 1
        row[0] = root
        for j in range(1, first):
            row[j] = root * (targets[i, j - 1] - shift[j])
        features = row[first:]
        for j in range(len(source)):
            features[j] = root * (source[j] - centre[j])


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
