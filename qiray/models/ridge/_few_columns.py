"""Ridge with few columns: from the moments, and with one more pass if they have too few digits."""

import math

from qiray.models.ridge._cholesky import invert, solve_by_cholesky
from qiray.models.ridge._directions import gram_directions, solve_in_directions
from qiray.models.ridge._problem import Moments, Problem, Solution
from qiray.models.ridge._qr import solve_by_qr
from qiray.models.ridge._refinement import refined
from qiray.models.ridge._statistics import SIX_DIGITS

EXACT = 1e-8
"""What a direct solve aims for, where that is cheap."""


def complete(solution: Solution, eps: float) -> bool:
    """Whether it keeps `eps`, and at the accuracy of an exact solve also knows its residuals."""
    resolved = solution.statistics is not None and solution.statistics.rmse is not None
    return solution.error <= eps and (resolved or eps > EXACT)


def solve_few_columns(problem: Problem, moments: Moments, alpha: float, eps: float) -> Solution:
    inverse = invert(moments, problem.features, alpha)
    solution = inverse and solve_by_cholesky(problem, moments, inverse, alpha)
    if solution and (complete(solution, eps) or problem.passes_left < 1):
        return solution
    if problem.passes_left < 1:
        directions = gram_directions(moments, problem.features)
        return Solution(solve_in_directions(problem, moments, directions, alpha)[0], math.inf, moments.means)
    if solution and inverse and inverse.contraction <= SIX_DIGITS:
        return refined(problem, moments, inverse, solution.coef, alpha, eps)
    return solve_by_qr(problem, moments.means, alpha)
