import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.utils.estimator_checks import parametrize_with_checks

import qiray
from qiray._workloads import tall
from qiray.sklearn import SampledPCA, SampledRidge, SampledSVD


@parametrize_with_checks([SampledRidge(), SampledSVD(), SampledPCA()])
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


def offset_rows(layout, offset):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((60, 6)) * [9, 6, 4, 2, 1, 1] * (rng.random((60, 6)) < 0.6)
    rows[:, 1] += offset
    if layout == "sparse":
        rows[::7] = 0
    return rows, (sparse.csr_array(rows) if layout == "sparse" else rows)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(("layout", "offset"), [("dense", 3), ("sparse", 3), ("dense", 1e9)])
def test_pca_agrees_with_scikit_learn(layout, offset, whiten):
    rows, given = offset_rows(layout, offset)
    ours, theirs = SampledPCA(3, whiten=whiten).fit(given), PCA(3, whiten=whiten, svd_solver="full").fit(rows)
    names = (
        "components singular_values explained_variance explained_variance_ratio noise_variance mean n_samples"
    )
    for name in names.split():
        np.testing.assert_allclose(getattr(ours, f"{name}_"), getattr(theirs, f"{name}_"), 1e-6, 1e-6)
    coordinates = theirs.transform(rows)
    np.testing.assert_allclose(ours.transform(given), coordinates, atol=1e-5)
    np.testing.assert_allclose(
        ours.inverse_transform(coordinates), theirs.inverse_transform(coordinates), atol=1e-5
    )


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_svd_explains_variance_as_scikit_learn_does(layout):
    rows, given = offset_rows(layout, 20)
    theirs, store = TruncatedSVD(3, algorithm="arpack").fit(rows), qiray.Store.from_matrix(given)
    for ours in SampledSVD(3).fit(given), SampledSVD(3).fit(store):
        np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_)
        np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    assert np.isnan(SampledSVD(3, n_rows=30, random_state=0).fit(store).explained_variance_).all()


def test_components_beyond_the_rank_are_zero():
    line = np.outer(np.arange(5), [1, 2, 2]) + 1.0
    pca = SampledPCA(3, whiten=True).fit(line)
    np.testing.assert_allclose(pca.explained_variance_ratio_, [1, 0, 0])
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(line)), line)
    assert SampledSVD(1).fit(np.ones((4, 3))).explained_variance_.tolist() == [0]
