"""What a store's reads and draws return."""

from dataclasses import dataclass

import numpy as np

from qiray.data._values import Matrix


@dataclass(frozen=True, eq=False)
class Block:
    """Part of the matrix: `values[i, j]` is the entry at the keys `rows[i]` and `cols[j]`.

    `values` is a `scipy.sparse.csr_array`, or an ndarray if the store is dense. It is a copy.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: Matrix


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent draws: the key of each, and the probability with which one draw gives that key."""

    keys: np.ndarray
    probabilities: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)
