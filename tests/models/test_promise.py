"""The eps promise over many seeds. benchmarks/accuracy.py does the same with more rows and seeds."""

import threading

import hard_problems as hard
import numpy as np
import pytest
from datasets import real_table

import qiray
from qiray._workloads import ratings
from qiray.models.ridge import _sampled

SEEDS = 20
NEED_A_PASS = {
    "a rare column",
    "a column that is mostly tiny",
    "a rare direction",
    "outlying targets",
    "a component in a few light rows",
    "flat sparse spectrum",
    "nearly rank 5",
}


def assert_promise(runs, sampled):
    """`runs` are (eps, true error, report). One miss in twenty is the promise."""
    assert np.mean([error <= eps for eps, error, _ in runs]) >= 0.95
    assert np.mean([error <= report.error_estimate + 1e-7 for _, error, report in runs]) >= 0.95
    assert all(report.converged for *_, report in runs)
    assert not sampled or any(report.passes == 0 for *_, report in runs)


def ridge_runs(features, targets, weights=None):
    store = qiray.Store.from_matrix(features, targets, weights=weights, shards=2)
    exact, _ = hard.exact_ridge(features, targets, 1, weights)
    fits = [
        (eps, qiray.ridge(store, eps=eps, rng=seed)) for seed, eps in enumerate([0.2, 0.05] * (SEEDS // 2))
    ]
    return [(eps, hard.ridge_error(fit.coef, exact), fit.report) for eps, fit in fits]


@pytest.mark.parametrize("name", hard.RIDGE_PROBLEMS)
def test_ridge_keeps_eps(name):
    assert_promise(
        ridge_runs(*hard.RIDGE_PROBLEMS[name](250_000, np.random.default_rng(1))), name not in NEED_A_PASS
    )


@pytest.mark.parametrize("name", ["protein", "keggundirected", "housing"])
def test_ridge_keeps_eps_on_real_tables_of_a_million_rows(data, name):
    runs = ridge_runs(*hard.resampled(real_table(data, name), 1_000_000, np.random.default_rng(1)))
    assert_promise(runs, sampled=name != "keggundirected")


def test_ridge_keeps_eps_with_skewed_weights():
    rng = np.random.default_rng(1)
    features, targets = hard.RIDGE_PROBLEMS["tall"](250_000, rng)
    weights = rng.lognormal(0, 2, len(targets)) * (rng.random(len(targets)) < 0.9)
    assert_promise(ridge_runs(features, targets + np.log1p(weights) * features[:, 0], weights), sampled=True)


def test_without_the_totals_a_rare_direction_would_be_missed(monkeypatch):
    monkeypatch.setattr(_sampled, "_covers_axes", lambda *_: True)
    runs = ridge_runs(*hard.RIDGE_PROBLEMS["a rare direction"](250_000, np.random.default_rng(1)))
    assert np.mean([error > eps for eps, error, _ in runs]) > 0.5


@pytest.mark.parametrize("name", hard.LOW_RANK_PROBLEMS)
def test_low_rank_keeps_eps(name):
    matrix = hard.LOW_RANK_PROBLEMS[name](100_000, np.random.default_rng(1))
    store, best = qiray.Store.from_matrix(matrix, shards=2), hard.best_energy(matrix, 5)
    settings = enumerate([*[0.2, 0.05] * (SEEDS // 2), 1e-3, 1e-8])
    models = [(eps, qiray.low_rank(store, 5, eps=eps, rng=seed)) for seed, eps in settings]
    # The reference has a rounding error of its own, which shows when almost nothing lies beyond the rank.
    noise = 1e-13 * best / ((matrix**2).sum() - best)
    runs = [(eps, hard.low_rank_error(matrix, model, best) - noise, model.report) for eps, model in models]
    assert_promise(runs, name not in NEED_A_PASS)


def test_the_sample_does_not_grow_with_the_rows():
    stores = [qiray.Store.from_matrix(ratings(rows, 3000)) for rows in (100_000, 400_000)]
    small, large = (qiray.low_rank(store, 5, rng=0).report for store in stores)
    assert small.passes == large.passes == 0
    assert large.entries_read < 1.5 * small.entries_read


def test_a_fit_beside_a_busy_writer_sees_one_version(make_store):
    rng = np.random.default_rng(0)
    features, coef = rng.normal(size=(60_000, 8)) * np.geomspace(1, 1e-6, 8), rng.normal(size=8)
    store, stop = make_store(features, targets=features @ coef, shards=1), threading.Event()

    def flip_all_targets():
        sign = 1
        while not stop.is_set():
            sign = -sign
            store.set_rows(range(len(features)), features * sign, features @ coef)

    writer = threading.Thread(target=flip_all_targets)
    writer.start()
    try:
        fits = [qiray.ridge(store, alpha=0, eps=1e-6) for _ in range(8)]
    finally:
        stop.set()
        writer.join()
    assert all(min(hard.ridge_error(fit.coef, sign * coef) for sign in (1, -1)) < 1e-6 for fit in fits)


def test_a_fit_that_dies_leaves_nothing_pinned(make_store, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    store = make_store(np.eye(4), shards=2)
    monkeypatch.setattr("qiray.models.low_rank._routes._take_route", interrupt)
    with pytest.raises(KeyboardInterrupt):
        qiray.low_rank(store, 2)
    assert [shard.pins for shard in store.info().shards] == [0, 0]
