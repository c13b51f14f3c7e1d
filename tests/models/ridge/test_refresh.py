"""Live fits, `refresh` and `warm_start`."""

import numpy as np
import pytest
from hard_problems import beside, exact_ridge, moments_off, ridge_error, wide_features
from scipy import sparse

import qiray
from qiray._workloads import tall


def pins(store):
    return sum(shard.pins for shard in store.info().shards)


def error_of(fit, features, targets):
    """Against the columns that the fit has; the others are empty."""
    return ridge_error(fit.coef, exact_ridge(features[:, fit.columns], targets, fit.alpha)[0])


def test_a_live_fit_from_moments_keeps_nothing_in_the_shards():
    features, targets = tall(3000, 8)
    store = qiray.Store.from_matrix(features, targets)
    old = qiray.ridge(store, "auto", live=True)
    coef, targets[:500] = old.coef.copy(), 0
    store.set_targets(range(500), 0 * targets[:500])
    fit = old.refresh()
    assert (fit.live, fit.report.route, pins(store)) == (True, "maintained", 0)
    assert error_of(fit, features, targets) <= 1e-8 < ridge_error(fit.coef, old.coef)
    np.testing.assert_array_equal(old.coef, coef)


@pytest.mark.parametrize(("columns", "alpha"), [(400, 1), (2100, 3e4)])
def test_small_changes_need_no_pass_while_columns_come_and_go(make_store, columns, alpha):
    rng = np.random.default_rng(0)
    features, targets = wide_features(9000, rng, columns)
    features = beside(features, np.column_stack([rng.normal(1e3, 1, 9000), np.zeros((9000, 3))])).tolil()
    features[0, columns + 1] = 1
    store = make_store(features.tocsr(), targets=targets, shards=2)
    store.delete([0], [columns + 3])
    fit = qiray.ridge(store, alpha, live=True)
    for step in 1, 2:
        features[0, columns + step], features[0, columns + step + 1] = 0, 1
        targets[step] += 0.5
        store.delete(0, columns + step)
        store.set(0, columns + step + 1, 1)
        store.set_targets([step], [targets[step]])
        fit = fit.refresh()
        assert (fit.report.route, fit.report.passes) == ("maintained", 0)
        assert error_of(fit, features.tocsr(), targets) <= fit.report.error_estimate + 1e-9 <= 1e-3
        residuals = fit.predict(features.tocsr()[:, fit.columns]) - targets
        assert (residuals.mean(), fit.rmse) == pytest.approx((0, residuals.std()), abs=1e-6)
    assert pins(store) == 2
    fit.close()
    assert pins(store) == 0
    assert fit.refresh().report.passes > 0


def test_a_wide_live_fit_keeps_its_eps_in_fewer_passes_than_a_fresh_one():
    rng = np.random.default_rng(0)
    features, targets = wide_features(9000, rng, 2100)
    store = qiray.Store.from_matrix(features, targets)
    fit = first = qiray.ridge(store, live=True)
    for _ in range(3):
        rows = rng.choice(9000, 10, replace=False)
        targets[rows] += rng.normal(size=10)
        store.set_targets(rows, targets[rows])
        fit = fit.refresh()
        assert 0 < fit.report.passes < first.report.passes
    assert error_of(fit, features, targets) <= fit.report.error_estimate <= 1e-3


@moments_off()
def test_a_huge_row_that_came_and_went_costs_a_live_fit_a_pass_not_its_digits():
    features, targets = tall(3000, 8)
    store = qiray.Store.from_matrix(features, targets)
    fit = qiray.ridge(store, live=True)
    store.set(5, 0, 1e12)
    fit = fit.refresh()
    store.set(5, 0, features[5, 0])
    fit = fit.refresh()
    assert fit.report.passes > 0
    assert error_of(fit, features, targets) <= 1e-8


@pytest.mark.parametrize("options", [{"n_rows": 300}, {"alpha": "auto"}, {"live": True}])
@pytest.mark.usefixtures("either_way")
def test_an_unchanged_store_gives_the_same_numbers(options):
    fit = qiray.ridge(qiray.Store.from_matrix(*tall(1000, 8)), **options)
    again = fit.refresh()
    np.testing.assert_array_equal(again.coef, fit.coef)
    assert (again.alpha, again.report.entries_read) == (fit.alpha, 0)


def test_a_loaded_fit_refreshes_with_its_options(tmp_path):
    features, targets = tall(3000, 8)
    store = qiray.Store.from_matrix(features, targets)
    qiray.ridge(store, [1, 1e6], fit_intercept=False, live=True, max_passes=2).save(tmp_path / "fit.npz")
    store.set_targets(range(3000), 2 * targets)
    fit = qiray.load_model(tmp_path / "fit.npz").with_store(store).refresh()
    assert (fit.live, fit.intercept, fit.path.alphas.tolist()) == (True, 0, [1, 1e6])
    assert ridge_error(fit.coef, exact_ridge(features, 2 * targets, 1, intercept=False)[0]) <= 1e-8


@pytest.mark.parametrize("options", [{"eps": 0.3}, {"n_rows": 2000}])
@moments_off()
def test_a_sample_replaces_a_better_fit_only_once_that_is_outdated(options):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300_000, 8))
    targets = features.sum(axis=1) + rng.normal(size=300_000)
    store = qiray.Store.from_matrix(features, targets)
    exact = qiray.ridge(store, eps=1e-8)
    assert ridge_error(qiray.ridge(store, rng=0, **options).coef, exact.coef) > 1e-3
    assert ridge_error(qiray.ridge(store, rng=0, warm_start=exact, **options).coef, exact.coef) < 1e-8
    store.set_targets(range(300_000), -targets)
    fit = qiray.ridge(store, rng=0, warm_start=exact, **options)
    assert fit.report.route == "sample"
    assert ridge_error(fit.coef, -exact.coef) <= fit.report.error_estimate < 0.3


@pytest.mark.parametrize(("rows", "alpha"), [(6000, 1), (2100, 1), (2100, 1e-12)])
def test_a_loose_eps_does_not_spoil_a_warm_start(rows, alpha):
    store = qiray.Store.from_matrix(*wide_features(rows, np.random.default_rng(0), 4000))
    given = qiray.ridge(store, alpha, eps=1e-6)
    assert ridge_error(qiray.ridge(store, alpha, eps=0.5, warm_start=given).coef, given.coef) < 1e-5


def test_a_warm_start_is_matched_by_column_key_and_may_be_far_off():
    features, targets = wide_features(6000, np.random.default_rng(0), 2100)
    given = qiray.ridge(qiray.Store.from_matrix(sparse.csr_array(features[:, :2000]), -50 * targets))
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), warm_start=given)
    assert error_of(fit, features, targets) <= 0.05


def test_a_warm_start_from_other_data_is_refused():
    store, named = qiray.Store.from_matrix(np.eye(2), [1, 2]), qiray.Store(columns=["a", "b"])
    named.set_rows([0, 1], np.eye(2), [1, 2])
    for other, message in (
        (qiray.Store.from_matrix(np.eye(2), np.eye(2)), "2 outputs"),
        (named, "column keys"),
    ):
        with pytest.raises(qiray.InputError, match=message):
            qiray.ridge(store, warm_start=qiray.ridge(other))
