"""Products of a sparse matrix with a panel: a dense block of eight columns, one cache line a row."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.sparse import csr_array

from qiray.kernels._jit import Compiled, frozen, kernel

WIDTH = 8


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


@intrinsic
def _add_row(typing_context: Any, out: Any, out_row: Any, scale: Any, panel: Any, panel_row: Any) -> Any:
    """out[out_row] += scale · panel[panel_row] as one vector operation, which numba does not find itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, word = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)

        def row(position: int) -> Any:
            data = context.make_array(signature.args[position])(context, builder, arguments[position]).data
            offset = builder.mul(arguments[position + 1], arguments[position + 1].type(WIDTH))
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        scales = builder.insert_element(vector(ir.Undefined), arguments[2], word(0))
        scales = builder.shuffle_vector(scales, scales, ir.VectorType(word, WIDTH)([0] * WIDTH))
        step = builder.fmul(scales, builder.load(row(3), align=8))
        builder.store(builder.fadd(builder.load(row(0), align=8), step), row(0), align=8)
        return context.get_dummy_value()

    return types.void(out, types.intp, types.float64, panel, types.intp), generate


_add_scaled_row: Compiled = _add_row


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
                _add_scaled_row(out, cols[entry], values[entry], panel, row)
            else:
                _add_scaled_row(out, row, values[entry], panel, cols[entry])
