"""Operations that read the same on a dense array and on a sparse one with unsorted columns."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import stack
from qiray.data._values import Matrix
from qiray.kernels._dense_rows import with_width
from qiray.kernels._lines import LINE_BYTES, as_block, empty_block, zero_block
from qiray.kernels._loose_rows import ALL
from qiray.kernels._products import add_gram_product, add_transposed_product, fill_product
from qiray.kernels._threads import in_parallel

ROUNDOFF = float(np.finfo(np.float64).eps) / 2

_THREADED_LINES = 1 << 16  # entries, times the lines that each meets
_LINES_AT_A_TIME = 4
DENSE_ENOUGH = 0.1  # from this share of entries on, BLAS beats a sparse product


def to_dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def transpose(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()


def length(array: np.ndarray) -> float:
    """The Frobenius norm."""
    return float(np.linalg.norm(array))


def triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def dense_if_full(matrix: Matrix) -> Matrix:
    return to_dense(matrix) if matrix.size >= DENSE_ENOUGH * matrix.shape[0] * matrix.shape[1] else matrix


def scaled_rows(matrix: Matrix, scales: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * scales[:, None]
    return with_values(matrix, matrix.data * scales.repeat(np.diff(matrix.indptr)))


def scaled_columns(matrix: Matrix, scales: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * scales
    return with_values(matrix, matrix.data * scales[matrix.indices])


def mass_of(matrix: Matrix) -> float:
    numbers = (matrix if isinstance(matrix, np.ndarray) else matrix.data).ravel("K")
    # In pieces: a long sum loses digits, and would wake the threads of BLAS.
    return float(np.sum([np.dot(part, part) for part in np.array_split(numbers, len(numbers) // 8192 + 1)]))


def row_masses(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return squared(matrix) @ np.ones(matrix.shape[1])


def column_masses(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.ones(matrix.shape[0]) @ squared(matrix)


def squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else with_values(matrix, matrix.data**2)


def gram(matrix: Matrix) -> np.ndarray:
    """AᵀA, dense."""
    matrix = dense_if_full(matrix)
    return to_dense(matrix.T @ matrix)


def touched_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """A sparse matrix without its empty columns, if they are most of it, and the columns kept."""
    width = matrix.shape[1]
    if isinstance(matrix, np.ndarray) or matrix.nnz > 4 * width:
        return matrix, np.arange(width)
    present = np.zeros(width, bool)
    present[matrix.indices] = True
    kept, indices = np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[matrix.indices]
    return csr_array((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], len(kept))), kept


def multiply(matrix: Matrix, block: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The matrix, or its transpose, times a block. Only a sparse A·block keeps to a block's float32."""
    if isinstance(matrix, np.ndarray):
        return (block.T @ matrix).T if transposed else matrix @ block
    if transposed:
        laid, out = as_block(block), zero_block(matrix.shape[1], block.shape[1])
        in_parallel(lambda run: add_transposed_product(matrix, laid, out, run), _line_runs(matrix, laid))
    else:
        laid = as_block(block, _precision(block))
        out = empty_block(matrix.shape[0], block.shape[1], laid.dtype)
        in_parallel(lambda rows: fill_product(matrix, laid, out, rows), _row_runs(matrix, laid))
    return out[:, : block.shape[1]]


def gram_times(matrix: Matrix, block: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """scale · AᵀA·block. If A is sparse, in the block's precision."""
    if isinstance(matrix, np.ndarray):
        return ((matrix @ block * scale).T @ matrix).T
    laid = as_block(block, _precision(block))
    lines = _line_runs(matrix, laid)
    # Threads that share out the rows need a total each, so they share out the lines if there are several.
    by_rows = _row_runs(matrix, laid) if len(lines) == 1 and matrix.nnz >= 4 * len(block) else [ALL]

    def product(rows: slice) -> np.ndarray:
        out = zero_block(len(laid), laid.shape[1], laid.dtype)
        carried = zero_block(len(laid), laid.shape[1], laid.dtype) if laid.dtype == np.float32 else None
        in_parallel(lambda run: add_gram_product(matrix, laid, out, scale, carried, rows, run), lines)
        return out if carried is None else np.add(out, carried, out=out)

    return functools.reduce(operator.iadd, in_parallel(product, by_rows))[:, : block.shape[1]]


def stack_rows(parts: Sequence[Matrix], width: int) -> Matrix:
    """One below the other, each with zeros in the columns that it lacks."""
    if isinstance(parts[0], np.ndarray):
        return stack([with_width(part, width) for part in parts])
    return stack([csr_array((p.data, p.indices, p.indptr), shape=(p.shape[0], width)) for p in parts])  # type: ignore[union-attr]


def with_values(matrix: Matrix, values: np.ndarray) -> Matrix:
    """The matrix with other values in its entries."""
    if isinstance(matrix, np.ndarray):
        return values
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _precision(block: np.ndarray) -> type:
    return np.float32 if block.dtype == np.float32 else np.float64


def _is_large(matrix: csr_array, laid: np.ndarray) -> bool:
    return matrix.nnz * laid.strides[0] >= _THREADED_LINES * LINE_BYTES


def _row_runs(matrix: csr_array, laid: np.ndarray) -> list[slice]:
    """Two with as many entries each, if that is worth it."""
    if not _is_large(matrix, laid):
        return [ALL]
    middle = int(np.searchsorted(matrix.indptr, matrix.indptr[-1] // 2))
    return [slice(0, middle), slice(middle, None)]


def _line_runs(matrix: csr_array, laid: np.ndarray) -> list[slice]:
    """Runs of the block's columns. A processor fetches lines in pairs, so no two threads share a pair."""
    step = _LINES_AT_A_TIME * LINE_BYTES // laid.itemsize
    if not _is_large(matrix, laid):
        return [ALL]
    return [slice(first, first + step) for first in range(0, laid.shape[1], step)]
