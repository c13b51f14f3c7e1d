import numpy as np
import pyarrow as pa
import pytest
from oracle import Oracle, apply, dense, random_write, stored_targets
from scipy import sparse

import qiray

INTEGERS = [-(2**63), 2**63 - 1, *range(-20, 280)]
STRINGS = ["", "007", "7", "a\0b", "a", "é", *(f"key {i}" * (1 + i % 3) for i in range(296))]


@pytest.mark.parametrize(("shards", "keys"), [(1, INTEGERS), (3, STRINGS)], ids=["1-int", "3-str"])
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_random_writes_agree_with_a_dict(make_store, layout, shards, keys):
    rng = np.random.default_rng(shards)
    columns = keys if layout == "dense" else None
    store, oracle = make_store(columns=columns, shards=shards), Oracle(columns)
    for step in range(200):
        apply(random_write(rng, keys[:40], keys), store, oracle)
        if step % 10 == 9:
            oracle.assert_matches(store)
    rows, cols = keys[45::-1], keys[::-7]
    expected = [[oracle.entries.get((row, col), 0) for col in cols] for row in rows]
    np.testing.assert_array_equal(dense(store.gather(rows, cols).values), expected)
    np.testing.assert_array_equal(dense(store.gather(rows[-1:], cols[:2]).values), [expected[-1][:2]])
    np.testing.assert_array_equal(
        store.get(np.repeat(np.array(rows, object), len(cols)), cols * len(rows)), np.ravel(expected)
    )
    whole = store.gather(oracle.rows[::-1])
    assert whole.cols.tolist() == oracle.cols
    np.testing.assert_array_equal(dense(whole.values), oracle.matrix()[::-1])


@pytest.mark.parametrize("columns", [None, 3])
def test_a_set_zero_is_kept_and_a_sum_of_zero_is_not(make_store, columns):
    store = make_store(columns=columns)
    store.set([1, 1, 1, 2], [0, 0, 1, 2], [9, 0, 2, 5])
    assert (store.nnz, store.get(1, 0)) == (3, 0)
    assert set(store.sample_entries(1, 200, rng=0).keys) == {1}
    store.add([2, 2], [2, 2], [-2, -3])
    assert (store.nnz, store.shape[0]) == (2, 1)


@pytest.mark.parametrize("columns", [None, 2000])
def test_the_mass_of_a_tiny_survivor_is_exact(make_store, columns):
    rng = np.random.default_rng(0)
    store = make_store(columns=columns, shards=2)
    store.set([0, 1], [0, 1], [3e-9, 4e-9])
    for _ in range(5):
        rows, cols = rng.integers(4, size=3000), rng.integers(2000, size=3000)
        rows, cols = np.append(rows[cols > 1], [2, 3, 1, 0]), np.append(cols[cols > 1], [0, 1, 0, 1])
        store.add(rows, cols, 10 ** rng.uniform(0, 99, len(rows)))
        store.delete(rows, cols)
    assert store.mass == 3e-9**2 + 4e-9**2
    sample = store.sample_columns(50, rng=0)
    np.testing.assert_allclose(sample.probabilities, np.where(sample.keys == 0, 9 / 25, 16 / 25), rtol=1e-13)


def test_narrow_values_do_not_overflow_when_squared(make_store):
    store = make_store()
    for row, (dtype, value) in enumerate(
        [("i1", 127), ("u1", 255), ("i4", 2**31 - 1), ("f2", 6e4), ("f4", 2.0**100)]
    ):
        store.delete_rows(row - 1)
        store.set(row, 0, np.array([value], dtype))
        assert store.mass == float(value) ** 2
    assert make_store(np.full((2, 2), 100, np.int8)).mass == 40_000


