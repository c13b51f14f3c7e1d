"""Exact ridge from the moments that the shards keep as they are written to."""

from dataclasses import replace

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.models.ridge._cholesky import invert
from qiray.models.ridge._few_columns import EXACT, complete, solve_few_columns
from qiray.models.ridge._fit import RidgePath
from qiray.models.ridge._problem import NOISE, Moments, Problem, Solution, lengths
from qiray.models.ridge._selection import automatic_alphas, validate_on_moments
from qiray.models.ridge._solver_choice import has_few_rows, solve_fully
from qiray.models.ridge._sources import Stored
from qiray.shard._moments import FoldMoments

_REFERENCE_ERROR = 1e-4
_INFLATED = 100  # a fresh count leaves the squared scales within a few times the masses


class Maintained:
    """The moments of one snapshot. They are counted afresh if churn has cost them digits that are needed."""

    def __init__(self, snapshot: Snapshot, folds: FoldMoments, intercept: bool, max_passes: float) -> None:
        self._snapshot, self._intercept, self._max_passes = snapshot, intercept, max_passes
        self._recounted = False
        self._take(folds)

    def automatic_alphas(self) -> np.ndarray:
        if np.any(self._inflated(1e6)):
            self._recount()
        problem, blur = self.problem, NOISE * self._moments.scales**2
        squares, masses = (np.where(sums > blur, sums, 0) for sums in (problem.squares, problem.masses))
        return automatic_alphas(squares[problem.features], (masses * self._moments.varies)[problem.features])

    def cross_validate(self, alphas: np.ndarray) -> RidgePath | None:
        """None if rounding hides a direction that some alpha would leave alone."""
        least = alphas.min(where=alphas > 0, initial=alphas.max())
        usable = invert(self._moments, self.problem.features, least) is not None
        path, clear = (usable and validate_on_moments(self.problem, self._folds, NOISE, alphas)) or (
            None,
            False,
        )
        return self.cross_validate(alphas) if not clear and self._recount() else path

    def solve(self, alpha: float, eps: float) -> Solution:
        eps, problem = min(eps, EXACT), self.problem
        solution = solve_few_columns(
            replace(problem, source=Stored(self._snapshot, 0)), self._moments, alpha, eps
        )
        if complete(solution, eps) or problem.passes_left < 1:
            return solution
        if self._recount():
            return self.solve(alpha, eps)
        if has_few_rows(problem) and (solution := solve_fully(problem, alpha, eps)[0]).error <= eps:
            return solution
        return solve_few_columns(problem, self._moments, alpha, eps)

    def judged(self, solution: Solution, alpha: float) -> Solution:
        """A sample's solution with its true error, if the moments can give that."""
        exact = self.solve(alpha, EXACT)
        sizes, distances = lengths(exact.coef), lengths(solution.coef - exact.coef)
        if exact.error > _REFERENCE_ERROR or np.any(distances[sizes == 0]):
            return solution
        error = np.max(distances / np.where(sizes > 0, sizes, 1))
        return solution._replace(error=float(error * (1 + exact.error) + exact.error))

    def _take(self, folds: FoldMoments) -> None:
        self._folds = folds
        self._moments = Moments.of(
            folds.products.sum(axis=0), folds.shift, folds.scales, NOISE, self._intercept
        )
        self.problem = Problem.of_moments(self._snapshot, self._moments, self._intercept, self._max_passes)

    def _inflated(self, factor: float) -> np.ndarray:
        return self._folds.scales**2 > factor * (self.problem.masses + NOISE**2 * abs(self.problem.squares))

    def _recount(self) -> bool:
        """Whether it was worth a pass, and one was allowed."""
        if self._recounted or self.problem.passes_left < 1 or not self._inflated(_INFLATED).any():
            return False
        self._snapshot.recount()
        self._recounted = True
        self._take(self._snapshot.moments() or self._folds)
        return True
