import numpy as np
import pandas as pd
import pytest
from datasets import real_table
from hard_problems import exact_ridge, moments_off, ridge_error
from scipy import sparse
from sklearn.linear_model import Ridge

import qiray
from qiray._workloads import planted, tall

LAYOUTS = [np.asarray, sparse.csr_array]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(300, 7), (12, 40)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.usefixtures("either_way")
def test_agrees_with_scikit_learn_with_weights_and_outputs(layout, shape, intercept):
    rng = np.random.default_rng(0)
    features = rng.normal(2, 1, shape) * (rng.random(shape) < 0.6)
    targets, weights = rng.normal(5, 1, (shape[0], 3)), rng.integers(0, 4, shape[0])
    store = qiray.Store.from_matrix(layout(features), targets, weights=weights, shards=3)
    fit = qiray.ridge(store, alpha=2.5, eps=1e-8, fit_intercept=intercept)
    reference = Ridge(2.5, fit_intercept=intercept).fit(features, targets, weights)
    np.testing.assert_allclose(fit.coef, reference.coef_.T, atol=1e-10)
    np.testing.assert_allclose(fit.intercept, reference.intercept_, atol=1e-10)
    np.testing.assert_allclose(fit.predict(layout(features)), reference.predict(features), atol=1e-10)


@pytest.mark.parametrize("alpha", [0, 1e-3, 10])
@pytest.mark.usefixtures("either_way")
def test_awkward_small_matrices_give_the_shortest_exact_solution(alpha):
    rng = np.random.default_rng(round(1000 * alpha))
    for case in range(60):
        rows, columns = rng.integers(1, 14, 2)
        features = rng.integers(-3, 4, (rows, columns)) * (
            rng.random((rows, columns)) < rng.choice([0.08, 1])
        )
        features = features.astype(float)
        features[:, rng.integers(columns)] = rng.choice([0, 0.1, 7])
        features[:, rng.integers(columns)] = features[:, 0] * 100
        targets, intercept = rng.normal(size=rows) if case % 7 else np.full(rows, 0.1), bool(case % 3)
        store = qiray.Store.from_matrix(LAYOUTS[case % 2](features), targets)
        centred = [part - part.mean(axis=0) * intercept for part in (features, targets)]
        left, values, right = np.linalg.svd(centred[0], full_matrices=False)
        exact = right.T @ (
            np.where(values > 1e-9, values, 0) / (values**2 + alpha + 1e-99) * (left.T @ centred[1])
        )
        fit = qiray.ridge(store, alpha, eps=1e-6, fit_intercept=intercept)
        np.testing.assert_allclose(fit.coef, exact, atol=1e-6 * np.linalg.norm(exact) + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["protein", "keggundirected", "gas", "year", "housing", "spectra"])
def test_real_tables_reach_the_smallest_eps(data, name):
    features, targets = real_table(data, name)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), eps=1e-8)
    assert ridge_error(fit.coef, exact_ridge(features, targets, 1)[0]) <= 1e-8


def test_a_problem_beyond_floating_point_warns():
    features = np.vander(np.linspace(1, 2, 60), 13)[:, :-1]
    store = qiray.Store.from_matrix(features, np.random.default_rng(0).normal(size=60))
    with pytest.warns(qiray.AccuracyWarning, match="ill-conditioned"):
        assert not qiray.ridge(store, alpha=0, eps=1e-8).report.converged


def test_rows_without_a_target_take_no_part_and_zero_rows_do(make_store):
    store = make_store(shards=2)
    store.set(["a", "b", "unlabelled"], ["x", "x", "y"], [1, 2, 1000])
    store.set_targets(["a", "b", "empty"], [3, 5, 1])
    fit = qiray.ridge(store, alpha=0)
    assert fit.columns.tolist() == ["x", "y"]
    np.testing.assert_allclose([fit.intercept, *fit.coef], [1, 2, 0], atol=1e-12)


def test_a_wide_matrix_of_low_rank_needs_no_pass_until_one_row_leaves_its_span():
    features, targets = planted(1100, 2500)
    store = qiray.Store.from_matrix(features, targets)

    def error(fit):
        centred = features - features.mean(axis=0)
        exact = centred.T @ np.linalg.solve(centred @ centred.T + np.eye(1100), targets - targets.mean())
        return ridge_error(fit.coef, exact)

    for options in {}, {"n_rows": 100, "n_cols": 200}:
        fit = qiray.ridge(store, rng=0, **options)
        assert fit.report.passes == 0
        assert error(fit) <= fit.report.error_estimate <= 0.05
    features[7, 7] += 1
    targets[7] += 1
    store.set_rows([7], features[7:8], targets[7:8])
    fit = qiray.ridge(store, rng=0)
    assert fit.report.passes > 0
    assert error(fit) <= 0.05


