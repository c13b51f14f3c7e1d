import gc
import os
import pickle
import signal

import numpy as np
import pytest
from clusters import eventually
from scipy import sparse
from subspaces import TIMED_RATINGS, replay, separate_shops, true_error

import qiray
from qiray._workloads import ratings
from qiray.client import _pins
from qiray.models.low_rank import _maintained, _routes


@pytest.fixture(scope="module")
def matrix():
    return ratings(6000, 1500)


def pins(store):
    return sum(shard.pins for shard in store.info().shards)


def refreshed(store, model, eps=1e-3):
    model = model.refresh()
    assert true_error(store, model) <= model.report.error_estimate + 1e-9 <= eps + 1e-9
    return model


def test_a_refresh_reads_only_the_changes_and_the_old_model_still_serves(make_store, matrix):
    store, rng = make_store(matrix, shards=2), np.random.default_rng(0)
    with qiray.low_rank(store, 5, live=True, rng=0) as first:
        served, again = first.recommend(7).keys, first.refresh()
        np.testing.assert_array_equal(again.components, first.components)
        np.testing.assert_array_equal(again.singular_values, first.singular_values)
        store.set(rng.integers(100, 6000, 50), rng.integers(1500, size=50), 5)
        second = refreshed(store, first)
    assert (second.report.route, second.report.passes, second.report.rows_sampled) == ("maintained", 0, 0)
    assert second.report.entries_read < matrix.nnz / 20
    assert np.all(np.sum(first.components * second.components, axis=1) > 0.99)
    np.testing.assert_array_equal(first.recommend(7).keys, served)
    assert pins(store) == 2
    second.close()
    assert pins(store) == 0
    store.set(1, 1, 5)
    third = refreshed(store, second)
    assert third.report.passes > 0
    del third
    gc.collect()
    eventually(lambda: pins(store) == 0)


@pytest.mark.parametrize("options", [{}, {"center": True}, {"weighting": "log", "center": True}])
@pytest.mark.parametrize("key", [int, str])
def test_columns_come_and_go(matrix, key, options):
    store, rng, entries = qiray.Store(shards=2), np.random.default_rng(0), matrix.tocoo()
    store.set(entries.row, list(map(key, entries.col)), entries.data)
    model, routes = qiray.low_rank(store, 4, live=True, rng=0, **options), []
    for step in range(8):
        store.delete_columns(list(map(key, np.argsort(matrix.sum(axis=0))[step::400][:2])))
        store.set(rng.integers(6100, size=12), list(map(key, 2000 + step % 3 + np.arange(12) % 2)), 4)
        store.delete_columns([key(2000 + (step + 2) % 4)])
        store.delete_rows(rng.integers(6000, size=3))
        model = refreshed(store, model)
        routes.append(model.report.route)
    assert routes.count("maintained") >= 6


def slowly_arriving_community(matrix):
    """The true error of each refresh."""
    store, errors = qiray.Store.from_matrix(matrix), []
    model = qiray.low_rank(store, 3, live=True, rng=0)
    rows = int(2.5 * model.singular_values[-1] ** 2 / (10 * 25))
    for part in np.array_split(np.arange(rows), 25):
        store.set((10_000 + part).repeat(10), np.tile(5000 + np.arange(10), len(part)), 5)
        model = model.refresh()
        errors.append(true_error(store, model))
    assert abs(model.components[:, -10:]).max() > 0.3 or max(errors) > 0.1
    return max(errors)


def test_a_community_that_arrives_slowly_is_found_and_would_not_be_without_the_bound(matrix, monkeypatch):
    assert slowly_arriving_community(matrix) <= 1e-3
    monkeypatch.setattr(_maintained.Sums, "_norm_outside", lambda *_, **__: 0.0)
    assert slowly_arriving_community(matrix) > 0.1


