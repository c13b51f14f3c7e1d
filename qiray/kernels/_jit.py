"""How kernels are compiled.

Kernels never allocate: Python hands them their outputs. That lets them run without numba's reference
counting, which makes slices free and compilation quicker.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba import njit

from qiray.kernels._cache import HarmlessCache

Compiled = Callable[..., Any]

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_REORDER = {"reassoc", "contract"}


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls, at its first call, and keep the code on disk."""
    compiled = njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no writable cache folder
        compiled._cache = HarmlessCache(function)
    return compiled


def routine(function: Compiled) -> Compiled:
    """Compile a function that only kernels call, and have it inlined."""
    return njit(no_cpython_wrapper=True, forceinline=True, fastmath=False, **_OPTIONS)(function)


def subroutine(function: Compiled) -> Compiled:
    """A routine that is long or rarely called, and so is not worth inlining."""
    return njit(no_cpython_wrapper=True, fastmath=False, **_OPTIONS)(function)


def summing_routine(function: Compiled) -> Compiled:
    """A routine whose sums may be reordered."""
    return njit(no_cpython_wrapper=True, forceinline=True, fastmath=_REORDER, **_OPTIONS)(function)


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
