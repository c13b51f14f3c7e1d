"""`ridge` beside scikit-learn's fastest solver at the same accuracy, and beside `Ridge` on a subsample."""

import os
from functools import partial
from pathlib import Path

import datasets
import hard_problems as hard
import numpy as np
from fits import Peer, mebibytes, peak_bytes, precisions
from measure import duration, faster, least_in_turns, median_seconds, settle, timed, within
from scipy import sparse
from sklearn.linear_model import Ridge, RidgeCV

import qiray
from qiray._workloads import planted, tall

EPS = 0.05
TOLERANCES = 10 ** -np.arange(0.5, 12, 0.25)
CHANGED_ROWS = 1000
PATIENCE = 20  # seconds: a peer that is still not accurate after a run so long is given up


def coefficients(features, targets, **settings):
    return Ridge(**settings).fit(features, targets).coef_.T


def reference(features, targets):
    if sparse.issparse(features):
        return scaled_gradients(features, targets.reshape(len(targets), -1)).reshape(-1, *targets.shape[1:])
    return coefficients(
        features, targets, solver="cholesky" if features.shape[1] <= 1000 else "lsqr", tol=1e-11
    )


def scaled_gradients(features, targets):
    """Conjugate gradients at alpha=1, with the columns scaled. scikit-learn's would take too long."""
    scales, means = 1 / (1 + features.power(2).sum(axis=0))[:, None], features.mean(axis=0)
    residual = features.T @ (targets - targets.mean(axis=0))
    coef, direction, agreement = np.zeros_like(residual), 0, 1
    while np.any(np.linalg.norm(residual, axis=0) > 1e-9 * np.linalg.norm(coef, axis=0)):
        previous, agreement = agreement, np.sum(residual**2 * scales, axis=0)
        direction = residual * scales + direction * (agreement / previous)
        image = features.T @ (features @ direction - means @ direction) + direction
        stride = agreement / np.sum(direction * image, axis=0)
        coef, residual = coef + stride * direction, residual - stride * image
    return coef


def solver_ladders(features, targets):
    """For each of scikit-learn's solvers, its settings from the quickest to the most accurate."""
    ladders = []
    for suffix, matrix in precisions(features).items():
        fit = partial(coefficients, matrix, targets)
        for solver in "sparse_cg", "lsqr":
            name = f"Ridge, {solver}{suffix}"
            ladders.append(
                [(f"{name}, tol={tol:.1g}", partial(fit, solver=solver, tol=tol)) for tol in TOLERANCES]
            )
        if not sparse.issparse(features) and min(features.shape) <= 2000:
            ladders.append([(f"Ridge, cholesky{suffix}", partial(fit, solver="cholesky"))])
    return ladders


def subsample_ladder(features, targets):
    """The user is taken to know the smallest size that will do, which no subsample can tell."""

    def fit(count):
        rows = np.sort(np.random.default_rng(0).choice(len(targets), count, replace=False))
        return coefficients(features[rows], targets[rows], alpha=count / len(targets))

    sizes = np.geomspace(2 * features.shape[1], len(targets), 24).astype(int)
    return [(f"Ridge on {count:,} rows", partial(fit, count)) for count in sizes]


def fastest(ladders, exact, eps, repeats):
    """The fastest setting that is within `eps`. With no `repeats`, by the time of the run that found it."""
    passed, given_up = [], []
    for ladder in ladders:
        limit = min([PATIENCE, *(1.3 * peer.seconds for peer in passed)])
        # Four rungs at a time, and then by halves between the last that failed and the first that did.
        low, high, found = 0, len(ladder), None
        while low < high:
            rung = (low + high) // 2 if found else min(low + 3, high - 1)
            name, work = ladder[rung]
            seconds, coef = timed(work)
            if (error := hard.ridge_error(coef, exact)) <= eps:
                high, found = rung, Peer(name, seconds, work)
            elif seconds > limit:
                given_up.append(Peer(f"{name}, still off by {error:.1g}", seconds, work))
                break
            else:
                low = rung + 1
        if found and repeats and found.seconds < min(limit, PATIENCE / 4):
            found = found._replace(seconds=median_seconds(found.work, repeats, settle))
        passed += [found] if found else []
    # One that was given up might yet have won, if only by the time that it had already taken.
    return min(passed + [peer for peer in given_up if peer.seconds > PATIENCE], key=lambda peer: peer.seconds)


