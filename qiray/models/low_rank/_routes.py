"""The cheapest route to a subspace that keeps the promise."""

from dataclasses import dataclass, replace

import numpy as np

from qiray.client._snapshot import Changes, Snapshot
from qiray.models._report import Goal, Report
from qiray.models.low_rank import _direct as direct
from qiray.models.low_rank._direct import Eigenpairs, block_width
from qiray.models.low_rank._in_memory import is_short, solve_in_memory
from qiray.models.low_rank._iterative import iterate
from qiray.models.low_rank._loss import error_of, rounding_floor
from qiray.models.low_rank._maintained import Solved, Sums, basis_width
from qiray.models.low_rank._sampled import SMALL_ENTRIES, Attempt, solve_by_samples, solve_within_budget
from qiray.models.low_rank._subject import Subject, passes_to_prepare
from qiray.models.low_rank._treatment import Weighting
from qiray.models.low_rank._verdict import Aim
from qiray.sketch._distinct import sample_rows
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import to_dense

_SMALL_EPS = 1e-4  # gives singular values that match an exact SVD's
_SMALL_BLOCK = 1 << 21  # numbers: up to here, that costs little in memory
_GRAM_COLUMNS_PER_VECTOR = 32  # up to this many, one pass for AᵀA is cheaper than the passes of Lanczos
_DENSE_CELLS = 1 << 20  # a sparse matrix up to this size is centred outright
_STALE_COLUMNS = 2  # sums over this many times the store's columns are made anew


@dataclass(frozen=True)
class Task:
    """One fit. `guess` are an earlier model's vectors, over the snapshot's columns."""

    snapshot: Snapshot
    rank: int
    goal: Goal
    weighting: Weighting | None
    center: bool
    rng: np.random.Generator
    guess: np.ndarray | None
    earlier: Report | None

    @property
    def passes_left(self) -> float:
        return self.goal.max_passes - self.snapshot.passes


@dataclass(frozen=True)
class Outcome:
    attempt: Attempt
    mass: float
    mean: np.ndarray | None
    idf: np.ndarray | None = None
    sums: Sums | None = None  # to go on from


def find_subspace(task: Task) -> Outcome:
    return _take_route(task)


def follow_subspace(task: Task, sums: Sums | None, changes: Changes | None) -> Outcome:
    """From a live model's sums and what has changed since, if that keeps the promise; else from new sums."""
    snapshot, rank, eps = task.snapshot, task.rank, task.goal.eps
    if sums is not None and changes is not None:
        sums = sums if changes.empty else sums.after(changes, snapshot.columns, task.rng)
        solved = sums.solve(rank, snapshot.columns)
        if solved.error > eps and sums.deltas:
            sums = sums.tightened(task.rng)
            solved = sums.solve(rank, snapshot.columns)
        if solved.error <= eps and len(sums.columns) <= _STALE_COLUMNS * snapshot.shape[1] + 64:
            return _maintained(solved, sums, "maintained")
        task = replace(task, guess=solved.pairs.vectors) if len(solved.pairs.values) >= rank else task
    subject = _subject(task)
    in_memory, width = not isinstance(subject.source, Snapshot), basis_width(rank)
    by_gram = is_short(subject.width, width) or (not in_memory and _suits_gram(subject.width, width))
    steps = np.inf if in_memory else task.passes_left
    sums = Sums.of(subject, snapshot.columns, rank, eps, task.rng, task.guess, by_gram, steps)
    solved = sums.solve(rank, snapshot.columns)
    if solved.error > eps and (in_memory or task.passes_left >= 1):
        # The rounding of SᵀS drowns the last components, or the matrix lacks them. That may change.
        guess = solved.pairs.vectors
        return replace(_from_all_rows(replace(task, guess=guess), subject), sums=sums)
    return _maintained(solved, sums, "exact" if by_gram or in_memory else "passes")


def _maintained(solved: Solved, sums: Sums, route: str) -> Outcome:
    return Outcome(Attempt(solved.pairs, solved.error, route), solved.mass, solved.mean, None, sums)


