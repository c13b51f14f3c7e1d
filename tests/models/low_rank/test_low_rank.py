import datasets
import numpy as np
import pytest
from hard_problems import best_energy, low_rank_error
from scipy import sparse
from scipy.sparse.linalg import svds

import qiray
from qiray._workloads import planted, ratings
from qiray.models.low_rank import _routes
from qiray.sketch._jobs import Triangle

PAPER_TABLE_2 = {
    "movielens": (300, 500, {10: 0.0416, 15: 0.0557, 20: 0.0653}),
    "kos": (500, 700, {10: 0.0397, 15: 0.0478, 20: 0.0581}),
}


@pytest.mark.parametrize("name", PAPER_TABLE_2)
def test_at_the_papers_budgets_the_error_is_under_half_of_its(data, name):
    matrix, (rows, cols, published) = getattr(datasets, name)(data), PAPER_TABLE_2[name]
    store, mass = qiray.Store.from_matrix(matrix), (matrix**2).sum()
    for rank, eps in published.items():
        models = [qiray.low_rank(store, rank, n_rows=rows, n_cols=cols, rng=seed) for seed in range(3)]
        residuals = np.array([mass - np.sum((matrix @ model.components.T) ** 2) for model in models])
        assert np.sqrt(residuals / (mass - best_energy(matrix, rank))).max() - 1 <= eps / 2
        report = models[0].report
        assert (report.rows_sampled, report.cols_sampled, report.passes) == (rows, cols, 0)


def test_precision_from_300_rows_is_near_the_exact_svds(data):
    entries = datasets.movielens(data).tocoo()
    held = np.random.default_rng(0).random(entries.nnz) < 0.2
    train = sparse.csr_array((entries.data[~held], (entries.row[~held], entries.col[~held])), entries.shape)
    liked = np.zeros(entries.shape, bool)
    liked[entries.row[held], entries.col[held]] = True
    right = svds(train, 10, rng=0)[2]
    exact = np.argsort(np.where(train.toarray() > 0, np.inf, -(train @ right.T) @ right), axis=1)[:, :10]
    store = qiray.Store.from_matrix(train)
    sampled = [
        qiray.low_rank(store, 10, n_rows=300, rng=seed).recommend(range(610)).keys for seed in range(3)
    ]
    precisions = [np.take_along_axis(liked, keys, axis=1).mean() for keys in (exact, *sampled)]
    assert np.mean(precisions[1:]) >= 0.95 * precisions[0]


@pytest.mark.parametrize("options", [{}, {"n_rows": 99}, {"n_cols": 999}, {"max_passes": 0}])
def test_awkward_small_matrices_match_the_svd(options):
    rng = np.random.default_rng(0)
    for case in range(60):
        rows, columns, true_rank, rank = rng.integers(1, [30, 300, 8, 12])
        matrix = rng.integers(-2, 3, (rows, true_rank)) @ rng.integers(-1, 2, (true_rank, columns)) + np.eye(
            rows, columns, -rows + 1
        )
        matrix = (matrix.T if case % 2 and not options else matrix) * 10.0 ** rng.choice([-120, 0, 95])
        if not matrix.any():
            continue
        model = qiray.low_rank(
            qiray.Store.from_matrix(sparse.csr_array(matrix) if case % 3 else matrix), rank, **options
        )
        assert model.rank == min(rank, np.linalg.matrix_rank(matrix))
        np.testing.assert_allclose(model.singular_values, np.linalg.svd(matrix)[1][: model.rank], rtol=1e-6)
        np.testing.assert_allclose(model.components @ model.components.T, np.eye(model.rank), atol=1e-10)
        np.testing.assert_allclose(np.linalg.norm(matrix @ model.components.T, axis=0), model.singular_values)


@pytest.mark.parametrize("shape", [(400, 400), (300, 5000), (40_000, 40), (3000, 700)])
def test_a_rank_above_the_matrixs_gives_fewer_components(shape):
    matrix, _ = planted(*shape)
    model = qiray.low_rank(qiray.Store.from_matrix(matrix), 8, rng=0)
    assert model.rank == 5
    assert np.linalg.norm(matrix - matrix @ model.components.T @ model.components) < 1e-12 * np.linalg.norm(
        matrix
    )