def achieved(fit, exact, load_seconds):
    error, passes = hard.ridge_error(fit.coef, exact), fit.report.passes
    return f" (error {error:.1g}, {passes} passes; loading {duration(load_seconds)})"


def change_rows(store, features, targets, rng):
    """New noise in some targets, which moves the answer."""
    rows = rng.choice(len(targets), min(CHANGED_ROWS, len(targets) // 100), replace=False)
    targets[rows] += 0.3 * targets[:1000].std() * rng.normal(size=len(rows))
    if not sparse.issparse(features):
        features[rows] *= rng.lognormal(0, 0.1, (len(rows), 1))
    store.set_rows(rows, features[rows], targets[rows])
    settle()


def maintained_ridge(scale):
    qiray.ridge(qiray.Store.from_matrix(*tall(3000)), "auto")
    (features, targets), rng, repeats = (
        tall(scale(2_000_000)),
        np.random.default_rng(0),
        min(3, scale.repeats),
    )

    def load_and_fit():
        with qiray.Store.from_matrix(features, targets) as store:
            qiray.ridge(store)

    first, first_peer = least_in_turns(
        [load_and_fit, partial(coefficients, features, targets)], scale.repeats, 2 * features.nbytes
    )
    load_seconds, store = timed(partial(qiray.Store.from_matrix, features, targets))
    with store:  # closed before the peer copies the table, to need less memory
        change = partial(change_rows, store, features, targets, rng)
        ours, auto = (
            median_seconds(partial(qiray.ridge, store, alpha), 3 * repeats, change) for alpha in (1, "auto")
        )
        rows = rng.choice(len(targets), min(CHANGED_ROWS, len(targets) // 100), replace=False)
        write = partial(store.set_rows, rows, features[rows], targets[rows])
        with_write = median_seconds(lambda: (write(), qiray.ridge(store)), 3 * repeats, settle)
        fit, alphas = qiray.ridge(store), qiray.ridge(store, "auto").path.alphas
    exact, work = reference(features, targets), f"`ridge`, tall(2M), after {CHANGED_ROWS:,} changed rows"
    peer = median_seconds(partial(coefficients, features, targets), repeats, settle)
    yield faster(work, ours, "Ridge", peer, 300, note=achieved(fit, exact, load_seconds))
    yield faster("The same", ours, *fastest([subsample_ladder(features, targets)], exact, EPS, repeats)[:2])
    yield within(
        "The same, with the write that updates the sums",
        with_write,
        "a Gram matrix kept by hand",
        gram_by_hand(features, targets, scale),
    )
    yield faster(
        '`ridge(store, "auto")`, the same',
        auto,
        "RidgeCV",
        timed(partial(RidgeCV(alphas).fit, features, targets))[0],
    )
    yield within("Loading tall(2M) and its first `ridge`", first, "Ridge", first_peer, 1)


def gram_by_hand(features, targets, scale):
    """The time to swap the changed rows in AᵀA and AᵀB, and solve. It does not grow with the rows."""
    table = np.column_stack([np.ones(len(features[:10_000])), features[:10_000], targets[:10_000]])
    gram, old, new = table.T @ table, table[:CHANGED_ROWS], table[-CHANGED_ROWS:]

    def update_and_solve():
        updated = gram + new.T @ new - old.T @ old
        centred = updated - np.outer(updated[0], updated[0]) / updated[0, 0]
        return np.linalg.solve(centred[1:-1, 1:-1] + np.eye(len(gram) - 2), centred[1:-1, -1])

    return median_seconds(update_and_solve, scale.repeats, settle)


def contest(name, features, targets, scale, target=None, memory=None, subsample=False, repeats=3):
    """The default fit beside the fastest peer that is within the same eps."""
    load_seconds, store = timed(partial(qiray.Store.from_matrix, features, targets))
    fit, repeats = partial(qiray.ridge, store, rng=0), min(repeats, scale.repeats)
    ours, exact = median_seconds(fit, repeats or 1, settle), reference(features, targets)
    peer_name, peer, work = fastest(solver_ladders(features, targets), exact, EPS, repeats)
    yield faster(f"`ridge`, {name}", ours, peer_name, peer, target, note=achieved(fit(), exact, load_seconds))
    if subsample:
        yield faster(
            "The same", ours, *fastest([subsample_ladder(features, targets)], exact, EPS, repeats)[:2]
        )
    if memory:
        sizes = peak_bytes(fit), peer_name, peak_bytes(work)
        yield within("Its working memory", *sizes, memory, mebibytes, of="memory")


def sparse_ridge(scale):
    rng, columns = np.random.default_rng(0), 2100 if scale.quick else 100_000
    for rows in 2 * columns - 1, 2 * columns + 1:
        yield from contest(
            f"{rows:,} × {columns:,} hashed features", *hard.wide_features(rows, rng, columns), scale, 1.5
        )
    yield from contest(
        "nested categories", *hard.nested_categories(3000 if scale.quick else 400_000, rng), scale, 1.5
    )
    if (data := os.environ.get("QIRAY_DATA")) and not scale.quick:
        words = datasets.kos(Path(data))
        yield from contest(
            "KOS",
            words,
            words @ rng.normal(size=words.shape[1]) + rng.normal(size=words.shape[0]),
            scale,
            1.5,
        )


def large_ridge(scale):
    rng, shrink = np.random.default_rng(0), 200 if scale.quick else 1
    for rows in 200_000, 2_000_000:
        problem = hard.wide_features(rows // shrink, rng, 1_000_000 // shrink)
        yield from contest(f"{rows:,} rows of a million columns", *problem, scale, 1, memory=2, repeats=1)


def many_outputs(scale):
    rng, shrink = np.random.default_rng(0), 200 if scale.quick else 1
    problem = hard.wide_features(50_000 // shrink, rng, 25_000 // shrink, (9 if scale.quick else 100,))
    yield from contest("50,000 × 25,000 with 100 outputs", *problem, scale, 1, memory=2, repeats=1)


def dense_ridge(scale):
    rng, (features, targets) = np.random.default_rng(0), planted(*((70, 90) if scale.quick else (7000, 9000)))
    yield from contest("planted, in float32", features.astype(np.float32).astype(float), targets, scale, 1.5)
    for values in features, targets:
        values += 0.01 * values.std() * rng.standard_normal(values.shape)
    yield from contest("planted, with 1% noise", features, targets, scale, 1.5)
    yield from contest(
        "tall(600,000) of 300 columns", *tall(2 * scale(300_000) + 100, 300), scale, subsample=True
    )


def live_ridge(scale):
    rng, columns = np.random.default_rng(0), 2100 if scale.quick else 100_000
    for name, width in ("1,000", 300 if scale.quick else 1000), (f"{columns:,}", columns):
        features, targets = hard.wide_features(10 * columns // (4 if scale.quick else 1), rng, width)
        store = qiray.Store.from_matrix(features, targets)
        fits = [qiray.ridge(store, live=True)]
        change = partial(change_rows, store, features, targets, rng)
        ours = median_seconds(lambda fits=fits: fits.append(fits.pop().refresh()), scale.repeats, change)
        exact = reference(features, targets)
        peer = fastest(solver_ladders(features, targets), exact, 1e-3, min(3, scale.repeats))
        note = f" (error {hard.ridge_error(fits[0].coef, exact):.1g}, {fits[0].report.passes} passes)"
        yield faster(
            f"`refresh` of a live `ridge`, a million rows of {name} columns", ours, *peer[:2], note=note
        )


def small_ridge(scale):
    data, repeats = os.environ.get("QIRAY_DATA"), 1 if scale.quick else 21
    for name in ("protein", "keggundirected", "gas", "year", "housing", "spectra")[
        -1 if scale.quick else 0 :
    ] * bool(data):
        table = datasets.real_table(Path(data), name)
        ours = median_seconds(partial(qiray.ridge, qiray.Store.from_matrix(*table)), repeats, settle)
        yield within(
            f"`ridge`, {name}",
            ours,
            "Ridge",
            median_seconds(partial(Ridge().fit, *table), repeats, settle),
            1.5,
        )
