import numpy as np
import pytest
from scipy import sparse

from qiray.models.recommender import _neighbors
from qiray.models.recommender._census import Degrees
from qiray.models.recommender._neighbors import pair_weights, updated_lists


def lists_of(matrix, start=None, signs=1, **options):
    width = matrix.shape[1]
    degrees = Degrees(np.ones(width, int), np.arange(width) + 1.0)
    start = sparse.csr_array((width, width), dtype="f4") if start is None else start
    return updated_lists(start, degrees, matrix, signs * pair_weights(matrix), **options)


def plainly(matrix):
    dense = matrix.toarray().astype(float)
    sums = dense.T @ (dense / dense.sum(axis=1, keepdims=True).clip(1e-9))
    np.fill_diagonal(sums, 0)
    return sums


def random_rows(rows, width, density, ones=False):
    matrix = sparse.random_array((rows, width), density=density, format="csr", dtype="f4", rng=0)
    matrix.data[:] = 1 if ones else matrix.data + 0.5
    return matrix


@pytest.mark.parametrize("ones", [False, True])
def test_each_column_keeps_its_largest_scaled_sums(ones):
    matrix = random_rows(300, 1000, 0.08, ones)
    found, sums = lists_of(matrix).toarray(), plainly(matrix)
    keys = sums * (np.arange(1000) + 11.0) ** -0.4
    assert ((found > 0).sum(axis=1) == 200).all()
    np.testing.assert_allclose(found[found > 0], sums[found > 0], rtol=1e-5)
    assert (
        np.where(found > 0, keys, np.inf).min(axis=1) * 1.00001 >= (keys * (found == 0)).max(axis=1)
    ).all()


def test_ties_fill_a_list_and_no_more():
    degrees, rows = Degrees(np.ones(500, int), np.ones(500)), sparse.csr_array(np.ones((1, 500), "f4"))
    lists = updated_lists(sparse.csr_array((500, 500), dtype="f4"), degrees, rows, np.ones(1))
    assert (lists.sum(axis=1) == 200).all()
    assert not lists.diagonal().any()


def test_lists_merge_and_rows_can_be_taken_out():
    matrix = random_rows(200, 150, 0.05)
    first, second = matrix[:120], matrix[120:]
    merged = lists_of(first[:0], lists_of(first), merged=lists_of(second))
    np.testing.assert_allclose(merged.toarray(), plainly(matrix), rtol=1e-5)
    left = lists_of(second, merged, signs=-1)
    np.testing.assert_allclose(left.toarray(), plainly(first), atol=1e-6)
    assert left.nnz == np.count_nonzero(plainly(first))


def test_sampled_pairs_are_unbiased():
    matrix = random_rows(8000, 40, 0.6, ones=True)
    found = lists_of(matrix, sampling=(np.full(40, 3), np.full(40, 8))).toarray()
    ratios = (found / (plainly(matrix) + np.eye(40)))[~np.eye(40, dtype=bool)]
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert 0.01 < ratios.std() < 0.1


def test_only_a_large_matrix_is_sampled_and_never_a_rare_column():
    thinning, windows = _neighbors._sampling(np.array([3, 500, 10**5]))
    assert (thinning.tolist(), windows.tolist()) == ([1, 1, 26], [512] * 3)
    assert _neighbors._sampling(np.array([3, 500, 10**8]))[1].tolist() == [512, 20, 20]
