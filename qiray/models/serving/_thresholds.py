"""Which entries count as a row's choices."""

from numbers import Real
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError
from qiray.data._keys import brief
from qiray.data._values import MAX_MAGNITUDE, Matrix


def as_threshold(threshold: Any) -> float | None:
    if threshold is None:
        return None
    if (
        isinstance(threshold, bool)
        or not isinstance(threshold, Real)
        or not abs(cast(float, threshold)) <= MAX_MAGNITUDE
    ):
        raise InputError(f"threshold must be a finite number, not {brief(threshold)}")
    return float(threshold)


def entries_where(matrix: csr_array, kept: np.ndarray) -> csr_array:
    if kept.all():
        return matrix
    offsets = matrix.indptr - np.searchsorted(np.flatnonzero(~kept), matrix.indptr)
    parts = matrix.data[kept], matrix.indices[kept], offsets.astype(matrix.indptr.dtype)
    return csr_array(parts, shape=matrix.shape)


def entries_above(values: Matrix, threshold: float | None) -> csr_array:
    """Never those of zero."""
    matrix = csr_array(values) if isinstance(values, np.ndarray) else values
    kept = matrix.data != 0
    return entries_where(matrix, kept if threshold is None else kept & (matrix.data > threshold))
