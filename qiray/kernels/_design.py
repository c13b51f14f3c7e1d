"""The weighted, shifted rows of a regression, built in one sweep."""

import numpy as np

from qiray.kernels._jit import frozen, kernel


def design_rows(
    values: np.ndarray, targets: np.ndarray, weights: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """√w · ([1, values, targets] − shift), row by row."""
    out = np.empty((len(values), len(shift)))
    _fill(*(frozen(part, np.float64) for part in (values, targets, weights, shift)), out)
    return out


@kernel
def _fill(
    values: np.ndarray, targets: np.ndarray, weights: np.ndarray, shift: np.ndarray, out: np.ndarray
) -> None:
    width = values.shape[1]
    for i in range(len(values)):
        root, row = np.sqrt(weights[i]), out[i]
        row[0] = root
        for j in range(width):
            row[1 + j] = root * (values[i, j] - shift[1 + j])
        for j in range(targets.shape[1]):
            row[1 + width + j] = root * (targets[i, j] - shift[1 + width + j])
