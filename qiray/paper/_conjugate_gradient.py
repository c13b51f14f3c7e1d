"""Conjugate gradient for (MMᵀ + λI)X = B, which is badly conditioned on most real data."""

import math

import numpy as np

from qiray.data._values import Matrix
from qiray.sketch._matrices import row_masses

_TOLERANCE = 1e-12
_RESTARTS = 6
_SETTLED = 1e-4  # far below any sampling error
_MAX_KEPT_NUMBERS = 1 << 23


def solve_dual(M: Matrix, B: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """X, and whether MᵀX settled. MMᵀ is never formed."""
    scale = row_masses(M).sum() + ridge  # keeps the inner products finite
    M, ridge = M / math.sqrt(scale), ridge / scale
    X, settled = np.zeros_like(B), True
    for response in np.flatnonzero(B.any(axis=0)):
        size = np.abs(B[:, response]).max()
        with np.errstate(all="ignore"):
            x, done = _refined(M, B[:, response] / size, ridge)
            X[:, response], settled = x * (size / scale), settled and done
    return X, settled


def _refined(M: Matrix, b: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """Restart from the true residual until Mᵀx stops moving: a small residual alone does not show that."""
    x = np.zeros(len(b))
    for _ in range(_RESTARTS):
        change, finished = _iterate(M, b - M @ (M.T @ x) - ridge * x, ridge)
        if not np.isfinite(change @ change):
            break
        x += change
        if finished and np.linalg.norm(M.T @ change) <= _SETTLED * np.linalg.norm(M.T @ x):
            return x, True
    return x, False


def _iterate(M: Matrix, b: np.ndarray, ridge: float) -> tuple[np.ndarray, bool]:
    """Residuals are kept orthogonal to the first ones. Rounding would otherwise cost many times the steps."""
    steps, transposed = 2 * min(M.shape) + 10, M.T
    kept = np.empty((min(steps, max(1, _MAX_KEPT_NUMBERS // len(b))), len(b)))
    x, residual, direction, energy = np.zeros(len(b)), b.copy(), b.copy(), b @ b
    goal = _TOLERANCE**2 * energy
    for step in range(steps):
        if not energy > goal:
            break
        if step < len(kept):
            kept[step] = residual / np.sqrt(energy)
        image = transposed @ direction
        length = energy / (image @ image + ridge * (direction @ direction))
        x += length * direction
        residual -= length * (M @ image + ridge * direction)
        residual -= (kept[: step + 1] @ residual) @ kept[: step + 1]
        previous, energy = energy, residual @ residual
        direction = residual + (energy / previous) * direction
    return x, bool(energy <= goal)
