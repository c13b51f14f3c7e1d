import pickle

import interactions
import numpy as np
import pytest
from distributions import p_value
from interactions import held_out, tastes
from scipy import sparse

import qiray
from qiray._workloads import ratings
from qiray.client._snapshot import Snapshot
from qiray.models.recommender import _fitting

MOST_POPULAR = {"rank": 0, "neighbor_weight": 0}
MATRIX = tastes()


def all_scores(model, rows=range(20)):
    rows, cols = np.meshgrid(rows, model.columns, indexing="ij")
    return model.predict(rows.ravel(), cols.ravel()).reshape(rows.shape)


def by_the_formula(weights, s):
    """As docs/recommender.md gives it."""
    a = weights / weights[weights > 0].mean()
    rows, d = a.sum(axis=1, keepdims=True), a.sum(axis=0)
    typical = np.exp(d @ np.log(d) / d.sum())
    _, sigma, vt = np.linalg.svd(a * rows.clip(1e-9) ** -0.25 * d**-0.25, full_matrices=False)
    v, w = vt[: s.rank].T, (1 - (sigma[s.rank] / sigma[: s.rank]) ** 2) ** s.taper
    low_rank = d[:, None] ** -0.25 * (v * w @ v.T) * d**0.25 * (d / typical) ** s.tilt
    pairs, e = a.T @ (a / rows.clip(1e-9)) / typical, (d + s.shrinkage) / typical
    np.fill_diagonal(pairs, 0)
    neighbors = e[:, None] ** -s.source_discount * pairs * e**-s.target_discount
    return a @ (low_rank + s.neighbor_weight * neighbors) + s.popularity_weight * d / d.sum()


@pytest.mark.parametrize(
    ("options", "weigh"),
    [
        ({}, lambda a: 1.0 * (a > 0)),
        ({"threshold": 2}, lambda a: 1.0 * (a > 2)),
        ({"weighting": "log"}, np.log1p),
        ({"weighting": None, "threshold": 1}, lambda a: a * (a > 1)),
    ],
)
@pytest.mark.parametrize("dense", [False, True])
def test_scores_follow_the_formula(options, weigh, dense):
    settings = qiray.RecommenderSettings(4, 1, -0.2, 1.5, 0.6, 0.4, 7, 3)
    store = qiray.Store.from_matrix(MATRIX.toarray() if dense else MATRIX, shards=2)
    model = qiray.recommender(store, settings=settings, rng=0, **options)
    expected = by_the_formula(weigh(MATRIX.toarray()), settings)[:20]
    np.testing.assert_allclose(all_scores(model), expected, atol=0.02 * expected.max())
    assert model.settings == settings
    best = model.recommend(3, n=100)
    assert set(best.keys) == set(range(100)) - set(MATRIX[[3]].indices)
    np.testing.assert_allclose(best.scores, model.predict(3, best.keys), atol=1e-12)


