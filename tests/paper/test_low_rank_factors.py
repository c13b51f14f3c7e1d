import math

import numpy as np
import pytest
from datasets import kos, movielens
from distributions import p_value
from scipy import sparse
from scipy.sparse.linalg import svds

import qiray
from qiray._workloads import planted
from qiray.client._snapshot import Snapshot
from qiray.paper import build_low_rank_factors


def noisy(rows, columns):
    A, _ = planted(rows, columns)
    return A + np.random.default_rng(1).standard_normal(A.shape) * (150 / math.sqrt(A.size))


def squared_error(A, factors):
    """‖A − ARWSA‖²_F from the public S, R and W."""
    A, W = sparse.csr_array(A), factors.W
    basis = np.linalg.qr(W @ np.random.default_rng(0).standard_normal((W.shape[1], factors.rank)))[0]
    left = A[:, factors.R.keys] @ (factors.R.scales[:, None] * basis)
    right = A[factors.S.keys].T @ (factors.S.scales[:, None] * (W.T @ basis))
    return np.sum(A.data**2) - 2 * np.sum(left * (A @ right)) + np.sum((left.T @ left) * (right.T @ right))


def least_squared_error(A, rank):
    return (A**2).sum() - np.sum(svds(A, rank, return_singular_vectors=False, rng=0) ** 2)


def predicted(factors, shape):
    return factors.predict(*np.indices(shape).reshape(2, -1)).reshape(shape)


@pytest.mark.parametrize(
    ("read", "n_rows", "n_cols", "published"),
    [(movielens, 300, 500, (0.0416, 0.0557, 0.0653)), (kos, 500, 700, (0.0397, 0.0478, 0.0581))],
)
def test_table_2(data, read, n_rows, n_cols, published):
    A = read(data)
    with qiray.Store.from_matrix(A) as store:
        for rank, eps in zip((10, 15, 20), published, strict=True):
            fits = [build_low_rank_factors(store, rank, n_rows, n_cols, rng=seed) for seed in range(10)]
            errors = np.array([squared_error(A, fit) for fit in fits]) / least_squared_error(A, rank)
            assert 0 < np.mean(np.sqrt(errors) - 1) <= 1.25 * eps


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("lazy", [False, True])
def test_predict_is_arwsa(make_store, layout, lazy):
    A = noisy(120, 90)
    factors = build_low_rank_factors(make_store(layout(A), shards=3), 4, 60, 70, n_final=25, lazy=lazy, rng=0)
    S, R = factors.S, factors.R
    Z = (A[:, R.keys] * R.scales) @ factors.W @ (S.scales[:, None] * A[S.keys])
    np.testing.assert_allclose(predicted(factors, A.shape), Z, atol=1e-9)
    assert factors.predict(5, 6) == pytest.approx(Z[5, 6])
    np.testing.assert_allclose(factors.predict(5, [8, 1]), Z[5, [8, 1]])
    assert factors.predict([], []).shape == (0,)
    assert factors.rank == np.linalg.matrix_rank(Z) == 4


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_every_inner_stage_shrinks_the_matrix_and_keeps_the_error(make_store, layout):
    A = noisy(900, 1000)
    store, best, errors = make_store(layout(A)), least_squared_error(A, 5), []
    for seed in range(3):
        factors = build_low_rank_factors(store, 5, 1500, 1500, eps=0.2, rng=seed)
        stages = factors.stages
        assert all(stages[b] < stages[a] / 2 for a, b in (("R1", "R2"), ("S", "S2"), ("R3", "R4")))
        errors.append(math.sqrt(squared_error(A, factors) / best) - 1)
    assert max(errors) < 0.1


def test_the_inner_stages_keep_a_faint_direction_that_few_rows_and_columns_hold(make_store):
    A = np.zeros((400, 400))
    A[2:, 2:] = planted(398, 398)[0]
    A[:2, :2] = 10  # 0.07% of the mass
    store = make_store(A)
    for seed in range(3):
        factors = build_low_rank_factors(store, 6, 30_000, 30_000, n_inner=80, n_final=80, rng=seed)
        assert max(factors.stages[stage] for stage in ("R2", "S2", "R4")) <= 80
        np.testing.assert_allclose(predicted(factors, A.shape), A, atol=1e-7)


