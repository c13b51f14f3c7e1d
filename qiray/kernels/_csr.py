"""Sparse arrays from parts that are known to be right."""

import numpy as np
from scipy.sparse import csr_array

_PARTS = {"data", "indices", "indptr", "_shape"}
_PLAIN = vars(csr_array((1, 1)))
# Flags such as "the indices are sorted" hold for that array alone.
_SETTINGS = {
    name: value for name, value in _PLAIN.items() if name not in _PARTS and not name.startswith("_has")
}


def unchecked_csr(data: np.ndarray, indices: np.ndarray, offsets: np.ndarray, width: int) -> csr_array:
    """scipy's checks take longer than all else that is done with a single row."""
    shape = len(offsets) - 1, int(width)
    if len(data) >= 1 << 16 or width >= 1 << 31 or not _PLAIN.keys() >= _PARTS:
        return csr_array((data, indices, offsets), shape=shape)
    matrix, indices, offsets = (
        object.__new__(csr_array),
        np.asarray(indices, np.int32),
        np.asarray(offsets, np.int32),
    )
    vars(matrix).update(_SETTINGS, data=data, indices=indices, indptr=offsets, _shape=shape)
    return matrix
