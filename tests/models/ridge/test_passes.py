"""Many rows and many columns."""

import numpy as np
import pytest
from hard_problems import (
    beside,
    epoch_milliseconds,
    exact_ridge,
    nested_categories,
    one_hot,
    ridge_error,
    start_and_end,
    wide_features,
)
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

import qiray
from qiray._workloads import planted
from qiray.kernels._column_probes import MAX_PROBED_COLUMNS
from qiray.models.ridge import _conjugate_gradients, _solver_choice


def by_lsqr(features, targets, alpha=1):
    means = features.mean(axis=0)
    centred = LinearOperator(
        features.shape, lambda x: features @ x - means @ x, lambda r: features.T @ r - means * r.sum()
    )
    return lsqr(centred, targets - targets.mean(), alpha**0.5, 1e-9, 1e-9)[0]


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("shape", [(9000, 2100), (2100, 9000)])
def test_many_rows_and_columns_are_solved_by_passes(shape, alpha):
    rng = np.random.default_rng(0)
    features = sparse.random_array(shape, density=0.004, format="csr", rng=rng)
    features = features @ sparse.diags_array(np.geomspace(1, 100 if alpha else 3, shape[1]))
    # Targets built from the optimality condition, so that the exact solution is known.
    if alpha or shape[0] < shape[1]:
        residuals = rng.normal(size=(shape[0], 2))
        residuals -= residuals.mean(axis=0)
        exact = features.T @ residuals
        targets = features @ exact + alpha * residuals + 3
    else:
        exact = rng.normal(size=(shape[1], 2))
        targets = features @ exact + 3
    store = qiray.Store.from_matrix(features, targets, shards=2)
    for eps in 0.05, 1e-8:
        fit = qiray.ridge(store, alpha, eps=eps, rng=0)
        assert fit.report.route == "passes"
        assert ridge_error(fit.coef, exact) <= fit.report.error_estimate <= eps
    np.testing.assert_allclose(fit.intercept, 3, atol=1e-3)
    with pytest.warns(qiray.AccuracyWarning, match="max_passes=3"):
        assert qiray.ridge(store, alpha, eps=1e-8, max_passes=3).report.passes == 3


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [2100, 4000])
def test_weights_offsets_and_many_outputs_here_or_in_the_shards(make_store, monkeypatch, rows, intercept):
    rng = np.random.default_rng(0)
    features = beside(wide_features(rows, rng, 2500)[0], rng.normal(20, 1, rows))
    weights, residuals = (
        rng.uniform(0.5, 2, (rows, 1)),
        rng.normal(size=(rows, 11)) * np.geomspace(1e-3, 1e3, 11),
    )
    residuals -= np.average(residuals, 0, weights[:, 0]) * intercept
    exact = features.T @ (weights * residuals) / 5
    targets = features @ exact + residuals + 7 * intercept
    store = make_store(features, targets=targets, weights=weights[:, 0], shards=2)
    monkeypatch.setattr(_conjugate_gradients, "_GROUP_NUMBERS", 1)
    for held in 1 << 23, 0:
        monkeypatch.setattr(_solver_choice, "_HELD_NUMBERS", held)
        fit = qiray.ridge(store, 5, eps=0.01, fit_intercept=intercept)
        assert ridge_error(fit.coef, exact) <= fit.report.error_estimate <= 0.01
        squares = np.average((fit.predict(features) - targets) ** 2, 0, weights[:, 0])
        spread = np.average(
            (targets - np.average(targets, 0, weights[:, 0]) * intercept) ** 2, 0, weights[:, 0]
        )
        np.testing.assert_allclose(1 - fit.r2, squares / spread, rtol=1e-3)
        assert fit.rmse is None or np.allclose(fit.rmse**2, squares, rtol=1e-5)


@pytest.mark.parametrize("rows", [4000, 10_000, 19_999, 20_001])
def test_few_passes_at_any_shape_and_a_bound_near_the_error(rows):
    features, targets = wide_features(rows, np.random.default_rng(0), 10_000)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets))
    error = ridge_error(fit.coef, by_lsqr(features, targets))
    assert error <= fit.report.error_estimate <= min(0.05, 20 * error)
    assert fit.report.passes <= 25
    assert fit.rmse == pytest.approx(np.sqrt(np.mean((fit.predict(features) - targets) ** 2)))


