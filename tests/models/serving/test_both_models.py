import copy
import pickle
import threading
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from interactions import tastes

import qiray
from qiray.backends._local import LocalBackend
from qiray.models.serving import _departures, _model
from qiray.shard._shard import Shard

MATRIX = tastes(rows=80, size=15, length=6)
FITS = {
    "low_rank": lambda store: qiray.low_rank(store, 4),
    "recommender": lambda store: qiray.recommender(store, settings={"rank": 4}, rng=0),
}


@pytest.fixture(params=FITS)
def fit(request):
    return FITS[request.param]


@pytest.fixture
def store():
    with qiray.Store.from_matrix(MATRIX, shards=3) as store:
        yield store


def lists(ranking):
    return [keys.tolist() for keys in ranking.keys]


def test_allow_and_deny_by_row(fit, store):
    model = fit(store)
    a, b = lists(model.recommend([0, 1], n=4))
    seen = int(MATRIX[[0]].indices[0])
    allowed = [[a[3], 999, a[1], a[1], seen], b[::-1]]
    for allow in allowed, iter(allowed), pa.array(allowed), {1: allowed[1], 0: allowed[0], 7: []}:
        assert lists(model.recommend([0, 1], n=3, allow=allow)) == [[a[1], a[3]], b[:3]]
    assert lists(model.recommend([0, 1], n=2, deny=np.array([a[:2], b[1:3]]))) == [a[2:], [b[0], b[3]]]
    assert lists(model.recommend([0, 1], n=1, deny={1: [b[0]]})) == [a[:1], b[1:2]]
    assert lists(model.recommend([0, 1], allow=[a, []], deny=a[0])) == [a[1:], []]
    assert lists(model.recommend([0, 1], allow=a + b[:1], deny=[a[1:], a], n=1)) == [a[:1], b[:1]]
    assert lists(model.recommend([0, 1], allow=model.recommend([0, 1], n=4))) == [a, b]
    assert lists(model.similar_columns([2, 20], allow=[[2, 3], [21]])) == [[3], [21]]
    with pytest.raises(qiray.InputError, match="3 lists for 2 queries"):
        model.recommend([0, 1], allow=[a, b, a])
    with pytest.raises(qiray.InputError, match="no list for 1"):
        model.recommend([0, 1], allow={0: a})


def test_unknown_rows_may_get_the_popular_columns(fit, store):
    store.set(range(80), 7, 5)
    store.set(range(60), 31, 5)
    model = fit(store)
    result = model.recommend([500, 3, 501], n=2, unknown="popular", deny=[[], [], [7]])
    assert lists(result)[:2] == [[7, 31], model.recommend(3, n=2).keys.tolist()]
    assert result.keys[2, 0] == 31
    with pytest.raises(qiray.UnknownKeyError, match="row 500"):
        model.recommend([3, 500])
    with pytest.raises(qiray.InputError, match="popular"):
        model.recommend(3, unknown="skip")


def test_all_rows_stream_to_parquet(fit, make_store, tmp_path, monkeypatch):
    monkeypatch.setattr(_model, "_RESULTS_AT_A_TIME", 50)
    entries, store = MATRIX.tocoo(), make_store(shards=2)
    store.set([f"u{row:02}" for row in entries.row], [f"c{col}" for col in entries.col], entries.data)
    model, path = fit(store), tmp_path / "all.parquet"
    store.delete_columns("c3")
    assert model.recommend_all(path, 5, deny=iter(["c4"])) == 400
    written = pq.read_table(path).sort_by([("query", "ascending"), ("rank", "ascending")])
    expected = model.recommend([f"u{row:02}" for row in range(80)], 5, deny=["c4"]).to_arrow()
    assert written.drop_columns("score").equals(expected.drop_columns("score"))
    np.testing.assert_allclose(written["score"], expected["score"])
    assert pq.ParquetFile(path).num_row_groups >= 8
    assert model.recommend_all(path, allow=[]) == 0
    assert pq.read_table(path).schema == written.schema
    with pytest.raises(qiray.InputError, match="Parquet"):
        model.recommend_all(tmp_path / "all.csv")
    with pytest.raises(qiray.InputError, match="no order"):
        model.recommend_all(path, allow=[["c1"]] * 80)


