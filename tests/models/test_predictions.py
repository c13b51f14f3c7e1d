"""A fit reads new rows as its store read the first table."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import r2_score

import qiray
from qiray.models._scores import Scores

pytestmark = pytest.mark.filterwarnings("error::qiray.InputWarning")
OPTIONS = {"target": "price", "row": "id", "ignore": "note", "categorical": "auto", "missing": "mean"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def houses(count, seed, first=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"id": first + np.arange(count), "area": rng.normal(80 + 50 * seed, 20, count).round(1)}
    )
    frame["side"], frame["rooms"] = (
        rng.choice(["north", "south", "west"], count),
        rng.integers(1, 6, count) * 1.0,
    )
    frame["note"] = "seen"
    frame["price"] = 3 * frame.area + 10 * frame.rooms + 40 * (frame.side == "south") + rng.normal(size=count)
    frame.loc[::4, "area"] = np.nan
    return frame


def by_hand(fit, frame, mean):
    spread = pd.get_dummies(frame.fillna({"area": mean}), columns=["side"], prefix_sep="=")
    return spread.reindex(columns=fit.columns, fill_value=0).to_numpy(float) @ fit.coef + fit.intercept


@pytest.fixture
def fit():
    houses(60, 0).to_csv("first.csv", index=False)
    return qiray.ridge(qiray.Store.from_file("first.csv", **OPTIONS))


MEAN, NEW = houses(60, 0).area.mean(), houses(9, 1)


def written(frame, name, **options):
    {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".jsonl": frame.to_json}[Path(name).suffix](
        name, **options
    )
    return name


FORMS = {
    "frame": lambda frame: frame,
    "arrow": pa.table,
    "stream": lambda frame: iter(pa.table(frame).to_batches(2)),
    "reader": lambda frame: pa.table(frame).to_reader(4),
    "dicts": lambda frame: frame.to_dict("records"),
    "csv": lambda frame: written(frame, "new.csv", index=False),
    "csv with an index": lambda frame: Path(written(frame, "new.csv")),
    "parquet": lambda frame: written(frame, "new.parquet"),
    "jsonl": lambda frame: written(frame, "new.jsonl", orient="records", lines=True),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_with_fields_in_any_order(fit, form):
    for frame in NEW, NEW[["rooms", "side", "area"]]:
        np.testing.assert_allclose(fit.predict(form(frame)), by_hand(fit, NEW, MEAN))


def test_a_row_does_not_depend_on_its_neighbours(fit):
    expected = by_hand(fit, NEW, MEAN)
    for i in 0, 1:
        assert fit.predict(written(NEW[i : i + 1], "one.csv", index=False)) == pytest.approx([expected[i]])
        assert fit.predict(NEW.iloc[i]) == pytest.approx(expected[i])
        assert fit.predict({name: str(value) for name, value in NEW.iloc[i].items()}) == pytest.approx(
            expected[i]
        )


def test_the_encoding_survives_reopening_saving_and_pickling(fit):
    qiray.Store.from_file("first.csv", path="store", **OPTIONS).close()
    with qiray.Store("store", shards=2) as store:
        again = qiray.ridge(store)
    again.save("fit.npz")
    for copy in again, qiray.RidgeFit.load("fit.npz"), pickle.loads(pickle.dumps(again)):
        np.testing.assert_allclose(copy.predict(NEW), by_hand(fit, NEW, MEAN))


@pytest.mark.parametrize("form", ["frame", "dicts", "csv"])
def test_an_unseen_category_is_none_of_the_known_ones(fit, form):
    with pytest.warns(qiray.InputWarning, match=r"9 cells held an unseen category.*'side=east'"):
        found = fit.predict(FORMS[form](NEW.assign(side="east")))
    np.testing.assert_allclose(found, by_hand(fit, NEW.assign(side="east"), MEAN))


def test_what_is_lacking_is_said(fit):
    with pytest.raises(qiray.InputError, match="has no column 'side'"):
        fit.predict(NEW.drop(columns="side"))
    with pytest.warns(qiray.InputWarning, match="lacks the model's 'rooms'"):
        assert fit.predict({"area": 1, "side": "west"}) == fit.predict(
            {"area": 1, "rooms": 0, "side=west": 1}
        )
    with pytest.raises(qiray.UnknownKeyError, match="'Rooms'"), warnings.catch_warnings(action="ignore"):
        fit.predict({"area": 1, "side": "west", "Rooms": 1})
    plain = qiray.ridge(qiray.Store.from_matrix(np.eye(3), [1, 2, 3]))
    with pytest.warns(qiray.InputWarning, match="lacks the model's 0, 2"):
        plain.predict([{0: 1, 1: 1, 2: 1}, {1: 1}])


def test_gaps_that_the_first_table_had_no_rule_for():
    first = houses(60, 0).dropna()
    fit = qiray.ridge(qiray.Store.from_file(first, **OPTIONS | {"missing": None}))
    expected = by_hand(fit, NEW, first.area.mean())
    for rows in NEW, NEW.to_dict("records"):
        with pytest.raises(qiray.InputError, match=r'0, .*area.: the value is missing.*missing="mean"'):
            fit.predict(rows)
        np.testing.assert_allclose(fit.predict(rows, missing="mean"), expected)
        with pytest.warns(qiray.InputWarning, match="no prediction for 3"):
            np.testing.assert_allclose(
                fit.predict(rows, missing="skip"), np.where(NEW.area.isna(), np.nan, expected)
            )


def test_a_bad_record_keeps_its_place(fit):
    Path("bad.csv").write_text("area,side,rooms\n1,west,2\nbig,west,2\n1,west\n1,west,2\n1,west,2\n")
    with pytest.raises(qiray.InputError, match=r"bad.csv, line"):
        fit.predict("bad.csv")
    with pytest.warns(qiray.InputWarning, match="no prediction for 2 records"):
        assert np.isnan(fit.predict("bad.csv", on_error="skip")).tolist() == [False, True, True, False, False]


@pytest.mark.parametrize("first", ["csv", "frame"])
def test_a_file_and_its_data_frame_spell_categories_differently(first):
    Path("t.csv").write_text(
        "new,zip,pool,y\nTrue,02134,NA,1\nFalse,10001,big,5\nTrue,,big,2\nFalse,02134,NA,9\n"
    )
    sources = {"csv": "t.csv", "frame": pd.read_csv("t.csv")}
    store = qiray.Store.from_file(sources[first], target="y", categorical=["new", "zip", "pool"])
    fit, width = qiray.ridge(store), store.shape[1]
    expected = fit.predict(store.to_matrix())
    for source in *sources.values(), sources["frame"].to_dict("records"):
        np.testing.assert_allclose(fit.predict(source), expected)
    assert "another spelling" in str(store.ingest(sources["frame" if first == "csv" else "csv"]))
    assert store.shape == (8, width)


def test_the_decimal_mark_is_remembered():
    Path("t.csv").write_text("x;y\n1,5;3\n2,5;5\n")
    Path("new.csv").write_text("x;y\n1,250;0\n")
    fit = qiray.ridge(qiray.Store.from_file("t.csv", target="y"), 0)
    assert fit.predict("new.csv") == pytest.approx([2.5])


def test_a_table_without_a_header():
    Path("t.csv").write_text("3,a,1\n5,a,2\n17,b,3\n19,b,4\n")
    Path("new.csv").write_text("b,5\na,5\n")
    fit = qiray.ridge(qiray.Store.from_file("t.csv", target=0, categorical="auto"), 0)
    for source in "t.csv", pd.read_csv("t.csv", header=None):
        assert fit.predict(source) == pytest.approx([3, 5, 17, 19])
    assert fit.predict("new.csv") == pytest.approx([21, 11])


def test_a_model_without_an_encoding_goes_by_its_columns_names():
    spread = pd.DataFrame({"x": [1, 2, 3, 4], "c=a": [1, 0, 1, 0], "c=b": [0, 1, 0, 1]})
    fit = qiray.ridge(qiray.Store.from_matrix(spread, [1, 12, 3, 14]), 0)
    raw = pd.DataFrame({"c": ["b", "a"], "x": [7, 8], "y": [17, 8]})
    assert fit.predict(raw) == pytest.approx([17, 8])
    assert fit.score(written(raw, "raw.csv", index=False), target="y") == pytest.approx(1)


def test_files_of_sparse_rows_and_of_entries():
    Path("t.svm").write_text("2 1:1\n3 4:1\n7 1:2 4:1\n")
    Path("entries.csv").write_text("row,col,value\nb,1,9\na,4,2\nb,1,5\n")
    fit = qiray.ridge(qiray.Store.from_file("t.svm"), 0, fit_intercept=False)
    assert (fit.predict("t.svm"), fit.score("t.svm")) == (pytest.approx([2, 3, 7]), pytest.approx(1))
    assert fit.predict("entries.csv") == pytest.approx([6, 10])
    Path("bad.svm").write_text("0 1:1\n0 1:x\n")
    with pytest.warns(qiray.InputWarning, match="no prediction for 1 record"):
        np.testing.assert_allclose(fit.predict("bad.svm", on_error="skip"), [2, np.nan])


def test_long_sparse_vectors_with_keys():
    vectors = [{"type": 0, "size": 9000, "indices": [index], "values": [2.0]} for index in (7, 8000)]
    table = pa.table({"id": ["b", "a"], "features": vectors, "y": [4, 6]})
    fit = qiray.ridge(qiray.Store.from_file(table, row="id", target="y"), 0, fit_intercept=False)
    assert fit.predict(table, row="id", target="y") == pytest.approx([4, 6])
    for vectors_alone in table.select(["features"]), table.select(["features"]).to_pandas():
        assert fit.predict(vectors_alone) == pytest.approx([4, 6])


def test_numbered_columns_are_taken_by_position_only_where_names_say_nothing():
    fit = qiray.ridge(qiray.Store.from_matrix(np.eye(3), [1, 2, 3]), 0, fit_intercept=False)
    for text, expected in ("a,b,c\n1,0,0\n", 1), ("row,col,value\n5,2,4\n", 12):
        Path("t.csv").write_text(text)
        assert fit.predict("t.csv") == pytest.approx([expected])
    for fields, message in (
        (["7", "8", "9"], "has no column"),
        (["row", "col", "value"], "none is in a column"),
    ):
        with pytest.raises(qiray.InputError, match=message):
            fit.predict(written(pd.DataFrame([[7, 8, 9]], columns=fields), "t.parquet"))


def test_a_record_of_empty_cells_keeps_its_place(fit):
    Path("gap.csv").write_text("area,side,rooms\n1,west,2\n,,\n\n1,west,2\n")
    assert fit.predict("gap.csv", missing=0)[1:] == pytest.approx(
        [fit.intercept, fit.predict("gap.csv", missing=0)[0]]
    )


def test_a_field_of_vectors():
    table = pa.table({"e": [[1.0, 2], [3, 1], [0, 5]], "y": [5, 5, 10]})
    fit = qiray.ridge(qiray.Store.from_file(table, target="y"), 0)
    for rows in table, table.to_pylist():
        assert fit.predict(rows) == pytest.approx([5, 5, 10])


def test_score(fit):
    expected = r2_score(NEW.price, by_hand(fit, NEW, MEAN))
    assert fit.score(NEW) == fit.score(NEW.drop(columns="price"), NEW.price) == pytest.approx(expected)
    with pytest.warns(qiray.InputWarning, match="9 records without a target"):
        assert fit.score(pd.concat([NEW, NEW.assign(price=np.nan)])) == pytest.approx(expected)
    with pytest.raises(qiray.InputError, match="no field 'price'"):
        fit.score(NEW.drop(columns="price"))
    with pytest.raises(qiray.InputError, match="one for each row"):
        fit.score(NEW, [1])


def test_scores_in_parts_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    targets, weights = 1e9 + rng.normal(size=(90, 2)) + np.arange(90)[:, None] / 30, rng.random(90)
    predictions, scores = targets + rng.normal(size=(90, 2)) * [1, 0.1], Scores(2)
    for part in np.array_split(np.arange(90), 7):
        scores.add(predictions[part], targets[part], weights[part])
    expected = r2_score(targets, predictions, sample_weight=weights, multioutput="raw_values")
    np.testing.assert_allclose(scores.r2, expected, rtol=1e-6)
    np.testing.assert_allclose(scores.rmse**2, np.average((targets - predictions) ** 2, 0, weights))


def test_a_field_with_many_values_gives_a_sparse_model():
    rng = np.random.default_rng(0)
    shops = rng.integers(0, 1300, 4000)
    frame = pd.DataFrame({"x": rng.normal(size=4000), "shop": [f"s{shop}" for shop in shops]})
    frame["y"] = 2 * frame.x + shops % 7
    store = qiray.Store.from_file(frame, target="y", categorical="auto")
    assert (store.info().layout, store.shape, store.nnz) == ("sparse", (4000, len(set(shops)) + 1), 8000)
    fit = qiray.ridge(store, 1e-3, eps=1e-4)
    np.testing.assert_allclose(fit.predict(frame), frame.y, atol=0.05)
    assert fit.predict(frame.iloc[5].to_dict()) == pytest.approx(frame.y[5], abs=0.05)
    store.ingest(pa.table({"shop": ["new"], "y": [1], "x": [2]}))
    assert store.get(4000, ["x", "shop=new"]).tolist() == [2, 1]