def test_a_batch_id_applies_once(make_store):
    store = make_store(shards=3)
    for _ in range(2):
        store.add(range(9), 0, 1, batch_id="first")
        store.add(0, 0, 1, batch_id="second")
    store.add(range(9), 0, 100, batch_id="second")
    assert store.get(range(9), 0).tolist() == [2] + [1] * 8
    with pytest.raises(ValueError, match="NaN"):
        store.add(0, 0, np.nan, batch_id="third")
    store.add(0, 0, 1, batch_id="third")
    assert store.get(0, 0) == 3


def test_from_matrix_keeps_empty_rows_and_columns(make_store):
    matrix = np.array([[0, 0, 0, 0], [1, 0, 2, 0], [0, 0, 0, 0]])
    for source in matrix, sparse.coo_matrix(matrix):
        store = make_store(source, targets=[1, 2, 3], weights=[1, 0, 2], shards=2)
        np.testing.assert_array_equal(dense(store.to_matrix().values), matrix)
        assert sparse.issparse(store.to_matrix().values) == sparse.issparse(source)
        assert stored_targets(store) == {0: (1, 1), 1: (2, 0), 2: (3, 2)}


def test_a_table_is_matched_to_columns_by_name(make_store):
    store = make_store(columns=["age", "income"])
    store.set_rows([7], pa.table({"income": [50.0], "age": [30]}))
    assert store.gather(7).values.tolist() == [[30, 50]]


def test_a_long_row_grows_and_shrinks(make_store):
    rng = np.random.default_rng(0)
    store, expected = make_store(), np.zeros(200_000)
    for cols in np.split(rng.permutation(len(expected)), 20):
        expected[cols] = rng.integers(1, 9, len(cols))
        store.add(5, cols, expected[cols])
    for cols in np.split(rng.permutation(len(expected))[100:], 4):
        assert store.mass == (expected**2).sum()
        np.testing.assert_array_equal(store.get(5, range(len(expected))), expected)
        store.delete(5, cols)
        expected[cols] = 0
    assert store.shape == (1, 100)
    assert set(store.sample_entries(5, 100_000, rng=0).keys) == set(np.flatnonzero(expected))


@pytest.mark.parametrize("key", [int, str])
def test_memory_is_reused_under_endless_insert_and_delete(key):
    def batch(step):
        rows = np.arange(step * 300, (step + 1) * 300).repeat(10) + 10**6
        return [list(map(key, keys.tolist())) for keys in (rows, rows * 2 + np.arange(3000) % 10)]

    store, sizes = qiray.Store(), []
    for step in range(200):
        store.set(*batch(step), 1)
        store.delete(*batch(step - 5))
        sizes.append(store.info().bytes)
    assert store.nnz == 15_000
    assert max(sizes[100:]) <= 1.1 * max(sizes[:100])


def test_a_closed_store_says_so(make_store):
    with make_store() as store:
        store.set(1, 1, 1)
    store.close()
    with pytest.raises(qiray.UnavailableError, match="closed"):
        store.get(1, 1)


@pytest.mark.parametrize("op", ["set", "add"])
def test_new_rows_that_arrive_in_one_run_may_repeat_columns_and_hold_zeros(op):
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 200, 300)
    rows = np.arange(300).repeat(lengths)
    cols = np.concatenate([rng.choice(900, size, replace=row % 3 == 0) for row, size in enumerate(lengths)])
    values = np.where((rows % 5 == 0) & (rng.random(len(rows)) < 0.1), 0, rng.integers(1, 9, len(rows)))
    store, expected = qiray.Store(), {}
    for _ in range(2):  # the second time each entry has to be found again
        getattr(store, op)(rows, cols, values)
        for pair, value in zip(zip(rows, cols, strict=True), values, strict=True):
            expected[pair] = value + (expected.get(pair, 0) if op == "add" else 0)
        stored = np.array(list(expected.values()))
        np.testing.assert_array_equal(store.get(*zip(*expected, strict=True)), stored)
        assert store.nnz == (len(stored) if op == "set" else np.count_nonzero(stored))
        assert store.mass == np.sum(stored**2)
