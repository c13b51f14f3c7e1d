"""Ridge with more columns than rows, for sparse rows in memory: conjugate gradients on AAᵀ + alpha.

With coef = Aᵀu the iterates never enter the null space, so the preconditioner is free to scale the rows and
to be exact on the heavy columns. For a residual r, the error is at most ‖r‖ / (2√alpha).
"""

import math

import numpy as np
from scipy.sparse import csc_array, csr_array

from qiray.kernels._design import add_pairs
from qiray.models.ridge._cholesky import solve_factored
from qiray.models.ridge._conjugate_gradients import MAX_STEPS, dots, output_groups, ratios
from qiray.models.ridge._preconditioner import heaviest, heavy_count
from qiray.models.ridge._problem import NOISE, Problem, Solution, lengths, relative_errors
from qiray.models.ridge._sources import Held
from qiray.models.ridge._statistics import fit_statistics
from qiray.sketch._matrices import squared

_MOST_CONDITION = 1e10  # of a column's mass over alpha; past it the preconditioner loses its digits
_FINEST = 1e-14


def suits_dual(problem: Problem, alpha: float) -> bool:
    held = isinstance(problem.source, Held) and not isinstance(problem.source.rows.values, np.ndarray)
    penalised = _MOST_CONDITION * alpha > problem.scales[problem.features].max() ** 2
    return held and penalised and problem.rows < problem.width and problem.passes_left > 3


def solve_dual(problem: Problem, alpha: float, eps: float) -> Solution:
    dual, coef = _Dual(problem, alpha), np.zeros((problem.width, problem.outputs))
    errors, residuals, totals = np.zeros((3, problem.outputs))
    for group in output_groups(problem):
        targets = dual.targets(group)
        coef[:, group], errors[group], residuals[group] = dual.solve(targets, eps)
        totals[group] = dots(targets, targets)
    statistics = fit_statistics(problem, problem.weight, residuals, totals)
    return Solution(coef, float(errors.max()), problem.means, statistics)


class _Dual:
    """Rows are scaled by √w. The intercept is one more heavy column, with no penalty."""

    def __init__(self, problem: Problem, alpha: float) -> None:
        self._problem, self._alpha, self._held = problem, alpha, problem.source.hold()
        rows, weights = self._held.shifted(problem.shift), np.asarray(self._held.rows.weights)
        self._roots = np.sqrt(weights)[:, None]

        heavy = heaviest(problem.masses[problem.features], min(heavy_count(problem), problem.rows // 8 + 1))
        places = np.full(problem.width, -1, np.int32)
        places[heavy] = 1 + np.arange(len(heavy))
        self._diagonal = (alpha + weights * (squared(rows) @ (places < 0).astype(float)))[:, None]
        block = np.zeros((1 + len(heavy),) * 2)
        add_pairs(rows, np.zeros((problem.rows, 0)), weights / self._diagonal[:, 0], places, block)
        self._held.count_pass()
        block = block + block.T - np.diag(block.diagonal()) + np.diag(np.append(0, np.ones(len(heavy))))
        self._first = int(not problem.intercept)
        self._factor = np.asfortranarray(np.linalg.cholesky(block[self._first :, self._first :]))

        self._rows, self._heavy = _with_transpose(rows), _with_transpose(rows[:, heavy])

    def targets(self, outputs: slice) -> np.ndarray:
        problem = self._problem
        varies = problem.varies[problem.targets][outputs]
        targets = np.asarray(self._held.rows.targets)[:, outputs] - problem.means[problem.targets][outputs]
        return self._centred(self._roots * targets * varies)

    def solve(self, targets: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, their relative errors, and the residuals' sums of squares."""
        alpha, residual, finest = self._alpha, targets.copy(), _FINEST * lengths(targets)
        (dual, direction), agreement = np.zeros((2, *targets.shape)), np.zeros(targets.shape[1])
        for _ in range(int(min(MAX_STEPS, self._held.passes_left - 1))):
            left, sizes = lengths(residual), np.sqrt(abs(dots(dual, targets - residual - alpha * dual)))
            active = (left > finest) & (relative_errors(left / (2 * math.sqrt(alpha)), sizes) > 0.99 * eps)
            if not active.any():
                break
            step = self._precondition(residual)
            previous, agreement = agreement, dots(residual, step) * active
            direction = step + direction * ratios(agreement, previous)
            image = self._scores(self._combined(direction)) + alpha * direction
            self._held.count_pass()
            stride = ratios(agreement, dots(direction, image))
            dual += stride * direction
            residual -= stride * image

        dual = self._centred(dual)
        coef = self._combined(dual)
        misses = targets - self._scores(coef)
        self._held.count_pass()
        rounding = NOISE * self._problem.scales[self._problem.features].max() * lengths(dual)
        bounds = (lengths(misses - alpha * dual) + NOISE * lengths(targets)) / (
            2 * math.sqrt(alpha)
        ) + rounding
        return coef, relative_errors(bounds, lengths(coef)), dots(misses, misses)

    def _combined(self, dual: np.ndarray) -> np.ndarray:
        return self._rows[1] @ (self._roots * dual)

    def _scores(self, coef: np.ndarray) -> np.ndarray:
        return self._centred(self._roots * (self._rows[0] @ coef))

    def _centred(self, block: np.ndarray) -> np.ndarray:
        if not self._problem.intercept:
            return block
        return block - self._roots * (dots(self._roots, block) / self._problem.weight)

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """The inverse of the light columns' diagonal plus the heavy columns, by Woodbury's identity."""
        scaled = residual / self._diagonal
        loads = np.concatenate([dots(self._roots, scaled)[None], self._heavy[1] @ (self._roots * scaled)])
        loads[: self._first] = 0
        loads[self._first :] = solve_factored(self._factor, loads[self._first :])
        return scaled - self._roots * (loads[0] + self._heavy[0] @ loads[1:]) / self._diagonal


def _with_transpose(matrix: csr_array) -> tuple[csr_array, csc_array]:
    """The two share their arrays, but making the second takes as long as a small product."""
    return matrix, matrix.T