def test_it_tunes_itself_on_either_backend_without_changing_or_gathering_the_store(make_store, monkeypatch):
    train = MATRIX
    store, stages = make_store(train, shards=2), []
    for method in "read_all", "chunks":
        monkeypatch.delattr(Snapshot, method)
    model = qiray.recommender(store, rng=0, progress=lambda stage, *_: stages.append(stage))
    assert {"counting", "tuning", "finding neighbours"} < set(stages)
    assert (store.gather(range(300)).values != train).nnz == 0
    assert (model.recommend(range(300), n=5).keys // 25 == np.arange(300)[:, None] % 4).mean() > 0.99
    assert (model.similar_columns([3, 60], n=5).keys // 25 == [[0], [2]]).all()
    assert qiray.recommender(qiray.Store.from_matrix(train), rng=0).settings.rank == model.settings.rank


def test_held_out_entries_are_learnt_from_in_the_end(monkeypatch):
    store = qiray.Store.from_matrix(MATRIX)
    monkeypatch.setattr(_fitting, "choose", lambda *_: (qiray.RecommenderSettings(rank=4), 0))
    for small in 0, 1:  # by fitting again, and as a change
        monkeypatch.setattr(_fitting, "_SMALL_HOLDOUT", small)
        monkeypatch.setattr(_fitting, "_TUNING_ROWS", (40, 40))
        tuned = qiray.recommender(store, rng=0)
        direct = qiray.recommender(store, settings=tuned.settings, rng=0)
        np.testing.assert_array_equal(tuned._statistics.degrees.counts, direct._statistics.degrees.counts)
        assert abs(tuned._statistics.lists - direct._statistics.lists).max() < 1e-5
        assert np.corrcoef(all_scores(tuned).ravel(), all_scores(direct).ravel())[0, 1] > 0.999


def test_it_is_not_below_most_popular_when_that_is_all_there_is():
    rng, shares = np.random.default_rng(0), 1 / (np.arange(200) + 3)
    cols = np.argsort(rng.exponential(size=(3000, 200)) / shares, axis=1)[:, :4]
    matrix = interactions.from_pairs(np.arange(3000).repeat(4), cols.ravel())
    train, test = map(qiray.Store.from_matrix, held_out(matrix, parts=4))
    tuned, popular, untuned = (
        qiray.evaluate(qiray.recommender(train, settings=settings, rng=0), test)
        for settings in (None, MOST_POPULAR, {})
    )
    assert tuned.ndcg > popular.ndcg - popular.ndcg_standard_error > untuned.ndcg


def test_few_columns_are_not_ranked_by_rounding():
    model = qiray.recommender(qiray.Store.from_matrix(tastes(groups=3, size=4, length=3)), rng=0)
    best = model.recommend(range(300), n=1)
    assert (best.keys[:, 0] // 4 == np.arange(300) % 3).all()
    assert best.scores.min() > 1e-5


@pytest.mark.parametrize("skewed", [False, True])
def test_plentiful_rows_are_sampled_unless_their_values_mislead(monkeypatch, skewed):
    monkeypatch.setattr(_fitting, "_SAMPLED_ENTRIES", (1, 1 << 20))
    matrix = tastes(rows=2000)
    if skewed:
        matrix.data *= np.random.default_rng(0).lognormal(0, 2, 2000).repeat(10)
    settings = qiray.RecommenderSettings(rank=4, neighbor_weight=0)
    model = qiray.recommender(qiray.Store.from_matrix(matrix), settings=settings, rng=0)
    assert (model.report.route, model.report.passes) == (("passes", 7) if skewed else ("sample", 2))
    assert model.report.rows_sampled < 400
    expected = by_the_formula(1.0 * (matrix.toarray() > 0), settings)[:20]
    np.testing.assert_allclose(all_scores(model), expected, atol=0.1 * expected.max())


def test_an_explanation_adds_up_to_the_score():
    store = qiray.Store.from_matrix(MATRIX)
    model = qiray.recommender(store, weighting="log", settings={"rank": 4}, rng=0)
    best = model.recommend(0, n=1)
    why = model.explain(0, best.keys[0])
    assert (
        why.score == pytest.approx(why.contributions.sum() + why.popularity) == pytest.approx(best.scores[0])
    )
    assert sorted(why.keys) == sorted(MATRIX[[0]].indices)
    assert (np.diff(why.contributions) <= 0).all()
    store.delete(0, why.keys[0])
    assert model.predict(0, best.keys[0]) == pytest.approx(why.score - why.contributions[0])
    empty = model.explain(col=best.keys[0], history={})
    assert (empty.score, empty.to_arrow().num_rows) == (why.popularity, 0)
    assert "popularity" in why._repr_html_()
    with pytest.raises(qiray.InputError, match="one row and one column"):
        model.explain([0, 1], 3)
    with pytest.raises(qiray.UnknownKeyError, match="fit again"):
        model.explain(0, 555)


def test_similar_rows_and_draws_go_by_the_models_own_numbers(make_store):
    store = make_store(MATRIX, shards=2)
    model = qiray.recommender(store, weighting="log", threshold=1, settings={"rank": 6}, rng=0)
    store.set(0, -5, 3)
    vectors = model.transform(range(300))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    np.testing.assert_allclose(
        model.similar_rows(7, 5).scores, np.sort(vectors @ vectors[7])[-2:-7:-1], rtol=1e-5
    )
    assert (model.similar_rows([7, 8], 5).keys % 4 == [[3], [0]]).all()
    assert len(model.similar_rows([]).keys) == 0
    squares = all_scores(model, range(300)) ** 2
    for sample, weights in (
        (model.sample_columns(7, 4000, rng=0), squares[7]),
        (model.sample_rows(30, 4000, rng=0), squares[:, 30]),
    ):
        assert p_value(sample.keys, dict(enumerate(weights / weights.sum()))) > 1e-3
        np.testing.assert_allclose(sample.probabilities, weights[sample.keys] / weights.sum(), rtol=1e-3)


def test_saved_and_pickled_models_give_the_same_scores(tmp_path):
    store = qiray.Store.from_matrix(MATRIX)
    model = qiray.recommender(store, weighting=None, threshold=1, settings={"rank": 5}, live=True, rng=0)
    model.save(path := tmp_path / "model.npz")
    unpickled = pickle.loads(pickle.dumps(model)).with_store(store)
    for twin in qiray.load_model(path, store), qiray.Recommender.load(path, store), unpickled:
        np.testing.assert_array_equal(all_scores(twin), all_scores(model))
        assert (twin.settings, twin.report, twin.live) == (model.settings, model.report, False)
    assert unpickled.refresh().live
    assert model.transform([1, 2]).shape == (2, 5)
    assert "taper" in model._repr_html_()
    with np.load(path) as archive:
        np.savez(tmp_path / "bad.npz", **{**archive, "vectors": archive["vectors"] * np.nan})
    with pytest.raises(qiray.StorageError, match="out of range"):
        qiray.load_model(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((1, 1)),
        np.ones((200, 6)),
        np.eye(50),
        np.ones((1, 700)),
        np.ones((300, 1)),
        MATRIX.toarray() * 1e99,
        MATRIX.toarray() * 1e-200,
        MATRIX.toarray() ** 100,
        np.pad(MATRIX.toarray(), 5),
    ],
    ids=["one", "full", "diagonal", "a row", "a column", "huge", "tiny", "uneven", "empty lines"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_odd_matrices_give_finite_scores(matrix):
    store = qiray.Store.from_matrix(sparse.csr_array(matrix))
    model = qiray.recommender(store, weighting=None, live=True, rng=0)
    store.set(0, 0, matrix.max() / 2)
    for each in model, model.refresh():
        scores = each.recommend(len(matrix) // 2, n=1000, exclude_seen=False).scores
        assert len(scores) == matrix.shape[1]
        assert scores[0] > 0


def test_zeros_are_only_seen_and_negative_values_are_not_taken_silently():
    store = qiray.Store()
    store.set([1, 1, 2, 2, 3], ["a", "b", "a", "c", "c"], [1, 0, 1, 1, -1])
    with pytest.warns(qiray.InputWarning, match="1 of the values are negative"):
        qiray.recommender(store)
    with pytest.raises(qiray.InputError, match="threshold=0"):
        qiray.recommender(store, weighting="log")
    model = qiray.recommender(store, threshold=0)
    assert model.recommend(1).keys.tolist() == ["c"]
    assert model.explain(1, "c").keys.tolist() == ["a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "tfidf"}, "weighting must be"),
        ({"threshold": float("nan")}, "threshold must be"),
        ({"threshold": 5}, "no value is above"),
        ({"settings": {"factors": 3}}, "no setting 'factors'"),
        ({"settings": {"tilt": 9}}, "tilt must be"),
        ({"settings": 5}, "settings must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(qiray.InputError, match=message):
        qiray.recommender(qiray.Store.from_matrix(MATRIX), **options)


def test_an_empty_store_is_refused():
    with pytest.raises(qiray.EmptyStoreError, match="no entries"):
        qiray.recommender(qiray.Store())


def test_progress_is_shown_when_asked_for(capsys):
    store = qiray.Store.from_matrix(MATRIX)
    qiray.recommender(store, settings={"rank": 4})
    assert capsys.readouterr().err == ""
    qiray.recommender(store, settings={"rank": 4}, progress=True)
    assert "finding 4 components, pass 2 of 6" in capsys.readouterr().err


@pytest.mark.slow
def test_a_million_columns():
    matrix = sparse.hstack([MATRIX, sparse.csr_array((300, 999_900))], format="csr")
    rare = ratings(3000, 1000)
    matrix = sparse.vstack(
        [matrix, sparse.csr_array((rare.data, rare.indices * 999 + 100, rare.indptr), shape=(3000, 10**6))]
    )
    model = qiray.recommender(qiray.Store.from_matrix(matrix), settings={"rank": 16}, rng=0)
    assert len(model.columns) == 10**6
    assert (model.recommend(range(4), n=3).keys // 25 == np.arange(4)[:, None]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "als"), [(interactions.lastfm, 0.289), (interactions.movietweetings, 0.129)]
)
def test_it_reaches_tuned_als(data, read, als):
    """The figures for ALS are from benchmarks/recommender.py, on the same splits."""
    train, test = map(qiray.Store.from_matrix, read(data))
    result = qiray.evaluate(qiray.recommender(train, rng=0), test)
    assert result.ndcg > als - result.ndcg_standard_error
