"""How much energy ‖AV‖² a subspace V has lost against the best one, and what that means for `eps`.

Approximate eigenvector i of AᵀA is coupled to a direction j outside the subspace with some squared strength
cᵢⱼ: a solver's residual, or the sampling variance of that entry of the Gram matrix. Its loss is the shift in
its eigenvalue, the root of ℓ = Σⱼ cᵢⱼ / (gapᵢⱼ + ℓ). That is c/gap for a wide gap, and √c for none.
"""

import math

import numpy as np

from qiray.models._report import upper_quantile
from qiray.sketch._matrices import ROUNDOFF

_UNSEEN_DRAWS = 3  # rows that hold over 3/m of the mass escape m draws less than once in 20


def rounding_floor(rank: int, mass: float) -> float:
    """The loss that working with AᵀA in float64 can cause."""
    return 8 * ROUNDOFF * rank * mass


def allowed_loss(eps: float, energy: float, mass: float) -> float:
    """The most that may be lost with both promises kept: the inverse of `error_of`."""
    growth = eps * (2 + eps)
    return min(eps * energy / (1 - eps), max(mass - energy, 0) * growth / (1 + growth))


def error_of(loss: float, energy: float, mass: float, floor: float) -> float:
    """The least `eps` that a subspace with this energy keeps. A loss within `floor` is rounding."""
    residual = max(mass - energy, 0)
    loss = min(loss, residual)
    if loss <= floor:
        return loss / mass
    best_residual = residual - loss
    excess = math.expm1(0.5 * math.log1p(loss / best_residual)) if best_residual > 0 else math.inf
    return max(loss / (energy + loss), excess)


def solver_loss(values: np.ndarray, residuals: np.ndarray, rank: int) -> float:
    """From Ritz values and residuals. The last of them stands for the spectrum not yet explored."""
    gaps = np.maximum(values[:rank] - values[-1] - residuals[-1], 0)
    squares = residuals[:rank] ** 2
    return float(np.sum(2 * squares / np.maximum(gaps + np.sqrt(gaps**2 + 4 * squares), 1e-300)))


def sampling_loss(
    values: np.ndarray, scores: np.ndarray, masses: np.ndarray, inclusion: np.ndarray, rank: int
) -> tuple[float, float, float]:
    """The loss from fitting a sample: its mean, a bound on it, and a bound on what unseen rows may add.

    `scores` are the weighted rows on the sample's leading eigenvectors, more than `rank` of them where there
    are more, and `masses` the weighted rows' squared lengths.
    """
    chance, squares = 1 - inclusion, scores**2
    if not chance.any():
        return 0.0, 0.0, 0.0
    beyond = np.maximum(masses - squares.sum(axis=1), 0)
    couplings = (squares[:, :rank].T * chance) @ np.column_stack([squares[:, rank:], beyond])
    edge = values[-1] if len(values) > rank else 0
    gaps = np.maximum(values[:rank, None] - np.append(values[rank:], edge), 0)
    terms = couplings / (gaps + _shifts(couplings, gaps)[:, None])
    # Each term is a square of one noisy number, but the last lumps many directions together.
    degrees = np.append(np.ones(terms.shape[1] - 1), max(1, beyond.sum() / max(values[-1], 1e-300)))
    mean = float(terms.sum())
    bound = upper_quantile(mean, mean**2 / max(np.sum(terms**2 / degrees), 1e-300))
    return mean, bound, _unseen_loss(values, masses[np.argmin(inclusion)], rank)


def _shifts(couplings: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    shifts = np.sqrt(couplings.sum(axis=1)) + 1e-300
    for _ in range(12):  # the geometric mean of a guess and its image halves the error in the exponent
        shifts = np.sqrt(shifts) * np.sqrt(np.sum(couplings / (gaps + shifts[:, None]), axis=1)) + 1e-300
    return shifts


def _unseen_loss(values: np.ndarray, mass_per_draw: float, rank: int) -> float:
    """Rows that no draw met can displace or tilt a component, the less the more it outweighs them."""
    unseen = _UNSEEN_DRAWS * mass_per_draw
    weakest = values[rank - 1] if len(values) >= rank else 0
    return float(unseen * unseen / max(weakest, unseen))