def test_nested_categories_take_few_passes_and_are_shared_out_as_the_penalty_says():
    features, targets = nested_categories(60_000, np.random.default_rng(0))
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets))
    assert ridge_error(fit.coef, by_lsqr(features, targets)) <= fit.report.error_estimate <= 0.05
    assert fit.report.passes < 50


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_giant_column_neither_hides_the_others_nor_stalls_the_fit(unit):
    features, targets = epoch_milliseconds(20_000, np.random.default_rng(0), 2100)
    features = features @ sparse.diags_array(np.append(np.ones(2100), unit))
    fit, (exact, _) = (
        qiray.ridge(qiray.Store.from_matrix(features, targets)),
        exact_ridge(features, targets, 1),
    )
    assert ridge_error(fit.coef, exact) <= fit.report.error_estimate <= 0.05
    assert fit.coef[-1] == pytest.approx(exact[-1], rel=0.01)
    assert fit.report.passes < 50


def test_without_a_penalty_only_the_dependent_columns_keep_one_scale():
    rng = np.random.default_rng(0)
    levels, numbers = one_hot(rng, 30_000, 2100, 3), rng.normal(size=(30_000, 6)) * np.geomspace(1e-4, 1e9, 6)
    exact = np.append(levels.T @ (lambda u: u - u.mean())(rng.normal(size=30_000)), 10 / numbers.std(axis=0))
    features = beside(levels, numbers)
    fit = qiray.ridge(qiray.Store.from_matrix(features, features @ exact), 0)
    np.testing.assert_allclose(fit.coef, exact, rtol=1e-4, atol=1e-4 * (np.arange(2106) < 2100).max())


def test_few_sparse_rows_are_solved_exactly_from_one_reading_and_never_made_dense(monkeypatch):
    monkeypatch.delattr(_solver_choice, "solve_few_rows")
    features, targets = wide_features(600, np.random.default_rng(0), 3000)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets))
    centred = features[:, fit.columns].toarray() - features[:, fit.columns].mean(axis=0)
    exact = centred.T @ np.linalg.solve(centred @ centred.T + np.eye(600), targets - targets.mean())
    assert (fit.report.route, fit.report.passes) == ("exact", 1)
    assert ridge_error(fit.coef, exact) <= 1e-8


def test_a_constant_output_gets_no_coefficients():
    features, targets = wide_features(6000, np.random.default_rng(0), 2500)
    fit = qiray.ridge(qiray.Store.from_matrix(features, np.column_stack([targets, np.full(6000, 0.1)])))
    assert not fit.coef[:, 1].any()
    assert fit.intercept[1] == pytest.approx(0.1)


def test_dependent_sparse_columns_without_a_penalty_are_not_made_dense():
    rng = np.random.default_rng(0)
    levels, mix = one_hot(rng, 30_000, 600, 3), rng.normal(size=30_000)
    features, exact = beside(levels, np.full(30_000, 0.1)), np.append(levels.T @ (mix - mix.mean()), 0)
    fit = qiray.ridge(qiray.Store.from_matrix(features, features @ exact), 0)
    assert fit.report.route == "passes"
    assert ridge_error(fit.coef, exact) <= 1e-6


def test_a_noisy_matrix_of_low_rank_takes_a_few_passes():
    rng, (features, targets) = np.random.default_rng(0), planted(2100, 2200)
    features += 0.01 * features.std() * rng.normal(size=features.shape)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), rng=0)
    assert ridge_error(fit.coef, by_lsqr(features, targets)) <= fit.report.error_estimate <= 0.05
    assert fit.report.passes <= 5


def test_a_store_too_wide_for_probes_is_fitted_from_its_totals():
    features, targets = wide_features(9000, np.random.default_rng(0), 400_000)
    store = qiray.Store.from_matrix(features, targets)
    assert store.shape[1] > MAX_PROBED_COLUMNS
    fit = qiray.ridge(store)
    assert ridge_error(fit.coef, by_lsqr(features[:, fit.columns], targets)) <= 0.05
    assert qiray.ridge(store, n_rows=100).report.error_estimate == np.inf


def test_two_nearly_equal_giant_columns_do_not_stall_the_fit():
    rng = np.random.default_rng(0)
    levels, (times, targets) = one_hot(rng, 30_000, 2100, 4), start_and_end(30_000, rng)
    features, targets = beside(levels, times), targets + levels @ rng.normal(size=2100)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), 1e-3)
    assert ridge_error(fit.coef, exact_ridge(features, targets, 1e-3)[0]) <= 1e-4
    assert fit.report.passes < 200
