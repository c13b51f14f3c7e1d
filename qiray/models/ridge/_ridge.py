"""`ridge`: its arguments, its result, and refreshing that."""

import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from qiray._errors import EmptyStoreError, InputError
from qiray._hints import advice, hint
from qiray.client._client import Client
from qiray.client._snapshot import Snapshot
from qiray.data._keys import brief
from qiray.data._values import as_rng, as_values
from qiray.models._live import Chain
from qiray.models._report import Goal, Report
from qiray.models.ridge._fit import RidgeFit, RidgePath
from qiray.models.ridge._live import LIVE_EPS, Kept, kept_sums
from qiray.models.ridge._problem import Solution
from qiray.models.ridge._route_choice import Search
from qiray.models.ridge._warm_start import Start
from qiray.store._store import Store, client_of
from qiray.typing import Seed


def ridge(
    store: Store,
    alpha: float | Sequence[float] | np.ndarray | Literal["auto"] = 1.0,
    *,
    eps: float = 0.05,
    fit_intercept: bool = True,
    n_rows: int | None = None,
    n_cols: int | None = None,
    max_passes: int | None = None,
    rng: Seed = None,
    live: bool = False,
    warm_start: RidgeFit | None = None,
) -> RidgeFit:
    """Minimise Σᵢ wᵢ ‖Aᵢ·coef + intercept − Bᵢ‖² + alpha ‖coef‖², over the rows that have a target.

    With up to 256 columns the fit is exact, and comes from sums that the store keeps. With more, in at least
    95 of 100 runs ‖coef − exact‖ ≤ eps · ‖exact‖ for each output. Where the minimum is not unique, `exact` is
    the shortest solution. The fit sees one version of each shard, and writers carry on meanwhile.

    Args:
        store: The rows, with their targets and weights.
        alpha: The penalty; or several, of which the one with the least held-out error is used; or "auto",
            which tries the powers of ten that suit the columns' scales.
        eps: The relative error allowed in the coefficients.
        fit_intercept: False fits through the origin.
        n_rows: Fit one sample of this many distinct rows instead. `report` says what it achieved.
        n_cols: Let only this many sampled columns guide the solve on that sample.
        max_passes: Over all rows. A fit that it stops short of `eps` warns with `AccuracyWarning`.
        rng: Makes the draws repeatable.
        live: Have the store follow its changes, so that `refresh` works from the changed rows. The fit then
            keeps an `eps` of 0.001 or less.
        warm_start: An earlier fit to begin from. The result is never clearly worse than it.

    Returns:
        The coefficients and the intercept, their statistics, and a report of how they were found.

    Raises:
        EmptyStoreError: No row has a target with a positive weight, or the store has no columns.
        InputError: An argument was refused.

    Examples:
        >>> store = qiray.Store.from_matrix([[0, 1], [1, 1], [2, 0], [3, 1]], targets=[4, 6, 5, 10])
        >>> fit = qiray.ridge(store, alpha=0)
        >>> fit.coef.round(6).tolist(), round(float(fit.intercept), 6)
        ([2.0, 3.0], 1.0)
        >>> _ = store.set_targets([0, 1, 2, 3], [8, 12, 10, 20])
        >>> fit.refresh().coef.round(6).tolist()
        [4.0, 6.0]
    """
    client, goal = client_of(store), Goal.checked(eps, n_rows, n_cols, max_passes)
    if warm_start is not None and not isinstance(warm_start, RidgeFit):
        raise InputError(f"warm_start must be a fit that ridge made, not {brief(warm_start)}")
    if live and goal.fixed_budget:
        raise InputError(
            hint("live", True) + " needs all rows; leave out " + hint("n_rows") + " and " + hint("n_cols")
        )
    alphas, chain = _checked_alphas(alpha), Chain[Kept]() if live else None
    return _Fitter(client, alphas, bool(fit_intercept), goal, as_rng(rng), chain).fit(warm_start)


def _checked_alphas(alpha: object) -> np.ndarray | None:
    """None for the automatic ones."""
    if isinstance(alpha, str):
        if alpha == "auto":
            return None
        raise InputError(f'alpha must be one or more numbers of 0 or more, or "auto", not {brief(alpha)}')
    alphas = as_values(alpha, "alpha").copy()
    if len(alphas) == 0 or alphas.min() < 0:
        raise InputError(f"alpha must be one or more numbers of 0 or more, not {alphas.tolist()}")
    return alphas


