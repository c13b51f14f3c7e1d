"""A batch that is sent again is applied once, whatever came between."""

import numpy as np
import pytest
from folders import contents, reopened
from scipy import sparse

import qiray
from qiray.formats import _pieces
from qiray.kernels._hashing import key_hashes
from qiray.shard import _ledger
from qiray.shard.durable import DurableShard

ROWS = [f"r{i}" for i in range(60)]
WRITES = {
    "add": lambda store, **named: store.add(ROWS, 0, 1, **named),
    "delete_columns": lambda store, **named: store.delete_columns([1, 9], **named),
    "set_rows": lambda store, **named: store.set_rows(ROWS, sparse.eye_array(60, 4), np.ones(60), **named),
}


class CrashError(Exception):
    pass


def crash_at(monkeypatch, write_number):
    """Lose the nth write that reaches any shard from now on."""
    write, calls = DurableShard.write, iter(range(write_number))

    def failing(shard, *arguments):
        if next(calls, None) is None:
            raise CrashError
        return write(shard, *arguments)

    monkeypatch.setattr(DurableShard, "write", failing)


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("counts", [[3], [1], [2], [7], [2, 5, 4]], ids=str)
def test_a_batch_that_reached_some_shards_is_completed(tmp_path, monkeypatch, quick_disk, write, counts):
    with qiray.Store(tmp_path, shards=3) as store, monkeypatch.context() as patch:
        store.set(ROWS, 1, 5)
        crash_at(patch, 1)
        with pytest.raises(CrashError):
            WRITES[write](store, batch_id="half")
    for shards in counts:
        with qiray.Store(tmp_path, shards=shards) as store:
            assert store._client.batch_ids("") == {"half": False}
    twin = qiray.Store()
    twin.set(ROWS, 1, 5)
    with qiray.Store(tmp_path) as store:
        # This later write must outlive the resend in the rows that the batch had reached.
        done = [row for row in ROWS if key_hashes(store._row_keys(row))[0] < 2**64 // 3]
        assert 10 < len(done) < 30
        store.set(done, 1, 8)
        WRITES[write](store, batch_id="half")
        WRITES[write](twin)
        twin.set(done, 1, 8)
        assert contents(store) == contents(twin)
    for shards in None, 6:
        with qiray.Store(tmp_path, shards=shards) as store:
            assert store._client.batch_ids("") == {"half": True}
            WRITES[write](store, batch_id="half")
            assert contents(store) == contents(twin)


@pytest.mark.parametrize("shards", [2, 3])
@pytest.mark.parametrize("write_number", [4, 9])
@pytest.mark.parametrize("kind", ["entries", "features"])
def test_an_interrupted_ingest_resumes(tmp_path, monkeypatch, quick_disk, shards, write_number, kind):
    monkeypatch.setattr(_pieces, "PIECE_ENTRIES", 50)
    source, options = tmp_path / "data.csv", {"op": "add"} if kind == "entries" else {"target": "value"}
    source.write_text("row,col,value\n" + "".join(f"{i % 37},{i % 5},{i}\n" for i in range(400)))
    with qiray.Store(tmp_path / "store", shards=2) as store, monkeypatch.context() as patch:
        crash_at(patch, write_number)
        with pytest.raises(CrashError):
            store.ingest(source, batch_id="file", **options)
        assert store.nnz > 0
    with qiray.Store(tmp_path / "store", shards=shards) as store:
        assert not store.ingest(source, batch_id="file", **options).already_applied
    with qiray.Store(tmp_path / "store") as store:
        assert store.ingest(source, batch_id="file", **options).already_applied
    twin = qiray.Store()
    twin.ingest(source, **options)
    assert reopened(tmp_path / "store") == contents(twin)


@pytest.mark.parametrize("step", ["log", "checkpoint", "reshard"])
def test_the_latest_ids_are_remembered_in_order(tmp_path, monkeypatch, step):
    monkeypatch.setattr(_ledger, "REMEMBERED_IDS", 4)
    with qiray.Store(tmp_path, shards=2) as store:
        for name in "zéyaxb":
            store.add(0, 0, 1, batch_id=name)
        if step == "checkpoint":
            store.checkpoint()
    with qiray.Store(tmp_path, shards=3 if step == "reshard" else None) as store:
        for name in "yaxbc":
            store.add(0, 0, 1, batch_id=name)
        assert store.get(0, 0) == 7
        assert store._client.batch_ids("") == dict.fromkeys("axbc", True)