def test_repeated_singular_values_are_all_found():
    matrix = sparse.diags_array(np.where(np.arange(5000) < 7, 3.0, 1.0)).tocsr()
    model = qiray.low_rank(qiray.Store.from_matrix(matrix), 10, rng=0)
    np.testing.assert_allclose(model.singular_values, [3] * 7 + [1] * 3)


def test_tiny_columns_beside_huge_ones_keep_their_digits():
    matrix = np.random.default_rng(0).normal(size=(200_000, 8)) * [1e10, 1e9, 3, 2, 1, 0.1, 0.1, 0.1]
    rotated = matrix @ np.linalg.qr(np.random.default_rng(1).normal(size=(8, 8))).Q
    model = qiray.low_rank(qiray.Store.from_matrix(rotated), 5, rng=0)
    np.testing.assert_allclose(model.singular_values, np.linalg.svd(matrix, compute_uv=False)[:5], rtol=1e-4)


@pytest.fixture(scope="module")
def large():
    matrix = ratings(80_000, 3000)
    return matrix, best_energy(matrix, 5)


def test_max_passes_warns_and_both_backends_agree(make_store, large):
    matrix, best = large
    store = make_store(matrix, shards=2)
    for passes in 0, 2:
        with pytest.warns(qiray.AccuracyWarning, match=f"max_passes={passes}"):
            model = qiray.low_rank(store, 5, eps=1e-8, max_passes=passes, rng=0)
        assert model.report.passes <= passes
        assert low_rank_error(matrix, model, best) <= model.report.error_estimate < 0.1
    first, second = (
        qiray.low_rank(s, 5, eps=1e-4, rng=0) for s in (store, qiray.Store.from_matrix(matrix, shards=2))
    )
    np.testing.assert_allclose(first.components, second.components, atol=1e-8)


@pytest.mark.parametrize("eps", [0.02, 1e-7])
def test_a_warm_start_reads_less_and_still_finds_what_is_new(large, eps):
    store = qiray.Store.from_matrix(large[0])
    model = qiray.low_rank(store, 5, eps=eps, rng=0)
    store.set(range(50), 7, 5)
    cold, warm = (qiray.low_rank(store, 5, eps=eps, warm_start=start, rng=1) for start in (None, model))
    assert warm.report.entries_read < cold.report.entries_read
    store.set(np.arange(100_000, 100_300).repeat(20), np.tile(np.arange(-20, 0), 300), 5)
    matrix, warm = store.to_matrix().values, qiray.low_rank(store, 5, eps=eps, warm_start=model, rng=1)
    assert low_rank_error(matrix, warm, best_energy(matrix, 5)) <= eps


def test_an_empty_store_and_bad_arguments_are_refused():
    with pytest.raises(qiray.EmptyStoreError, match="empty or all zeros"):
        qiray.low_rank(qiray.Store())
    for options in {"rank": 0}, {"rank": 1.5}, {"eps": 1}, {"warm_start": 3}:
        with pytest.raises(qiray.InputError, match=next(iter(options))):
            qiray.low_rank(qiray.Store.from_matrix(np.eye(2)), **options)
    with pytest.raises(qiray.InputError, match="from_matrix"):
        qiray.low_rank(np.eye(2))


@pytest.mark.parametrize("center", [False, True])
def test_qr_leaves_out_empty_rows_and_columns_and_keeps_small_components(monkeypatch, center):
    rng, shapes, merge = np.random.default_rng(0), [], Triangle.merge
    matrix = np.zeros((3000, 200))
    matrix[::10, 5:8] = rng.normal(1, size=(300, 3)) * [1, 1e-9, 1e-10]
    monkeypatch.setattr(_routes, "SMALL_ENTRIES", 0)
    monkeypatch.setattr(
        Triangle, "merge", lambda job, *parts: shapes.append(parts[1].shape) or merge(job, *parts)
    )
    model = qiray.low_rank(
        qiray.Store.from_matrix(sparse.csr_array(matrix)), 10, eps=1e-6, center=center, rng=0
    )
    expected = np.linalg.svd(matrix - center * matrix.mean(axis=0), compute_uv=False)[:3]
    np.testing.assert_allclose(model.singular_values, expected, rtol=1e-5)
    assert shapes == [(300 + center, 3 + center)]
