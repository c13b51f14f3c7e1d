import numpy as np
import pytest
from scipy import sparse

import qiray
from qiray import paper
from qiray._workloads import planted


def results(store):
    S, R = paper.len_sq_sample(store, 50, 50, rng=0)
    factors = paper.build_low_rank_factors(store, 3, 90, 90, n_inner=30, n_final=30, rng=0)
    found = [S.keys, R.keys, R.scales, paper.len_sq_sample(store, n_cols=50, S=S, rng=0)[1].scales]
    found += [factors.predict(range(100), 4), factors.sample_rows(4, 500, rng=0)]
    found += [paper.lev_sample(store, 20, rng=0)[0].keys]
    found += [
        paper.ridge_reg_dyn(store, 1e4, 90, 90, lazy=lazy, rng=0).entry([1, 2]) for lazy in (False, True)
    ]
    store.set_targets([0, 1], [1, 2], weights=[0, 9])
    return [*found, paper.ridge_reg_dyn(store, 1e4, 60, 90, rng=0).coef]


@pytest.mark.usefixtures("recycled_actors")
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_both_backends_give_the_same_results(layout):
    A, b = planted(100, 80)
    with (
        qiray.Store.from_matrix(layout(A), b, shards=2) as local,
        qiray.Store.from_matrix(layout(A), b, shards=2, backend="ray") as remote,
    ):
        for expected, found in zip(results(local), results(remote), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9)
