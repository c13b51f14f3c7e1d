import warnings

import numpy as np
import pytest
from distributions import p_value

import qiray

COLUMNS = [f"c{j:02}" for j in range(25)]


@pytest.fixture(params=["sparse", "dense"])
def fitted(request):
    """A store, its model, its matrix and the projection V·Vᵀ."""
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 6, (40, 25)) * (rng.random((40, 25)) < 0.4)
    store = qiray.Store(columns=COLUMNS if request.param == "dense" else None, shards=2)
    store.set_rows(range(40), matrix, cols=COLUMNS)
    right = np.linalg.svd(matrix)[2][:4]
    return store, qiray.low_rank(store, 4), matrix, right.T @ right


def best_unseen(row, projection, count):
    return [COLUMNS[j] for j in np.argsort(-row @ projection) if not row[j]][:count]


def test_predictions_are_the_projected_rows(fitted):
    _, model, matrix, projection = fitted
    expected = matrix @ projection
    np.testing.assert_allclose(model.transform([3, 1, 3]) @ model.components, expected[[3, 1, 3]], atol=1e-10)
    np.testing.assert_allclose(
        model.predict([3, 1, 3], ["c02", "c05", "c07"]), expected[[3, 1, 3], [2, 5, 7]]
    )
    assert model.predict(3, "c02") == pytest.approx(expected[3, 2])
    assert model.transform(3).shape == (4,)


def test_recommendations_for_one_row_or_many(fitted):
    _, model, matrix, projection = fitted
    one, many = model.recommend(5, n=3), model.recommend([6, 5], n=3)
    assert one.keys.tolist() == many.keys[1].tolist() == best_unseen(matrix[5], projection, 3)
    np.testing.assert_allclose(one.scores, model.predict(5, one.keys))
    assert model.recommend(5, 1, exclude_seen=False).keys[0] == COLUMNS[np.argmax(matrix[5] @ projection)]
    table = many.to_arrow().to_pydict()
    assert (table["query"], table["rank"], table["key"]) == (
        [6] * 3 + [5] * 3,
        [1, 2, 3] * 2,
        many.keys.ravel().tolist(),
    )
    assert model.recommend([]).to_arrow().num_rows == len(model.recommend(5, n=0).keys) == 0


def test_seen_columns_never_come_back_as_filler(fitted):
    store, model, matrix, _ = fitted
    unseen = [{COLUMNS[j] for j in np.flatnonzero(row == 0)} for row in matrix]
    store.set(0, unseen[0].pop(), 0)
    result = model.recommend(range(40), n=100)
    assert [set(keys) for keys in result.keys] == unseen
    assert result.to_arrow().num_rows == sum(map(len, unseen))


def test_allow_and_deny_lists(fitted):
    _, model, matrix, projection = fitted
    first, second, third, fourth = best_unseen(matrix[2], projection, 4)
    assert model.recommend(2, n=2, deny=[first, "unknown"]).keys.tolist() == [second, third]
    assert model.recommend(2, allow=[fourth, first, second, "unknown"], deny=second).keys.tolist() == [
        first,
        fourth,
    ]
    assert len(model.recommend(2, allow=[]).keys) == 0


def test_new_rows_changed_rows_and_histories_are_served_at_once(fitted):
    store, model, _, projection = fitted
    row = np.zeros(25)
    row[[1, 4]] = 5, 2
    store.set_rows([3, 99], [row, row], cols=COLUMNS)
    history, expected = {"c04": 2, "c01": 5, "unknown": 1}, best_unseen(row, projection, 10)
    assert model.recommend([3, 99]).keys.tolist() == [expected] * 2
    with warnings.catch_warnings(
        action="ignore", category=qiray.InputWarning
    ):  # of the unknown key, if dense
        assert model.recommend(history=history).keys.tolist() == expected
        assert model.recommend(history=[{}, history]).keys[1].tolist() == expected
    np.testing.assert_allclose(model.transform(history=store.gather([99])), model.transform([99]))


def test_unknown_keys_are_errors(fitted):
    _, model, *_ = fitted
    for call in model.transform, model.recommend, lambda row: model.predict(row, "c00"):
        with pytest.raises(KeyError, match="row 77 is not in the store"):
            call([1, 77])
    for call in (
        model.similar_columns,
        lambda col: model.predict(1, col),
        lambda col: model.sample_rows(col, 1),
    ):
        with pytest.raises(KeyError, match="'nowhere'"):
            call("nowhere")


def test_a_new_column_is_zero_and_a_deleted_one_is_not_recommended(make_store):
    store = make_store(shards=2)
    store.set([1, 1, 1, 2], ["a", "b", "c", "a"], [3, 2, 1, 3])
    model = qiray.low_rank(store, 1)
    assert model.recommend(2).keys.tolist() == ["b", "c"]
    before = model.transform(2)
    store.set([2, 3], "new", 5)
    store.delete_columns("b")
    assert (model.predict(2, "new"), model.transform(2)) == (0, before)
    assert model.recommend(2).keys.tolist() == ["c"]
    blank = model.recommend(3)
    assert (blank.keys.tolist(), blank.scores.tolist()) == (["a", "c"], [0, 0])
    with pytest.raises(KeyError, match="fit again"):
        model.similar_columns("new")


def test_similar_columns_go_by_the_cosine_in_the_approximation(fitted):
    _, model, matrix, projection = fitted
    columns = matrix @ projection / np.linalg.norm(matrix @ projection, axis=0)
    cosines, result = columns.T @ columns[:, 3], model.similar_columns("c03", n=5)
    order = np.argsort(-cosines)[1:6]
    assert result.keys.tolist() == [COLUMNS[j] for j in order]
    np.testing.assert_allclose(result.scores, cosines[order])


def test_draws_follow_the_squared_approximation(fitted):
    _, model, matrix, projection = fitted
    squares = (matrix @ projection) ** 2
    draws = (
        (model.sample_columns(3, 20_000, rng=0), COLUMNS, squares[3]),
        (model.sample_rows("c05", 20_000, rng=0), range(40), squares[:, 5]),
    )
    for sample, keys, weights in draws:
        shares = dict(zip(keys, weights / weights.sum(), strict=True))
        assert p_value(sample.keys, shares) > 1e-3
        np.testing.assert_allclose(sample.probabilities, [shares[key] for key in sample.keys])


def test_rows_of_a_large_store_are_drawn_by_rejection(make_store, monkeypatch):
    rng = np.random.default_rng(0)
    kinds = rng.normal(size=(30, 6))
    matrix = kinds[np.arange(300_000) % 30]
    model = qiray.low_rank(make_store(matrix, shards=2), 3, rng=0)
    monkeypatch.delattr("qiray.models.low_rank._row_draws._by_pass")
    sample, squares = (
        model.sample_rows(2, 4000, rng=1),
        (kinds @ model.components.T @ model.components[:, 2]) ** 2,
    )
    assert p_value(sample.keys % 30, dict(enumerate(squares))) > 1e-3
    assert p_value(sample.keys % 30, dict(enumerate((kinds**2).sum(axis=1)))) < 1e-6
    np.testing.assert_allclose(
        sample.probabilities, squares[sample.keys % 30] / squares.sum() / 10_000, rtol=0.04
    )
