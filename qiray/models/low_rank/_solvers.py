"""Leading right singular vectors: of rows in memory, or of a whole store by passes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.data._values import Matrix
from qiray.kernels._panels import WIDTH, from_panels, to_panels
from qiray.kernels._threads import single_threaded_blas
from qiray.models.low_rank._loss import allowed_loss, rounding_floor, solver_loss
from qiray.sketch._jobs import Gram, GramTimes, Triangle
from qiray.sketch._lanczos import lanczos
from qiray.sketch._matrices import ROUNDOFF, dense_if_full, gram, multiply, to_dense, triangle

MAX_STEPS = 500

_SPARE = 6  # vectors beyond the rank: they speed convergence and show the gap
_DIRECT_SIDE = 160  # up to here the Gram matrix of the short side beats iterating
_SVD_WORK = 1 << 32
_ZERO = 16 * ROUNDOFF  # of the largest eigenvalue; rounding makes up to about 5 of them out of nothing
_LEAST_STEPS = 4  # for a random vector to bring out a direction that the start knows nothing of


@dataclass(frozen=True)
class Eigenpairs:
    """Orthonormal columns V, the energy of each in the matrix, and a bound on the solver's loss.

    Energies are squared singular values in units of the store's mass, so that no square overflows. Those of
    zero are left out, and spare ones beyond the rank are kept.
    """

    vectors: np.ndarray
    values: np.ndarray
    loss: float

    def energy(self, rank: int) -> float:
        return float(self.values[:rank].sum())


def block_width(rank: int) -> int:
    return -(-(rank + max(_SPARE, rank // 4)) // WIDTH) * WIDTH


def solve_in_memory(
    matrix: Matrix, rank: int, eps: float, rng: np.random.Generator, guess: np.ndarray | None = None
) -> Eigenpairs:
    """For a matrix of mass about 1. Works on its shorter side."""
    matrix, width = dense_if_full(matrix), block_width(rank)
    wide, side = matrix.shape[0] < matrix.shape[1], min(matrix.shape)
    mass = float(np.vdot(*[matrix if isinstance(matrix, np.ndarray) else matrix.data] * 2))
    if side <= max(_DIRECT_SIDE, 4 * width):
        found = _eigenpairs(gram(matrix.T if wide else matrix), rank)
    else:
        guess = multiply(matrix, guess) if wide and guess is not None else guess
        with single_threaded_blas():
            found = _iterate(
                lambda block: multiply(matrix, block, (wide, not wide)),
                _start(side, width, rng, guess),
                rank,
                eps,
                mass,
            )
    if _drowned(found, rank, eps, mass) and side * matrix.shape[0] * matrix.shape[1] <= _SVD_WORK:
        return _singular_pairs(to_dense(matrix), rank)
    return through_rows(matrix, found.vectors, found.loss) if wide else found


def through_rows(matrix: Matrix, left: np.ndarray, loss: float) -> Eigenpairs:
    """Right singular vectors from left ones: those of UᵀA."""
    projected = multiply(matrix, left, (True,))
    values, rotation = np.linalg.eigh(projected.T @ projected)
    if values[0] <= 1e-4 * values[-1]:  # would cost digits of orthogonality
        return Eigenpairs(*_leading_singular(projected.T, left.shape[1]), loss)
    return Eigenpairs(projected @ (rotation / np.sqrt(values))[:, ::-1], values[::-1], loss)


def solve_by_gram(snapshot: Snapshot, rank: int, eps: float, max_passes: float) -> Eigenpairs:
    """One pass; a second, by QR, if the first one's rounding would show."""
    found = _eigenpairs(snapshot.fold(Gram(snapshot.shape[1])) / snapshot.mass, rank)
    if _drowned(found, rank, eps, 1) and snapshot.passes < max_passes:
        return _singular_pairs(snapshot.fold(Triangle(snapshot.shape[1])) / np.sqrt(snapshot.mass), rank)
    return found


@single_threaded_blas()
def solve_by_passes(
    snapshot: Snapshot,
    rank: int,
    eps: float,
    max_passes: float,
    rng: np.random.Generator,
    guess: np.ndarray | None,
) -> Eigenpairs:
    """One pass for each step of block Lanczos."""

    def apply(block: np.ndarray) -> np.ndarray:
        image = snapshot.fold(GramTimes(to_panels(block / snapshot.mass)))
        return from_panels(image, block.shape[1])

    start = _start(snapshot.shape[1], block_width(rank), rng, guess)
    return _iterate(apply, start, rank, eps, 1, min(max_passes, MAX_STEPS))


def _start(size: int, width: int, rng: np.random.Generator, guess: np.ndarray | None) -> np.ndarray:
    """A guess, but always with some random columns: it may lie in an invariant subspace."""
    known = np.zeros((size, 0)) if guess is None else guess[:, : width - _SPARE // 2]
    lengths = np.linalg.norm(known, axis=0)
    known = known[:, lengths > 0] / lengths[lengths > 0]
    return np.column_stack([known, rng.uniform(-1, 1, (size, width - known.shape[1])) / np.sqrt(size)])


def _iterate(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    rank: int,
    eps: float,
    mass: float,
    max_steps: float = MAX_STEPS,
) -> Eigenpairs:
    for ritz in lanczos(apply, start):
        energy = float(ritz.values[:rank].sum())
        loss = max(mass - energy, 0)
        # Residuals say nothing of a direction not met yet, unless there is no mass left for one.
        cornered = mass - ritz.values.sum() <= ritz.values[:rank][-1]
        if ritz.steps >= _LEAST_STEPS or (cornered and ritz.steps > 1) or not ritz.residuals.any():
            loss = min(loss, solver_loss(ritz.values, ritz.residuals, rank))
        if (
            loss <= max(allowed_loss(eps, energy, mass), rounding_floor(rank, mass))
            or ritz.steps >= max_steps
        ):
            break
    kept = ritz.values > _ZERO * ritz.values[0]
    return Eigenpairs(ritz.vectors()[:, kept], ritz.values[kept], loss)


def _drowned(found: Eigenpairs, rank: int, eps: float, mass: float) -> bool:
    """Whether so little lies beyond the rank that the rounding of AᵀA matters."""
    return allowed_loss(eps, found.energy(rank), mass) < 10 * rounding_floor(rank, mass)


def _eigenpairs(symmetric: np.ndarray, rank: int) -> Eigenpairs:
    values, vectors = np.linalg.eigh(symmetric)
    kept = np.flatnonzero(values > _ZERO * values[-1])[::-1][: block_width(rank)]
    return Eigenpairs(vectors[:, kept], values[kept], rounding_floor(rank, values.sum()))


def _singular_pairs(matrix: np.ndarray, rank: int) -> Eigenpairs:
    return Eigenpairs(*_leading_singular(matrix, block_width(rank)), 0.0)


def _leading_singular(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if matrix.shape[0] > 2 * matrix.shape[1]:
        matrix = triangle(matrix)
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = min(count, np.count_nonzero(values > 100 * ROUNDOFF * values[0]))
    return right[:kept].T, values[:kept] ** 2
