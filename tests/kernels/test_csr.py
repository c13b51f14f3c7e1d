import pickle

import numpy as np
from scipy.sparse import csr_array

from qiray.kernels._csr import unchecked_csr


def test_it_behaves_as_one_that_scipy_made():
    parts = np.array([1.0, 2, 3]), np.array([3, 0, 1]), np.array([0, 2, 2, 3])
    ours, theirs = unchecked_csr(*parts, 5), csr_array(parts, shape=(3, 5))
    assert vars(ours).keys() == vars(theirs).keys()
    assert not ours.has_sorted_indices
    for use in (
        lambda m: m.T @ m,
        lambda m: m[[2, 0]],
        lambda m: m + m,
        lambda m: pickle.loads(pickle.dumps(m)),
    ):
        np.testing.assert_array_equal(use(ours).toarray(), use(theirs).toarray())
