import numpy as np
import pytest

from qiray.kernels._changes import SET
from qiray.kernels._dense_rows import DenseRows
from qiray.kernels._sparse_rows import SparseRows
from qiray.kernels._sum_tree import SumTree

SIZES = sorted({2**power + step for power in range(1, 13) for step in (-1, 0, 1)})


def awkward_weights(rng, size):
    """Zeros at both ends and in between, and magnitudes whose sums round."""
    for share in 0.02, 0.5, 1:
        weights = 10 ** rng.uniform(-8, 8, size) * (rng.random(size) < share)
        weights[[0, -1]] = 0
        weights[rng.integers(size)] = 0.1
        yield weights


def boundaries(weights):
    edges = np.concatenate([[0, 1], np.cumsum(weights) / weights.sum()])
    return np.clip(np.concatenate([edges, np.nextafter(edges, 0), np.nextafter(edges, 1)]), 0, 1)


@pytest.mark.parametrize("size", SIZES)
def test_a_weight_of_zero_is_never_drawn(size):
    for weights in awkward_weights(np.random.default_rng(size), size):
        tree = SumTree()
        tree.reserve(size)
        tree.set(np.arange(size), weights)
        assert np.all(weights[tree.draw(boundaries(weights))] > 0)
        for storage in SparseRows(), DenseRows(size):
            storage.reserve(1)
            storage.write(SET, np.zeros(size, int), np.arange(size), np.sqrt(weights))
            uniforms = boundaries(weights)
            cols, _ = storage.draw(np.zeros(len(uniforms), int), uniforms)
            assert np.all(weights[cols] > 0)


def test_the_tree_inverts_the_cumulative_sum_as_it_grows_and_changes():
    rng, tree, weights = np.random.default_rng(0), SumTree(), np.zeros(5000)
    for size in 3, 9, 70, 600, 5000, 5000:
        positions = rng.permutation(size)[: rng.integers(2, size)]
        weights[positions] = rng.integers(1, 9, len(positions))
        tree.reserve(size)
        tree.set(positions, weights[positions])
        uniforms = rng.random(1000)
        assert tree.total == weights.sum()
        np.testing.assert_array_equal(
            tree.draw(uniforms), np.searchsorted(weights.cumsum(), uniforms * tree.total)
        )
