"""What a write does to one entry, the same in both layouts. NaN stands for an absent entry."""

from typing import NamedTuple

import numpy as np

from qiray.kernels._jit import routine

SET, ADD, DELETE = range(3)
OPERATIONS = {"set": SET, "add": ADD, "delete": DELETE}


class Changes(NamedTuple):
    """The written entries, in an order that keeps each row's own; and the distinct rows' new masses."""

    entry_rows: np.ndarray
    entry_cols: np.ndarray
    before: np.ndarray
    after: np.ndarray
    rows: np.ndarray
    masses: np.ndarray

    @classmethod
    def room_for(cls, rows: np.ndarray, cols: np.ndarray) -> "Changes":
        count = len(rows)
        return cls(rows, cols, np.empty(count), np.empty(count), np.empty(count, np.int64), np.empty(count))

    def with_rows(self, count: int) -> "Changes":
        return Changes(*self[:4], self.rows[:count], self.masses[:count])


@routine
def outcome(operation: int, before: float, value: float) -> float:
    if operation == SET:
        return value + 0.0  # turns -0.0 into 0.0
    if operation == DELETE:
        return np.nan
    total = value if before != before else before + value
    return total if total != 0 else np.nan
