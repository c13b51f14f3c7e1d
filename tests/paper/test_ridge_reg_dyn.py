import math
import pickle

import numpy as np
import pytest
from datasets import real_table
from scipy import sparse

import qiray
from qiray._workloads import planted, tall
from qiray.paper import ridge_reg_dyn


def exact(A, B, alpha=1.0):
    left, values, right = np.linalg.svd(A, full_matrices=False)
    return right.T * (values / (values**2 + alpha)) @ (left.T @ B)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("n_rows", "n_cols"), [(80, 120), (80, None), (None, 120), ("all", "all")])
@pytest.mark.parametrize("lazy", [False, True])
def test_every_form_solves_the_printed_system(make_store, layout, n_rows, n_cols, lazy):
    A, b = planted(150, 200)
    B = np.column_stack([b, A[:, 0], np.zeros(150)])
    fit = ridge_reg_dyn(make_store(layout(A), targets=B, shards=3), 2.0, n_rows, n_cols, lazy=lazy, rng=0)
    assert fit.S.draws == (80 if n_rows == 80 else 150)
    assert (fit.R and fit.R.draws) == (120 if n_cols == 120 else None)
    SA, SB = (fit.S.scales[:, None] * matrix[fit.S.keys] for matrix in (A, B))
    SAR = SA if fit.R is None else SA[:, fit.R.keys] * fit.R.scales
    X = np.linalg.solve(SAR @ SAR.T + 2 * np.eye(len(SA)), SB)
    assert error(fit.X, X) < 1e-6
    assert error(fit.entry(7), SA[:, 7] @ X) < 1e-6
    assert error(fit.coef, SA.T @ X) < 1e-6
    np.testing.assert_allclose(fit.entry([9, 2]), fit.coef[[9, 2]])
    np.testing.assert_array_equal(fit.columns, np.arange(200))


def test_table_3():
    A, b = planted()
    basis = np.linalg.qr(A[:5].T)[0]  # the row space, as the rank is 5
    expected = basis @ exact(A @ basis, b)
    with qiray.Store.from_matrix(A, targets=b) as store:
        for n_rows, n_cols, published in (300, 500, 0.1392), (500, 800, 0.0953), (1000, 1500, 0.0792):
            fits = [ridge_reg_dyn(store, 1.0, n_rows=n_rows, n_cols=n_cols, rng=seed) for seed in range(10)]
            assert np.mean([error(fit.coef, expected) for fit in fits]) <= 1.25 * published


def test_the_error_falls_as_the_root_of_the_sample(make_store):
    A, b = tall(20_000, 8)
    store, expected = make_store(A, targets=b), exact(A, b)
    few, many = (
        np.mean([error(ridge_reg_dyn(store, n_rows=size, rng=seed).coef, expected) for seed in range(12)])
        for size in (200, 3200)
    )
    assert 2.5 < few / many < 6


@pytest.mark.parametrize("name", ["protein", "keggundirected", "gas", "year"])
def test_conjugate_gradient_solves_the_sampled_problem_on_real_tables(make_store, data, name):
    A, b = real_table(data, name)
    fit = ridge_reg_dyn(make_store(A, targets=b), n_rows=600, rng=0)
    scales = fit.S.scales
    assert error(fit.coef, exact(scales[:, None] * A[fit.S.keys], scales * b[fit.S.keys])) < 1e-3


@pytest.mark.parametrize("scale", [1e-80, 1e80])
def test_extreme_scales(make_store, scale):
    A, b = planted(60, 40)
    fit = ridge_reg_dyn(make_store(A * scale, targets=b * scale), scale**2, "all", "all")
    assert error(fit.coef, exact(A, b)) < 1e-6


