"""A cache line of floats as one value, which a kernel keeps in registers: 8 of float64, or 16 of float32."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from qiray.kernels._intrinsics import address, operation, repeated
from qiray.kernels._jit import routine

LINE_BYTES = 64
LINE_WIDTH = LINE_BYTES // 8
"""In float64."""


def empty_block(rows: int, columns: int, dtype: Any = np.float64, allocate: Any = np.empty) -> np.ndarray:
    """At least so many columns, in rows that are whole cache lines."""
    row_bytes = -(-columns * np.dtype(dtype).itemsize // LINE_BYTES) * LINE_BYTES
    memory = allocate(rows * row_bytes + LINE_BYTES, np.uint8)
    skip = -memory.ctypes.data % LINE_BYTES
    return memory[skip : skip + rows * row_bytes].reshape(rows, row_bytes).view(dtype)


def zero_block(rows: int, columns: int, dtype: Any = np.float64) -> np.ndarray:
    return empty_block(rows, columns, dtype, np.zeros)


def as_block(block: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """The block laid out as by `zero_block`; itself if it is."""
    whole_lines = block.ctypes.data % LINE_BYTES == block.shape[1] * block.itemsize % LINE_BYTES == 0
    if block.dtype == dtype and block.flags.c_contiguous and whole_lines:
        return block
    laid = empty_block(len(block), block.shape[1], dtype)
    laid[:, : block.shape[1]], laid[:, block.shape[1] :] = block, 0
    return laid


class _Line(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"line({dtype})")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _Line) -> None:
        number = manager.lookup(line.dtype).get_value_type()
        super().__init__(manager, line, ir.VectorType(number, 8 * LINE_BYTES // line.dtype.bitwidth))


@operation
def zero_line(typing_context: Any, array: Any) -> Any:
    """Of the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return _Line(array.dtype)(array), generate


@operation
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """From a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(address(context, builder, signature.args[0], arguments, vector), align=4)

    return _Line(array.dtype)(array, types.intp), generate


@operation
def store(typing_context: Any, array: Any, index: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, value = arguments
        builder.store(value, address(context, builder, signature.args[0], place, value.type), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Line(array.dtype)), generate


@operation
def plus_scaled(typing_context: Any, line: Any, scale: Any, other: Any) -> Any:
    """line + scale · other."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, term = arguments
        factor = context.cast(builder, factor, types.float64, line.dtype)
        product = builder.fmul(repeated(builder, factor, term.type.count), term, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return line(line, types.float64, line), generate


@operation
def plus_squares(typing_context: Any, line: Any, other: Any, count: Any) -> Any:
    """line + the squares of the first `count` of `other`, whatever the rest of that holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, term, wanted = arguments
        width = term.type.count
        places = ir.VectorType(wanted.type, width)(list(range(width)))
        term = builder.select(
            builder.icmp_signed("<", places, repeated(builder, wanted, width)), term, term.type(None)
        )
        return builder.fadd(total, builder.fmul(term, term, flags=["contract"]), flags=["contract"])

    return line(line, line, types.intp), generate


@operation
def sum_of(typing_context: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [
            builder.extract_element(arguments[0], ir.IntType(32)(i)) for i in range(arguments[0].type.count)
        ]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(*pair) for pair in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return line.dtype(line), generate


@routine
def add_scaled(out: np.ndarray, index: int, scale: float, line: Any) -> None:
    store(out, index, plus_scaled(load(out, index), scale, line))
