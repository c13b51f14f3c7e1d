import numpy as np
import pytest
from hard_problems import best_energy, low_rank_error
from subspaces import separate_shops

import qiray
from qiray._workloads import ratings
from qiray.models.low_rank import _loss, _sampled


@pytest.fixture(scope="module")
def shops():
    matrix = separate_shops(np.random.default_rng(0), 300_000)
    return matrix, qiray.Store.from_matrix(matrix), best_energy(matrix, 10)


def silent_misses(shops, **options):
    matrix, store, best = shops
    models = [qiray.low_rank(store, 10, rng=seed, **options) for seed in range(6)]
    return sum(low_rank_error(matrix, model, best) > model.report.error_estimate for model in models)


def test_noise_in_the_eigenvalues_is_in_the_bound_and_has_to_be(shops, monkeypatch):
    assert silent_misses(shops) == silent_misses(shops, n_rows=5000) == 0
    monkeypatch.setattr(_loss, "_swap_losses", lambda *_: np.zeros(1))
    assert silent_misses(shops, n_rows=5000) >= 3


def test_singular_values_come_from_rows_that_did_not_choose_them(shops):
    matrix, store, _ = shops
    models = [qiray.low_rank(store, 10, eps=0.4, rng=seed) for seed in range(8)]
    assert {model.report.route for model in models} == {"sample"}
    ratios = [
        np.sum(model.singular_values**2) / np.sum((matrix @ model.components.T) ** 2) for model in models
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.fixture(scope="module")
def large():
    return ratings(100_000, 3000)


@pytest.mark.parametrize("options", [{}, {"n_rows": 3000}])
def test_a_warm_start_is_not_traded_for_a_worse_sample(large, options):
    store = qiray.Store.from_matrix(large)
    exact = qiray.low_rank(store, 5, eps=1e-6, rng=0)
    store.set(range(100), 7, 5)
    matrix = store.to_matrix().values
    best = best_energy(matrix, 5)
    for seed in range(3):
        cold, warm = (
            qiray.low_rank(store, 5, warm_start=start, rng=seed, **options) for start in (None, exact)
        )
        assert warm.report.route == "sample"
        assert low_rank_error(matrix, warm, best) < 1e-4 < low_rank_error(matrix, cold, best)


def test_a_chain_begun_on_a_small_store_samples_once_it_has_grown(large):
    store = qiray.Store.from_matrix(large[:1000])
    model = qiray.low_rank(store, 5, rng=0)
    assert model.report.route == "exact"
    store.set_rows(range(1000, 100_000), large[1000:])
    assert store.nnz > _sampled.SMALL_ENTRIES
    model = model.refresh()
    assert model.report.route == "sample"
    assert model.report.entries_read < 2 * qiray.low_rank(store, 5, rng=0).report.entries_read
    np.testing.assert_array_equal(model.refresh().components, model.components)
