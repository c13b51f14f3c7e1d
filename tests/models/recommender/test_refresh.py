import copy

import numpy as np
import pytest
from interactions import tastes

import qiray

MATRIX = tastes(rows=400)
SETTINGS = {"rank": 4}


def fit(store, **options):
    return qiray.recommender(store, **{"settings": SETTINGS, "live": True, "rng": 0} | options)


def scores(model, rows=range(10, 30)):
    ranking = model.recommend(rows, 1000, exclude_seen=False)
    return np.take_along_axis(ranking.scores, np.argsort(ranking.keys), axis=1)


@pytest.mark.parametrize("live", [True, False])
def test_a_new_item_is_recommended_after_a_refresh(make_store, live):
    store = make_store(MATRIX, shards=2)
    with fit(store, live=live) as model:
        before = scores(model)
        store.set(range(4, 244, 4), 999, 5)
        with model.refresh() as refreshed:
            assert 999 in refreshed.recommend(0, n=3).keys
            assert 999 not in refreshed.recommend(1, n=10).keys
            assert refreshed.similar_columns(999, n=5).keys.max() < 25
            assert (refreshed.report.route == "maintained") == (refreshed.report.passes == 0) == live
            assert refreshed.settings == model.settings
            np.testing.assert_array_equal(scores(refreshed.refresh()), scores(refreshed))
        np.testing.assert_array_equal(scores(model), before)


@pytest.mark.parametrize("weighting", ["binary", None])
def test_followed_changes_agree_with_a_new_fit(weighting):
    store, rng = qiray.Store(shards=2), np.random.default_rng(0)
    store.set(*MATRIX.tocoo().coords, MATRIX.data)
    model = fit(store, weighting=weighting)
    changes = [
        lambda: store.delete_rows([0, 1, 2]),
        lambda: store.delete_columns(30),
        lambda: store.set([500, 500, 5, 9], [-7, 3, -7, -7], 2),
        lambda: store.set([5, 9], 30, 4),
        lambda: store.delete(np.arange(40, 60), MATRIX.indices[400:600:10]),
        lambda: store.add(rng.integers(400, size=20), rng.integers(100, size=20), 1),
    ]
    for change in changes:
        change()
        model, fresh = model.refresh(), fit(store, weighting=weighting, live=False)
        assert model.report.route == "maintained"
        np.testing.assert_array_equal(model.columns, fresh.columns)
        np.testing.assert_array_equal(model._statistics.degrees.counts, fresh._statistics.degrees.counts)
        np.testing.assert_allclose(
            model._statistics.lists.toarray(), fresh._statistics.lists.toarray(), rtol=0.02, atol=1e-5
        )
        np.testing.assert_allclose(scores(model), scores(fresh), atol=0.03 * scores(fresh).max())


def test_a_refreshed_model_is_saved_whole():
    store = qiray.Store.from_matrix(MATRIX)
    model = fit(store)
    store.delete_rows(range(0, 80, 4))
    model = model.refresh()
    assert model.report.route == "maintained"
    np.testing.assert_array_equal(scores(copy.deepcopy(model), [1, 100]), scores(model, [1, 100]))


def test_a_new_community_is_served_by_its_neighbours():
    store = qiray.Store.from_matrix(MATRIX)
    model = fit(store)
    store.set(np.arange(1000, 1030).repeat(4), np.tile(np.arange(500, 504), 30), 1)
    assert set(model.refresh().recommend(history={500: 1}, n=3).keys) == {501, 502, 503}


def test_many_small_changes_lead_to_a_refit():
    store, routes = qiray.Store.from_matrix(MATRIX), []
    model = fit(store)
    for start in range(0, 40, 10):
        store.delete_rows(range(start, start + 10))
        model = model.refresh()
        routes.append(model.report.route)
    assert routes == ["maintained", "maintained", "passes", "maintained"]


def test_a_model_that_chose_its_settings_on_little_data_chooses_again():
    store = qiray.Store.from_matrix(MATRIX[:6])
    chosen, given = fit(store, settings=None), fit(store, settings={"rank": 1})
    store.set_rows(range(400), MATRIX)
    assert chosen.refresh().settings != chosen.settings
    assert given.refresh().settings == given.settings


def test_closing_frees_the_shards_and_an_old_model_can_still_refresh():
    store = qiray.Store.from_matrix(MATRIX)
    first = fit(store)
    store.set(0, 500, 1)
    second = first.refresh()
    store.set(1, 501, 1)
    third = first.refresh()
    assert (third.report.route, third.columns[-2:].tolist()) == ("maintained", [500, 501])
    third.close()
    assert store.info().shards[0].pins == 0
    assert second.refresh().report.route == "passes"
    store.delete_rows(range(400))
    with pytest.raises(qiray.EmptyStoreError):
        second.refresh()
