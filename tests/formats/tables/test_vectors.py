import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stored import entries, saved, targets

import qiray
from qiray.formats.tables import _vectors

X = np.array([[1.0, 0, 3, 0], [0, 0, 0, 0], [5, 6, 7, 8]])
Y = [1.0, 2, 3]
SPARK = [
    {"type": 0, "size": 4, "indices": [0, 2], "values": [1.0, 3]},
    {"type": 0, "size": 4, "indices": [], "values": []},
    {"type": 1, "size": None, "indices": None, "values": [5.0, 6, 7, 8]},
]
FORMS = {
    "list": lambda: pa.array(X.tolist()),
    "sliced": lambda: pa.array([[9.0], *X.tolist()], pa.large_list(pa.float32()))[1:],
    "view": lambda: pa.array(X.tolist(), pa.list_view(pa.float64())),
    "fixed": lambda: pa.array(X.astype(int).tolist(), pa.list_(pa.int8(), 4)),
    "tensor": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(3, 2, 2)),
    "nested": lambda: pa.array(X.reshape(3, 2, 2).tolist()),
    "spark": lambda: pa.array(SPARK),
}


def loaded(source, **options):
    store = qiray.Store.from_file(source, **options)
    block = store.to_matrix()
    return block.cols.tolist(), block.values.tolist(), targets(store)


EXPECTED = [f"x[{j}]" for j in range(4)], X.tolist(), {0: [1], 1: [2], 2: [3]}


@pytest.mark.parametrize("form", FORMS)
def test_a_vector_is_a_run_of_columns(tmp_path, form):
    table = pa.table({"x": FORMS[form](), "y": Y})
    pq.write_table(table, tmp_path / "a.parquet")
    assert loaded(table, target="y") == loaded(tmp_path / "a.parquet", target=1) == EXPECTED


def test_frames_and_json(tmp_path):
    text = "".join(json.dumps({"x": x, "y": y}) + "\n" for x, y in zip(X.tolist(), Y, strict=True))
    frames = pl.DataFrame({"x": X.reshape(3, 2, 2), "y": Y}), pd.DataFrame({"x": list(X), "y": Y})
    for source in (*frames, saved(tmp_path, text)):
        assert loaded(source, target="y") == EXPECTED


def test_options_take_a_whole_vector_or_one_element():
    table = pa.table({"id": ["a", "b", "c"], "x": X.tolist(), "y": X[:, :2].tolist()})
    assert loaded(table, row="id", target="y", ignore="x[3]") == (
        EXPECTED[0][:3],
        X[:, :3].tolist(),
        dict(zip("abc", X[:, :2].tolist(), strict=True)),
    )
    assert loaded(table, ignore=-1)[:2] == EXPECTED[:2]
    with pytest.raises(qiray.InputError, match="row= takes one field, not a vector"):
        loaded(table, row="x")


def test_entries_leave_a_vector_out_as_one_field():
    store = qiray.Store()
    result = store.ingest(pa.table({"user": [1, 2, 3], "x": X.tolist(), "item": [4, 5, 6], "rating": Y}))
    assert entries(store) == {(1, 4): 1, (2, 5): 2, (3, 6): 3}
    assert result.notes == ("1 field was left out: 'x'.",)


@pytest.mark.parametrize("cells", [8, 1 << 20])
def test_vectors_that_are_short_or_absent(monkeypatch, cells):
    vectors = [[i, 1.0] for i in range(40)]
    vectors[20], vectors[30] = [1.0], None
    table = pa.table({"x": vectors, "y": range(40)})
    with pytest.raises(qiray.InputError, match="position 20, field 'x': the vector has 1 number, where"):
        loaded(table, target="y", missing=0)
    monkeypatch.setattr(_vectors, "CHUNK_CELLS", cells)
    _, values, y = loaded(table, target="y", missing=0, on_error="skip")
    assert y == {i: [i] for i in range(40) if i != 20}
    assert values == [[0, 0] if i == 30 else [i, 1] for i in y]


@pytest.mark.parametrize("indices", [[0, 4], [2, 2], [1]])
def test_a_damaged_sparse_vector(indices):
    table = pa.table({"x": [*SPARK, SPARK[0] | {"indices": indices}]})
    with pytest.raises(qiray.InputError, match="position 3, field 'x': the vector is damaged"):
        loaded(table)


def test_uneven_lists_get_a_short_error():
    table = pa.table({"x": [list(range(768 + i)) for i in range(3)], "z": Y, "y": Y})
    with pytest.raises(qiray.InputError, match=r"ignore=.x.") as refusal:
        loaded(table, target="y")
    assert len(str(refusal.value)) < 400


def test_long_sparse_vectors_give_a_sparse_store():
    vectors = [{"type": 0, "size": 1 << 30, "indices": [i, 10**9], "values": [i + 1.0, 9]} for i in range(3)]
    table = pa.table({"text": list("abcd"), "x": [vectors[0], None, *vectors[1:]], "y": [1, 0, 2, 3]})
    with pytest.raises(qiray.InputError, match="position 1, field 'x': the vector is missing"):
        qiray.Store.from_file(table, target="y")
    store = qiray.Store()
    assert store.ingest(table, target="y", on_error="skip").notes == ("1 field was left out: 'text'.",)
    assert entries(store) == {(0, 0): 1, (2, 1): 2, (3, 2): 3} | {(row, 10**9): 9 for row in (0, 2, 3)}
    assert targets(store) == {0: [1], 2: [2], 3: [3]}
    assert qiray.Store.from_file(table[2:], row="text").to_matrix().rows.tolist() == ["c", "d"]


def test_lists_of_ids_are_not_taken_for_vectors_in_silence():
    with pytest.raises(qiray.InputError, match='layout="lists"'):
        loaded(pa.table({"user": [1, 2], "items": [[1, 2], [3, 4]]}))
    assert 'layout="lists"' in str(qiray.Store().ingest(pa.table({"bought": [[1, 2], [3, 4]]})))
