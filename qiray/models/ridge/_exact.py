"""Choosing how to solve a problem from all of its rows."""

import numpy as np

from qiray.data._row_data import RowData
from qiray.models.ridge._direct import solve_narrow, solve_wide
from qiray.models.ridge._iterative import preconditioner, random_mixes, solve_iteratively
from qiray.models.ridge._problem import Problem, Solution
from qiray.sketch._jobs import DIRECT_COLUMNS

_WIDE_NUMBERS = 1 << 24


def solve_fully(
    problem: Problem, alpha: float, eps: float, sample: RowData | None, rng: np.random.Generator
) -> tuple[Solution, str]:
    """The solution and its route. A weighted `sample` speeds up the iterative one."""
    in_memory = isinstance(problem.source, RowData) and problem.full
    if problem.rows < min(problem.width, DIRECT_COLUMNS) and (
        in_memory or problem.rows * problem.width <= _WIDE_NUMBERS
    ):
        return solve_wide(problem, alpha, eps), "exact"
    if problem.width <= DIRECT_COLUMNS:
        return solve_narrow(problem, alpha, eps), "exact"
    precondition = preconditioner(
        problem, alpha, sample, None if sample is None else random_mixes(len(sample), rng)
    )
    return solve_iteratively(problem, alpha, eps, precondition), "passes"
