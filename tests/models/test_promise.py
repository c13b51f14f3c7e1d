"""The eps promise over many seeds. benchmarks/accuracy.py does the same with more rows and seeds."""

import threading

import hard_problems as hard
import numpy as np
import pytest
from datasets import real_table
from messy_problems import messy_factorisation, messy_regression

import qiray
from qiray._workloads import ratings
from qiray.models.ridge import _route_choice, _sampled

SEEDS = 20
RIDGE_ROWS = 80_000
NEED_A_PASS = {
    "a rare column",
    "a column that is mostly tiny",
    "a rare direction",
    "outlying targets",
    "epoch milliseconds",
    "dates as numbers",
    "a start and an end",
    "outputs in different units",
    "sentinels",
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


@pytest.fixture
def sampling(monkeypatch):
    """Ridge keeps no moments, and tries a sample however small the matrix is."""
    monkeypatch.setattr(_route_choice, "_SMALL_ENTRIES", 0)
    with hard.moments_off():
        yield


def ridge_runs(features, targets, weights=None, alpha=1, seeds=SEEDS, levels=(0.3, 0.1)):
    store = qiray.Store.from_matrix(features, targets, weights=weights, shards=2)
    exact, _ = hard.exact_ridge(features, targets, alpha, weights)
    runs = []
    for seed, eps in enumerate(levels * (seeds // len(levels))):
        fit = qiray.ridge(store, alpha, eps=eps, rng=seed)
        runs.append((eps, hard.ridge_error(fit.coef, exact), fit.report))
    return runs


@pytest.mark.parametrize("name", hard.RIDGE_PROBLEMS)
@pytest.mark.usefixtures("sampling")
def test_ridge_keeps_eps(name):
    runs = ridge_runs(*hard.RIDGE_PROBLEMS[name](RIDGE_ROWS, np.random.default_rng(1)), seeds=8)
    assert_promise(runs, name not in NEED_A_PASS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["protein", "keggundirected", "housing"])
@pytest.mark.usefixtures("sampling")
def test_ridge_keeps_eps_on_real_tables(data, name):
    runs = ridge_runs(*hard.resampled(real_table(data, name), 400_000, np.random.default_rng(1)), seeds=8)
    assert_promise(runs, sampled=False)


@pytest.mark.usefixtures("sampling")
def test_ridge_keeps_eps_with_skewed_weights():
    rng = np.random.default_rng(1)
    features, targets = hard.RIDGE_PROBLEMS["tall"](RIDGE_ROWS, rng)
    weights = rng.lognormal(0, 2, len(targets)) * (rng.random(len(targets)) < 0.9)
    assert_promise(ridge_runs(features, targets + np.log1p(weights) * features[:, 0], weights), sampled=True)


@pytest.mark.usefixtures("sampling")
def test_ridge_keeps_eps_on_messy_problems():
    problems = (messy_regression(seed, 40_000, ("narrow",) * 6 + ("one-hot", "wide")) for seed in range(16))
    assert_promise([run for *problem, _ in problems for run in ridge_runs(*problem, seeds=2)], sampled=True)


def test_ridge_from_moments_is_exact_on_messy_problems():
    problems = [messy_regression(seed, 5000, ("narrow",)) for seed in range(40)]
    runs = [run for *problem, _ in problems for run in ridge_runs(*problem, seeds=1, levels=(0.05,))]
    assert all(error <= 1e-8 for _, error, report in runs if report.route == "maintained")
    assert all(error <= max(1e-8, report.error_estimate) for _, error, report in runs)
    assert np.mean([report.route == "maintained" for *_, report in runs]) > 0.7


def _mostly_zero_in_a_rare_level(rows, rng):
    features = np.column_stack([rng.normal(size=(rows, 3)), rng.random(rows) < 0.003])
    paying = rng.random(rows) < np.where(features[:, 3], 0.15, 0.5)
    return features, paying * np.where(features[:, 3], 10, 1) + features[:, 0]


def _a_modest_sentinel(rows, rng):
    features = rng.normal(size=(rows, 3)) * [1, 1, 1e4]
    features[:, 1] = features[:, 0] + 0.4 * features[:, 1]
    targets = features[:, 1] + 0.15 * rng.normal(size=rows)
    features[:2, 1] = (0.02 * rows) ** 0.5
    return features, targets


@pytest.mark.parametrize(
    ("guard", "disabled", "make"),
    [
        ("_hidden", 0, hard.RIDGE_PROBLEMS["a start and an end"]),
        ("_unseen", 0, _a_modest_sentinel),
    ],
)
@pytest.mark.usefixtures("sampling")
def test_each_part_of_the_bound_prevents_misses(monkeypatch, guard, disabled, make):
    problem = make(RIDGE_ROWS, np.random.default_rng(1))
    assert_promise(ridge_runs(*problem, seeds=8), sampled=False)
    monkeypatch.setattr(_sampled, guard, lambda *_: disabled)
    assert np.mean([error > eps for eps, error, _ in ridge_runs(*problem, seeds=8)]) > 0.2


@pytest.mark.usefixtures("sampling")
def test_a_rare_level_with_a_mostly_zero_target_is_not_vouched_for_wrongly():
    features, targets = _mostly_zero_in_a_rare_level(RIDGE_ROWS, np.random.default_rng(1))
    store, (exact, _) = qiray.Store.from_matrix(features, targets), hard.exact_ridge(features, targets, 1)
    fits = [qiray.ridge(store, n_rows=4000, rng=seed) for seed in range(20)]
    assert all(hard.ridge_error(fit.coef, exact) <= fit.report.error_estimate for fit in fits)


@pytest.mark.usefixtures("sampling")
def test_a_target_that_is_constant_in_the_sample_is_not_taken_for_constant():
    features = np.random.default_rng(1).normal(size=(RIDGE_ROWS, 4))
    assert_promise(ridge_runs(features, 1e6 + (features[:, 0] > 4), seeds=4), sampled=False)


@pytest.mark.usefixtures("sampling")
def test_a_variance_that_rests_on_a_few_rows_is_not_believed(monkeypatch):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(RIDGE_ROWS, 4))
    noise = rng.normal(size=RIDGE_ROWS) * np.where(rng.random(RIDGE_ROWS) < 0.002, 30, 0.1)
    store = qiray.Store.from_matrix(features, 3 * features.sum(axis=1) + noise)

    def vouched(rows):
        return np.mean(
            [qiray.ridge(store, n_rows=rows, eps=0.1, rng=seed).report.converged for seed in range(10)]
        )

    assert vouched(40_000) > 0.5
    guarded = vouched(2500)
    monkeypatch.setattr(_sampled._Influence, "steady", lambda *_: True)
    assert vouched(2500) >= guarded + 0.3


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


def test_low_rank_keeps_eps_on_messy_problems():
    runs = []
    for matrix, rank, _ in (messy_factorisation(seed, 60_000) for seed in range(4)):
        store, error_of = qiray.Store.from_matrix(matrix), hard.low_rank_judge(matrix, rank)
        for seed, eps in enumerate([0.2, 0.05]):
            model = qiray.low_rank(store, rank, eps=eps, rng=seed)
            runs.append((eps, error_of(model), model.report))
    assert_promise(runs, sampled=True)


def test_the_sample_does_not_grow_with_the_rows():
    stores = [qiray.Store.from_matrix(ratings(rows, 3000)) for rows in (100_000, 400_000)]
    # Whether the pilot is enough is a toss-up here, so the most of several fits is compared.
    small, large = ([qiray.low_rank(store, 5, rng=seed).report for seed in range(6)] for store in stores)
    assert {report.passes for report in small + large} == {0}
    assert max(report.entries_read for report in large) < 1.5 * max(report.entries_read for report in small)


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