def test_a_fixed_budget_reads_only_its_rows_and_its_error_falls_with_them(make_store):
    features, targets = tall(100_000, 10)
    store, (exact, _) = make_store(features, targets=targets, shards=2), exact_ridge(features, targets, 1)
    errors = []
    for rows in 250, 4000:
        fits = [qiray.ridge(store, n_rows=rows, rng=seed) for seed in range(12)]
        assert {(f.report.rows_sampled, f.report.entries_read, f.report.passes) for f in fits} == {
            (rows, rows * 10, 0)
        }
        errors.append(np.mean([ridge_error(fit.coef, exact) for fit in fits]))
    assert 2.5 < errors[0] / errors[1] < 6.5
    local = qiray.ridge(qiray.Store.from_matrix(features, targets, shards=2), n_rows=4000, rng=11)
    np.testing.assert_allclose(local.coef, fits[-1].coef, rtol=1e-9)


def test_a_fixed_budget_reports_its_true_error_where_moments_are_kept():
    features, targets = tall(5000, 10)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), n_rows=500, rng=0)
    error = ridge_error(fit.coef, exact_ridge(features, targets, 1)[0])
    assert 0.01 < error <= fit.report.error_estimate < 1.001 * error
    assert (fit.report.route, fit.r2, fit.standard_errors) == ("sample", None, None)


def test_sampled_columns_do_not_ruin_the_fit():
    features, targets = tall(5000, 40)
    fit = qiray.ridge(qiray.Store.from_matrix(features, targets), n_rows=2500, n_cols=10, rng=0)
    assert fit.report.cols_sampled == 10
    assert ridge_error(fit.coef, exact_ridge(features, targets, 1)[0]) < 0.2


@pytest.mark.parametrize("shape", [(100_000, 10), (50, 10), (300, 3000)])
@moments_off()
def test_with_no_pass_allowed_a_short_fit_warns(shape):
    features, targets = (
        tall(*shape) if shape[1] == 10 else np.split(np.random.default_rng(0).random(shape), [-1], 1)
    )
    store = qiray.Store.from_matrix(features, targets)
    if shape[0] == 50:  # the sample is every row
        assert qiray.ridge(store, eps=1e-6, max_passes=0).report.passes == 0
        return
    with pytest.warns(qiray.AccuracyWarning, match="max_passes=0"):
        report = qiray.ridge(store, eps=1e-6, max_passes=0, rng=0).report
    assert (report.passes, report.converged) == (0, False)


@pytest.mark.parametrize(("rows", "columns"), [(80, 50), (150, 160)])
def test_alpha_is_chosen_by_held_out_error(rows, columns):
    rng, alphas = np.random.default_rng(0), [1e-3, 100, 1e6]
    chosen, estimated, fresh = [], [], []
    for _ in range(12):
        features = rng.normal(size=(rows + 2000, columns)) * np.geomspace(3, 0.3, columns)
        targets = features @ rng.normal(size=columns) + 12 * rng.normal(size=len(features))
        store = qiray.Store.from_matrix(features[:rows], targets[:rows])
        fit, fixed = qiray.ridge(store, alphas, rng=rng), [qiray.ridge(store, alpha) for alpha in alphas]
        np.testing.assert_allclose(fit.coef, fixed[alphas.index(fit.alpha)].coef)
        assert fit.path.coefs.shape == (3, columns)
        chosen.append(alphas.index(fit.alpha))
        estimated.append(fit.path.errors)
        fresh.append([np.mean((each.predict(features[rows:]) - targets[rows:]) ** 2) for each in fixed])
    fresh = np.array(fresh)
    assert (
        fresh[range(12), chosen].mean() < 1.1 * fresh.min(axis=1).mean() < fresh[:, [0, 2]].mean(axis=0).min()
    )
    np.testing.assert_allclose(np.mean(estimated, axis=0)[1:], fresh.mean(axis=0)[1:], rtol=0.2)


def test_predict_takes_rows_in_every_form():
    store = qiray.Store(columns=["a", "b"])
    store.set_rows([1, 2, 3], [[1, 0], [0, 1], [0, 0]], [12, 13, 10])
    fit = qiray.ridge(store, alpha=0)
    assert fit.predict([1, 1]) == fit.predict({"b": 1, "a": 1}) == pytest.approx(15)
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"b": [1], "other": ["x"], "a": [0]})), [13])
    np.testing.assert_allclose(fit.predict(store.gather([2, 1], ["b", "a"])), [13, 12])
    assert fit.to_arrow().to_pydict() == {"column": ["a", "b"], "coef": pytest.approx([2, 3])}
    for bad, message in ([[1, 2, 3]], "needs 2 columns"), (pd.DataFrame({"a": [1]}), "no column 'b'"):
        with pytest.raises(qiray.InputError, match=message):
            fit.predict(bad)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": []},
        {"alpha": np.nan},
        {"alpha": "best"},
        {"warm_start": [1, 2]},
        {"live": True, "n_rows": 1},
        {"eps": 0},
        {"n_rows": 0},
        {"max_passes": -1},
        {"rng": "x"},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(qiray.InputError, match=next(iter(options))):
        qiray.ridge(qiray.Store.from_matrix(np.eye(2), [1, 2]), **options)


def test_a_store_without_targets_is_refused():
    with pytest.raises(qiray.EmptyStoreError, match="set_targets"):
        qiray.ridge(qiray.Store.from_matrix(np.eye(2)))
