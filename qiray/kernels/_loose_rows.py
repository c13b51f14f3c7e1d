"""Sparse rows as kernels take them: wherever they lie, be it in a CSR matrix or in a shard's pool."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._jit import frozen

ALL = slice(None)


class Arrays(NamedTuple):
    """Row i has `cols[starts[i]:stops[i]]`, and as many `values` from `value_starts[i]` on."""

    starts: np.ndarray
    stops: np.ndarray
    value_starts: np.ndarray
    cols: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class LooseRows:
    arrays: Arrays
    shape: tuple[int, int]


def loose_arrays(matrix: "csr_array | LooseRows", rows: slice = ALL) -> Arrays:
    if isinstance(matrix, LooseRows):
        *places, cols, values = matrix.arrays
    else:
        offsets, cols, values = matrix.indptr.astype(np.int64, copy=False), matrix.indices, matrix.data
        places = [offsets[:-1], offsets[1:], offsets[:-1]]
    starts, stops, value_starts = (frozen(part[rows], np.int64) for part in places)
    return Arrays(starts, stops, value_starts, frozen(cols, np.int32), frozen(values, np.float64))
