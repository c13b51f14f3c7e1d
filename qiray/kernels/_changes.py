"""What a write does to one entry, the same in both layouts. NaN stands for an absent entry."""

from typing import NamedTuple

import numpy as np

from qiray.kernels._jit import routine

SET, ADD, DELETE = range(3)
OPERATIONS = {"set": SET, "add": ADD, "delete": DELETE}


class Changes(NamedTuple):
    """Each written entry's value before and after, and the distinct rows with their new masses."""

    before: np.ndarray
    after: np.ndarray
    rows: np.ndarray
    masses: np.ndarray


@routine
def outcome(operation: int, before: float, value: float) -> float:
    if operation == SET:
        return value + 0.0  # turns -0.0 into 0.0
    if operation == DELETE:
        return np.nan
    total = value if before != before else before + value
    return total if total != 0 else np.nan
