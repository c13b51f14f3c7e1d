"""The labels of a data frame's columns are keys, wherever a frame is taken."""

import numpy as np
import pandas as pd
import pytest

import qiray

FEATURES = np.random.default_rng(0).normal(size=(50, 3))
TARGETS = FEATURES @ [1, 2, 3]


def by_from_matrix(frame):
    return qiray.Store.from_matrix(frame, TARGETS)


def by_from_matrix_in_another_order(frame):
    return qiray.Store.from_matrix(frame, TARGETS, columns=list(frame)[::-1])


def by_set_rows(frame):
    store = qiray.Store()
    store.set_rows(frame.index, frame, TARGETS)
    return store


def by_single_rows(frame):
    store = qiray.Store(columns=list(frame)[::-1])
    for key, row in frame.iterrows():
        store.set_rows(key, row, TARGETS[key])
    return store


@pytest.mark.parametrize("labels", [["rooms", "age", "area"], [30, 2**62, 20], [2, 0, 1]])
@pytest.mark.parametrize(
    "load", [by_from_matrix, by_from_matrix_in_another_order, by_set_rows, by_single_rows]
)
def test_labels_are_followed(load, labels):
    frame = pd.DataFrame(FEATURES, columns=labels)
    fit = qiray.ridge(load(frame), alpha=0)
    coef = dict(zip(fit.columns.tolist(), fit.coef, strict=True))
    assert coef == pytest.approx(dict(zip(labels, [1, 2, 3], strict=True)))
    turned = frame[labels[::-1]]
    np.testing.assert_allclose(fit.predict(turned), TARGETS)
    np.testing.assert_allclose(fit.predict(turned.rename(columns=str)), TARGETS)
    assert fit.predict(turned.iloc[4]) == pytest.approx(TARGETS[4])
    with pytest.raises(qiray.InputError, match="has no column"):
        fit.predict(frame[labels[:2]])


@pytest.mark.parametrize("labels", [None, ["a", "b", "c"]])
def test_labels_that_cannot_be_keys_leave_the_order(labels):
    frame = pd.DataFrame(FEATURES, columns=labels)
    fit = qiray.ridge(qiray.Store.from_matrix(frame, TARGETS, columns=[9, 8, 7]), alpha=0)
    np.testing.assert_allclose(fit.coef, [1, 2, 3])
    np.testing.assert_allclose(fit.predict(frame), TARGETS)


def test_only_a_sparse_store_can_have_gained_a_column(tmp_path):
    frame, row = pd.DataFrame(FEATURES, columns=["a", "b", "c"]), {"a": 1, "B": 1}
    assert qiray.ridge(by_set_rows(frame), alpha=0).predict(row) == pytest.approx(1)
    qiray.ridge(by_from_matrix(frame)).save(tmp_path / "fit.npz")
    with pytest.raises(qiray.UnknownKeyError, match="'B'"):
        qiray.load_model(tmp_path / "fit.npz").predict(row)