@pytest.mark.parametrize("size", [1e3, 1e9, 1e40])
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_a_dominant_row_comes_and_goes(matrix, layout, size):
    store = qiray.Store.from_matrix(matrix if layout == "sparse" else matrix[:, :60].toarray())
    model = qiray.low_rank(store, 3, live=True, rng=0)
    values = model.singular_values
    store.set(-1, [3, 4], size)
    model = model.refresh()
    assert model.singular_values[0] == pytest.approx(size * 2**0.5, rel=1e-2)
    store.delete_rows(-1)
    np.testing.assert_allclose(refreshed(store, model).singular_values, values, rtol=1e-3)


@pytest.mark.parametrize("twins", [1, 7])
def test_a_lost_baseline_costs_passes_that_find_what_grew_meanwhile(monkeypatch, twins):
    monkeypatch.setattr(_routes, "SMALL_ENTRIES", 0)
    store = qiray.Store.from_matrix(separate_shops(np.random.default_rng(0), 20_000))
    model = qiray.low_rank(store, 10, live=True, rng=0)
    model.close()
    rows = int(1.1 * model.singular_values[0] ** 2 / (8 * 16))
    for twin in range(1, twins + 1):
        store.set(
            (100_000 * twin + np.arange(rows)).repeat(8), np.tile(9000 + 8 * twin + np.arange(8), rows), 4
        )
    assert refreshed(store, model).report.route == "passes"


def test_several_models_share_a_store_and_a_pickle_is_live_again(matrix):
    store = qiray.Store.from_matrix(matrix)
    options = [{}, {"center": True}, {"weighting": "binary"}, {"weighting": "tfidf"}]
    models = [qiray.low_rank(store, 3, live=True, rng=0, **own) for own in options]
    models.append(pickle.loads(pickle.dumps(models[1])).with_store(store))
    for step in range(2):
        store.set(step, [1, 2], 3)
        models = [refreshed(store, model) for model in models]
    assert [model.report.route for model in models] == ["maintained"] * 3 + ["exact", "maintained"]


def test_a_store_of_low_rank_gains_components_as_it_grows():
    store = qiray.Store()
    store.set(0, [0, 1], 1)
    model = qiray.low_rank(store, 3, live=True)
    for row in range(1, 8):
        store.set(row, [row, row + 1], [row, 1])
        model = model.refresh()
        exact = np.linalg.svd(store.to_matrix().values.toarray(), compute_uv=False)[:3]
        np.testing.assert_allclose(model.singular_values, exact, rtol=1e-3)


def test_tied_components_do_not_turn():
    store = qiray.Store.from_matrix(sparse.diags_array([3.0, 3, 3, 1, 1]))
    first = qiray.low_rank(store, 3, live=True)
    store.set(4, 3, 0.5)
    np.testing.assert_allclose(first.refresh().components, first.components, atol=1e-9)


@pytest.mark.parametrize("options", [{"n_rows": 5}, {"max_passes": 0}, {"max_passes": 1, "center": True}])
def test_a_live_model_cannot_come_from_a_sample(options):
    with pytest.raises(qiray.InputError, match="a live model starts from passes"):
        qiray.low_rank(qiray.Store.from_matrix(np.eye(3)), 1, live=True, **options)


@pytest.mark.slow
def test_a_restarted_shard_costs_a_pass_and_a_silent_holder_leaves_nothing(
    ray_cluster, tmp_path, matrix, monkeypatch
):
    with qiray.Store.from_matrix(matrix, path=tmp_path, backend="ray", shards=2) as store:
        model = qiray.low_rank(store, 3, live=True, rng=0)
        store.set(range(40), 3, 5)
        os.kill(store.info().shards[1].pid, signal.SIGKILL)
        model = refreshed(store, model)
        assert model.report.passes > 0
        model.close()
        monkeypatch.setattr(_pins, "LEASE_SECONDS", 5.0)
        model = model.refresh()
        assert pins(store) == 2
        monkeypatch.setattr(_pins.Pin, "_tell_all", lambda *_: None)
        eventually(lambda: pins(store) == 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", TIMED_RATINGS)
def test_real_ratings_in_time_order(data, name):
    """benchmarks/replay.py makes hundreds of refreshes, also at rank 50."""
    errors, reports = zip(*replay(data, name, 10, 25, 50), strict=True)
    assert max(errors) <= 1e-3
    assert sum(report.passes == 0 for report in reports) >= 15
