"""`low_rank`: the cheapest route to a subspace that keeps the promise."""

from dataclasses import dataclass, replace

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray.client._snapshot import Snapshot
from qiray.data._values import Matrix, as_count, as_rng
from qiray.kernels._threads import single_threaded_blas
from qiray.models._report import Goal, Report, next_sample_size
from qiray.models.low_rank import _solvers as solvers
from qiray.models.low_rank._loss import allowed_loss, error_of, rounding_floor, sampling_loss, solver_loss
from qiray.models.low_rank._model import LowRankModel
from qiray.models.low_rank._solvers import Eigenpairs
from qiray.sketch._distinct import sample_columns, sample_rows
from qiray.sketch._jobs import DIRECT_COLUMNS
from qiray.sketch._matrices import multiply, row_masses, scaled_rows, touched_columns
from qiray.store._store import Seed, Store, client_of

MAX_RANK = 2048

_SMALL_ENTRIES = 1 << 20  # read whole and solved in memory
_SMALL_EPS = 1e-4  # costs little there, and gives singular values that match an exact SVD's
_PILOT_ENTRIES = 1 << 16
_MAX_SAMPLE_ENTRIES = 1 << 25
_MAX_SAMPLE_SHARE = 0.25  # of the entries; beyond it passes are cheaper
_SOLVER_SHARE = 0.1  # of eps, for solving on a sample
_GRAM_COLUMNS_PER_VECTOR = 32  # up to this many, one pass for AᵀA is cheaper than the passes of Lanczos


@dataclass(frozen=True)
class _Attempt:
    spectrum: Eigenpairs
    error: float
    route: str
    sampled: tuple[int, int] = (0, 0)
    shortfall: float = np.inf  # how many times too small the sample was
    entries: int = 0


def low_rank(
    store: Store,
    rank: int = 10,
    *,
    eps: float = 0.05,
    n_rows: int | None = None,
    n_cols: int | None = None,
    max_passes: int | None = None,
    warm_start: LowRankModel | None = None,
    rng: Seed = None,
) -> LowRankModel:
    """Find orthonormal V so that Z = A·V·Vᵀ is close to A_k, the best approximation of rank k.

    In at least 95 of 100 runs ‖A − Z‖_F ≤ (1 + eps) ‖A − A_k‖_F, up to rounding, and
    ‖Z‖²_F ≥ (1 − eps) ‖A_k‖²_F. The fit sees one version of each shard and does not hold up writers.

    Args:
        rank: k. If the matrix has a lower rank, the model has fewer components.
        n_rows, n_cols: Fix the budget instead, in distinct rows and columns. `report` says what it achieved.
        max_passes: Over all rows. A fit that it stops short of `eps` warns with `AccuracyWarning`.
        warm_start: An earlier model of this store, whose subspace, route and sample size the fit starts from.
    """
    client, rank, generator = client_of(store), as_count(rank, "rank", most=MAX_RANK), as_rng(rng)
    goal = Goal.checked(eps, n_rows, n_cols, max_passes)
    if warm_start is not None and not isinstance(warm_start, LowRankModel):
        raise InputError(f"warm_start must be a model from low_rank, not {type(warm_start).__name__}")

    def fit(snapshot: Snapshot) -> LowRankModel:
        if snapshot.mass == 0:
            raise EmptyStoreError(
                "the store is empty or all zeros, so there is nothing to fit; write entries first"
            )
        guess, earlier = (
            (warm_start._vectors_over(snapshot.columns), warm_start.report) if warm_start else (None, None)
        )
        best = _take_route(snapshot, min(rank, *snapshot.shape), goal, generator, guess, earlier)
        singular_values = np.sqrt(best.spectrum.values[:rank] * snapshot.mass)
        vectors = _with_fixed_signs(best.spectrum.vectors[:, :rank])
        report = goal.report(snapshot, best.route, best.sampled, best.error)
        return LowRankModel(snapshot.columns, vectors, singular_values, report, client)

    model = client.on_snapshot(fit)
    goal.warn_if_short(model.report)
    return model


def _take_route(
    snapshot: Snapshot,
    rank: int,
    goal: Goal,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    earlier: Report | None,
) -> _Attempt:
    rows = snapshot.shape[0]
    if goal.fixed_budget:
        return _from_sample(snapshot, rank, goal.n_rows or rows, goal.n_cols, min(goal.eps, 0.01), rng, guess)
    if snapshot.entries <= _SMALL_ENTRIES and goal.max_passes:
        matrix = snapshot.read_all().values * snapshot.mass**-0.5
        return _solved(
            solvers.solve_in_memory(matrix, rank, min(goal.eps, _SMALL_EPS), rng, guess), rank, "exact"
        )
    sample = None
    if earlier is None or earlier.route == "sample" or not goal.max_passes:
        sample = _grow_sample(snapshot, rank, goal, rng, guess, earlier.rows_sampled if earlier else 0)
    if sample and (sample.error <= goal.eps or not goal.max_passes):
        return sample
    if snapshot.shape[1] <= min(DIRECT_COLUMNS, _GRAM_COLUMNS_PER_VECTOR * solvers.block_width(rank)) or (
        snapshot.shape[1] <= 2 * solvers.block_width(rank)
    ):
        result = _solved(solvers.solve_by_gram(snapshot, rank, goal.eps, goal.max_passes), rank, "exact")
    else:
        guess = sample.spectrum.vectors if guess is None and sample else guess
        result = _solved(
            solvers.solve_by_passes(snapshot, rank, goal.eps, goal.max_passes, rng, guess), rank, "passes"
        )
    if sample is None:
        return result
    return sample if sample.error < result.error else replace(result, sampled=sample.sampled)


