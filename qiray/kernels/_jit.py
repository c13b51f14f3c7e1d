"""How kernels are compiled.

Kernels never allocate: Python hands them their outputs. That lets them run without numba's reference
counting, which makes slices free and compilation quicker.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

Compiled = Callable[..., Any]

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_REORDER = {"reassoc", "contract"}


def kernel(function: Compiled, **options: Any) -> Compiled:
    """Compile a function that Python calls, at its first call, and keep the code on disk."""
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no writable cache folder
        return njit(**_OPTIONS, **options)(function)


def summing_kernel(function: Compiled) -> Compiled:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath=_REORDER)


def routine(function: Compiled) -> Compiled:
    """Compile a function that only kernels call."""
    return njit(no_cpython_wrapper=True, fastmath=False, **_OPTIONS)(function)


def summing_routine(function: Compiled) -> Compiled:
    """A routine whose sums may be reordered."""
    return njit(no_cpython_wrapper=True, fastmath=_REORDER, **_OPTIONS)(function)


def view(function: Compiled) -> Compiled:
    """A routine that returns a slice of its argument. Without reference counts it has to be inlined."""
    return njit(inline="always")(function)


def frozen(values: Any, dtype: Any) -> np.ndarray:
    """A contiguous read-only view. Arrow and Ray give read-only arrays; this saves compiling twice."""
    array = np.ascontiguousarray(values, dtype=dtype).view()
    if not array.flags.aligned:
        array = array.copy()
    array.flags.writeable = False
    return array


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


prefetch: Compiled = _prefetch
"""`prefetch(array, i)` starts loading flat element i. Any i is safe."""