@pytest.mark.parametrize(("n_rows", "n_cols"), [(600, None), (600, 3000), (None, 3000)])
def test_weights_count_and_rows_without_a_target_do_not(make_store, n_rows, n_cols):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((6000, 4))
    A[3000:] *= 1000  # nearly all of the mass is in the rows without a target
    weights, heavy = np.ones(3000), slice(0, 30)
    weights[heavy], weights[-100:] = 1000, 0
    b = A[:3000] @ [1, 2, 3, 4]
    b[heavy] *= -1
    store = make_store(A, shards=2)
    store.set_targets(range(3000), b, weights=weights)
    roots = np.sqrt(weights)
    expected = exact(roots[:, None] * A[:3000], roots * b, 1e4)
    fit = ridge_reg_dyn(store, 1e4, n_rows, n_cols, rng=0)
    assert fit.S.keys.max() < 2900
    assert error(fit.coef, expected) < 0.1
    assert error(exact(A[:3000], b, 1e4), expected) > 1


def test_sizes_come_from_the_formulas(make_store):
    A, b = planted(400, 300)
    store, mass = make_store(A, targets=b), np.sum(A**2)
    fit = ridge_reg_dyn(store, 1e4, eps=0.2, sigma_max=500, sigma_min=100, rng=0)
    assert fit.S.draws == math.ceil(25 * (26e4 / 2e4) * mass / 2e4 * math.log(300))
    assert fit.R.draws == math.ceil(25 * math.log(fit.S.draws) * mass / 2e4)
    piloted = ridge_reg_dyn(store, 1e4, eps=0.2, rng=0)
    assert fit.S.draws <= piloted.S.draws <= 3 * fit.S.draws
    assert error(piloted.coef, exact(A, b, 1e4)) < 0.2
    assert ridge_reg_dyn(store, 1e4, n_cols="all", eps=0.2, rng=0).R is None
    with pytest.raises(qiray.InputError, match=r"m_S = .* past the limit of 10,000,000; raise eps"):
        ridge_reg_dyn(store, eps=1e-4)


def test_the_result_outlasts_writes_unless_it_is_lazy(make_store):
    A, b = planted(100, 80)
    store = make_store(sparse.csr_array(A), targets=b)
    kept, lazy = (ridge_reg_dyn(store, 1e4, 60, 60, lazy=lazy, rng=0) for lazy in (False, True))
    before = lazy.entry(3)
    row = int(lazy.S.keys[0])
    store.set(row, 3, -A[row, 3])  # changes no mass
    with pytest.raises(qiray.InputError, match="written to since"):
        lazy.entry(3)
    with pytest.raises(qiray.InputError, match="written to since"):
        _ = lazy.coef
    store.set(row, 500, 1)
    with pytest.raises(qiray.UnknownKeyError, match="500, which was not a column at the time of the fit"):
        kept.entry(500)
    store.close()
    assert kept.entry(3) == pytest.approx(before)
    assert pickle.loads(pickle.dumps(kept)).entry(3) == kept.entry(3)


def test_a_useless_column_sample_warns(make_store):
    A, b = tall(2000, 60)
    with pytest.warns(qiray.AccuracyWarning, match="times the loss of all-zero"):
        fit = ridge_reg_dyn(make_store(A, targets=b), n_rows=300, n_cols=30, rng=0)
    assert error(fit.coef, exact(A, b)) > 1


@pytest.mark.parametrize("alpha", [1e-14, 1e-300])
def test_an_alpha_lost_in_rounding_warns(make_store, alpha):
    A, b = tall(500, 5)
    with pytest.warns(qiray.AccuracyWarning, match="did not settle"):
        ridge_reg_dyn(make_store(A, targets=b), alpha, n_rows=200, rng=0)


def test_refusals(make_store):
    store = make_store(np.eye(3))
    with pytest.raises(qiray.InputError, match="set_targets"):
        ridge_reg_dyn(store, n_rows=5)
    store.set_targets([8], [1.0])
    with pytest.raises(qiray.EmptyStoreError, match="all zeros"):
        ridge_reg_dyn(store, n_rows=5)
    for name, value in ("alpha", 0), ("alpha", np.nan), ("eps", 1), ("n_rows", 0), ("n_cols", "some"):
        with pytest.raises(qiray.InputError, match=f"{name} must be"):
            ridge_reg_dyn(store, **{name: value})
