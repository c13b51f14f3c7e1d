"""The cheapest route that keeps the promise: maintained moments, ever larger samples, or passes."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.kernels._column_probes import PROBED, PROBES
from qiray.kernels._threads import single_threaded_blas
from qiray.models._report import Goal, next_sample_size
from qiray.models.ridge._conjugate_gradients import solve_iteratively
from qiray.models.ridge._few_columns import EXACT
from qiray.models.ridge._fit import RidgePath
from qiray.models.ridge._maintained import Maintained
from qiray.models.ridge._preconditioner import Guide, random_mixes
from qiray.models.ridge._problem import Problem, Solution, design_totals
from qiray.models.ridge._sampled import Assessed, fit_low_rank_sample, fit_narrow_sample, weighted
from qiray.models.ridge._selection import automatic_alphas, validate_on_sample
from qiray.models.ridge._solver_choice import solve_fully
from qiray.models.ridge._warm_start import Start
from qiray.sketch._distinct import RowSample, sample_columns, sample_rows
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import DENSE_ENOUGH, multiply, scaled_rows

_SMALL_ENTRIES = 1 << 21  # a pass over this many takes about as long as a sample
_CHEAP_PRODUCTS = 1 << 30  # rows × columns², up to which even a pass by QR is quick
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 2000, 20
_WIDE_PILOT_ROWS, _WIDE_PILOT_ENTRIES = 128, 1 << 17
_MAX_SAMPLE_SHARE = 1 / 8  # of the rows: a sampled row costs several times what it does in a pass
_MAX_SAMPLE_ENTRIES = 1 << 26
_SELECTION_ROWS, _SELECTION_ENTRIES = 50_000, 1 << 23
_HASHED_FOLD_ROWS = 2000  # with fewer, folds by the rows' keys are too uneven
_SAMPLE_EPS = 1e-6  # for solving on a sample
_THREADED_COLUMNS = 512  # from here on, d × d algebra gains from the threads of BLAS


class Search:
    """One fit's way to its alpha and its coefficients."""

    def __init__(self, snapshot: Snapshot, intercept: bool, goal: Goal, rng: np.random.Generator) -> None:
        self.snapshot, self.goal, self._intercept, self._rng = snapshot, goal, intercept, rng
        self._max_passes = 0 if goal.fixed_budget else goal.max_passes
        folds = snapshot.moments()
        self._moments = folds and Maintained(snapshot, folds, intercept, self._max_passes)
        self.maintained = None if goal.fixed_budget else self._moments
        self._sample: RowSample | None = None

    @cached_property
    def problem(self) -> Problem:
        if self._moments:
            return self._moments.problem
        if not self._totals_hold and self._max_passes >= 1:
            self.snapshot.recount()
        return Problem.of_store(self.snapshot, self._intercept, self._max_passes)

    @property
    def sampled(self) -> tuple[int, int]:
        width = self.snapshot.shape[1]
        return (0, 0) if self._sample is None else (len(self._sample), min(width, self.goal.n_cols or width))

    def choose_alpha(self, alphas: np.ndarray | None) -> tuple[float, RidgePath | None]:
        """The one with the least held-out error. None stands for the automatic ones."""
        if alphas is not None and len(alphas) == 1:
            return float(alphas[0]), None
        with self._blas_threads():
            alphas, path = self._automatic_alphas() if alphas is None else alphas, None
            if self.maintained and self.problem.rows >= _HASHED_FOLD_ROWS:
                path = self.maintained.cross_validate(alphas)
            path = path or validate_on_sample(self.problem, self._selection_sample(), alphas, self._rng)
        return float(alphas[np.argmin(path.errors)]), path

    def solve(self, alpha: float, start: Start | None) -> tuple[Solution, str]:
        """The solution and its route."""
        with self._blas_threads():
            solution, route = self._solve(alpha, start)
        doubtful = route == "sample" or (route != "passes" and solution.error > self.goal.eps)
        return start.or_better(solution) if start and doubtful else solution, route

    def _solve(self, alpha: float, start: Start | None) -> tuple[Solution, str]:
        goal = self.goal
        if self.maintained:
            return self.maintained.solve(alpha, goal.eps), "exact" if self.snapshot.passes else "maintained"
        problem = self.problem
        if goal.fixed_budget:
            solution = self._within_budget(self._sample or self._draw(goal.n_rows or problem.rows), alpha)
            return self._moments.judged(solution, alpha) if self._moments else solution, "sample"
        last_chance = problem.passes_left < 1
        assessed = self._grow_sample(alpha) if last_chance or self._sampling_may_pay else None
        if assessed and assessed.solution.error <= goal.eps:
            if last_chance or not (start and start.outlasts(assessed.solution).any()):
                return assessed.solution, "sample"
        elif last_chance:
            return self._within_budget(self._sample or self._draw(self._largest_sample), alpha), "sample"
        cheap = problem.width <= DIRECT_COLUMNS and problem.rows * problem.width**2 <= _CHEAP_PRODUCTS
        solution, route = solve_fully(
            problem, alpha, min(goal.eps, EXACT) if cheap else goal.eps, self._guide(), start
        )
        if (
            route == "passes" and solution.error == math.inf and not solution.coef.any()
        ):  # no step was allowed
            return self._within_budget(self._sample or self._draw(self._largest_sample), alpha), "sample"
        return solution, route

    def _automatic_alphas(self) -> np.ndarray:
        if self.maintained:
            return self.maintained.automatic_alphas()
        whole, sample = (
            self.problem,
            Problem.of_rows(weighted(self._selection_sample()), self._intercept).surveyed(),
        )
        squares = (whole if self._totals_hold else sample).squares
        masses = sample.masses * sample.varies
        return automatic_alphas(squares[whole.features], masses[whole.features])

    def _selection_sample(self) -> RowSample:
        rows = max(_SELECTION_ROWS, _PILOT_ROWS_PER_COLUMN * self.problem.width)
        size = max(_WIDE_PILOT_ROWS, min(rows, self._rows_for(_SELECTION_ENTRIES)))
        return self._sample or self._draw(
            (self.goal.n_rows or self.problem.rows) if self.goal.fixed_budget else size
        )

    def _grow_sample(self, alpha: float) -> Assessed | None:
        """A pilot, then samples of the size that the last one predicts, while that is cheaper than a pass."""
        problem, eps, largest = self.problem, self.goal.eps, self._largest_sample
        assessed, sample, size = None, self._sample, self._pilot_size
        while sample or size <= largest:
            sample = sample or self._draw(size)
            assessed = self._assess(sample, alpha)
            if assessed is None or assessed.solution.error <= eps or len(sample) == problem.rows:
                break
            size, sample = next_sample_size(len(sample), assessed.shortfall), None
        if problem.passes_left < 1 and not (assessed and assessed.solution.error <= eps):
            self._draw(largest)  # no pass may follow, so do the best that a sample can
        return assessed

    def _assess(self, sample: RowSample, alpha: float, mixes: np.ndarray | None = None) -> Assessed | None:
        """None if the sample is too wide to vouch for, or there is nothing to check it against."""
        problem, labels = self.problem, self.snapshot.labels
        if labels is None or labels.doubtful or labels.columns.shape[1] < PROBES:
            return None
        probes = design_totals(self.snapshot, PROBED)
        if problem.width < min(len(sample), DIRECT_COLUMNS + 1) and not self._fewer_columns:
            return fit_narrow_sample(problem, probes, sample, alpha, self.goal.eps)
        mixes = random_mixes(len(sample), self._rng) if mixes is None else mixes
        with single_threaded_blas():
            return fit_low_rank_sample(problem, probes, sample, mixes, alpha, self.goal.eps)

    def _within_budget(self, sample: RowSample, alpha: float) -> Solution:
        """The best from this sample alone.

        Sampled columns only guide the solve: taken for the matrix, they would leave all that they miss to be
        divided by alpha.
        """
        rows, mixes = weighted(sample), random_mixes(len(sample), self._rng)
        if self._fewer_columns:
            roots = np.sqrt(np.asarray(rows.weights))
            narrow = sample_columns(scaled_rows(rows.values, roots), self.sampled[1], self._rng)
            mixes = multiply(narrow, self._rng.standard_normal((narrow.shape[1], mixes.shape[1])))
        complete = len(sample) == self.problem.rows
        assessed = None if complete else self._assess(sample, alpha, mixes)
        if assessed and assessed.solution.error < math.inf:
            return assessed.solution
        problem, eps = Problem.of_rows(rows, self._intercept).surveyed(), min(self.goal.eps, _SAMPLE_EPS)
        if self._fewer_columns and min(problem.rows, problem.width) > DIRECT_COLUMNS:
            solution = solve_iteratively(problem, alpha, eps, Guide(rows, mixes))
        else:
            solution, _ = solve_fully(problem, alpha, eps, Guide(rows, mixes))
        if complete:
            return solution
        return Solution(solution.coef, math.inf, self.problem.means if self._totals_hold else solution.means)

    def _guide(self) -> Guide | None:
        """For conjugate gradients on full rows. On sparse ones, the heavy columns do more."""
        if self._sample is None or self.problem.width <= DIRECT_COLUMNS or not self.problem.full:
            return None
        return Guide(weighted(self._sample), random_mixes(len(self._sample), self._rng))

    @property
    def _sampling_may_pay(self) -> bool:
        problem = self.problem
        return problem.entries > _SMALL_ENTRIES and (problem.full or self._narrow_pilot <= self._paying_rows)

    @property
    def _narrow_pilot(self) -> float:
        width = self.problem.width
        return max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * width) if width <= DIRECT_COLUMNS else math.inf

    @property
    def _paying_rows(self) -> int:
        """The largest sample that is cheaper than a pass."""
        problem, share = self.problem, _MAX_SAMPLE_SHARE
        if problem.width <= DIRECT_COLUMNS:  # judging a sparse row costs as much as judging a full one
            share *= min(1, problem.entries / (DENSE_ENOUGH * problem.rows * problem.width))
        return min(int(share * problem.rows), self._rows_for(_MAX_SAMPLE_ENTRIES))

    @property
    def _pilot_size(self) -> int:
        if self._narrow_pilot <= self._paying_rows:
            return int(self._narrow_pilot)
        return max(_WIDE_PILOT_ROWS, min(self._rows_for(_WIDE_PILOT_ENTRIES), self._paying_rows))

    @property
    def _largest_sample(self) -> int:
        if self.problem.passes_left >= 1:
            return self._paying_rows
        return max(self._paying_rows, self._pilot_size, self._rows_for(_SMALL_ENTRIES // 8))

    @property
    def _totals_hold(self) -> bool:
        return bool(self._moments) or (self.snapshot.labels is not None and not self.snapshot.labels.doubtful)

    @property
    def _fewer_columns(self) -> bool:
        return self.goal.n_cols is not None and self.goal.n_cols < self.problem.width

    def _blas_threads(self) -> AbstractContextManager[None]:
        return single_threaded_blas() if self.snapshot.shape[1] < _THREADED_COLUMNS else nullcontext()

    def _rows_for(self, entries: int) -> int:
        return entries * self.problem.rows // max(self.problem.entries, self.problem.rows)

    def _draw(self, size: int) -> RowSample:
        self._sample = sample_rows(self.snapshot, size, self._rng, labelled=True)
        return self._sample
