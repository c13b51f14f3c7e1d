"""A later table is read as the store's first one was."""

import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import Ridge
from stored import entries, saved, targets

import qiray
from qiray.formats import _pieces

FIRST = "id,area,side,note,price\n1,10,n,x,5\n2,,s,y,6\n3,30,n,z,7\n"
OPTIONS = {"row": "id", "target": "price", "ignore": "note", "categorical": "side", "missing": "mean"}


def row(store, key):
    return {col: value for (own, col), value in entries(store).items() if own == key and value}


@pytest.mark.parametrize("is_dense", [True, False])
def test_tomorrows_file_needs_no_options(tmp_path, is_dense):
    source = saved(tmp_path, FIRST)
    store = qiray.Store.from_file(source, **OPTIONS) if is_dense else qiray.Store()
    if not is_dense:
        store.ingest(source, **OPTIONS)
    result = store.ingest(saved(tmp_path, "Price,side,colour,area,id\n8,e,red,,4\n9,s,red,1000,5\n"))
    assert (row(store, 4), row(store, 5)) == ({"area": 20, "side=e": 1}, {"area": 1000, "side=s": 1})
    assert (targets(store)[4], row(store, 1)) == ([8], {"area": 10, "side=n": 1})
    assert all(
        part in str(result) for part in ("'side=e'", "Left out 'colour'", "in the store's first table")
    )


def test_what_tomorrows_file_lacks_is_said(tmp_path):
    store = qiray.Store.from_file(saved(tmp_path, FIRST), **OPTIONS)
    with pytest.warns(qiray.InputWarning, match="numbered"):
        notes = " ".join(store.ingest(pa.table({"area": [1], "side": ["n"]})).notes)
    assert "no target was set" in notes
    assert "the rows were numbered" in notes
    with pytest.raises(qiray.InputError, match="has no column 'side'"):
        store.ingest(pa.table({"area": [1], "price": [3]}))
    assert "no header" in str(store.ingest(saved(tmp_path, "8,,s,x,1\n9,4,s,x,1\n")))
    assert row(store, 8) == {"area": 20, "side=s": 1}


def test_a_refused_file_adds_no_column_and_is_not_remembered(tmp_path):
    store = qiray.Store(columns=["area", "side=n"])
    with pytest.raises(qiray.InputError, match="'ten' is not a number"):
        store.ingest(saved(tmp_path, FIRST + "4,ten,e,x,1\n"), **OPTIONS)
    assert store.shape == (0, 2)
    store.ingest(pa.table({"area": [7, None], "side": ["n", "n"]}), categorical="side", missing="mean")
    assert row(store, 1)["area"] == 7


def test_an_added_column_is_read_once_files_have_it(tmp_path):
    store = qiray.Store.from_file(saved(tmp_path, FIRST), **OPTIONS)
    store.add_columns(["garden"])
    assert "'garden'" in str(store.ingest(saved(tmp_path, FIRST)))
    store.ingest(pa.table({"id": [4], "garden": [2], "area": [1], "side": ["n"], "price": [1]}))
    assert row(store, 4) == {"area": 1, "side=n": 1, "garden": 2}


def test_options_override_and_complete_what_is_remembered():
    store = qiray.Store.from_file(pa.table({"x": [1, 3], "y": [5, 6]}), target="y")
    gap = pa.table({"x": [None, 100], "y": [0, 0], "z": [7, 8]})
    with pytest.raises(qiray.InputError, match="1 empty cell"):
        store.ingest(gap)
    store.ingest(gap, missing="mean", target="z")
    store.ingest(gap, missing=-1)
    store.ingest(gap)
    assert store.get([2, 4, 6], "x").tolist() == [2, -1, 2]
    assert (targets(store)[2], targets(store)[4]) == ([7], [0])


def test_other_tables_still_go_into_a_sparse_store(tmp_path):
    store = qiray.Store()
    store.ingest(pa.table({"id": [1], "x": [2], "y": [3]}), row="id", target="y")
    store.ingest(saved(tmp_path, "1,w,4\n1,v,5\n"))
    store.ingest(pa.table({"id": [2], "x": [2], "u": [6], "y": [3]}), row="id", target="y")
    assert (row(store, 1), row(store, 2)) == ({"x": 2, "w": 4, "v": 5}, {"x": 2, "u": 6})


def test_the_text_encoding_is_remembered_unless_a_file_is_plainly_utf8(tmp_path):
    path, text = tmp_path / "t.csv", "город,y\nТверь,1\nОмск,2\n"
    path.write_text(text, "cp1251")
    store = qiray.Store.from_file(path, target="y", categorical="auto", encoding="cp1251")
    assert 'encoding="cp1251"' in str(store.ingest(path))
    path.write_text(text, "utf-8")
    store.ingest(path)
    assert (store.shape, row(store, 4)) == ((6, 2), {"город=Тверь": 1})


def test_writers_add_categories_at_once(make_store):
    store = make_store(columns=["x"])
    store.ingest(pa.table({"id": [0], "x": [1], "c": ["a"]}), row="id", categorical="c")

    def write(writer):
        for key in range(writer, 13, 3):
            store.ingest(pa.table({"id": [key], "x": [key], "c": [f"k{key // 2}"]}))

    threads = [threading.Thread(target=write, args=(writer,)) for writer in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [row(store, key) for key in range(1, 13)] == [
        {"x": key, f"c=k{key // 2}": 1} for key in range(1, 13)
    ]


@pytest.mark.parametrize("values", [5, 600])
def test_an_interrupted_first_table_resumes(monkeypatch, values):
    monkeypatch.setattr(_pieces, "PIECE_ENTRIES", 500)
    numbers = np.arange(1200)
    frame = pd.DataFrame({"x": np.where(numbers % 5, numbers, np.nan), "y": numbers})
    frame["a"], frame["b"] = ([f"{name}{number % values}" for number in numbers] for name in "ab")
    options, store = {"target": "y", "categorical": "auto", "missing": "mean"}, qiray.Store()

    def interrupt(stage, done, total):
        if stage == "writing" and done > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        store.ingest(frame, batch_id="first", progress=interrupt, **options)
    store.ingest(frame, batch_id="first", **options)
    whole = qiray.Store()
    whole.ingest(frame, **options)
    assert (entries(store), targets(store)) == (entries(whole), targets(whole))


def test_live_models_follow_a_new_category(make_store):
    rng = np.random.default_rng(0)

    def table(sides):
        return pa.table({"x": rng.normal(size=40), "side": rng.choice(sides, 40), "y": rng.normal(size=40)})

    store = make_store(columns=["x"])
    store.ingest(table(["n", "s"]), target="y", categorical="side")
    with qiray.ridge(store, live=True) as fit, qiray.low_rank(store, 2, live=True) as model:
        store.ingest(later := table(["s", "w"]))
        fit, model = fit.refresh(), model.refresh()
    whole = store.to_matrix().values
    expected = Ridge().fit(whole, [y for _, (y,) in sorted(targets(store).items())])
    np.testing.assert_allclose(fit.predict(later), expected.predict(whole[40:]))
    np.testing.assert_allclose(model.singular_values, np.linalg.svd(whole, compute_uv=False)[:2], rtol=1e-3)
