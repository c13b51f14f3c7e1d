"""Operations that read the same on a dense array and on a sparse one with unsorted columns."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import stack
from qiray.data._values import Matrix
from qiray.kernels._dense_rows import with_width
from qiray.kernels._gram_products import add_gram_product, as_block, zero_block
from qiray.kernels._panels import add_product, empty_panels, from_panels, to_panels
from qiray.kernels._threads import in_parallel

ROUNDOFF = float(np.finfo(np.float64).eps) / 2

_THREADED_ENTRIES = 1 << 18
DENSE_ENOUGH = 0.1  # from this share of entries on, BLAS beats a sparse product


def to_dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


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


def multiply(matrix: Matrix, block: np.ndarray, transposes: Sequence[bool] = (False,)) -> np.ndarray:
    """Apply the matrix or its transpose to a block, in turn: (False, True) gives AᵀA·block."""
    if isinstance(matrix, np.ndarray):
        for transposed in transposes:
            block = (block.T @ matrix).T if transposed else matrix @ block
        return block
    if tuple(transposes) == (False, True):
        return gram_times(matrix, block)

    def on_panel(panel: np.ndarray) -> np.ndarray:
        for transposed in transposes:
            out = empty_panels(1, matrix.shape[transposed])[0]
            add_product(matrix, panel, out, transposed)
            panel = out
        return panel

    panels = list(to_panels(block))
    results = (
        in_parallel(on_panel, panels) if matrix.nnz >= _THREADED_ENTRIES else list(map(on_panel, panels))
    )
    return from_panels(results, block.shape[1])


def gram_times(matrix: Matrix, block: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """scale · AᵀA·block."""
    laid, parts = as_block(block), [matrix]
    if not isinstance(matrix, np.ndarray) and matrix.nnz >= max(_THREADED_ENTRIES, 4 * len(block)):
        middle = int(np.searchsorted(matrix.indptr, matrix.nnz // 2))
        parts = [_row_range(matrix, 0, middle), _row_range(matrix, middle, matrix.shape[0])]

    def product(part: Matrix) -> np.ndarray:
        add_gram_product(part, laid, out := zero_block(*laid.shape), scale)
        return out

    return functools.reduce(operator.iadd, in_parallel(product, parts))[:, : block.shape[1]]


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


def _row_range(matrix: csr_array, start: int, stop: int) -> csr_array:
    """Without a copy."""
    part, offsets = csr_array((stop - start, matrix.shape[1])), matrix.indptr[start : stop + 1]
    part.data, part.indices, part.indptr = matrix.data, matrix.indices, offsets
    return part
