import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from subspaces import treated, true_error

import qiray
from qiray._workloads import ratings
from qiray.models.low_rank import _routes


@pytest.fixture(params=["in memory", "by passes"])
def any_size(request, monkeypatch):
    if request.param == "by passes":
        monkeypatch.setattr(_routes, "SMALL_ENTRIES", 0)


@pytest.mark.parametrize("weighting", [None, "binary", "log", "tfidf"])
@pytest.mark.parametrize(("layout", "width"), [("sparse", 700), ("sparse", 40), ("dense", 40)])
def test_centring_is_scikit_learns_pca(any_size, layout, width, weighting):
    matrix = ratings(2000, width)
    store = qiray.Store.from_matrix(matrix if layout == "sparse" else matrix.toarray(), shards=2)
    model = qiray.low_rank(store, 3, eps=1e-10, center=True, weighting=weighting, rng=0)
    weighted = treated(matrix, weighting).toarray()
    pca = PCA(3, svd_solver="covariance_eigh").fit(weighted)
    signs = np.sign(np.sum(pca.components_ * model.components, axis=1))
    np.testing.assert_allclose(model.mean, pca.mean_, atol=1e-12)
    np.testing.assert_allclose(model.explained_variance_ratio, pca.explained_variance_ratio_, rtol=1e-7)
    np.testing.assert_allclose(model.transform(), pca.transform(weighted) * signs, atol=5e-3)

    copy = pickle.loads(pickle.dumps(model))
    history = dict(enumerate(matrix[[5]].toarray()[0]))
    np.testing.assert_allclose(copy.transform(history=history), model.transform()[5], atol=1e-10)
    restored = pca.inverse_transform(pca.transform(weighted))
    np.testing.assert_allclose(model.predict(5, range(width)), restored[5], atol=5e-3)
    best = copy.recommend(history=history, n=3, exclude_seen=False)
    np.testing.assert_allclose(best.scores, np.sort(restored[5])[::-1][:3], atol=5e-3)
    for drawn, line in (model.sample_rows(2, 50), restored[:, 2]), (model.sample_columns(5, 50), restored[5]):
        np.testing.assert_allclose(drawn.probabilities, line[drawn.keys] ** 2 / (line @ line), atol=1e-3)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("layout", "width"), [(sparse.csr_array, 900), (sparse.csr_array, 9), (np.asarray, 9)]
)
def test_large_offsets_cost_no_digits(any_size, layout, width, live):
    rng = np.random.default_rng(0)
    plain = np.column_stack([ratings(1500, width).toarray(), rng.integers(20, size=1500), np.zeros(1500)])
    offsets = np.append(np.zeros(width), [1.7e12, 3e15])
    store = qiray.Store.from_matrix(layout(plain + offsets))
    model = qiray.low_rank(store, 3, eps=1e-6, center=True, live=live, rng=0)
    plain[:2, -2] = 7
    store.set([0, 1], width, 1.7e12 + 7)
    exact = np.linalg.eigvalsh(np.cov(plain.T))[::-1][:3] * 1499
    np.testing.assert_allclose(model.refresh().singular_values ** 2, exact, rtol=1e-5)


def test_weighting_alone_keeps_the_promise_on_both_backends(make_store, any_size):
    store = make_store(ratings(2000, 700), shards=2)
    model = qiray.low_rank(store, 4, weighting="tfidf", rng=0)
    assert model.mean is None
    assert true_error(store, model) <= model.report.error_estimate + 1e-9 <= 0.05


def test_a_sample_of_treated_rows_is_close_but_vouches_for_nothing():
    matrix = 100 + np.random.default_rng(0).normal(size=(20_000, 6)) * [5, 3, 1, 1, 1, 1]
    store = qiray.Store.from_matrix(matrix)
    model = qiray.low_rank(store, 2, center=True, n_rows=1000, rng=0)
    assert (model.report.passes, model.report.converged) == (0, False)
    assert true_error(store, model) < 0.01
    assert qiray.low_rank(store, 2, center=True, max_passes=0).report.passes == 0


def test_similar_rows_and_tables(make_store):
    matrix = np.random.default_rng(0).normal(size=(300, 6))
    store, keys = make_store(columns=list("abcdef"), shards=2), [f"r{i:03}" for i in range(300)]
    store.set_rows(keys, matrix)
    model = qiray.low_rank(store, 3, center=True)
    units = model.transform(keys) / np.linalg.norm(model.transform(keys), axis=1, keepdims=True)
    cosines = units @ units.T - 9 * np.eye(300)
    found = model.similar_rows(keys[:40], n=4)
    assert found.keys.tolist() == np.array(keys)[np.argsort(-cosines[:40])[:, :4]].tolist()
    np.testing.assert_allclose(found.scores, -np.sort(-cosines[:40])[:, :4])
    assert len(model.similar_rows("r007", n=999).keys) == 299
    assert model.similar_rows([]).keys.size == model.similar_rows("r007", n=0).keys.size == 0
    rows, columns = model.to_arrow("rows"), model.to_arrow()
    assert rows["row"].to_pylist() == keys
    np.testing.assert_allclose(rows["component_2"], model.transform(keys)[:, 1])
    assert columns.column_names == ["column", "component_1", "component_2", "component_3", "mean"]


def test_bad_treatments_are_refused():
    store = qiray.Store.from_matrix(np.ones((3, 2)))
    with pytest.raises(qiray.EmptyStoreError, match="all the same"):
        qiray.low_rank(store, 1, center=True)
    for options in {"weighting": "bm25"}, {"center": "yes"}, {"n_cols": 1, "center": True}:
        with pytest.raises(qiray.InputError, match=next(iter(options))):
            qiray.low_rank(store, 1, **options)
