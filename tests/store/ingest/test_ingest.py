import io
import os
import subprocess
import sys
import threading

import numpy as np
import pyarrow as pa
import pytest
from stored import dense, entries, ingested, saved, targets

import qiray
from qiray.formats import _pieces, _spool
from qiray.formats.text import _decoding as _text
from qiray.store.ingest._job import load

EVENTS = pa.table({"row": np.arange(50) % 7, "col": np.arange(50) % 3, "value": np.arange(1.0, 51)})
FEATURES = pa.table({"x": np.arange(1.0, 51), "y": np.arange(50) * 2.0})


def sums(table):
    totals = {}
    for record in table.to_pylist():
        pair = record["row"], record["col"]
        totals[pair] = totals.get(pair, 0) + record["value"]
    return totals


def dying(table, batch_size, after):
    yield from table[:after].to_batches(batch_size)
    raise ConnectionError("the producer died")


def stop_after_first_write(stage, done, total):
    if stage == "writing":
        raise KeyboardInterrupt


@pytest.fixture
def small(monkeypatch):
    """Sizes at which these sources take many chunks and pieces, and overflow the spool's memory."""
    monkeypatch.setattr(_pieces, "PIECE_ENTRIES", 8)
    monkeypatch.setattr(_spool, "MEMORY_BYTES", 200)
    monkeypatch.setattr(_text, "CHUNK_BYTES", 32)


@pytest.mark.parametrize("shards", [1, 3])
def test_set_add_and_delete(small, shards):
    store = qiray.Store(shards=shards)
    result = store.ingest(EVENTS)
    assert (result.entries, result.repeated, store.nnz, store.get(0, 1)) == (50, 29, 21, 50)
    assert "29 repeated pairs" in str(result)
    store.ingest(EVENTS.select(["row", "col"]), op="delete")
    assert store.nnz == 0
    assert store.ingest(EVENTS, op="add").repeated == 0
    assert entries(store) == sums(EVENTS)


def test_a_late_fault_in_a_file_or_a_table_changes_nothing(tmp_path, small):
    store = qiray.Store()
    path = saved(tmp_path, "".join(f"{i},1,1\n" for i in range(99)) + "1,1,x\n")
    table = pa.concat_tables([EVENTS, pa.table({"row": [1], "col": [1], "value": [np.inf]})])
    for source, place in [(path, "line 100"), (table, "position 50")]:
        with pytest.raises(qiray.InputError, match=place):
            store.ingest(source)
    assert (store.nnz, store.info().row_type) == (0, None)


def test_what_a_dense_store_would_refuse_is_found_first(tmp_path, small):
    store = qiray.Store(columns=3)
    with pytest.raises(qiray.InputError, match="position 50, field 'col': 3 is not one of this dense"):
        store.ingest(pa.concat_tables([EVENTS, pa.table({"row": [1], "col": [3], "value": [1.0]})]))
    with pytest.raises(qiray.InputError, match="does not fit the store"):
        store.ingest(saved(tmp_path, "1 1:1\n" * 50 + "1 3:1\n"))
    assert store.shape == (0, 3)


def test_spooled_batches_come_back_whole(tmp_path, small):
    found, _ = ingested(saved(tmp_path, "".join(f"{i},é{i},{i}\n" for i in range(60)) + "x,y,1\n"))
    assert found == {(str(i), f"é{i}"): i for i in range(60)} | {("x", "y"): 1}
    found, _ = ingested(saved(tmp_path, "".join(f"{i} {i}:1 {i + 70}:2\n0\n" for i in range(30))))
    assert found == {(2 * i, i + 70 * j): j + 1 for i in range(30) for j in (0, 1)}


def test_a_stream_is_written_as_it_comes_and_says_how_far_it_got():
    store = qiray.Store()

    def batches():
        yield EVENTS[:5]
        assert store.nnz == 5
        yield pa.table({"row": [1, 1], "col": [1, 1], "value": [1, None]})

    with pytest.raises(qiray.InputError, match=r"position 6.*At least the first 5 records had been written"):
        store.ingest(batches())
    assert store.nnz == 5


def test_batches_may_not_change_their_key_type():
    store = qiray.Store()
    with pytest.raises(qiray.InputError, match=r"position 50.*the ids are strings"):
        store.ingest([EVENTS, pa.table({"row": ["1"], "col": [1], "value": [1.0]})])
    assert store.nnz == 0


@pytest.mark.parametrize("shards", [1, 3])
def test_a_batch_id_resumes_whatever_the_batch_sizes(small, shards):
    store = qiray.Store(shards=shards)
    with pytest.raises(ConnectionError) as failure:
        store.ingest(dying(EVENTS, 5, after=30), op="add", batch_id="day 1")
    assert "first 24 records" in failure.value.__notes__[0]
    assert not store.ingest(iter(EVENTS.to_batches(11)), op="add", batch_id="day 1").already_applied
    assert store.ingest(EVENTS, op="add", batch_id="day 1").already_applied
    store.add(0, 0, 1, batch_id="day 1")
    assert entries(store) == sums(EVENTS)
    store.ingest(EVENTS, op="add", batch_id="day")
    assert entries(store) == {pair: 2 * total for pair, total in sums(EVENTS).items()}


