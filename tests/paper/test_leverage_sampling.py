import numpy as np
import pytest
from distributions import p_value
from scipy import linalg, sparse

import qiray
from qiray.kernels._sum_tree import SumTree
from qiray.paper import Samp, lev_sample, mat_vec_sampler


def lopsided(rows=2000):
    """Rank 6 in 9 columns, with a tiny column that three short rows have to themselves."""
    rng = np.random.default_rng(0)
    base = rng.standard_normal((rows, 6)) * rng.lognormal(0, 1, (rows, 1))
    base[:, 5] = 0
    base[:3] = [0, 0, 0, 0, 0, 1e-9]
    base[3] = 0
    return np.column_stack([base[:, 0] - base[:, 1], np.zeros(rows), base, 3 * base[:, 2]])


def leverage(matrix):
    used = matrix[:, matrix.any(axis=0)]
    return np.sum(linalg.orth(used / np.linalg.norm(used, axis=0)) ** 2, axis=1) * matrix.any(axis=1)


def each_draw(sampler):
    return sampler.keys.repeat(sampler.counts)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_lev_sample_draws_by_exact_leverage_within_its_constant(layout):
    A = lopsided()
    L, columns = lev_sample(layout(A), 40_000, rng=0)
    exact = leverage(A) / 6
    assert len(columns) == 6
    np.testing.assert_allclose(leverage(A[:, columns]), leverage(A), atol=1e-9)
    reported = L.counts / (L.draws * L.scales**2)
    assert np.all((reported > exact[L.keys] / 2) & (reported < 2 * exact[L.keys]))
    frequencies = np.bincount(each_draw(L), minlength=len(A)) / L.draws
    lengths = np.sum(A**2, axis=1) / np.sum(A**2)
    assert np.abs(frequencies - exact).sum() / 2 < 0.12 < np.abs(lengths - exact).sum() / 2
    assert frequencies[:3].sum() == pytest.approx(1 / 6, rel=0.4)
    assert frequencies[3] == 0


def test_the_sample_is_a_subspace_embedding_of_a_size_chosen_from_the_rank():
    A = lopsided()
    L, columns = lev_sample(A, lambda rank, C: 100 * rank + len(C), mu=2, rng=1)
    assert L.draws == 606
    basis = np.linalg.qr(A[:, columns])[0]
    values = np.linalg.svd(L.scales[:, None] * basis[L.keys], compute_uv=False)
    assert 0.75 < values.min() < values.max() < 1.25


def test_a_store_gives_its_own_keys(make_store):
    store = make_store()
    store.set(["a", "a", "b", "b"], ["x", "y", "x", "y"], [1, 2, 2, 4])
    L, columns = lev_sample(store, 5000, rng=0)
    assert p_value(each_draw(L), {"a": 1, "b": 4}) > 1e-3
    assert list(columns) in (["x"], ["y"])
    assert set(mat_vec_sampler(Samp(store, ["y"], rng=0), [1, 1], 100, rng=0).keys) == {"a", "b"}


@pytest.mark.parametrize("shape", [(9,), (9, 3)])
def test_mat_vec_sampler_draws_exactly_by_the_rows_of_aw(shape):
    A, W = lopsided(600), np.random.default_rng(1).standard_normal(shape)
    L = mat_vec_sampler(A, W, 10_000, rng=0)
    exact = np.sum((A @ W).reshape(len(A), -1) ** 2, axis=1)
    assert p_value(each_draw(L), dict(enumerate(exact))) > 1e-3
    assert p_value(each_draw(L), dict(enumerate(leverage(A)))) < 1e-9
    np.testing.assert_allclose(L.counts / (L.draws * L.scales**2), exact[L.keys] / exact.sum(), rtol=0.3)


@pytest.mark.parametrize("W", [np.zeros(9), np.array([1, 0, -1, 1, 0, 0, 0, 0, 0])])
def test_a_zero_product_gives_uniform_draws(W):
    L = mat_vec_sampler(lopsided(400), W, 8000, rng=0)
    assert p_value(each_draw(L), dict.fromkeys(range(400), 1)) > 1e-3


def test_an_unlucky_sketch_is_redone_not_clipped():
    A, W = lopsided(300), np.eye(9)[7]  # only the first three rows count
    sampler = Samp(A, rng=0)
    weights = sampler._tree.leaves.copy()
    weights[0] *= 0.01
    sampler._tree = SumTree()
    sampler._tree.reserve(len(weights))
    sampler._tree.set(np.arange(len(weights)), weights)
    assert p_value(each_draw(mat_vec_sampler(sampler, W, 3000, rng=0)), {0: 1, 1: 1, 2: 1}) > 1e-3
    with pytest.raises(qiray.InputError, match="lower nu"):
        mat_vec_sampler(A, W, 3000, nu=0.9, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lev_sample(np.zeros((5, 2)), 3), "all zeros"),
        (lambda: lev_sample(np.zeros((0, 2)), 3), "all zeros"),
        (lambda: lev_sample([[1, np.nan]], 3), "NaN"),
        (lambda: lev_sample(lopsided(), 3, mu=0.5), "mu must be"),
        (lambda: lev_sample(lopsided(), 10**6, mu=1), "raise mu"),
        (lambda: lev_sample(sparse.eye_array(20_000), 3), "past the limit"),
        (lambda: Samp(lopsided(), [0, 2, 3]), "must be independent"),
        (lambda: mat_vec_sampler(lopsided(), np.ones(4), 3), "a row for each of the 9 columns"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(qiray.InputError, match=message):
        call()
