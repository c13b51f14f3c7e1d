"""`ridge`: the cheapest route to coefficients that keep the promise."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray.client._snapshot import Snapshot
from qiray.data._values import as_rng, as_values
from qiray.kernels._threads import single_threaded_blas
from qiray.models._report import Goal, next_sample_size
from qiray.models.ridge._exact import solve_fully
from qiray.models.ridge._fit import RidgeFit
from qiray.models.ridge._iterative import preconditioner, random_mixes, solve_iteratively
from qiray.models.ridge._problem import Problem, Solution, design_totals
from qiray.models.ridge._sampled import Assessed, fit_low_rank_sample, fit_narrow_sample, weighted
from qiray.models.ridge._selection import cross_validate
from qiray.sketch._distinct import RowSample, sample_columns, sample_rows
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import DENSE_ENOUGH, multiply, scaled_rows
from qiray.store._store import Seed, Store, client_of

_SMALL_ENTRIES = 1 << 21  # a pass over this many takes about as long as a sample
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 2000, 20
_WIDE_PILOT_ROWS, _WIDE_PILOT_ENTRIES = 128, 1 << 17
_MAX_SAMPLE_SHARE = 1 / 8  # of the rows: a sampled row costs several times what it does in a pass
_MAX_SAMPLE_ENTRIES = 1 << 26
_SELECTION_ROWS, _SELECTION_ENTRIES = 50_000, 1 << 23
_SAMPLE_EPS = 1e-6  # for solving on a sample
_THREADED_COLUMNS = 512  # from here on, d × d algebra gains from the threads of BLAS


def ridge(
    store: Store,
    alpha: float | Sequence[float] | np.ndarray = 1.0,
    *,
    eps: float = 0.05,
    fit_intercept: bool = True,
    n_rows: int | None = None,
    n_cols: int | None = None,
    max_passes: int | None = None,
    rng: Seed = None,
) -> RidgeFit:
    """Minimise Σᵢ wᵢ ‖Aᵢ·coef + intercept − Bᵢ‖² + alpha ‖coef‖², over the rows that have a target.

    In at least 95 of 100 runs ‖coef − exact‖ ≤ eps · ‖exact‖. Where the minimum is not unique, `exact` is the
    shortest solution. The fit sees one version of each shard and does not hold up writers.

    Args:
        alpha: The penalty, or several, of which the one with the least held-out error is used.
        n_rows, n_cols: Fix the budget instead, in distinct rows and columns. `report` says what it achieved.
        max_passes: Over all rows. A fit that it stops short of `eps` warns with `AccuracyWarning`.
    """
    client, generator, alphas = client_of(store), as_rng(rng), as_values(alpha, "alpha")
    goal = Goal.checked(eps, n_rows, n_cols, max_passes)
    if len(alphas) == 0 or alphas.min() < 0:
        raise InputError(f"alpha must be one or more numbers of 0 or more, not {alphas.tolist()}")

    def fit(snapshot: Snapshot) -> RidgeFit:
        if snapshot.labels is None:
            raise EmptyStoreError(
                "no row has a target with a positive weight; use set_targets, or target= when ingesting"
            )
        if snapshot.shape[1] == 0:
            raise EmptyStoreError(
                "the store has targets but no entries, so there is nothing to fit; write rows"
            )
        search = _Search(
            snapshot, Problem.of_store(snapshot, bool(fit_intercept), goal.max_passes), goal, generator
        )
        path = (
            cross_validate(search.problem, search.selection_sample(), alphas, generator)
            if len(alphas) > 1
            else None
        )
        chosen = float(alphas[np.argmin(path.errors) if path else 0])
        (coef, error, means), route = search.solve(chosen)
        intercept = means[search.problem.targets] - means[search.problem.features] @ coef
        shape = snapshot.schema.target_shape or ()
        path = path and replace(path, coefs=path.coefs.reshape(len(alphas), -1, *shape))
        report = goal.report(snapshot, route, search.sampled, error)
        coef, intercept = coef.reshape(-1, *shape), intercept.reshape(shape)[()]
        return RidgeFit(snapshot.columns, coef, intercept, chosen, report, path, snapshot.dense)

    result = client.on_snapshot(fit, labels=True)
    goal.warn_if_short(result.report)
    return result


@dataclass
class _Search:
    """One fit's way through ever larger samples, and on to passes."""

    snapshot: Snapshot
    problem: Problem
    goal: Goal
    rng: np.random.Generator
    sample: RowSample | None = None

    @property
    def sampled(self) -> tuple[int, int]:
        width = self.problem.width
        return (0, 0) if self.sample is None else (len(self.sample), min(width, self.goal.n_cols or width))

    def selection_sample(self) -> RowSample:
        rows = max(_SELECTION_ROWS, _PILOT_ROWS_PER_COLUMN * self.problem.width)
        size = max(_WIDE_PILOT_ROWS, min(rows, self._rows_for(_SELECTION_ENTRIES)))
        return self._draw((self.goal.n_rows or self.problem.rows) if self.goal.fixed_budget else size)

    def solve(self, alpha: float) -> tuple[Solution, str]:
        goal, problem = self.goal, self.problem
        if goal.fixed_budget:
            sample = self.sample or self._draw(goal.n_rows or problem.rows)
            return self._within_budget(sample, alpha), "sample"
        assessed = (
            self._grow_sample(alpha) if problem.entries > _SMALL_ENTRIES or not goal.max_passes else None
        )
        if assessed and assessed.solution.error <= goal.eps:
            return assessed.solution, "sample"
        if self.sample and not goal.max_passes:
            return self._within_budget(self.sample, alpha), "sample"
        solution, route = solve_fully(
            problem, alpha, goal.eps, weighted(self.sample) if self.sample else None, self.rng
        )
        if self.sample and solution.error == math.inf and not solution.coef.any():  # no step was allowed
            return self._within_budget(self.sample, alpha), "sample"
        return solution, route

    def _grow_sample(self, alpha: float) -> Assessed | None:
        """A pilot, then samples of the size that the last one predicts, while that is cheaper than a pass."""
        problem, goal = self.problem, self.goal
        share = _MAX_SAMPLE_SHARE
        if (
            problem.width <= DIRECT_COLUMNS
        ):  # judging a sample costs the same for a sparse row as for a full one
            share *= min(1, problem.entries / (DENSE_ENOUGH * problem.rows * problem.width))
        largest = min(int(share * problem.rows), self._rows_for(_MAX_SAMPLE_ENTRIES))
        size = max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * problem.width)
        if problem.width > DIRECT_COLUMNS or size > largest:
            size = max(_WIDE_PILOT_ROWS, min(self._rows_for(_WIDE_PILOT_ENTRIES), largest))
        if not goal.max_passes:
            largest = max(largest, size, self._rows_for(_SMALL_ENTRIES // 8))
        assessed, sample = None, self.sample
        while sample or size <= largest:
            sample = sample or self._draw(size)
            assessed = self._assess(sample, alpha)
            if assessed is None or assessed.solution.error <= goal.eps:
                break
            size, sample = next_sample_size(len(sample), assessed.shortfall), None
            if self.sampled[0] == problem.rows:
                break
        if not goal.max_passes and not (assessed and assessed.solution.error <= goal.eps):
            self._draw(largest)  # no pass may follow, so do the best that a sample can
        return assessed

    def _assess(self, sample: RowSample, alpha: float, mixes: np.ndarray | None = None) -> Assessed | None:
        """None if the sample is too wide to vouch for."""
        problem, totals = self.problem, design_totals(self.snapshot)
        if problem.width < min(len(sample), DIRECT_COLUMNS + 1) and not self._fewer_columns:
            with single_threaded_blas() if problem.width < _THREADED_COLUMNS else nullcontext():
                return fit_narrow_sample(problem, totals, sample, alpha, self.goal.eps)
        mixes = random_mixes(len(sample), self.rng) if mixes is None else mixes
        return fit_low_rank_sample(problem, totals, sample, mixes, alpha, self.goal.eps)

    def _within_budget(self, sample: RowSample, alpha: float) -> Solution:
        """The best from this sample alone.

        Sampled columns only guide the solve: taken for the matrix, they would leave all that they miss to be
        divided by alpha.
        """
        rows, mixes = weighted(sample), random_mixes(len(sample), self.rng)
        if self._fewer_columns:
            narrow = sample_columns(
                scaled_rows(rows.values, np.sqrt(np.asarray(rows.weights))), self.sampled[1], self.rng
            )
            mixes = multiply(narrow, self.rng.standard_normal((narrow.shape[1], mixes.shape[1])))
        complete = len(sample) == self.problem.rows
        assessed = None if complete else self._assess(sample, alpha, mixes)
        if assessed and assessed.solution.error < math.inf:
            return assessed.solution
        problem, eps = Problem.of_rows(rows, self.problem.intercept), min(self.goal.eps, _SAMPLE_EPS)
        if self._fewer_columns and min(problem.rows, problem.width) > DIRECT_COLUMNS:
            solution = solve_iteratively(problem, alpha, eps, preconditioner(problem, alpha, rows, mixes))
        else:
            solution, _ = solve_fully(problem, alpha, eps, rows, self.rng)
        return solution if complete else Solution(solution.coef, math.inf, self.problem.means)

    @property
    def _fewer_columns(self) -> bool:
        return self.goal.n_cols is not None and self.goal.n_cols < self.problem.width

    def _rows_for(self, entries: int) -> int:
        return entries * self.problem.rows // max(self.problem.entries, self.problem.rows)

    def _draw(self, size: int) -> RowSample:
        self.sample = sample_rows(self.snapshot, size, self.rng, labelled=True)
        return self.sample
