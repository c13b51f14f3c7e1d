"""Exact fits, their statistics and their choice of alpha, from the moments that the shards keep."""

import re

import numpy as np
import pytest
from hard_problems import dates_as_numbers, exact_ridge, moments_off, ridge_error, start_and_end
from scipy import sparse
from sklearn.linear_model import Ridge

import qiray
from qiray._workloads import tall
from qiray.kernels._hashing import key_hashes

NIST_DEGREES = {"Longley": 1, "Norris": 1, "NoInt1": 1, "NoInt2": 1, "Pontius": 2, "Filip": 10}
NIST_DEGREES |= {f"Wampler{number}": 5 for number in range(1, 6)}


def free(report):
    return (report.route, report.passes, report.entries_read, report.converged) == ("maintained", 0, 0, True)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_exact_without_a_pass_after_any_mix_of_writes(make_store, layout):
    rng = np.random.default_rng(0)
    features, targets = (
        rng.normal(size=(3000, 9)) * np.geomspace(0.1, 100, 9) + 50,
        rng.normal(size=(3000, 2)),
    )
    weights = rng.uniform(0.1, 3, 3000)
    store = make_store(layout(features), targets=targets, weights=weights, shards=2)
    for alpha, intercept in (0, True), (1e-3, False), (1, True), (1e9, True):
        rows = rng.choice(np.flatnonzero(weights), 400, replace=False).reshape(4, 100)
        features[rows[0]] += rng.normal(size=(100, 9))
        store.set_rows(rows[0], layout(features[rows[0]]), targets[rows[0]], weights=weights[rows[0]])
        features[rows[1], 3] += 2.5
        store.add(rows[1], 3, 2.5)
        targets[rows[2]], weights[rows[2]] = rng.normal(size=(100, 2)), 4
        store.set_targets(rows[2], targets[rows[2]], weights=weights[rows[2]])
        weights[rows[3]] = 0
        store.delete_rows(rows[3])
        fit = qiray.ridge(store, alpha, fit_intercept=intercept)
        exact, offset = exact_ridge(features, targets, alpha, weights, intercept)
        assert free(fit.report)
        assert ridge_error(fit.coef, exact) <= 1e-8
        np.testing.assert_allclose(fit.intercept, offset, rtol=1e-7)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", NIST_DEGREES)
@pytest.mark.usefixtures("either_way")
def test_agrees_with_certified_values(data, layout, name):
    text, intercept = (data / f"nist/{name}.dat").read_text(), not name.startswith("NoInt")
    estimates, errors = np.array(re.findall(r"^\s+B\d+\s+(\S+)\s+(\S+)", text, re.MULTILINE), float).T
    r2, squares = (
        float(re.search(line, text)[1]) for line in (r"R-Squared\s+(\S+)", r"\nResidual +\d+ +(\S+)")
    )
    table = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    features = np.column_stack([table[:, 1:] ** power for power in range(1, NIST_DEGREES[name] + 1)])
    fit = qiray.ridge(qiray.Store.from_matrix(layout(features), table[:, 0]), 0, fit_intercept=intercept)
    zero = 1e-8 * (squares == 0)
    np.testing.assert_allclose([fit.intercept] * intercept + [*fit.coef], estimates, 1e-6)
    np.testing.assert_allclose(
        [fit.intercept_standard_error] * intercept + [*fit.standard_errors], errors, 1e-6, zero
    )
    np.testing.assert_allclose([fit.r2, fit.rmse], [r2, np.sqrt(squares / len(table))], 1e-6, zero)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("alpha", [0, 40])
def test_statistics_with_a_penalty_weights_and_dependent_columns(alpha, dependent):
    rng = np.random.default_rng(0)
    features, weights = rng.normal(3, 1, (200, 4)), rng.uniform(0.5, 2, 200)
    features[:, 3] = features[:, 0] * 2 if dependent else features[:, 3]
    targets = features @ rng.normal(size=(4, 2)) + rng.normal(size=(200, 2))
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets, weights=weights), alpha)
    means = np.average(features, 0, weights)
    design = (features - means) * np.sqrt(weights)[:, None]
    response = np.linalg.pinv(np.vstack([design, alpha**0.5 * np.eye(4)]), 1e-12)[:, :200]
    squares = weights @ (fit.predict(features) - targets) ** 2
    noise = squares / (199 - np.trace(response @ design))
    np.testing.assert_allclose(fit.standard_errors**2, np.outer(np.sum(response**2, axis=1), noise))
    np.testing.assert_allclose(
        fit.intercept_standard_error**2, noise * (1 / weights.sum() + np.sum((means @ response) ** 2))
    )
    np.testing.assert_allclose(fit.rmse**2, squares / weights.sum())
    np.testing.assert_allclose(
        fit.r2, 1 - squares / (weights @ (targets - np.average(targets, 0, weights)) ** 2)
    )


@pytest.mark.usefixtures("either_way")
def test_a_sparse_column_with_a_large_offset_keeps_its_digits():
    features, targets = dates_as_numbers(20_000, np.random.default_rng(0))
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets))
    assert ridge_error(fit.coef, exact_ridge(features, targets, 1)[0]) <= 1e-8
    assert fit.report.passes <= 1
    assert fit.rmse == pytest.approx(np.sqrt(np.mean((fit.predict(features) - targets) ** 2)), 1e-6)