def test_a_file_with_string_keys_resumes_and_counts_what_it_skipped(tmp_path, small):
    store = qiray.Store(shards=2)
    path = saved(tmp_path, "".join(f"u{i % 5},a,1\n" for i in range(30)) + "u1,a,x\n")
    options = {"op": "add", "on_error": "skip", "batch_id": "a"}
    with pytest.raises(KeyboardInterrupt):
        store.ingest(path, progress=stop_after_first_write, **options)
    assert store.mass == 14
    result = store.ingest(path, **options)
    assert (entries(store), result.skipped) == ({(f"u{i}", "a"): 6 for i in range(5)}, 1)
    assert "Resumed" in str(result)


def test_feature_rows_are_numbered_after_the_largest_key():
    store = qiray.Store(columns=["x"], shards=2)
    store.set(9, "x", -1)
    store.ingest(FEATURES[:2], target="y")
    store.ingest(FEATURES[2:3], target="y")
    assert entries(store) == {(9, "x"): -1, (10, "x"): 1, (11, "x"): 2, (12, "x"): 3}
    assert targets(store) == {10: [0], 11: [2], 12: [4]}
    with pytest.raises(qiray.InputError, match="needs row="):
        qiray.Store(row_type=str).ingest(FEATURES, target="y")


def test_numbered_rows_keep_their_numbers_on_a_resume(small):
    store = qiray.Store(columns=["x"], shards=2)
    with pytest.raises(KeyboardInterrupt):
        store.ingest(FEATURES, target="y", batch_id="a", progress=stop_after_first_write)
    store.ingest(pa.table({"x": [99.0], "y": [0.0]}), target="y")
    store.ingest(FEATURES, target="y", batch_id="a")
    assert dense(store).ravel().tolist() == [*range(1, 51), 99]


def test_threads_do_not_take_the_same_numbers(small):
    store = qiray.Store(columns=["x"])
    threads = [
        threading.Thread(target=store.ingest, args=[FEATURES], kwargs={"target": "y"}) for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert store.shape == (200, 1)


def test_repeated_row_keys_are_reported():
    result = qiray.Store().ingest(pa.table({"id": [1, 1], "x": [1, 2], "y": [0, 0]}), row="id", target="y")
    assert "1 row replaced an earlier one" in str(result)


@pytest.mark.parametrize("source", [EVENTS[:0], iter([]), [], io.BytesIO(b"user,item,rating\n")])
def test_no_records_are_no_error(source):
    assert ingested(source)[1].entries == 0


def test_load_makes_no_store_for_a_refused_file(tmp_path):
    with pytest.raises(qiray.InputError):
        load(lambda columns: pytest.fail("a store was made"), saved(tmp_path, "1,1,1\n1,1,x\n"))


def test_from_file_takes_the_options_of_both(tmp_path):
    store = qiray.Store.from_file(saved(tmp_path, "1 2 3\n"), shards=2, row_type=str, op="add")
    assert (entries(store), len(store.info().shards)) == ({("1", 2): 3}, 2)


def test_progress_counts_bytes_and_then_records(tmp_path, small):
    calls = []
    ingested(saved(tmp_path, "1,1,1\n" * 20), progress=lambda *call: calls.append(call))
    assert calls[-4:] == [("reading", 120, 120), ("writing", 8, 20), ("writing", 16, 20), ("writing", 20, 20)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"op": "sum"}, "op must be one of 'set', 'add', 'delete'"),
        ({"on_error": "ignore"}, "on_error must be"),
        ({"delimeter": ";"}, "Did you mean delimiter"),
        ({"batch_id": "a\0"}, "batch_id must be"),
        ({"row": 1.5}, "row must be a field's name or position"),
        ({"missing": float("nan")}, "missing must be"),
        ({"encoding": "klingon"}, "'klingon' is not known"),
        ({"col": "col", "target": "value"}, "does not apply to a table of entries"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qiray.InputError, match=message):
        ingested(EVENTS, **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(qiray.InputError, match=r"Cannot open .*none\.csv: No such file"):
        ingested(tmp_path / "none.csv")


def test_standard_input_without_pandas_or_ray():
    code = (
        "import qiray, sys; store = qiray.Store.from_file('-');"
        "print(store.shape, sorted({'pandas', 'ray', 'pyarrow.parquet', 'scipy.io'} & set(sys.modules)))"
    )
    text = "user,item,rating\nzoë,1,2\nbob,1,3\n".encode()
    run = subprocess.run(
        [sys.executable, "-c", code], input=text, capture_output=True, env=os.environ | {"LC_ALL": "C"}
    )
    assert run.stdout.decode().strip() == "(2, 1) []", run.stderr
