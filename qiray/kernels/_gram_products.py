"""AᵀA times a dense block, with both products of a sparse row made in one visit."""

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._intrinsics import PANEL_WIDTH, add_scaled, prefetch
from qiray.kernels._jit import frozen, kernel
from qiray.kernels._panels import empty_panels

_AHEAD = 12


def zero_block(rows: int, columns: int) -> np.ndarray:
    """Zeros with at least so many columns, in rows that are whole cache lines."""
    lines = -(-columns // PANEL_WIDTH)
    return empty_panels(lines, rows).reshape(rows, lines * PANEL_WIDTH)


def as_block(block: np.ndarray) -> np.ndarray:
    """The block laid out as by `zero_block`; itself if it is."""
    if block.flags.c_contiguous and block.shape[1] % PANEL_WIDTH == 0 and block.ctypes.data % 64 == 0:
        return block
    laid = zero_block(*block.shape)
    laid[:, : block.shape[1]] = block
    return laid


def add_gram_product(
    matrix: "np.ndarray | csr_array", block: np.ndarray, out: np.ndarray, scale: float = 1.0
) -> None:
    """out += scale · matrixᵀ · matrix · block. Both are contiguous, with a multiple of eight columns."""
    if isinstance(matrix, np.ndarray):
        out += ((matrix @ block * scale).T @ matrix).T
        return
    arrays = (
        frozen(matrix.indptr, np.int64),
        frozen(matrix.indices, np.int32),
        frozen(matrix.data, np.float64),
    )
    _add_gram_product(*arrays, frozen(block, np.float64), out, scale, zero_block(1, block.shape[1])[0])


@kernel
def _add_gram_product(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    block: np.ndarray,
    out: np.ndarray,
    scale: float,
    scores: np.ndarray,
) -> None:
    width, last = block.shape[1], np.uint64(max(len(cols) - 1, 0))
    for row in range(len(offsets) - 1):
        entries = range(np.uint64(offsets[row]), np.uint64(offsets[row + 1]))
        for k in range(width):
            scores[k] = 0.0
        for entry in entries:
            at, coming = width * cols[entry], width * cols[min(entry + np.uint64(_AHEAD), last)]
            for k in range(0, width, PANEL_WIDTH):
                prefetch(block, coming + k)
                prefetch(out, at + k)
                add_scaled(scores, k, values[entry], block, at + k)
        for entry in entries:
            at, value = width * cols[entry], scale * values[entry]
            for k in range(0, width, PANEL_WIDTH):
                add_scaled(out, at + k, value, scores, k)
