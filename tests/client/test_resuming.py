"""An unfinished ingest keeps its mark and its row numbers, whatever comes before it is resumed."""

import itertools
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import qiray
from qiray.cli._file_ids import FileIds
from qiray.formats import _pieces
from qiray.shard import _ledger
from qiray.shard._shard import Receipt, Shard

FIXTURES = Path(__file__).parents[1] / "fixtures"
ONES = pa.table({"row": np.arange(200), "col": np.zeros(200, int), "value": np.ones(200)})


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(_pieces, "PIECE_ENTRIES", 50)


def features(start, stop):
    return pa.table({"x": np.arange(start, stop, dtype=float), "y": np.zeros(stop - start)})


def stream(table, breaks=False):
    yield from table.to_batches(50)[: 2 if breaks else None]
    if breaks:
        raise EOFError


def break_off(store, table, **options):
    with pytest.raises(EOFError, match="first 100 records had been written"):
        store.ingest(stream(table, breaks=True), **options)


def stop_halfway(stage, done, _):
    if stage == "writing" and done >= 100:
        raise EOFError


@pytest.mark.parametrize("between", ["nothing", "reopening", "a checkpoint", "resharding"])
def test_an_append_does_not_take_the_numbers_of_an_unfinished_stream(tmp_path, between):
    store = qiray.Store(tmp_path, columns=["x"], shards=2, sync=False)
    break_off(store, features(0, 200), target="y", batch_id="stream")
    if between == "a checkpoint":
        store.checkpoint()
    if between != "nothing":
        store.close()
        store = qiray.Store(tmp_path, shards=3 if between == "resharding" else None, sync=False)
    with store:
        store.ingest(features(200, 300), target="y")
        store.ingest(stream(features(0, 200)), target="y", batch_id="stream")
        store.ingest(features(300, 310), target="y")
        block = store.to_matrix()
    assert block.values.ravel().tolist() == list(range(310))
    assert block.rows.tolist() == [*range(200), *range(2**40, 2**40 + 110)]


def test_a_table_reserves_only_its_own_rows_and_may_not_outgrow_them():
    store = qiray.Store(columns=["x"], shards=2)
    with pytest.raises(EOFError):
        store.ingest(features(0, 200), target="y", batch_id="table", progress=stop_halfway)
    assert store.shape == (100, 1)
    store.ingest(features(200, 300), target="y")
    with pytest.raises(qiray.InputError, match="source of 200 rows, and this one has more"):
        store.ingest(features(0, 250), target="y", batch_id="table")
    assert not store.ingest(features(0, 200), target="y", batch_id="table").already_applied
    block = store.to_matrix()
    assert block.rows.tolist() == block.values.ravel().tolist() == list(range(300))


def test_a_resumed_stream_does_not_overwrite_rows_that_were_given_its_numbers():
    store = qiray.Store(columns=["x"], shards=2)
    break_off(store, features(0, 200), target="y", batch_id="stream")
    store.set(120, "x", -1)
    with pytest.raises(qiray.InputError, match="Leave out its first 100 records"):
        store.ingest(stream(features(0, 200)), target="y", batch_id="stream")
    assert (store.get(120, "x"), store.shape) == (-1, (101, 1))


@pytest.mark.parametrize("shards", [None, 3])
def test_a_mark_outlives_the_remembered_ids_and_an_ingest_takes_only_one(tmp_path, monkeypatch, shards):
    monkeypatch.setattr(_ledger, "REMEMBERED_IDS", 3)
    with qiray.Store(tmp_path, shards=2, sync=False) as store:
        break_off(store, ONES, op="add", batch_id="sums")
        for number in range(5):
            store.add(0, 1, 1, batch_id=str(number))
        store.checkpoint()
    with qiray.Store(tmp_path, shards=shards, sync=False) as store:
        assert "Resumed" in str(store.ingest(ONES, op="add", batch_id="sums"))
        assert store.get(range(200), 0).tolist() == [1] * 200
        assert store._client.batch_ids("") == dict.fromkeys(["3", "4", "sums"], True)


def test_the_finished_files_of_an_unfinished_list_are_not_forgotten(monkeypatch):
    monkeypatch.setattr(_ledger, "REMEMBERED_IDS", 5)
    store, ids = qiray.Store(shards=2), FileIds("day", ["a.csv", "b.csv"])
    ids.remember(store, 0).ingest(ONES, op="add", batch_id=ids.of(0))
    break_off(ids.remember(store, 1), ONES, op="add", batch_id=ids.of(1))
    for number in range(6):
        store.add(0, 1, 1, batch_id=str(number))
    with pytest.raises(Exception, match=r"another file in place of 'b\.csv'"):
        FileIds("day", ["b.csv", "a.csv"]).check(store)
    ids.check(store)
    for index in range(2):
        ids.remember(store, index).ingest(ONES, op="add", batch_id=ids.of(index))
    assert store.get(range(200), 0).tolist() == [2] * 200
    assert all(store._client.batch_ids("").values())


@pytest.mark.parametrize("shards", [None, 1, 5])
def test_ingests_that_format_1_left_unfinished_resume(tmp_path, monkeypatch, shards):
    """tests/fixtures/make_unfinished_ingests.py says what they are."""
    monkeypatch.setattr(_ledger, "REMEMBERED_IDS", 3)
    path = shutil.copytree(FIXTURES / "unfinished-ingests-v1", tmp_path / "store")
    with qiray.Store(path, shards=shards, sync=False) as store:
        for number in range(4):
            store.delete_rows([], batch_id=str(number))
        store.ingest(features(1000, 1010), target="y")
        for name in "in a checkpoint", "in a log":
            store.ingest(pa.table({"row": -1 - np.arange(200), "col": [name] * 200}), op="add", batch_id=name)
            assert store.get(-1 - np.arange(200), name).tolist() == [1] * 200
        store.ingest(stream(features(0, 200)), target="y", batch_id="stream")
        rows = [*range(200), *range(2**40, 2**40 + 10)]
        assert store.get(rows, "x").tolist() == [*range(200), *range(1000, 1010)]
        assert store.shape[0] == 410


def test_a_batch_sent_ahead_is_refused_if_the_one_before_was_not_stored(monkeypatch):
    """As a shard in a bucket does, this one answers before it has stored a batch, and then loses it."""
    store, writes = qiray.Store(), itertools.count()
    submit = store._client.backend.submit

    def fail():
        raise qiray.StorageError("the put failed")

    def lose_the_second(shard, method, *arguments):
        if method is not Shard.write or next(writes) != 1:
            return submit(shard, method, *arguments)
        return SimpleNamespace(value=Receipt(submit(0, Shard.status).result(), True), wait=fail, result=fail)

    monkeypatch.setattr(store._client.backend, "submit", lose_the_second)
    with pytest.raises(qiray.StorageError, match="first 50 records"):
        store.ingest(ONES, op="add", batch_id="sums")
    store.ingest(ONES, op="add", batch_id="sums")
    assert store.get(range(200), 0).tolist() == [1] * 200