def _grow_sample(
    snapshot: Snapshot, rank: int, goal: Goal, rng: np.random.Generator, guess: np.ndarray | None, size: int
) -> _Attempt | None:
    """A pilot, then samples of the size that the last one predicts, while they are cheaper than passes."""
    rows, share = snapshot.shape[0], _MAX_SAMPLE_SHARE
    budget = max(min(share * snapshot.entries, _MAX_SAMPLE_ENTRIES), 0 if goal.max_passes else _SMALL_ENTRIES)
    row_length = snapshot.entries / rows
    size = size or int(np.clip(_PILOT_ENTRIES / row_length, 8 * solvers.block_width(rank), 400 * rank + 1000))
    attempt = None
    while True:
        largest = min(rows, max(1, int(budget / row_length)))
        if size > largest:
            if goal.max_passes or (attempt and attempt.sampled[0] >= 0.9 * largest):
                return attempt
            size = largest  # no pass may follow, so do the best that a sample can
        attempt = _from_sample(snapshot, rank, size, None, goal.eps, rng, guess)
        if attempt.error <= goal.eps or attempt.sampled[0] < size:
            return attempt
        guess, row_length = attempt.spectrum.vectors, attempt.entries / size
        size = next_sample_size(size, attempt.shortfall)


@single_threaded_blas()
def _from_sample(
    snapshot: Snapshot,
    rank: int,
    n_rows: int,
    n_cols: int | None,
    eps: float,
    rng: np.random.Generator,
    guess: np.ndarray | None,
) -> _Attempt:
    sample = sample_rows(snapshot, n_rows, rng)
    matrix, touched = touched_columns(
        scaled_rows(sample.rows.values, (sample.inclusion * snapshot.mass) ** -0.5)
    )
    columns = snapshot.shape[1]
    if n_cols is None or n_cols >= len(touched):
        found = solvers.solve_in_memory(
            matrix, rank, _SOLVER_SHARE * eps, rng, None if guess is None else guess[touched]
        )
        columns = min(columns, n_cols or columns)
    else:
        narrow = sample_columns(matrix, n_cols, rng)
        found, columns = _through_columns(matrix, narrow, rank, eps, rng), narrow.shape[1]
    masses = row_masses(matrix)
    scores = multiply(matrix, found.vectors)
    mean, seen, unseen = sampling_loss(found.values, scores, masses, sample.inclusion, rank)
    bound = seen + unseen
    # A subspace looks better on the sample that chose it: by what it lost, and as much again by chance.
    energy = max(found.energy(rank) - 2 * mean, 0) / masses.sum()
    energy = min(energy, 1 - bound) if bound < 1 else 0
    error = error_of(bound + found.loss, energy, 1, rounding_floor(rank, 1))
    allowed = max((1 - _SOLVER_SHARE) * allowed_loss(eps, found.energy(rank) / masses.sum(), 1), 1e-100)
    # The first loss falls as 1/rows for wide spectral gaps, and as 1/√rows for none; the second as 1/rows².
    shortfall = (seen / allowed) ** 1.25 + (unseen / allowed) ** 0.5
    vectors = np.zeros((snapshot.shape[1], found.vectors.shape[1]))
    vectors[touched] = found.vectors
    return _Attempt(
        replace(found, vectors=vectors), error, "sample", (len(sample), columns), shortfall, matrix.size
    )


def _through_columns(
    matrix: Matrix, narrow: Matrix, rank: int, eps: float, rng: np.random.Generator
) -> Eigenpairs:
    """Left singular vectors from the sampled columns, and then the whole sampled rows projected on them."""
    inner = solvers.solve_in_memory(narrow, rank, _SOLVER_SHARE * eps, rng)
    found = solvers.through_rows(matrix, multiply(narrow, inner.vectors) / np.sqrt(inner.values), 0)
    images = multiply(matrix, found.vectors, (False, True))
    values, rotation = (part[..., ::-1] for part in np.linalg.eigh(found.vectors.T @ images))
    vectors, values = found.vectors @ rotation, np.maximum(values, 0)
    residuals = np.linalg.norm(images @ rotation - vectors * values, axis=0)
    return Eigenpairs(vectors, values, solver_loss(values, residuals, rank))


def _solved(spectrum: Eigenpairs, rank: int, route: str) -> _Attempt:
    return _Attempt(
        spectrum, error_of(spectrum.loss, spectrum.energy(rank), 1, 2 * rounding_floor(rank, 1)), route
    )


def _with_fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """Make each vector's sum positive, so that refits do not flip at random."""
    return np.multiply(vectors, np.where(np.ones(len(vectors)) @ vectors < 0, -1.0, 1.0), order="C")
