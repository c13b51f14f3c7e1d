"""How much energy ‖AV‖² a subspace V has lost against the best one, and what that means for `eps`.

Approximate eigenvector i of AᵀA is coupled to a direction j outside the subspace with some squared strength
cᵢⱼ: a solver's residual, or the sampling variance of that entry of the Gram matrix. Its loss is the shift in
its eigenvalue, the root of ℓ = Σⱼ cᵢⱼ / (gapᵢⱼ + ℓ). That is c/gap for a wide gap, and √c for none.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qiray.models._report import upper_quantile
from qiray.sketch._matrices import ROUNDOFF

ZERO = 16 * ROUNDOFF
"""An eigenvalue below this share of the largest is taken for zero; rounding makes up to about 5 roundoffs."""

_TRIALS = 256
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


class Nystrom(NamedTuple):
    """Eigenvalues of Y·(WᵀY)⁻¹·Yᵀ, and its eigenvectors as combinations of [W, Q] and of Y."""

    values: np.ndarray
    weights: np.ndarray
    image_weights: np.ndarray
    loss: float


def nystrom(
    values: np.ndarray, coupling: np.ndarray, outside: float, rank: int, noise: float = 0, blur: float = 0
) -> Nystrom:
    """Better vectors from Ritz vectors W and their image Y = G·W = W·diag(values) + Q·coupling.

    G is at least Y·(WᵀY)⁻¹·Yᵀ. It is at most what it would be if every direction orthogonal to W had the
    energy `outside`. The loss lies between the leading eigenvalues of the two. Those below `noise` are zero,
    and each may be too small by `blur`.
    """
    real = values > max(ZERO * values[0], noise)
    if not real.any():
        return Nystrom(np.zeros(0), np.zeros((len(values) + len(coupling), 0)), np.zeros((len(values), 0)), 0)
    roots = np.sqrt(values[real] + blur)
    factor = np.concatenate([np.diag(values), coupling])[:, real] / roots
    weights, lengths, right = np.linalg.svd(factor, full_matrices=False)
    image_weights = np.zeros((len(values), len(roots)))
    image_weights[real] = right.T / roots[:, None] / lengths
    upper = np.block([[np.diag(values), coupling.T], [coupling, outside * np.eye(len(coupling))]])
    most = np.sort(np.append(np.linalg.eigvalsh(upper), np.full(rank, outside)))[-rank:]
    return Nystrom(
        lengths**2, weights, image_weights, max(float(most.sum() - np.sum(lengths[:rank] ** 2)), 0)
    )


def solver_loss(values: np.ndarray, residuals: np.ndarray, rank: int) -> float:
    """From Ritz values and residuals. The last of them stands for the spectrum not yet explored."""
    gaps = np.maximum(values[:rank] - values[-1] - residuals[-1], 0)
    squares = residuals[:rank] ** 2
    return float(np.sum(2 * squares / np.maximum(gaps + np.sqrt(gaps**2 + 4 * squares), 1e-300)))


def sampling_loss(
    values: np.ndarray,
    scores: np.ndarray,
    masses: np.ndarray,
    inclusion: np.ndarray,
    rank: int,
    rng: np.random.Generator,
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
    swaps = _swap_losses(values, np.sqrt(chance @ squares**2), float(beyond.sum()), rank, rng)
    swap = float(swaps.mean())
    mean, bound = mean + swap, mean + swap + math.hypot(bound - mean, np.quantile(swaps, 0.99) - swap)
    return mean, bound, _unseen_loss(values, masses[np.argmin(inclusion)], rank)


def _swap_losses(
    values: np.ndarray, deviations: np.ndarray, rest: float, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Trials of what is lost when noise in the eigenvalues puts the wrong ones among the first `rank`.

    Components that share no rows are not coupled, so this is all that they can lose. The energy `rest`,
    beyond the vectors found, is taken at its worst: as many more like the last of them as it has room for.
    """
    if len(values) <= rank:
        return np.zeros(1)
    trials = values + deviations * rng.standard_normal((_TRIALS, len(values)))
    crowd, spread = rest / values[-1], np.median(deviations[rank:] / values[rank:])
    places = np.arange(1, min(rank, int(crowd / 2)) + 1)
    unfound = values[-1] * (1 + spread * ndtri(1 - places / (crowd + 1)))
    everything = np.column_stack([trials, np.broadcast_to(unfound, (_TRIALS, len(unfound)))])
    return np.maximum(np.sort(everything, axis=1)[:, -rank:].sum(axis=1) - trials[:, :rank].sum(axis=1), 0)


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
