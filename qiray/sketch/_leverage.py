"""Ridge leverage score sampling by repeated halving (Cohen, Musco and Musco, 2017, Algorithm 1)."""

import math

import numpy as np

from qiray.data._values import Matrix
from qiray.sketch._matrices import row_masses, scaled_rows, to_dense

_OVERSAMPLING = 16
# Below this share of the mass, rounding would swamp the scores.
_SMALLEST_RIDGE = 1e-11


def ridge_leverage_draws(
    matrix: Matrix, rank: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` independent rows by estimated rank-k ridge leverage: their positions and probabilities."""
    scores = ridge_leverage_scores(matrix, rank, rng)
    probabilities = scores / scores.sum()
    drawn = rng.choice(len(scores), count, p=probabilities)
    return drawn, probabilities[drawn]


def ridge_leverage_scores(matrix: Matrix, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's aᵢ(AᵀA + λI)⁻¹aᵢᵀ with λ = ‖A − A_k‖²_F / k, overestimated by a constant factor.

    A uniform half of the rows stands in for A. If that is still large, it is itself sampled in this way.
    """
    rows, enough = matrix.shape[0], math.ceil(_OVERSAMPLING * rank * max(math.log(rank), 1))
    half = matrix[np.sort(rng.permutation(rows)[: (rows + 1) // 2])]
    if half.shape[0] > enough and row_masses(half).any():
        drawn, probabilities = ridge_leverage_draws(half, rank, enough, rng)
        half = scaled_rows(half[drawn], 1 / np.sqrt(enough * probabilities))
    return _scores_against(matrix, half[:enough], rank)


def _scores_against(matrix: Matrix, sample: Matrix, rank: int) -> np.ndarray:
    """aᵢ(CᵀC + λI)⁻¹aᵢᵀ for a sample C, by Woodbury's identity: only CCᵀ is factored."""
    masses = row_masses(matrix)
    energies, directions = np.linalg.eigh(to_dense(sample @ sample.T))
    energies = energies.clip(min=0)
    ridge = max(energies[:-rank].sum() / rank, _SMALLEST_RIDGE * masses.sum())
    explained = row_masses((matrix @ sample.T) @ (directions / np.sqrt(energies + ridge)))
    # The floor is the least that a true score can be, so rounding never hides a row.
    return np.clip((masses - explained) / ridge, masses / (masses.sum() + ridge), 1)