def test_copies_keep_the_store_and_a_closed_one_is_not_needed_for_histories(fit, make_store):
    store = make_store(MATRIX, shards=2)
    model, history = fit(store), {0: 5, 1: 4}
    for twin in copy.copy(model), copy.deepcopy(model):
        assert twin.recommend(3).keys.tolist() == model.recommend(3).keys.tolist()
    store.delete_columns(model.recommend(history=history).keys[0])
    expected = model.recommend(history=history).keys.tolist(), model.similar_columns(0).keys.tolist()
    store.close()
    assert (
        model.recommend(history=history).keys.tolist(),
        model.similar_columns(0).keys.tolist(),
    ) == expected
    with pytest.raises(qiray.UnavailableError, match="closed"):
        model.recommend(3)


def test_a_column_that_leaves_and_returns(fit, make_store):
    store = make_store(MATRIX, shards=2)
    model = fit(store)
    first, second = model.recommend(0, n=2).keys
    store.delete_columns(first)
    assert model.recommend(0, n=1).keys == second
    store.set(41, first, 1)
    assert model.recommend(0, n=1, max_column_age=3600).keys == second
    time.sleep(0.02)
    assert model.recommend(0, n=1, max_column_age=0.01).keys == first


class Recorded:
    """Makes a local backend look remote: it notes calls and waits, and can hold a shard's answers back."""

    def __init__(self, monkeypatch):
        self.events, self.frozen, self.thaw = [], None, threading.Event()
        submit, recorded = LocalBackend.submit, self

        class Reply:
            def __init__(self, backend, shard, method, *arguments):
                recorded.events.append((method, shard))
                self.shard, self.reply = shard, submit(backend, shard, method, *arguments)

            def result(self):
                recorded.events.append("wait")
                if self.shard == recorded.frozen:
                    assert recorded.thaw.wait(60)
                return self.reply.result()

        monkeypatch.setattr(LocalBackend, "submit", lambda *arguments: Reply(*arguments))
        monkeypatch.setattr(LocalBackend, "remote", True)


def test_other_shards_are_asked_only_about_a_column_that_the_rows_shard_lacks(fit, store, monkeypatch):
    store.set(0, 99, 9)  # in one shard alone
    model = fit(store)
    shards, calls = Recorded(monkeypatch), set()
    for row in range(1, 9):
        shards.events.clear()
        assert model.recommend(row, allow=[99]).keys.tolist() == [99]
        calls.add(shards.events.count("wait"))
    assert calls == {1, 3}
    store.delete(0, 99)
    for row in range(1, 9):
        fresh = model.with_store(store)
        assert fresh.recommend(row, allow=[99, 3], exclude_seen=False).keys.tolist() == [3]
    fresh.recommend(5)
    shards.events.clear()
    fresh.recommend(5)
    assert shards.events[4:] == ["wait"] * 4  # once a column has left: everything in one round


def test_a_recommendation_is_one_call_and_with_an_older_list_waits_for_no_other(fit, store, monkeypatch):
    model = fit(store)
    model.recommend(range(80))
    shards = Recorded(monkeypatch)
    model.recommend(5)
    assert len(shards.events) == 2
    shards.events.clear()
    model.recommend(5, max_column_age=3600)
    (method, own), _ = shards.events
    assert method is Shard.gather

    monkeypatch.setattr(_departures, "PATIENCE_SECONDS", 0.5)
    expected, shards.frozen = model.recommend(5).keys.tolist(), (own + 1) % 3
    shards.events.clear()
    for _ in range(3):
        assert model.recommend(5, max_column_age=1e-6).keys.tolist() == expected
    assert shards.events.count((Shard.columns, shards.frozen)) == 1
    shards.thaw.set()


@pytest.mark.parametrize("age", [-1, float("nan"), "5", True])
def test_a_bad_age_is_refused(store, age):
    with pytest.raises(qiray.InputError, match="max_column_age"):
        qiray.low_rank(store, 2).recommend(0, max_column_age=age)


def test_a_ranking_shows_as_a_table_and_pickles():
    ranking = qiray.Ranking(np.array(["<b>"] * 9), np.full((9, 3), "a&b"), np.ones((9, 3)))
    html = pickle.loads(pickle.dumps(ranking))._repr_html_()
    assert (html.count("&lt;b&gt;"), html.count("a&amp;b"), "and 7 more" in html) == (20, 20, True)
    assert "0.25" in qiray.Ranking(np.array(1), np.array([2]), np.array([0.25]))._repr_html_()
