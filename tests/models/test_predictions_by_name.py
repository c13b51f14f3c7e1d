"""What arrives in another order, type or spelling goes by its name, or the caller is told."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored import targets

import qiray

pytestmark = pytest.mark.filterwarnings("error::qiray.InputWarning")
TWO = pd.DataFrame({"x": [1.0, 2, 4], "y": [2.0, 4, 8], "z": [-10.0, -20, -40]})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(text):
    Path("t.csv").write_text(text)
    return "t.csv"


@pytest.mark.parametrize("is_dense", [True, False])
def test_targets_keep_their_order(is_dense):
    store = qiray.Store(columns=["x"] if is_dense else None)
    store.ingest(TWO, target=["y", "z"])
    fit = qiray.ridge(store, 0)
    assert fit.score(TWO, target=["z", "y"]) == fit.score(TWO[["x"]], TWO[["z", "y"]]) == pytest.approx(1)
    assert "'y', 'z'" in str(store.ingest(TWO, target=["z", "y"]))
    store.ingest(TWO.rename(columns={"y": "w"}).assign(new=1), target=["Z", "w"])
    assert [targets(store)[key] for key in (0, 3, 6)] == [[2, -10]] * 3


def test_one_of_two_targets_is_refused():
    store = qiray.Store.from_file(TWO, target=["y", "z"])
    fit = qiray.ridge(store, 0)
    with pytest.raises(qiray.InputError, match="lacks the target 'z', and"):
        store.ingest(TWO[["x", "y"]])
    with pytest.raises(qiray.InputError, match="no field 'z' to score"):
        fit.score(TWO[["x", "y"]])
    assert fit.predict(TWO[["x", "y"]]).shape == (3, 2)
    store.ingest(TWO[["x", "y"]], ignore=["y"])
    assert store.shape == (6, 1)


def test_a_header_of_numbers():
    frame = pd.DataFrame({2020: [1.0, 0], 2021: [0.0, 1]})
    fit = qiray.ridge(qiray.Store.from_matrix(frame, [1, 10]), 0, fit_intercept=False)
    with pytest.warns(qiray.InputWarning, match="taken for the header"):
        assert fit.predict(csv("2021,2020\n3,2\n")) == pytest.approx([32])
    assert fit.predict(csv("2020,2020\n3,2\n")) == pytest.approx([22220, 23])
    store = qiray.Store.from_file(csv("2020,2021,y\n1,2,3\n"), target="y")
    store.ingest(csv("2021,y,2020\n5,6,4\n"))
    store.ingest(csv("2021,2020\n8,7\n"))
    assert store.to_matrix().values.tolist() == [[1, 2], [4, 5], [7, 8]]
    counted = qiray.ridge(qiray.Store.from_matrix(np.eye(2), [1, 10]), 0, fit_intercept=False)
    assert counted.predict(csv("1,0\n0,1\n")) == pytest.approx([1, 10])


def test_rows_without_the_remembered_keys_warn():
    store = qiray.Store.from_file(TWO.assign(id=[1, 2, 3]), row="id", target="y")
    with pytest.warns(qiray.InputWarning, match="'id'.*the rows were numbered") as caught:
        result = store.ingest(TWO.assign(sale_id=[7, 8, 9]))
    assert str(caught[0].message) in result.notes
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("texts", "typed"),
    [
        (["2024-01-01", "2024-01-02"], pd.to_datetime),
        (["2024-01-01T09:30", "2024-01-01T00:00"], pd.to_datetime),
        (["2024-01-01 09:30:00.50+01:00", "2024-01-01 09:30:10.00+01:00"], pd.to_datetime),
        (["2024-01-01T09:30:00Z", "2024-01-01T00:00:00Z"], pd.to_datetime),
        (["09:30:00", "10:00:00"], lambda texts: list(map(datetime.time.fromisoformat, texts))),
        (["1", "0"], lambda _: [True, False]),
        (["True", "False"], lambda _: [1.0, 0.0]),
        (["12345678901000000", "2"], lambda texts: list(map(float, texts))),
    ],
)
def test_a_category_under_another_type(texts, typed):
    sources = [csv(f"d,y\n{texts[0]},1\n{texts[1]},5\n"), pd.DataFrame({"d": typed(texts), "y": [1, 5]})]
    for first, later in sources, sources[::-1]:
        store = qiray.Store.from_file(first, target="y", categorical="d")
        fit = qiray.ridge(store, 1e-6)
        for rows in later, sources[1].to_dict("records"):
            assert fit.predict(rows) == pytest.approx([1, 5], abs=1e-3)
        store.ingest(later)
        assert store.shape == (4, 2)


def test_a_new_date_is_spelt_like_the_known_ones():
    store = qiray.Store.from_file(csv("d,y\n2024-01-01,1\n"), target="y", categorical="auto")
    store.ingest(pd.DataFrame({"d": pd.to_datetime(["2024-01-02"]), "y": [1]}))
    assert store.to_matrix().cols.tolist() == ["d=2024-01-01", "d=2024-01-02"]


@pytest.mark.parametrize("added", [[], ["garden"]])
@pytest.mark.parametrize("categorical", ["auto", "garden"])
def test_a_new_field_of_text(categorical, added):
    store, later = qiray.Store.from_file(TWO, target="y"), TWO.assign(garden=["big", "no", "no"], y=[9, 4, 8])
    if added:
        store.add_columns(added)
    store.ingest(later, categorical=categorical)
    store.ingest(later)
    whole, fit = store.to_matrix(), qiray.ridge(store)
    assert whole.cols.tolist() == ["x", "z", *added, "garden=big", "garden=no"]
    for rows in later, later.to_dict("records"):
        np.testing.assert_allclose(fit.predict(rows), fit.predict(whole)[6:])


def test_the_mean_of_an_added_column_is_of_its_own_first_table():
    store = qiray.Store.from_file(TWO, target="y", missing="mean")
    store.add_columns(["age"])
    store.ingest(TWO.assign(age=[1, 2, 3]))
    assert "the first table that had the field" in str(store.ingest(TWO.assign(age=[None, 9, 9])))
    assert store.get(6, "age") == 2


def test_odd_inputs_of_a_fit():
    frame = TWO.assign(d=["a", "b", "a"])
    fit = qiray.ridge(qiray.Store.from_file(frame, target="y", categorical="d"))
    with pytest.warns(qiray.InputWarning, match="single row"):
        assert np.isnan(fit.score(frame[:1]))
    with pytest.raises(qiray.UnknownKeyError, match="'X'"):
        fit.predict({"X": 1, "D": "a"})
    assert fit.predict([]).shape == (0,)
    mixed = [1, "a", object()]
    np.testing.assert_array_equal(fit.predict(frame.assign(note=mixed)), fit.predict(frame))
    with pytest.raises(qiray.InputError, match="column 'd' has no Arrow form"):
        fit.predict(frame.assign(d=mixed))


def test_a_history_for_a_dense_store():
    store = qiray.Store.from_matrix(TWO.assign(z=[3.0, 1, 2]))
    pca = qiray.low_rank(store, 1, center=True)
    for model in pca, pickle.loads(pickle.dumps(pca)):
        with pytest.warns(qiray.InputWarning) as caught:
            model.transform(history={"X": 1, "y": 2, "z": 3})
        assert ["'X'" in str(caught[0].message), "lacks the model's 'x'" in str(caught[1].message)] == [
            True
        ] * 2
        assert model.transform(history={"x": 1, "y": 2, "z": 3}) == pytest.approx(pca.transform(0))
    plain = qiray.low_rank(store, 1)
    with pytest.warns(qiray.InputWarning, match="'X'"):
        assert plain.transform(history={"X": 1, "y": 2}) == plain.transform(history={"y": 2})


def test_limits_by_row():
    model = qiray.low_rank(qiray.Store.from_matrix(np.random.default_rng(0).random((3, 4))), 2)

    def offered(**limits):
        return [sorted(keys) for keys in model.recommend([0, 1], exclude_seen=False, **limits).keys]

    for deny in {1: None, 0: [2]}, {0: 2, 1: []}, pd.Series([np.nan, [2]], [1, 0]), [[2], None]:
        assert offered(deny=deny) == [[0, 1, 3], [0, 1, 2, 3]]
    assert offered(allow=model.recommend([1, 0], 4, False, allow=[[1], [2]])) == [[2], [1]]
    for columns in {2: 4.5}, pd.Series([2]):
        assert offered(deny=columns) == [[0, 1, 3]] * 2
    with pytest.warns(qiray.InputWarning, match="keys were taken as columns"):
        assert offered(deny={0: 2}) == [[1, 2, 3]] * 2
    with pytest.raises(qiray.InputError, match="another type"):
        offered(deny={"0": [2]})
    with pytest.raises(qiray.InputError, match="no list for 1"):
        offered(allow={1: None, 0: [2]})
