"""Passes over all rows. Each runs inside the shards and sends back a small sum."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qiray.data._row_data import RowData
from qiray.sketch._matrices import gram, to_dense, triangle

DIRECT_COLUMNS = 2048
"""The most columns for which a d × d array is built."""

_DENSE_NUMBERS = 1 << 20  # of a sparse chunk, made dense at a time


class Summed:
    """For jobs whose totals add up."""

    def merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first += second
        return first


@dataclass(frozen=True)
class Gram(Summed):
    """AᵀA."""

    width: int
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.width**2

    def start(self) -> np.ndarray:
        return np.zeros((self.width, self.width))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        total += gram(rows.values)
        return total


@dataclass(frozen=True)
class Triangle:
    """R of A = QR. Slower than `Gram`, but does not square the condition number."""

    width: int
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.width**2

    def start(self) -> np.ndarray:
        return np.zeros((0, self.width))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        step = max(2 * self.width, _DENSE_NUMBERS // self.width)
        for first in range(0, len(rows), step):
            total = self.merge(total, self.block(rows.take(slice(first, first + step))))
        return total

    def block(self, rows: RowData) -> np.ndarray:
        return to_dense(rows.values)

    def merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return triangle(np.concatenate([first, second])) if len(second) else first
