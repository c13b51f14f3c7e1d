"""Conjugate gradients for many rows and many columns: one pass a step, and no d × d array."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.linalg import norm

from qiray.engine._row_data import RowData
from qiray.models.ridge._direct import NOISE
from qiray.models.ridge._problem import Problem, Solution, relative_error
from qiray.sketch._jobs import Summed
from qiray.sketch._matrices import multiply

_MAX_STEPS = 2000
_SKETCH_WIDTH = 32
_FIRST_REDUCTION, _LATER_REDUCTION, _FINEST = 1e-10, 1e-4, 1e-14  # of the residual, in one run and in all
_ROWS_PER_DIRECTION = 8  # a direction that fewer sampled rows support is noise

Preconditioner = Callable[[np.ndarray], np.ndarray]


def solve_iteratively(
    problem: Problem, alpha: float, eps: float, precondition: Preconditioner, start: np.ndarray | None = None
) -> Solution:
    """Stop when ‖residual‖ / alpha, which bounds the error, is small enough.

    Where rounding or a tiny alpha keeps that bound out of reach, solve again for the true residual, and take
    the size of that correction for the error.
    """
    masses = _centred_masses(problem)
    scales = np.sqrt(np.maximum(masses, NOISE * abs(problem.squares[problem.features])) + alpha)[:, None]
    scales[scales == 0] = 1
    drift = NOISE * abs(problem.squares[problem.features].sum()) / alpha if alpha else math.inf
    coef = np.zeros((problem.width, len(problem.means[problem.targets]))) if start is None else start
    error, finest, budget = math.inf, 0.0, min(problem.passes_left, _MAX_STEPS)

    def bound(residual: np.ndarray, coef: np.ndarray) -> float:
        return relative_error(norm(residual) / alpha if alpha else math.inf if residual.any() else 0, coef)

    first = True
    while budget >= 1:
        residual, budget = -_gradient(problem, coef, alpha, with_targets=True), budget - 1
        error = min(error, bound(residual, coef))
        size, before = norm(residual / scales, axis=0), coef
        finest = finest if not first else _FINEST * np.maximum(size, norm(coef * scales, axis=0))
        goal = np.maximum(finest, size * (_FIRST_REDUCTION if first else _LATER_REDUCTION))
        direction, agreement = np.zeros_like(coef), np.ones(coef.shape[1])
        while (active := norm(residual / scales, axis=0) > goal).any() and budget >= 1:
            if bound(residual, coef) + (drift if coef is not before else 0) * (drift < eps / 2) <= eps:
                break
            step = precondition(residual) * active
            previous, agreement = agreement, np.sum(residual * step, axis=0)
            direction = step + direction * _ratio(agreement, previous)
            image, budget = _gradient(problem, direction, alpha, with_targets=False), budget - 1
            length = _ratio(agreement, np.sum(direction * image, axis=0))
            coef, residual = coef + length * direction, residual - length * image
        if coef is before:
            return Solution(
                coef, error if active.any() else min(error, NOISE * _spread(scales)), problem.means
            )
        last, error = error, bound(residual, coef) + drift
        if not first and not active.any():
            error = min(error, relative_error(float(norm(coef - before)), coef))
        if error <= eps or (not first and last <= error < math.inf):
            break
        first = False
    return Solution(coef, error, problem.means)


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


def _spread(scales: np.ndarray) -> float:
    return float(scales.max() / scales.min())


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _gradient(problem: Problem, coef: np.ndarray, alpha: float, with_targets: bool) -> np.ndarray:
    """Of half the ridge loss; without the targets, the penalised Gram matrix times `coef`. One pass."""
    means = problem.means[problem.features]
    offset = means @ coef - problem.means[problem.targets] * with_targets
    sums = problem.fold(_Residuals(coef, offset, with_targets))
    return sums[1:] - np.outer(means, sums[0]) + alpha * coef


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
