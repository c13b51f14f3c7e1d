"""What a store's reads and draws return."""

from dataclasses import dataclass

import numpy as np

from qiray._portable import PortableResult
from qiray.data._values import Matrix


@dataclass(frozen=True, eq=False)
class Block(PortableResult):
    """A copy of part of the matrix.

    Attributes:
        rows: The row keys.
        cols: The column keys.
        values: `values[i, j]` is the entry at `rows[i]` and `cols[j]`. It is a `scipy.sparse.csr_array`, or
            an ndarray if the store is dense.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: Matrix


@dataclass(frozen=True, eq=False)
class Sample(PortableResult):
    """Independent draws.

    Attributes:
        keys: The key that each draw gave.
        probabilities: For each of those keys, the probability that one draw gives it.
    """

    keys: np.ndarray
    probabilities: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)
