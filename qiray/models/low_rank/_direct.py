"""Leading right singular vectors by dense factorisations, for a matrix with one short side."""

from dataclasses import dataclass

import numpy as np

from qiray.data._values import Matrix
from qiray.kernels._lines import LINE_WIDTH
from qiray.models.low_rank._loss import ZERO, allowed_loss, rounding_floor
from qiray.models.low_rank._subject import Subject
from qiray.sketch._basis import combination, coordinates_in
from qiray.sketch._matrices import ROUNDOFF, multiply, triangle

SPARE = 6
"""Vectors beyond the rank: they speed convergence and show the gap."""


@dataclass(frozen=True)
class Eigenpairs:
    """Orthonormal columns V, the energy of each in the matrix, and a bound on the solver's loss.

    Energies are squared singular values in units of the matrix's mass, so that no square overflows. Those of
    zero are left out, and spare ones beyond the rank are kept. V is float32 if it was found so.
    """

    vectors: np.ndarray
    values: np.ndarray
    loss: float

    def energy(self, rank: int) -> float:
        return float(self.values[:rank].sum())


def block_width(rank: int) -> int:
    return -(-(rank + max(SPARE, rank // 4)) // LINE_WIDTH) * LINE_WIDTH


def solve_by_gram(subject: Subject, rank: int, eps: float, passes_left: float) -> Eigenpairs:
    """One pass; a second, by QR, if the first one's rounding would show."""
    found = eigenpairs(gram := subject.gram(), rank)
    if drowned(found, rank, eps, 1) and passes_left >= 2:
        return singular_pairs(subject.triangle(np.flatnonzero(gram.any(axis=0))), rank)
    return found


def through_rows(transpose: Matrix, left: np.ndarray, loss: float) -> Eigenpairs:
    """Right singular vectors from left ones, given Aᵀ: those of UᵀA."""
    projected = multiply(transpose, left)
    values, rotation = (part[..., ::-1] for part in np.linalg.eigh(coordinates_in([projected], projected)))
    if values[-1] <= 1e-4 * values[0]:  # would cost digits of orthogonality
        return Eigenpairs(*_leading_singular(projected.T.astype(float, copy=False), left.shape[1]), loss)
    return Eigenpairs(combination([projected], rotation / np.sqrt(values)), values, loss)


def drowned(found: Eigenpairs, rank: int, eps: float, mass: float) -> bool:
    """Whether so little lies beyond the rank that the rounding of AᵀA matters."""
    return allowed_loss(eps, found.energy(rank), mass) < 10 * rounding_floor(rank, mass)


def eigenpairs(symmetric: np.ndarray, rank: int) -> Eigenpairs:
    values, vectors = np.linalg.eigh(symmetric)
    kept = np.flatnonzero(values > ZERO * values[-1])[::-1][: block_width(rank)]
    return Eigenpairs(vectors[:, kept], values[kept], rounding_floor(rank, values.sum()))


def singular_pairs(matrix: np.ndarray, rank: int) -> Eigenpairs:
    return Eigenpairs(*_leading_singular(matrix, block_width(rank)), 0.0)


def _leading_singular(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if matrix.shape[0] > 2 * matrix.shape[1]:
        matrix = triangle(matrix)
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = min(count, np.count_nonzero(values > 100 * ROUNDOFF * values[0]))
    return right[:kept].T, values[:kept] ** 2
