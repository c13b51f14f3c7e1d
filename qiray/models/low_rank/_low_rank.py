"""`low_rank`, and the refresh of its models."""

import copy
from contextlib import nullcontext

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._values import as_rng
from qiray.models._live import Chain
from qiray.models._report import Goal
from qiray.models.low_rank._continuity import continued
from qiray.models.low_rank._maintained import Sums
from qiray.models.low_rank._model import LowRankModel
from qiray.models.low_rank._options import FitOptions
from qiray.models.low_rank._routes import Task, find_subspace, follow_subspace
from qiray.models.low_rank._treatment import Weighting
from qiray.store._store import Store, client_of
from qiray.typing import Seed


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
    center: bool = False,
    weighting: Weighting | None = None,
    live: bool = False,
) -> LowRankModel:
    """Find orthonormal V so that Z = A·V·Vᵀ is close to A_k, the best approximation of rank k.

    In at least 95 of 100 runs ‖A − Z‖_F ≤ (1 + eps) ‖A − A_k‖_F, up to rounding, and
    ‖Z‖²_F ≥ (1 − eps) ‖A_k‖²_F. With `center` or `weighting`, A is the matrix after them. The fit sees one
    version of the store, and writers carry on meanwhile.

    Args:
        store: The matrix.
        rank: k. If the matrix has a lower rank, the model has fewer components.
        eps: The error allowed. A live model keeps 0.001 if this is larger.
        n_rows: Use one sample of this many distinct rows instead. `report` says what it achieved.
        n_cols: Likewise, this many distinct columns.
        max_passes: The most passes over all rows. A fit that this stops short of `eps` warns with
            `AccuracyWarning`.
        warm_start: An earlier model of this store to start from. The result is never clearly worse.
        rng: A seed or a generator, for a fit that repeats.
        center: Subtract each column's mean, which makes this PCA. A sparse matrix stays sparse.
        weighting: First replace each value: by 1 unless it is zero ("binary"), by log(1 + value) with the
            value's sign ("log"), or as scikit-learn's `TfidfTransformer` does ("tfidf").
        live: Have the shards follow the changes, so that `refresh` costs in proportion to them. The first
            fit then reads every row a few times. A live tf-idf model refreshes by such passes too.

    Returns:
        The model, which reads its rows from `store`.

    Raises:
        EmptyStoreError: The store is empty or all zeros, or with `center` all its rows are the same.
        InputError: An argument is refused.
        UnavailableError: The store is closed or cannot be reached.

    Examples:
        >>> store = qiray.Store.from_matrix(np.array([[3.0, 0], [4, 0], [0, 1]]))
        >>> model = qiray.low_rank(store, rank=1, live=True)
        >>> model.singular_values.round(3).tolist()
        [5.0]
        >>> store.set(2, 1, 7)
        >>> model = model.refresh()
        >>> model.singular_values.round(3).tolist(), model.report.route
        ([7.0], 'maintained')
    """
    client, options = (
        client_of(store),
        FitOptions(rank, eps, n_rows, n_cols, max_passes, center, weighting, live),
    )
    if warm_start is not None and not isinstance(warm_start, LowRankModel):
        raise InputError(f"warm_start must be a model from low_rank, not {type(warm_start).__name__}")
    goal = options.goal()
    model = fit(client, options, goal, as_rng(rng), warm_start, Chain() if live else None)
    goal.warn_if_short(model.report)
    return model


def fit(
    client: Client,
    options: FitOptions,
    goal: Goal,
    rng: np.random.Generator,
    earlier: LowRankModel | None,
    chain: Chain[Sums] | None,
    refreshing: bool = False,
) -> LowRankModel:
    def on_snapshot(snapshot: Snapshot) -> LowRankModel:
        if snapshot.mass == 0:
            raise EmptyStoreError(
                "the store is empty or all zeros, so there is nothing to fit; write entries first"
            )
        sums, changes = (chain.state, chain.changes(snapshot)) if chain else (None, None)
        follows = chain is not None and options.weighting != "tfidf"  # which changes every row at each write
        if refreshing and earlier and earlier._stamp == snapshot.stamp and (changes or not follows):
            model = copy.copy(earlier)
            model.report = goal.report(snapshot, "maintained", (0, 0), earlier.report.error_estimate)
        else:
            task = _task(snapshot, options, goal, rng, earlier)
            outcome = follow_subspace(task, sums, changes) if follows else find_subspace(task)
            attempt, sums = outcome.attempt, outcome.sums
            values = attempt.pairs.values[: task.rank]
            model = LowRankModel(
                snapshot.columns,
                continued(attempt.pairs.vectors[:, : task.rank], values, task.guess),
                np.sqrt(values * outcome.mass),
                goal.report(snapshot, attempt.route, attempt.sampled, attempt.error),
                client,
                options=options,
                mass=outcome.mass,
                mean=outcome.mean,
                idf=outcome.idf,
            )
        model._stamp, model._seed = snapshot.stamp, int(rng.integers(2**63))
        model._hold = chain.advance(snapshot, sums) if chain else None
        return model

    with chain.refreshing() if chain else nullcontext():
        return client.on_snapshot(on_snapshot)


def _task(
    snapshot: Snapshot,
    options: FitOptions,
    goal: Goal,
    rng: np.random.Generator,
    earlier: LowRankModel | None,
) -> Task:
    rows, columns = snapshot.shape
    rank = max(1, min(options.rank, rows - options.center, columns))
    guess, report = (earlier._vectors_over(snapshot.columns), earlier.report) if earlier else (None, None)
    return Task(snapshot, rank, goal, options.weighting, bool(options.center), rng, guess, report)
