import gzip
import io
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from stored import ingested, saved

import qiray

TABLE = pa.table({"user": ["1", "2", "1"], "item": pa.array([7, 7, 8], pa.uint8()), "rating": [0.1, 2, 0]})
EXPECTED = {("1", 7): 0.1, ("2", 7): 2, ("1", 8): 0}


def run_ends(kind):
    return pa.RunEndEncodedArray.from_arrays([1, 3, 4, 6], pa.array(["0", "1", "2", "1"], kind))[2:5]


SOURCES = {
    "table": lambda: TABLE,
    "batch": lambda: TABLE.to_batches()[0],
    "list": lambda: TABLE.to_batches(1),
    "reader": lambda: TABLE.to_reader(2),
    "iterator": lambda: iter([TABLE[:0], TABLE[:1], TABLE[1:].select([2, 1, 0])]),
    "frames": lambda: (TABLE[i : i + 1].to_pandas() for i in range(3)),
    "dataset": lambda: pyarrow.dataset.dataset(TABLE),
    "scanner": lambda: pyarrow.dataset.dataset(TABLE).scanner(),
    "scanner of a stream": lambda: pyarrow.dataset.Scanner.from_batches(TABLE.to_reader(1)),
    "run ends of views": lambda: TABLE.set_column(0, "user", run_ends(pa.string_view())),
    "run ends of a dictionary": lambda: TABLE.set_column(
        0, "user", run_ends(pa.dictionary(pa.int8(), pa.string()))
    ),
    "pandas sparse": lambda: TABLE.to_pandas().astype({"rating": pd.SparseDtype(float, 0)}),
    "pandas": lambda: TABLE.to_pandas().astype({"user": "category"}),
    "pandas index": lambda: TABLE.to_pandas().set_index("user"),
    "polars": lambda: pl.from_arrow(TABLE),
    "polars categories": lambda: pl.from_arrow(TABLE).cast({"user": pl.Categorical}),
    "duckdb": lambda: duckdb.from_arrow(TABLE).project(
        "user, item::HUGEINT AS item, rating::DECIMAL(4, 1) AS rating"
    ),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_anything_arrow(kind):
    assert ingested(SOURCES[kind]())[0] == EXPECTED


@pytest.mark.parametrize("write", [pq.ParquetWriter, pa.ipc.new_file, pa.ipc.new_stream])
def test_files_are_known_by_their_content(tmp_path, write):
    path = tmp_path / "data"
    with write(str(path), TABLE.schema) as writer:
        writer.write_table(TABLE)
    whole = path.read_bytes()
    assert ingested(path)[0] == ingested(io.BytesIO(gzip.compress(whole)))[0] == EXPECTED
    with pytest.raises(qiray.InputError, match=r"cut\.bin is damaged, cut short"):
        ingested(saved(tmp_path, whole[:-30], "cut.bin"))


def test_a_partitioned_folder_keeps_ids_as_written(tmp_path):
    table = pa.table({"user": ["7", "007", "a/b"], "item": [1, 2, 3], "rating": [4, 5, 6]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["user"])
    (tmp_path / "_SUCCESS").touch()
    assert ingested(tmp_path)[0] == {("7", 1): 4, ("007", 2): 5, ("a/b", 3): 6}


def test_files_of_a_folder_may_differ_in_type_and_name_their_faults(tmp_path):
    pq.write_table(pa.table({"user": [7], "item": [1], "rating": [4]}), tmp_path / "a.parquet")
    pq.write_table(
        pa.table({"item": [1, 1], "user": ["007", None], "rating": [0.5, 1]}), tmp_path / "b.parquet"
    )
    with pytest.raises(qiray.InputError, match=r"b\.parquet, position 1, field 'user': the id is missing"):
        ingested(tmp_path)
    assert ingested(tmp_path, on_error="skip")[0] == {("7", 1): 4, ("007", 1): 0.5}
    saved(tmp_path, "1,2,3\n")
    with pytest.raises(qiray.InputError, match=r"'data\.csv' in it is not a Parquet file"):
        ingested(tmp_path)


def test_ids_beyond_int64_stay_apart():
    table = pa.table({"row": pa.array([2**64 - 1, 2**64 - 2, 1], pa.uint64()), "col": [Decimal(1)] * 3})
    assert set(ingested(table)[0]) == {(str(2**64 - 1), 1), (str(2**64 - 2), 1), ("1", 1)}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            TABLE.set_column(2, "rating", [[1, float("nan"), 2]]),
            "position 1, field 'rating': nan is not a finite",
        ),
        (TABLE.set_column(2, "rating", [[1, 2, None]]), "position 2, field 'rating': the value is missing"),
        (
            TABLE.set_column(2, "rating", [[[1], [2], [3]]]),
            r"position 0, field 'rating': \[1\] is not a number",
        ),
        (TABLE.set_column(0, "user", [[1.5, 2, 3]]), "field 'user': ids must be integers or strings"),
        (TABLE.set_column(0, "user", [[1, 2, 3]]), "field 'user': the ids are integers, but the row keys"),
        ([TABLE, TABLE.select([0, 1])], "position 3: there is no single field 'rating'"),
        (pd.DataFrame({"user": [1, "a"], "item": [1, 2]}), "no Arrow form"),
        ({"user": [1]}, "Cannot ingest a dict"),
        ([(1, 2, 3)], "Cannot ingest a tuple"),
        (pa.array([1]), "Cannot ingest a"),
        (None, "Cannot ingest a NoneType"),
    ],
)
def test_a_refused_source_changes_nothing(source, message):
    store = qiray.Store(row_type="str")
    with pytest.raises(qiray.InputError, match=message):
        store.ingest(source)
    assert store.shape == (0, 0)


def test_the_bins_of_a_frame_are_categories():
    frame = pd.DataFrame({"age": pd.cut([5, 25], [0, 18, 99]), "y": [1, 2]})
    store = qiray.Store.from_file(frame, target="y", categorical="age")
    assert store.to_matrix().cols.tolist() == ["age=(0, 18]", "age=(18, 99]"]
