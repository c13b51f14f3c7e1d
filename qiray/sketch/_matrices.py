"""Operations that read the same on a dense array and on a sparse one with unsorted columns."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from qiray.data._values import Matrix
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
    return _with_values(matrix, matrix.data * scales.repeat(np.diff(matrix.indptr)))


def scaled_columns(matrix: Matrix, scales: np.ndarray) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * scales
    return _with_values(matrix, matrix.data * scales[matrix.indices])


def row_masses(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return squared(matrix) @ np.ones(matrix.shape[1])


def column_masses(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->j", matrix, matrix)
    return np.ones(matrix.shape[0]) @ squared(matrix)


def squared(matrix: Matrix) -> Matrix:
    return matrix * matrix if isinstance(matrix, np.ndarray) else _with_values(matrix, matrix.data**2)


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


def _with_values(matrix: csr_array, values: np.ndarray) -> csr_array:
    return csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
