import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.utils.estimator_checks import parametrize_with_checks

import qiray
from qiray._workloads import tall
from qiray.sklearn import SampledRidge, SampledSVD


@parametrize_with_checks([SampledRidge(), SampledSVD()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_store_stands_in_for_the_arrays():
    features, targets = tall(200, 5)
    store = qiray.Store.from_matrix(features, targets)
    np.testing.assert_allclose(
        SampledRidge().fit(store).predict(features), SampledRidge().fit(features, targets).predict(features)
    )
    ours, theirs = SampledSVD(3).fit(store), TruncatedSVD(3, algorithm="arpack").fit(features)
    np.testing.assert_allclose(abs(ours.transform(features)), abs(theirs.transform(features)), atol=1e-9)