def _take_route(task: Task) -> Outcome:
    snapshot, rank, goal = task.snapshot, task.rank, task.goal
    preparing, small = passes_to_prepare(task.weighting, task.center), snapshot.entries <= SMALL_ENTRIES
    if preparing and (goal.fixed_budget or goal.max_passes < (1 if small else preparing + 1)):
        return _from_treated_sample(task)
    if goal.fixed_budget:
        return Outcome(solve_within_budget(snapshot, rank, goal, task.rng, task.guess), snapshot.mass, None)
    if preparing or (small and goal.max_passes):
        return _from_all_rows(task, _subject(task))
    size = task.earlier.rows_sampled if task.earlier and task.earlier.route == "sample" else 0
    sample = solve_by_samples(snapshot, rank, goal, task.rng, task.guess, size)
    if sample is None:
        return _from_all_rows(task, _subject(task))
    if sample.error <= goal.eps or not goal.max_passes:
        return Outcome(sample, snapshot.mass, None)
    guess = sample.pairs.vectors if task.guess is None else task.guess
    outcome = _from_all_rows(replace(task, guess=guess), _subject(task))
    full = replace(outcome.attempt, sampled=sample.sampled)
    return replace(outcome, attempt=sample if sample.error < full.error else full)


def _subject(task: Task) -> Subject:
    if task.snapshot.entries <= SMALL_ENTRIES:
        return Subject.of_rows(task.snapshot.read_all().values, task.weighting, task.center)
    return Subject.of_store(task.snapshot, task.weighting, task.center)


def _from_all_rows(task: Task, subject: Subject) -> Outcome:
    rank, eps, route = task.rank, task.goal.eps, "exact"
    if not isinstance(subject.source, Snapshot):
        pairs = _solve_held(task, subject, None)
        route = "exact" if _error(pairs, rank) <= _SMALL_EPS else "passes"
    elif _suits_gram(subject.width, block_width(rank)):
        pairs = direct.solve_by_gram(subject, rank, eps, task.passes_left)
    else:
        pairs, route = _iterated(task, subject, eps, task.passes_left), "passes"
    return Outcome(
        Attempt(pairs, _error(pairs, rank), route), subject.mass, subject.mean, subject.treatment.idf
    )


def _from_treated_sample(task: Task) -> Outcome:
    """Rows are drawn by their stored values, which says little of the treated ones, so there is no bound."""
    snapshot, rows = task.snapshot, task.snapshot.shape[0]
    size = task.goal.n_rows or max(8 * block_width(task.rank), SMALL_ENTRIES * rows // snapshot.entries)
    if size >= rows:
        values, weights = snapshot.read_all().values, None
        snapshot.passes -= 1  # a sample of every row, as without a treatment
    else:
        sample = sample_rows(snapshot, size, task.rng)
        values, weights = sample.rows.values, 1 / sample.inclusion
    subject = Subject.of_rows(values, task.weighting, task.center, weights)
    pairs = _solve_held(task, subject, weights)
    error = _error(pairs, task.rank) if weights is None else np.inf
    return Outcome(
        Attempt(pairs, error, "sample", values.shape), subject.mass, subject.mean, subject.treatment.idf
    )


def _solve_held(task: Task, subject: Subject, weights: np.ndarray | None) -> Eigenpairs:
    matrix, rank, eps = subject.source, task.rank, task.goal.eps
    assert not isinstance(matrix, Snapshot)
    eps = min(eps, _SMALL_EPS) if min(matrix.shape) * block_width(rank) <= _SMALL_BLOCK else eps
    if subject.sums is not None:
        cells, width = matrix.shape[0] * matrix.shape[1], block_width(rank)
        if not isinstance(matrix, np.ndarray) and cells > max(_DENSE_CELLS, 4 * matrix.nnz):
            if is_short(subject.width, width):
                return direct.eigenpairs(subject.gram(), rank)
            return _iterated(task, subject, eps, np.inf)
        roots = np.ones(matrix.shape[0]) if weights is None else np.sqrt(weights)
        matrix = to_dense(matrix) - np.outer(roots, subject.sums / subject.rows)
    return solve_in_memory(matrix * subject.mass**-0.5, rank, eps, task.rng, task.guess)


def _iterated(task: Task, subject: Subject, eps: float, steps: float) -> Eigenpairs:
    shape, aim = (subject.width, block_width(task.rank)), Aim(task.rank, eps, 1)
    single, warm = subject.suits_single, task.earlier is not None
    return iterate(
        subject.times, shape, aim, task.rng, task.guess, steps, single=single, hold_guess=warm
    ).pairs()


def _suits_gram(columns: int, width: int) -> bool:
    return columns <= max(min(DIRECT_COLUMNS, _GRAM_COLUMNS_PER_VECTOR * width), 2 * width)


def _error(pairs: Eigenpairs, rank: int) -> float:
    return error_of(pairs.loss, pairs.energy(rank), 1, 2 * rounding_floor(rank, 1))
