import numpy as np
import pytest
from scipy import sparse

import qiray
from qiray.kernels import _threads
from qiray.kernels._sparse_rows import SparseRows


def written(seed):
    """After batches that make rows grow, long ones among them, and then shrink."""
    rng, store = np.random.default_rng(seed), qiray.Store()
    expected = np.zeros((3000, 400))
    for op in ["set", "add", "add", "delete", "set", "delete", "delete", "add"] * 2:
        rows, cols = (3000 * rng.random(30_000) ** 3).astype(int), rng.integers(400, size=30_000)
        values = rng.integers(1, 9, 30_000)
        if op == "delete":
            held = np.argwhere(expected)
            rows, cols = held[rng.integers(len(held), size=30_000)].T
            store.delete(rows, cols)
            expected[rows, cols] = 0
        elif op == "add":
            store.add(rows, cols, values)
            np.add.at(expected, (rows, cols), values)
        else:
            store.set(rows, cols, values)
            expected[rows, cols] = values
    return store, expected


@pytest.mark.parametrize("seed", [0, 1])
def test_two_lanes_write_what_one_would_with_any_number_of_cores(monkeypatch, seed):
    outcomes = []
    for cores in 1, 2:
        monkeypatch.setattr(_threads, "_cores", lambda cores=cores: cores)
        store, expected = written(seed)
        block, squares = store.to_matrix(), expected**2
        np.testing.assert_array_equal(block.values.toarray(), expected[np.ix_(block.rows, block.cols)])
        assert (store.nnz, store.mass) == (np.count_nonzero(expected), squares.sum())
        cols = store.sample_columns(100, rng=0)
        np.testing.assert_allclose(cols.probabilities, squares.sum(axis=0)[cols.keys] / squares.sum())
        outcomes.append((store.info().bytes, cols.keys.tolist()))
    assert outcomes[0] == outcomes[1]


def test_filled_rows_get_their_own_masses_in_any_order():
    rng, pool = np.random.default_rng(0), SparseRows()
    pool.reserve(30_000)
    block = sparse.csr_array(rng.normal(size=(30_000, 1)) * (rng.random((30_000, 1)) < 0.9))
    np.testing.assert_array_equal(pool.fill(rng.permutation(30_000), block), block.toarray()[:, 0] ** 2)