class _Outcome(NamedTuple):
    """A fit's numbers, and the version of the store that they are of."""

    stamp: object
    solution: Solution
    alpha: float
    path: RidgePath | None


@dataclass(frozen=True)
class _Fitter:
    """A call's checked arguments, which its refreshes share."""

    client: Client
    alphas: np.ndarray | None
    intercept: bool
    asked: Goal
    rng: np.random.Generator
    chain: Chain[Kept] | None

    def fit(self, given: RidgeFit | None, last: _Outcome | None = None) -> RidgeFit:
        eps = self.asked.eps if self.chain is None else min(self.asked.eps, LIVE_EPS)
        goal = replace(self.asked, eps=eps, started=time.perf_counter())
        with nullcontext() if self.chain is None else self.chain.refreshing():
            fit = self.client.on_snapshot(
                lambda snapshot: self._fit(snapshot, goal, given, last), labels=True
            )
        goal.warn_if_short(fit.report)
        return fit

    def _fit(self, snapshot: Snapshot, goal: Goal, given: RidgeFit | None, last: _Outcome | None) -> RidgeFit:
        _check_fittable(snapshot)
        search, kept = Search(snapshot, self.intercept, goal, self.rng), self._kept(snapshot)
        may_reuse = self.chain is None or kept is not None or search.maintained
        if last is not None and last.stamp == snapshot.stamp and may_reuse:
            outcome, route = last, "maintained"
        else:
            start = None if given is None else Start.of(given, snapshot.columns, snapshot.schema.outputs or 1)
            alpha, path = search.choose_alpha(self.alphas)
            solution = None if search.maintained or kept is None else kept.solution(search.problem, alpha)
            if solution is not None and solution.error <= goal.eps:
                route = "exact" if snapshot.passes else "maintained"
            else:
                solution, route = search.solve(alpha, start)
                needs_sums = self.chain is not None and not search.maintained
                kept = kept_sums(search.problem, solution) if needs_sums else None
            outcome = _Outcome(snapshot.stamp, solution, alpha, path)
        fit = self._result(
            snapshot, outcome, goal.report(snapshot, route, search.sampled, outcome.solution.error)
        )
        if self.chain is not None:
            fit._hold = self.chain.advance(snapshot, kept)
        return fit

    def _kept(self, snapshot: Snapshot) -> Kept | None:
        """The chain's sums as of the snapshot, if the shards still know what has changed."""
        if self.chain is None or self.chain.state is None:
            return None
        changes = self.chain.changes(snapshot, targets=True)
        return changes and self.chain.state.updated(changes, snapshot)

    def _result(self, snapshot: Snapshot, outcome: _Outcome, report: Report) -> RidgeFit:
        solution, path, shape = outcome.solution, outcome.path, snapshot.schema.target_shape or ()
        return RidgeFit(
            snapshot.columns,
            solution.coef.reshape(-1, *shape).copy(),
            solution.intercept.reshape(shape)[()],
            outcome.alpha,
            report,
            path and replace(path, coefs=path.coefs.reshape(len(path.alphas), -1, *shape)),
            snapshot.dense,
            statistics=solution.statistics,
            options=self._options(),
            encoding=snapshot.schema.encoding,
            client=self.client,
            refit=partial(self.fit, last=outcome),
        )

    def _options(self) -> dict[str, object]:
        """The keywords of `ridge`, for a saved fit to refresh with."""
        goal, alphas = self.asked, self.alphas
        return {
            "alpha": "auto" if alphas is None else alphas.item() if len(alphas) == 1 else alphas.tolist(),
            "eps": goal.eps,
            "fit_intercept": self.intercept,
            "n_rows": goal.n_rows,
            "n_cols": goal.n_cols,
            "max_passes": None if goal.max_passes == math.inf else goal.max_passes,
            "live": self.chain is not None,
        }


def _check_fittable(snapshot: Snapshot) -> None:
    if not snapshot.labelled_rows:
        remedy = advice(
            "use set_targets, or target= when ingesting", shell="name the field to predict with --target"
        )
        raise EmptyStoreError("no row has a target with a positive weight; " + remedy)
    if snapshot.shape[1] == 0:
        raise EmptyStoreError("the store has targets but no entries, so there is nothing to fit; write rows")
