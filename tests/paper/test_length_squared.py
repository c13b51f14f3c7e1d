import numpy as np
import pytest
from distributions import p_value
from scipy import sparse

import qiray
from qiray.paper import len_sq_sample


def uneven():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((40, 90)) * rng.lognormal(0, 1, (40, 1)) * (rng.random((40, 90)) < 0.8)
    matrix[3] = matrix[:, 5] = 0
    return matrix


def each_draw(sampler):
    return sampler.keys.repeat(sampler.counts)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shards", [1, 3])
def test_rows_follow_the_lengths_in_a_and_columns_those_in_sa(make_store, layout, shards):
    A = uneven()
    store = make_store(layout(A), shards=shards)
    S, _ = len_sq_sample(store, 30_000, 1, rng=0)
    lengths = np.sum(A**2, axis=1)
    assert p_value(each_draw(S), dict(enumerate(lengths))) > 1e-3
    np.testing.assert_allclose(S.scales**2, S.counts * lengths.sum() / (30_000 * lengths[S.keys]))

    S, first = len_sq_sample(store, 6, 30_000, rng=1)
    same, second = len_sq_sample(store, n_cols=30_000, S=S, rng=2)
    lengths = np.sum((S.scales[:, None] * A[S.keys]) ** 2, axis=0)
    assert same is S
    for R in first, second:
        assert R.draws == 30_000
        assert p_value(each_draw(R), dict(enumerate(lengths))) > 1e-3
        assert p_value(each_draw(R), dict(enumerate(np.sum(A**2, axis=0)))) < 1e-9
        np.testing.assert_allclose(R.scales**2, R.counts * lengths.sum() / (30_000 * lengths[R.keys]))


def test_string_keys_come_back_as_written(make_store):
    store = make_store(shards=2)
    store.set(["ann", "bob"], ["007", "7"], [1, 2])
    S, R = len_sq_sample(store, 100, 100, rng=0)
    assert (set(S.keys), set(R.keys)) == ({"ann", "bob"}, {"007", "7"})


def test_refusals(make_store):
    store = make_store(uneven())
    S, _ = len_sq_sample(store, 2, 2, rng=0)
    with pytest.raises(qiray.InputError, match="n_rows must be a whole number from 1 to 10,000,000"):
        len_sq_sample(store, 10**9, 5)
    with pytest.raises(qiray.InputError, match="either n_rows"):
        len_sq_sample(store, 5, 5, S=S)
    store.delete_rows(S.keys)
    with pytest.raises(qiray.EmptyStoreError, match="draw a new S"):
        len_sq_sample(store, n_cols=5, S=S)
    with pytest.raises(qiray.EmptyStoreError):
        len_sq_sample(make_store(), 5, 5)