def test_a_direction_that_the_moments_lose_takes_a_pass_or_a_warning():
    features, targets = start_and_end(20_000, np.random.default_rng(0))
    store = qiray.Store.from_matrix(features, targets)
    fit = qiray.ridge(store)
    assert (fit.report.route, fit.report.passes) == ("exact", 1)
    assert ridge_error(fit.coef, exact_ridge(features, targets, 1)[0]) <= 1e-6
    assert qiray.ridge(store, [1e-3, 1, 100], rng=0).alpha == 1e-3
    with pytest.warns(qiray.AccuracyWarning, match="max_passes=0") as caught:
        qiray.ridge(store, max_passes=0)
    assert caught[0].filename == __file__


def test_a_residual_that_is_lost_in_rounding_takes_a_pass_or_is_not_given():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(5000, 5))
    store = qiray.Store.from_matrix(features, features.sum(axis=1) + 1e-9 * rng.normal(size=5000))
    assert qiray.ridge(store, 0).rmse == pytest.approx(1e-9, rel=0.03)
    fit = qiray.ridge(store, 0, max_passes=0)
    assert free(fit.report)
    assert (fit.r2, fit.rmse, fit.standard_errors) == (pytest.approx(1), None, None)


@pytest.mark.parametrize("alpha", [1, "auto", [1e-3, 1e4]])
@pytest.mark.usefixtures("either_way")
def test_a_huge_value_that_came_and_went_costs_one_counted_pass_once(alpha):
    features, targets = tall(5000, 6)
    store = qiray.Store.from_matrix(features, targets)
    before = qiray.ridge(store, alpha, rng=0)
    store.set(5, 0, 1.7e30)
    qiray.ridge(store, n_rows=100)
    store.set(5, 0, features[5, 0])
    for extra in 1, 0:
        fit = qiray.ridge(store, alpha, rng=0)
        assert fit.report.passes == before.report.passes + extra
        assert ridge_error(fit.coef, before.coef) <= 1e-8


@moments_off()
def test_spoilt_totals_vouch_for_no_sample():
    features, targets = tall(50_000, 6)
    store = qiray.Store.from_matrix(features, targets + 5)
    store.set(5, 0, 1.7e30)
    store.set(5, 0, features[5, 0])
    fit = qiray.ridge(store, n_rows=5000, rng=0)
    assert (fit.report.passes, fit.report.error_estimate) == (0, np.inf)
    assert fit.intercept == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("intercept", [True, False])
def test_alphas_are_cross_validated_over_all_rows_without_reading_one(intercept):
    rng, alphas = np.random.default_rng(0), [0, 10, 300, 1e5]
    features, weights = rng.normal(1, 1, (2500, 30)), rng.uniform(0.5, 2, 2500)
    targets = features @ rng.normal(size=(30, 2)) + 20 * rng.normal(size=(2500, 2))
    store = qiray.Store.from_matrix(features, targets, weights=weights, shards=3)
    fit = qiray.ridge(store, alphas, fit_intercept=intercept)
    folds, errors = (key_hashes(np.arange(2500)) >> np.uint64(16)).astype(np.uint16) % 5, np.zeros(4)
    for held in folds == np.arange(5)[:, None]:
        for index, alpha in enumerate(alphas):
            peer = Ridge(0.8 * alpha, fit_intercept=intercept).fit(
                features[~held], targets[~held], weights[~held]
            )
            errors[index] += np.mean(weights[held] @ (peer.predict(features[held]) - targets[held]) ** 2)
    assert free(fit.report)
    np.testing.assert_allclose(fit.path.errors, errors / weights.sum(), 1e-8)
    assert (fit.alpha, fit.path.coefs.shape) == (alphas[errors.argmin()], (4, 30, 2))


@pytest.mark.usefixtures("either_way")
def test_automatic_alphas_reach_a_column_whose_spread_is_small_beside_its_offset():
    rng = np.random.default_rng(0)
    dates = 20240601.0 + rng.integers(14, size=(3000, 1))
    fit = qiray.ridge(
        qiray.Store.from_matrix(dates, dates[:, 0] - 20240601 + rng.normal(size=3000)), "auto", rng=0
    )
    assert fit.coef[0] == pytest.approx(1, abs=0.02)
    assert abs(fit.path.coefs[-1, 0]) < 1e-3


def test_automatic_alphas_need_no_sample_beside_dependent_columns():
    store = qiray.Store.from_matrix(*dates_as_numbers(5000, np.random.default_rng(0), 40))
    fit = qiray.ridge(store, "auto")
    assert fit.report.rows_sampled == 0
    assert fit.path.errors.min() == pytest.approx(1, abs=0.1)


@moments_off()
def test_without_moments_choosing_alpha_reads_one_sample():
    report = qiray.ridge(qiray.Store.from_matrix(*tall(400_000, 6)), [0.1, 1e6], eps=0.2, rng=0).report
    assert (report.passes, report.entries_read) == (0, report.rows_sampled * 6)


def test_a_target_that_no_feature_is_correlated_with_gets_zeros_and_no_warning():
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) + 0.1
    fit = qiray.ridge(qiray.Store.from_matrix(corners, [[0, 0], [1, 1], [1, 0], [0, 1]]), 0)
    np.testing.assert_allclose([*fit.coef.T, fit.r2], [[0, 0], [0, 1], [0, 1]], atol=1e-12)
