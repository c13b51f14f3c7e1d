import numpy as np
import pytest
from scipy import sparse

from qiray.kernels._changes import SET
from qiray.kernels._lines import as_block, zero_block
from qiray.kernels._products import add_gram_product
from qiray.kernels._sparse_rows import SparseRows
from qiray.sketch._matrices import gram_times, multiply


def uneven(rng, rows, columns):
    """With empty rows, short ones and long ones."""
    shares = rng.choice([0, 0.005, 0.05, 0.9], (rows, 1))
    return sparse.csr_array(rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < shares))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("width", [1, 8, 16, 21, 70])
@pytest.mark.parametrize("rows", [0, 1, 700])
def test_products_are_those_of_scipy(dtype, tolerance, width, rows):
    rng = np.random.default_rng(width)
    matrix, block = uneven(rng, rows, 600), rng.normal(size=(600, width)).astype(dtype)
    scores = matrix @ block.astype(float)
    for found, expected in (
        (multiply(matrix, block), scores),
        (multiply(matrix, scores, transposed=True), matrix.T @ scores),
        (gram_times(matrix, block, -0.5), -0.5 * (matrix.T @ scores)),
    ):
        assert found.shape == expected.shape
        assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(2_000_000, 1), (1, 2_000_000)])
def test_float32_adds_up_many_equal_terms(shape):
    """Plain sums are off by over 1% here."""
    matrix, block = sparse.csr_array(np.full(shape, 0.3)), np.full((shape[1], 1), 0.7, np.float32)
    np.testing.assert_allclose(gram_times(matrix, block)[0], 0.09 * 0.7 * 2e6, rtol=1e-5)


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_float32_takes_values_beyond_its_own_range(size):
    matrix, block = uneven(np.random.default_rng(0), 50, 40), np.eye(40, dtype=np.float32)
    found = gram_times(matrix * size, block, size**-2)
    np.testing.assert_allclose(found, (matrix.T @ matrix).toarray(), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_in_their_pool_give_the_same_bits_as_a_copy(dtype):
    rng, pool, rows = np.random.default_rng(0), SparseRows(), np.arange(3000)
    pool.reserve(len(rows))
    for _ in range(3):  # so that rows have moved, and have room to spare
        entries = uneven(rng, len(rows), 200).tocoo()
        pool.write(SET, *entries.coords, entries.data)
    block, totals = as_block(rng.normal(size=(200, 16)), dtype), []
    for matrix in pool.lend(rows, 200), pool.read(rows, 200):
        out, carried = zero_block(200, 16, dtype), zero_block(200, 16, dtype)
        add_gram_product(matrix, block, out, 1.0, carried)
        totals.append(out + carried)
    assert totals[0].all()
    np.testing.assert_array_equal(*totals)
