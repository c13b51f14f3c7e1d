import numpy as np
import pytest
from distributions import p_value
from scipy import sparse

from qiray.sketch._leverage import ridge_leverage_draws, ridge_leverage_scores

RANK = 4


def lopsided(rows=4000):
    """Three strong directions and faint noise. The first five rows alone hold a fourth direction."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((rows, 3)) @ rng.standard_normal((3, 40)) * 10
    matrix[:5] = rng.standard_normal(40) * 3
    return matrix + 0.05 * rng.standard_normal(matrix.shape)


def exact_scores(matrix):
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left**2 @ (values**2 / (values**2 + np.sum(values[RANK:] ** 2) / RANK))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(3))
def test_scores_bound_the_exact_ones_and_have_a_small_sum(layout, seed):
    matrix = lopsided()
    scores = ridge_leverage_scores(layout(matrix), RANK, np.random.default_rng(seed))
    assert np.all(scores >= exact_scores(matrix) / 2)
    assert scores.sum() <= 10 * RANK
    lengths = np.sum(matrix**2, axis=1)
    assert not np.all(lengths / lengths.sum() * 10 * RANK >= exact_scores(matrix) / 2)


def test_draws_follow_the_scores_and_report_their_probabilities():
    matrix = lopsided(300)
    scores = ridge_leverage_scores(matrix, RANK, np.random.default_rng(1))
    drawn, probabilities = ridge_leverage_draws(matrix, RANK, 30_000, np.random.default_rng(1))
    np.testing.assert_allclose(probabilities, scores[drawn] / scores.sum())
    assert p_value(drawn, dict(enumerate(scores))) > 1e-3
    assert p_value(drawn, dict(enumerate(np.sum(matrix**2, axis=1)))) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_row_among_zeros_is_the_only_one_drawn(seed):
    matrix = np.zeros((1000, 3))
    matrix[7] = 1
    drawn, _ = ridge_leverage_draws(matrix, 2, 50, np.random.default_rng(seed))
    assert set(drawn) == {7}
