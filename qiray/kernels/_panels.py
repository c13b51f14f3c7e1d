"""Products of a sparse matrix with a panel: a dense block of eight columns, one cache line a row."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._intrinsics import PANEL_WIDTH, add_scaled
from qiray.kernels._jit import frozen, kernel

WIDTH = PANEL_WIDTH


def empty_panels(count: int, rows: int) -> np.ndarray:
    """Zeros of shape (count, rows, WIDTH), aligned so that no row straddles two cache lines."""
    memory = np.zeros(count * rows * WIDTH + WIDTH)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + count * rows * WIDTH].reshape(count, rows, WIDTH)


def to_panels(block: np.ndarray) -> np.ndarray:
    panels = empty_panels(-(-block.shape[1] // WIDTH), len(block))
    for index, panel in enumerate(panels):
        part = block[:, index * WIDTH : (index + 1) * WIDTH]
        panel[:, : part.shape[1]] = part
    return panels


def from_panels(panels: Iterable[np.ndarray], columns: int) -> np.ndarray:
    return np.concatenate(list(panels), axis=1)[:, :columns]


def add_product(matrix: csr_array, panel: np.ndarray, out: np.ndarray, transposed: bool = False) -> None:
    """out += matrix · panel, or matrixᵀ · panel."""
    arrays = (
        frozen(matrix.indptr, np.int64),
        frozen(matrix.indices, np.int32),
        frozen(matrix.data, np.float64),
    )
    _add_product(*arrays, frozen(panel, np.float64), out, transposed)


@kernel
def _add_product(
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    panel: np.ndarray,
    out: np.ndarray,
    transposed: bool,
) -> None:
    for row in range(len(offsets) - 1):
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            if transposed:
                add_scaled(out, WIDTH * cols[entry], values[entry], panel, WIDTH * row)
            else:
                add_scaled(out, WIDTH * row, values[entry], panel, WIDTH * cols[entry])
