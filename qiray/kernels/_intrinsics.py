"""Machine operations that numba does not offer, or does not find by itself. For use inside kernels."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qiray.kernels._jit import Compiled

MATCH_WIDTH = 16

_WORD = ir.IntType(32)
operation: Callable[[Compiled], Compiled] = intrinsic


def address(context: Any, builder: Any, array_type: Any, place: Any, pointee: Any) -> Any:
    array, index = place
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def repeated(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(ir.Undefined), value, _WORD(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, count)([0] * count))


@operation
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading a flat element. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = address(context, builder, signature.args[0], arguments, ir.IntType(8))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [place, _WORD(0), _WORD(3), _WORD(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@operation
def first_match(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Where `value` first is among the `MATCH_WIDTH` int32 from `index` on; `MATCH_WIDTH` if nowhere."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_WORD, MATCH_WIDTH)
        items = builder.load(address(context, builder, signature.args[0], arguments[:2], vector), align=4)
        equal = builder.icmp_signed("==", items, repeated(builder, arguments[2], MATCH_WIDTH))
        zeros = builder.cttz(builder.bitcast(equal, ir.IntType(MATCH_WIDTH)), cgutils.false_bit)
        return builder.zext(zeros, ir.IntType(64))

    return types.int64(array, types.intp, types.int32), generate


@operation
def word_at(typing_context: Any, text: Any, index: Any) -> Any:
    """The eight bytes from `index` on, as one integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, signature.args[0], arguments, ir.IntType(64)), align=1)

    return types.int64(text, types.intp), generate


@operation
def natural(typing_context: Any, number: Any) -> Any:
    """An integer that is known not to be negative. As an index it then needs no test for wrapping round."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(arguments[0], arguments[0].type(2**63 - 1))

    return types.int64(types.int64), generate


@operation
def window(typing_context: Any, array: Any, start: Any, length: Any) -> Any:
    """array[start : start + length] of a contiguous 1-D array, without the many tests that a slice makes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, first, count = arguments
        part = context.make_array(signature.return_type)(context, builder, whole)
        part.data, part.nitems = builder.gep(part.data, [first]), count
        part.shape = cgutils.pack_array(builder, [count])
        return part._getvalue()

    return (
        (array(array, types.intp, types.intp), generate) if (array.ndim, array.layout) == (1, "C") else None
    )


@operation
def copy(typing_context: Any, source: Any, destination: Any) -> Any:
    """All of a contiguous 1-D array to the start of another of its type. The two may overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, target = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1)
        )
        cgutils.raw_memmove(builder, target.data, origin.data, origin.nitems, origin.itemsize)
        return context.get_dummy_value()

    same = source.dtype == destination.dtype and source.layout == destination.layout == "C"
    return (types.void(source, destination), generate) if same else None
