"""Conjugate gradients for many rows and many columns: one pass a step, and no d × d array."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qiray.data._row_data import RowData
from qiray.models.ridge._direct import NOISE
from qiray.models.ridge._problem import Problem, Solution, relative_error
from qiray.sketch._jobs import Summed
from qiray.sketch._matrices import length, multiply

_MAX_STEPS = 2000
_SKETCH_WIDTH = 32
_REDUCTIONS = 1e-10, 1e-4, 1e-4  # of the residual, in each run
_FINEST = 1e-14  # in all
_ROWS_PER_DIRECTION = 8  # a direction that fewer sampled rows support is noise

Preconditioner = Callable[[np.ndarray], np.ndarray]


def solve_iteratively(problem: Problem, alpha: float, eps: float, precondition: Preconditioner) -> Solution:
    """Stop when ‖residual‖ / alpha, which bounds the error, is small enough.

    Where rounding or a tiny alpha keeps that bound out of reach, solve again for the true residual, and take
    the size of that correction for the error.
    """
    descent, error = _Descent(problem, alpha, precondition), math.inf
    # How far the updated residual may drift from the true one, as a share of the error.
    drift = NOISE * abs(problem.squares[problem.features].sum()) / alpha if alpha else math.inf
    for run, reduction in enumerate(_REDUCTIONS):
        if descent.passes_left < 1:
            break
        descent.restart()
        error, before = min(error, descent.error_bound()), descent.coef
        if error <= eps:
            break
        finished = descent.run(reduction, eps - drift if drift < eps / 2 else eps)
        error = descent.error_bound() + drift
        if run and finished:
            error = min(error, relative_error(length(descent.coef - before) + descent.rest(), descent.coef))
        if error <= eps:
            break
    return Solution(descent.coef, error, problem.means)


class _Descent:
    """Preconditioned conjugate gradients, for all outputs at once."""

    def __init__(self, problem: Problem, alpha: float, precondition: Preconditioner) -> None:
        self.passes_left = min(problem.passes_left, _MAX_STEPS)
        self.coef = self._residual = np.zeros((problem.width, len(problem.means[problem.targets])))
        self._problem, self._alpha, self._precondition = problem, alpha, precondition
        masses = np.maximum(_centred_masses(problem), NOISE * abs(problem.squares[problem.features])) + alpha
        self._scales = np.sqrt(np.where(masses > 0, masses, 1))[
            :, None
        ]  # so that no column hides behind another
        self._finest = self._travelled = np.zeros(self.coef.shape[1])

    def restart(self) -> None:
        self._residual = -self._gradient(self.coef, with_targets=True)
        self._finest = np.maximum(self._finest, _FINEST * self._sizes())

    def run(self, reduction: float, eps: float) -> bool:
        """Whether the residual shrank by `reduction` before the bound met `eps` or the passes ran out."""
        goal = np.maximum(self._finest, reduction * self._sizes())
        direction, agreement = np.zeros_like(self.coef), np.ones(self.coef.shape[1])
        while (active := self._sizes() > goal).any():
            if self.passes_left < 1 or self.error_bound() <= eps:
                return False
            step = self._precondition(self._residual) * active
            previous, agreement = agreement, np.sum(self._residual * step, axis=0)
            direction = step + direction * _ratio(agreement, previous)
            image = self._gradient(direction, with_targets=False)
            stride = _ratio(agreement, np.sum(direction * image, axis=0))
            self.coef, self._residual = self.coef + stride * direction, self._residual - stride * image
            self._travelled = self._travelled + stride
        return True

    def error_bound(self) -> float:
        if not self._residual.any():
            return 0
        return relative_error(length(self._residual) / self._alpha, self.coef) if self._alpha else math.inf

    def rest(self) -> float:
        """The error left by the residual: the strides add up to at least 1 / the least eigenvalue met."""
        return length(self._precondition(self._residual) * self._travelled)

    def _sizes(self) -> np.ndarray:
        return np.linalg.norm(self._residual / self._scales, axis=0)

    def _gradient(self, coef: np.ndarray, with_targets: bool) -> np.ndarray:
        """Of half the ridge loss; without the targets, the penalised Gram matrix times `coef`. One pass."""
        problem, means = self._problem, self._problem.means[self._problem.features]
        offset = means @ coef - problem.means[problem.targets] * with_targets
        sums = problem.fold(_Residuals(coef, offset, with_targets))
        self.passes_left -= 1
        return sums[1:] - np.outer(means, sums[0]) + self._alpha * coef


def preconditioner(
    problem: Problem, alpha: float, sample: RowData | None, mixes: np.ndarray | None
) -> Preconditioner:
    """The inverse of a diagonal plus a low-rank part, found from `mixes` of a weighted sample's rows.

    The diagonal follows the columns' masses only for a tall, penalised problem. Otherwise it is flat, which
    keeps the iterates among the rows' combinations, where the shortest solution lies.
    """
    masses = _centred_masses(problem)
    if not (alpha and problem.rows >= 2 * problem.width):
        masses = np.full(problem.width, masses.sum() / min(problem.rows, problem.width))
    scales = np.sqrt(masses + alpha)[:, None]
    if not scales.all():
        return lambda residual: residual
    factor, explained = np.zeros((problem.width, 0)), 0.0
    if sample is not None and mixes is not None:
        factor, mass = (
            _nystrom(problem, sample, mixes, scales),
            float(np.sum(_centred_masses(problem) / scales.T**2)),
        )
        strengths = np.sum(factor**2, axis=0)
        factor = factor[:, strengths * len(sample) > _ROWS_PER_DIRECTION * mass]
        explained = float(np.sum(factor**2)) / mass if factor.size else 0
    roots = np.sqrt(masses * max(1 - explained, 1e-3) + alpha)[:, None]
    basis, lengths, _ = np.linalg.svd(factor * scales / roots, full_matrices=False)
    shrink = (lengths**2 / (1 + lengths**2))[:, None]
    return lambda residual: (residual / roots - basis @ (shrink * (basis.T @ (residual / roots)))) / roots


def random_mixes(rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((rows, min(_SKETCH_WIDTH, rows)))


def _nystrom(problem: Problem, sample: RowData, mixes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """F with orthogonal columns and FFᵀ below the sample's scaled, centred Gram matrix."""
    means, weights = problem.means[problem.features], np.asarray(sample.weights)[:, None]

    def combine(rows: np.ndarray) -> np.ndarray:
        return (multiply(sample.values, rows, (True,)) - np.outer(means, rows.sum(axis=0))) / scales

    def score(block: np.ndarray) -> np.ndarray:
        return np.sqrt(weights) * (multiply(sample.values, block / scales) - means @ (block / scales))

    for _ in range(2):
        mixes = np.linalg.qr(score(combine(np.sqrt(weights) * mixes)))[0]
    factor = combine(np.sqrt(weights) * mixes)
    return factor @ np.linalg.eigh(factor.T @ factor)[1]


def _centred_masses(problem: Problem) -> np.ndarray:
    return np.maximum(problem.squares - problem.means * problem.sums, 0)[problem.features]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


@dataclass(frozen=True)
class _Residuals(Summed):
    """[1, A]ᵀ·W·(A·coef − offset − B)."""

    coef: np.ndarray
    offset: np.ndarray
    with_targets: bool
    labelled: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.coef.size

    def start(self) -> np.ndarray:
        return np.zeros((len(self.coef) + 1, self.coef.shape[1]))

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        residuals = rows.values @ self.coef - self.offset
        if self.with_targets:
            residuals -= rows.targets
        residuals *= np.asarray(rows.weights)[:, None]
        total[0] += residuals.sum(axis=0)
        total[1:] += (residuals.T @ rows.values).T
        return total
