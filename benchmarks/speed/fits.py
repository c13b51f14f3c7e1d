"""The default fits, each timed right after a batch of updates, beside scipy and scikit-learn."""

import math
import os
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from hard_problems import best_energy, ridge_error
from measure import Line, duration, faster, median_seconds, settle, timed, within
from scipy import sparse
from scipy.sparse.linalg import svds
from sklearn.linear_model import Ridge
from sklearn.utils.extmath import randomized_svd

import qiray
from qiray._workloads import planted, ratings, tall

RANK = 10
EPS = 0.05


class Live:
    """A store and the same matrix outside it, which change together."""

    def __init__(self, matrix, targets=None, **options):
        self.matrix, self.targets, self.rng = matrix, targets, np.random.default_rng(0)
        self.load_seconds, self.store = timed(lambda: qiray.Store.from_matrix(matrix, targets, **options))

    def update(self):
        matrix = self.matrix
        if sparse.issparse(matrix):
            entries = np.unique(self.rng.integers(matrix.nnz, size=min(65_536, matrix.nnz // 100)))
            matrix.data[entries] = self.rng.permutation(matrix.data[entries])
            rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
            self.store.set(rows, matrix.indices[entries], matrix.data[entries])
            # A column comes and goes, so that the fit cannot reuse its list of columns.
            self.store.set(0, -1, 1)
            self.store.delete(0, -1)
        else:
            rows = self.rng.choice(
                len(matrix), max(2, min(65_536 // matrix.shape[1], len(matrix) // 100)), False
            )
            matrix[rows], self.targets[rows] = matrix[rows[::-1]], self.targets[rows[::-1]]
            self.store.set_rows(rows, matrix[rows], self.targets[rows])
        settle()

    def time(self, fit, repeats):
        """The median time, and every timed result."""
        results = []
        seconds = median_seconds(lambda: results.append(fit(self.store, rng=self.rng)), repeats, self.update)
        return seconds, results[1:]


def fit_low_rank(store, **options):
    return qiray.low_rank(store, RANK, **options)


def captured(matrix, components, best):
    return np.sum((matrix @ components.T) ** 2) / best


def fastest(candidates, good_enough, repeats):
    """The name and time of the fastest that is accurate enough. A list is tried in order until one is."""
    passed = []
    for ladder in candidates:
        for name, work in ladder:
            if good_enough(work()):
                passed.append((name, median_seconds(work, repeats, settle)))
                break
    return min(passed, key=lambda entry: entry[1])


def svd_peer(matrix, best, repeats):
    def randomized(steps):
        return randomized_svd(matrix, RANK, n_iter=steps, random_state=0)[2]

    candidates = [
        [("svds", lambda: svds(matrix, RANK, return_singular_vectors="vh", rng=0)[2])],
        [(f"randomized_svd, n_iter={steps}", partial(randomized, steps)) for steps in range(8)],
    ]
    return fastest(candidates, lambda found: captured(matrix, found, best) >= 1 - EPS, repeats)


def ridge_peer(live, exact, eps, solvers, repeats):
    def fit(solver, tolerance):
        return Ridge(solver=solver, tol=tolerance).fit(live.matrix, live.targets).coef_

    tolerances = 1e-1, 1e-2, 1e-3, 1e-4
    candidates = [
        [(f"Ridge, {name}", partial(fit, name, tolerance)) for tolerance in tolerances] for name in solvers
    ]
    return fastest(candidates, lambda coef: ridge_error(coef, exact) <= eps, repeats)


def payback(work, live, ours, peer):
    refits = math.ceil(live.load_seconds / (peer - ours))
    return Line(
        work,
        duration(live.load_seconds + ours),
        f"one fit: {duration(peer)}",
        f"pays for itself by fit {refits}" if peer > ours else "never pays for itself",
    )


def low_rank(scale):
    Live(ratings(1000))
    live = Live(ratings(scale(1_000_000)))
    ours, models = live.time(fit_low_rank, scale.repeats)
    best = best_energy(live.matrix, RANK)
    share = min(captured(live.matrix, model.components, best) for model in models)
    name, peer = svd_peer(live.matrix, best, min(3, scale.repeats))
    yield faster("`low_rank`, ratings(1M)", ours, name, peer, 15, note=f" (captures {share:.1%})")
    loose = [
        (f"svds, tol={tol}", partial(svds, live.matrix, RANK, tol=tol, return_singular_vectors="vh", rng=0))
        for tol in (1, 0.7, 0.5, 0.3, 0)
    ]
    yield faster(
        "The same", ours, *fastest([loose], lambda found: captured(live.matrix, found[2], best) >= 1 - EPS, 1)
    )
    yield payback("Load and first `low_rank`, ratings(1M)", live, ours, peer)


def ridge(scale):
    Live(*tall(1000))
    live = Live(*tall(scale(4_000_000)))
    with live.store:  # closed before the peer copies the table, to need less memory
        timings = {eps: live.time(partial(qiray.ridge, eps=eps), scale.repeats) for eps in (EPS, 1e-8)}
    exact = Ridge().fit(live.matrix, live.targets).coef_
    for eps, target, solvers in (EPS, 15, ["cholesky", "sparse_cg"]), (1e-8, 1, ["cholesky"]):
        ours, fits = timings[eps]
        note = f" (error {max(ridge_error(fit.coef, exact) for fit in fits):.2g})"
        name, peer = ridge_peer(live, exact, eps, solvers, min(3, scale.repeats))
        yield faster(f"`ridge(eps={eps:g})`, tall(4M)", ours, name, peer, target, note=note)
        if eps == EPS:
            yield payback("Load and first `ridge`, tall(4M)", live, ours, peer)
            yield maintained_gram(live, ours, scale)


def maintained_gram(live, ours, scale):
    """The rival for narrow ridge: AᵀA and AᵀB kept exact under updates of whole rows."""
    rows = slice(10_000)  # its time does not depend on how many rows the sums hold
    table = np.column_stack([np.ones(len(live.matrix[rows])), live.matrix[rows], live.targets[rows]])
    gram, old, new = table.T @ table, table[:728], table[728:0:-1]

    def update_and_solve():
        updated = gram + new.T @ new - old.T @ old
        centred = updated - np.outer(updated[0], updated[0]) / updated[0, 0]
        return np.linalg.solve(centred[1:-1, 1:-1] + np.eye(len(gram) - 2), centred[1:-1, -1])

    peer = median_seconds(update_and_solve, scale.repeats)
    return within("`ridge`, tall(4M)", ours, "a maintained Gram matrix", peer)


def wide_ridge(scale):
    live = Live(*planted(*((70, 90) if scale.quick else (7000, 9000))))
    ours, fits = live.time(qiray.ridge, scale.repeats)
    exact = Ridge(solver="lsqr", tol=1e-14).fit(live.matrix, live.targets).coef_
    note = f" (error {max(ridge_error(fit.coef, exact) for fit in fits):.2g})"
    yield faster(
        "`ridge`, planted",
        ours,
        *ridge_peer(live, exact, EPS, ["lsqr", "sparse_cg"], scale.repeats),
        20,
        note=note,
    )


def small_fits(scale):
    if not os.environ.get("QIRAY_DATA"):
        return
    data, repeats = Path(os.environ["QIRAY_DATA"]), 1 if scale.quick else 21
    for name, read in ("MovieLens", datasets.movielens), ("KOS", datasets.kos):
        live = Live(read(data))
        peer = median_seconds(partial(svds, live.matrix, RANK, return_singular_vectors="vh"), repeats, settle)
        yield within(f"`low_rank`, {name}", live.time(fit_low_rank, repeats)[0], "svds", peer, 1.5)
    for name in "protein", "keggundirected", "gas", "year", "housing", "spectra":
        live = Live(*datasets.real_table(data, name))
        peer = median_seconds(partial(Ridge().fit, live.matrix, live.targets), repeats, settle)
        yield within(f"`ridge`, {name}", live.time(qiray.ridge, repeats)[0], "Ridge", peer, 1.5)


def scaling(scale):
    """Also yields the points of the plot."""
    points = {}
    for rows in sorted(set(map(scale, (10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000)))):
        ratings_at(rows, scale, points)
        tall_at(rows, scale, points)
    for fit in "low_rank", "ridge":
        times = [seconds for _, seconds in points[fit]["qiray"]]
        yield within(f"`{fit}` at 3M rows", times[-1], "itself at 300,000", times[-3], 1.5)
    yield points


def ratings_at(rows, scale, points):
    live = Live(ratings(rows))
    ours = live.time(fit_low_rank, scale.repeats)[0]
    exact = partial(svds, live.matrix, RANK, return_singular_vectors="vh", rng=0)
    best = np.sum(exact()[1] ** 2)
    for steps in range(20):
        randomized = partial(randomized_svd, live.matrix, RANK, n_iter=steps, random_state=0)
        if captured(live.matrix, randomized()[2], best) >= 1 - EPS:
            break
    for name, seconds in ("qiray", ours), ("svds", timed(exact)[0]), ("randomized_svd", timed(randomized)[0]):
        points.setdefault("low_rank", {}).setdefault(name, []).append((rows, seconds))


def tall_at(rows, scale, points):
    live = Live(*tall(rows))
    with live.store:
        ours = live.time(qiray.ridge, scale.repeats)[0]
    peer = median_seconds(partial(Ridge().fit, live.matrix, live.targets), min(3, scale.repeats), settle)
    for name, seconds in ("qiray", ours), ("Ridge", peer):
        points.setdefault("ridge", {}).setdefault(name, []).append((rows, seconds))
