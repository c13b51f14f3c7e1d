"""Choosing how to solve a problem from all of its rows."""

import math
from dataclasses import replace

from qiray.kernels._threads import single_threaded_blas
from qiray.models.ridge._cholesky import invert
from qiray.models.ridge._conjugate_gradients import solve_iteratively
from qiray.models.ridge._dual_gradients import solve_dual, suits_dual
from qiray.models.ridge._few_columns import EXACT, solve_few_columns
from qiray.models.ridge._few_rows import solve_few_rows
from qiray.models.ridge._preconditioner import Guide
from qiray.models.ridge._problem import Problem, Solution
from qiray.models.ridge._sources import Held
from qiray.models.ridge._warm_start import Start
from qiray.sketch._jobs import DIRECT_COLUMNS

_WIDE_NUMBERS = 1 << 24
_DENSE_ROWS = 128
_QR_PRODUCTS, _QR_PRODUCTS_PER_ENTRY = 1 << 32, 10_000
_NEAR = 30  # times eps: from a start within this, a few steps will do
_HELD_NUMBERS = 1 << 23  # up to here the rows are read once, which saves a round trip and a copy in each step


def has_few_rows(problem: Problem) -> bool:
    in_memory = isinstance(problem.source, Held) and problem.full
    fits = in_memory or problem.rows * problem.width <= _WIDE_NUMBERS
    return fits and problem.rows < min(problem.width, DIRECT_COLUMNS)


def solve_fully(
    problem: Problem, alpha: float, eps: float, guide: Guide | None = None, start: Start | None = None
) -> tuple[Solution, str]:
    """The solution and its route. A `guide` and a `start` speed up the iterative one."""
    if has_few_rows(problem):
        return _solve_in_memory(problem, alpha, eps), "exact"
    narrow = problem.width <= DIRECT_COLUMNS
    if not narrow or _needs_costly_qr(problem, alpha):
        few = problem.entries + problem.rows * problem.outputs <= _HELD_NUMBERS
        near = replace(problem, source=problem.source.hold()) if few else problem
        with single_threaded_blas():  # its threads would spin between the passes, and take their cores
            solution = _solve_by_passes(near.surveyed(), alpha, eps, guide, start)
        if not narrow or solution.error <= eps:
            return solution, "passes"
    return solve_few_columns(problem, problem.moments, alpha, eps), "exact"


def _solve_in_memory(problem: Problem, alpha: float, eps: float) -> Solution:
    """Few rows, read once. If they are sparse, iterating until exact is far quicker than a dense solve."""
    problem = replace(problem, source=Held(problem.source.hold().rows))
    if not problem.full and problem.rows > _DENSE_ROWS and suits_dual(problem, alpha):
        with single_threaded_blas():
            solution = solve_dual(problem.surveyed(), alpha, min(eps, EXACT))
        if solution.error <= min(eps, EXACT):
            return solution
    return solve_few_rows(problem, alpha, eps)


def _needs_costly_qr(problem: Problem, alpha: float) -> bool:
    """QR would make sparse rows dense, and take longer than a thousand passes over them."""
    costly = problem.rows * problem.width**2 > max(_QR_PRODUCTS, _QR_PRODUCTS_PER_ENTRY * problem.entries)
    return (
        costly
        and problem.passes_left == math.inf
        and invert(problem.moments, problem.features, alpha) is None
    )


def _solve_by_passes(
    problem: Problem, alpha: float, eps: float, guide: Guide | None, start: Start | None
) -> Solution:
    if not suits_dual(problem, alpha) or (start and problem.passes_left < math.inf):
        return solve_iteratively(problem, alpha, eps, guide, start)
    # The dual takes about half the steps, but cannot begin from coefficients.
    if start and (solution := solve_iteratively(problem, alpha, eps, guide, start, _NEAR * eps)).error <= eps:
        return solution
    solution = solve_dual(problem, alpha, start.goal(eps) if start else eps)
    if solution.error <= eps or problem.passes_left < 2:
        return solution
    return solve_iteratively(problem, alpha, eps, guide, Start(solution.coef, solution.error))