def test_sizes_come_from_the_formulas(make_store):
    A = noisy(700, 300)
    store, best = make_store(A), least_squared_error(A, 5)
    factors = build_low_rank_factors(store, 5, eps=0.2, tau=best, sigma_k=100, sigma_min=0, rng=0)
    assert factors.S.draws == math.ceil(25 * math.log(5) * np.sum(A**2) / (best / 5))
    assert factors.R.draws == math.ceil(16 * 5 * math.log(5)) + 25
    piloted = build_low_rank_factors(store, 5, eps=0.2, rng=0)
    assert piloted.S.draws == pytest.approx(factors.S.draws, rel=0.3)
    assert squared_error(A, piloted) <= 1.2**2 * best
    with pytest.raises(qiray.InputError, match="past the limit of 10,000,000; raise eps"):
        build_low_rank_factors(store, 5, eps=1e-3)


@pytest.mark.parametrize("scale", [1e-90, 1, 1e90])
@pytest.mark.parametrize("budget", [{}, {"n_rows": 400, "n_inner": 120, "n_final": 50}])
def test_a_rank_above_the_matrixs_recovers_it(make_store, scale, budget):
    A, _ = planted(300, 250)
    factors = build_low_rank_factors(make_store(A * scale), 8, eps=0.3, rng=0, **budget)
    assert factors.rank == 5
    np.testing.assert_allclose(predicted(factors, A.shape) / scale, A, atol=1e-8)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_rows_are_drawn_by_the_squares_of_a_column_with_and_without_a_pass(make_store, layout, monkeypatch):
    A = np.tile(planted(50, 6)[0], (1200, 1))
    store = make_store(layout(A), shards=3)
    factors = build_low_rank_factors(store, 3, 100, 100, rng=0)
    column = dict(enumerate(factors.predict(range(50), 2) ** 2))
    by_length = dict(enumerate(np.sum(A[:50] ** 2, axis=1)))
    with_pass = factors.sample_rows(2, 100_000, rng=0)
    monkeypatch.delattr(Snapshot, "chunks")
    for keys in with_pass, factors.sample_rows(2, 3000, rng=0):
        assert p_value(keys % 50, column) > 1e-3
        assert p_value(keys // 6000, dict.fromkeys(range(10), 1)) > 1e-3
        assert p_value(keys % 50, by_length) < 1e-9


def test_after_writes_rows_are_live_and_the_fitted_map_stays(make_store):
    A = noisy(60, 40)
    rows, cols = [f"u{i}" for i in range(60)], [f"m{j}" for j in range(40)]
    store = make_store(shards=2)
    store.set_rows(rows, A, cols=cols)
    kept, lazy = (build_low_rank_factors(store, 3, 30, 30, lazy=lazy, rng=0) for lazy in (False, True))
    changed, other = kept.S.keys[:2]
    before = kept.predict(changed, cols), kept.predict(other, cols)
    store.set_rows([changed, "new"], np.outer([-2, 1], A[rows.index(changed)]), cols=cols)
    store.set("new", "late", 5)
    np.testing.assert_allclose(kept.predict(changed, cols), -2 * before[0])
    np.testing.assert_allclose(kept.predict("new", cols), before[0])
    np.testing.assert_allclose(kept.predict(other, cols), before[1])
    store.delete_columns(kept.R.keys[:3])
    now = dict(zip([*rows, "new"], kept.predict([*rows, "new"], "m1") ** 2, strict=True))
    assert p_value(kept.sample_rows("m1", 5000, rng=0), now) > 1e-3
    with pytest.raises(qiray.InputError, match="written to since"):
        lazy.predict(other, "m1")
    with pytest.raises(qiray.UnknownKeyError, match="'late', which was not a column"):
        kept.predict(other, "late")
    with pytest.raises(qiray.UnknownKeyError, match="position 1 holds 'nobody'"):
        kept.predict([other, "nobody"], "m1")


def test_refusals(make_store):
    store = make_store(np.diag([1.0, 2, 0]))
    with pytest.raises(qiray.EmptyStoreError, match="column 2 of the approximation is all zeros"):
        build_low_rank_factors(store, 2, 50, rng=0).sample_rows(2, 1)
    with pytest.raises(qiray.InputError, match="n_rows must be a whole number from 5"):
        build_low_rank_factors(store, 5, n_rows=4)
    with pytest.raises(qiray.InputError, match="rank must be"):
        build_low_rank_factors(store, 0)
    with pytest.raises(qiray.EmptyStoreError):
        build_low_rank_factors(make_store(), 2)
