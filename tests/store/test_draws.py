import numpy as np
import pytest
from distributions import p_value
from scipy import sparse

import qiray
from qiray.kernels._hashing import split_by_shard
from qiray.shard._shard import Shard

DRAWS = 60_000


@pytest.fixture
def matrix():
    """On 3 shards the first is heavy, the second light and the third has no mass."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 400)) * (rng.random((60, 400)) < rng.random((60, 1)))
    heavy, _, empty = split_by_shard(np.arange(60), 3)
    matrix[heavy] *= 3
    matrix[empty] = matrix[:, 7] = 0
    return matrix


def assert_draws(sample, masses):
    assert p_value(sample.keys, dict(enumerate(masses))) > 1e-3
    np.testing.assert_allclose(sample.probabilities, masses[sample.keys] / masses.sum(), rtol=1e-12)
    # The same test must reject a sampler that goes by length instead of squared length.
    assert p_value(sample.keys, dict(enumerate(np.sqrt(masses)))) < 1e-6


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shards", [1, 3])
def test_draws_follow_squared_lengths(make_store, matrix, layout, shards):
    store, squares = make_store(layout(matrix), shards=shards), matrix**2
    rows = store.sample_rows(DRAWS, rng=1)
    assert_draws(rows, squares.sum(axis=1))
    assert p_value(rows.keys[:3000], dict(enumerate(squares.sum(axis=1)))) > 1e-3
    assert_draws(store.sample_columns(DRAWS, rng=2), squares.sum(axis=0))
    lengths = np.count_nonzero(matrix, axis=1)
    for row in np.argmax(lengths), np.argmin(np.where(lengths > 5, lengths, 999)):
        assert_draws(store.sample_entries(row, DRAWS, rng=3), squares[row])


def test_a_seed_gives_the_same_draws_on_every_backend(make_store, matrix):
    stores = make_store(matrix, shards=3), qiray.Store.from_matrix(matrix, shards=3)
    for draw in qiray.Store.sample_rows, qiray.Store.sample_columns:
        first, second = (draw(store, 100, rng=5) for store in stores)
        np.testing.assert_array_equal(first.keys, second.keys)
        np.testing.assert_array_equal(first.probabilities, second.probabilities)
        assert draw(stores[0], 100, rng=6).keys.tolist() != first.keys.tolist()


def calls_to(store, monkeypatch, before=lambda method: None):
    """The shards that are called from now on, as a list that grows."""
    called, submit = [], store._client.backend.submit

    def counted(shard, method, *arguments):
        before(method)
        if method is not Shard.status:  # how the local backend's coordinator looks at the masses
            called.append(shard)
        return submit(shard, method, *arguments)

    monkeypatch.setattr(store._client.backend, "submit", counted)
    return called


def test_probabilities_are_those_used_when_a_write_follows_the_allocation(make_store, monkeypatch):
    store = make_store(shards=2)
    first, second = (int(group[0]) for group in split_by_shard(np.arange(9), 2))
    store.set([first, second], 0, 1)
    calls_to(store, monkeypatch, lambda method: method is Shard.draw_rows and store.set(second, 0, 3))
    lagging, caught_up = store.sample_rows(5000, rng=0), store.sample_rows(5000, rng=0)
    assert set(lagging.probabilities) == {0.5}
    assert p_value(lagging.keys, {first: 1, second: 1}) > 1e-3
    assert p_value(caught_up.keys, {first: 1, second: 9}) > 1e-3


def test_a_shard_that_empties_after_the_allocation_is_left_out(make_store, monkeypatch):
    store = make_store(shards=2)
    first, second = (int(group[0]) for group in split_by_shard(np.arange(9), 2))
    store.set([first, second], 0, 1)
    calls_to(store, monkeypatch, lambda method: method is Shard.draw_rows and store.set(second, 0, 0))
    sample = store.sample_rows(50, rng=0)
    assert (sample.keys.tolist(), set(sample.probabilities)) == ([first] * 50, {1})


def test_a_few_draws_call_few_shards_and_have_the_right_probabilities(matrix, monkeypatch):
    store, squares = qiray.Store.from_matrix(sparse.csr_array(matrix), shards=16), matrix**2
    called = calls_to(store, monkeypatch)
    for seed in range(20):
        called.clear()
        rows = store.sample_rows(2, rng=seed)
        assert len(called) <= 2
        np.testing.assert_allclose(rows.probabilities, squares.sum(axis=1)[rows.keys] / squares.sum())
        cols = store.sample_columns(1 + seed % 2, rng=seed)
        np.testing.assert_allclose(cols.probabilities, squares.sum(axis=0)[cols.keys] / squares.sum())


def test_column_probabilities_stay_right_when_a_write_lands_mid_draw(matrix, monkeypatch):
    store = qiray.Store.from_matrix(sparse.csr_array(matrix), shards=3)
    row = int(split_by_shard(np.arange(60), 3)[1][0])
    calls_to(store, monkeypatch, lambda method: method is Shard.column_masses and store.set(row, 3, 40))
    matrix[row, 3] = 40
    assert_draws(store.sample_columns(DRAWS, rng=0), (matrix**2).sum(axis=0))


def test_string_keys_are_drawn_as_strings(make_store):
    store = make_store(shards=3)
    store.set("ann", ["007", "x"], [2, 0])
    assert store.sample_rows(2).keys.tolist() == ["ann"] * 2
    assert (
        store.sample_columns(2).keys.tolist() == store.sample_entries("ann", 2).keys.tolist() == ["007"] * 2
    )
    assert len(store.sample_rows(0)) == len(store.sample_columns(0)) == 0


def test_there_is_no_draw_from_zeros(make_store):
    store = make_store(shards=2)
    for _ in range(2):
        for draw in store.sample_rows, store.sample_columns:
            with pytest.raises(qiray.EmptyStoreError, match="empty or all zeros"):
                draw(1)
        store.set(1, 1, 0)
    with pytest.raises(qiray.EmptyStoreError, match="row 1 is all zeros"):
        store.sample_entries(1, 1)
    with pytest.raises(KeyError, match="row 2 is not in the store"):
        store.sample_entries(2, 1)
