"""A backup is one whole version, with its batch ids. A checkpoint erases what was deleted."""

import errno
import struct

import numpy as np
import pytest
from folders import add_on_the_first_shard_only, contents, reopened, tree
from oracle import Oracle, apply, random_write
from scipy import sparse

import qiray
from qiray.shard.durable import _checkpoint, _shard

ROWS = np.arange(30)


@pytest.mark.parametrize("columns", [None, list("abcdef")])
def test_there_and_back(place, tmp_path, columns):
    rng, oracle = np.random.default_rng(3), Oracle(columns)
    with qiray.Store(columns=columns, shards=3) as store:
        for _ in range(30):
            apply(random_write(rng, ROWS.tolist(), list("abcdef")), store, oracle)
        apply(("add", (ROWS.tolist(), ["a"] * 30, [1.0] * 30), {}), oracle)
        store.add(ROWS, "a", 1, batch_id="kept")
        store.backup(place.path)
    with place.open(read_only=True) as reader:
        reader.backup(f"file://{tmp_path}/restored")
    with qiray.Store(tmp_path / "restored") as restored:
        restored.add(ROWS, "a", 1, batch_id="kept")
        oracle.assert_matches(restored)


def test_declared_rows_and_columns_and_an_unfinished_batch(make_store, tmp_path):
    store = make_store(sparse.csr_array((3, 4)), shards=2)
    store.backup(tmp_path / "empty")
    assert reopened(tmp_path / "empty")[2:4] == ((3, 4), 0)
    add_on_the_first_shard_only(store, ROWS, 0)
    store.backup(tmp_path / "half")
    with qiray.Store(tmp_path / "half") as copy:
        assert list(copy.info().incomplete) == ["half"]
        copy.add(ROWS, 0, 1, batch_id="half")
        assert set(copy.get(ROWS, 0)) == {1}


def test_a_store_that_was_never_written(tmp_path):
    qiray.Store().backup(tmp_path)
    with qiray.Store(tmp_path) as copy:
        copy.set("a", "b", 1)
        assert copy.nnz == 1


def test_writes_during_a_backup_stay_out_of_it(tmp_path, monkeypatch):
    add_rows = _checkpoint.CheckpointWriter.add_rows

    def overtaken(writer, *piece):
        store.add(ROWS, 0, 1, batch_id="late")
        store.delete_rows(ROWS[:5])
        add_rows(writer, *piece)

    with qiray.Store(shards=3) as store:
        store.add(ROWS, 0, 1)
        expected = contents(store)
        monkeypatch.setattr(_checkpoint.CheckpointWriter, "add_rows", overtaken)
        store.backup(tmp_path)
    with qiray.Store(tmp_path) as copy:
        assert contents(copy) == expected
        copy.add(ROWS, 0, 1, batch_id="late")
        assert set(copy.get(ROWS, 0)) == {2}


def test_nothing_is_overwritten_and_a_failure_leaves_no_store(place, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with place.open(shards=2) as store:
        store.add(ROWS, 0, 1)
        with pytest.raises(qiray.StorageError, match="not empty"):
            store.backup(place.path)
        copy = place.beside("copy")
        with monkeypatch.context() as patch:
            patch.setattr(_checkpoint, "write_file", full)
            with pytest.raises(qiray.StorageError, match="free some space"):
                store.backup(copy.path)
        assert not copy.names("shard-")
        store.backup(copy.path)
    copy.delete("manifest.json")  # as a kill would leave it
    with pytest.raises(qiray.StorageError, match="is missing"):
        copy.open()


@pytest.mark.parametrize("columns", [None, ["a", "b"]])
def test_a_checkpoint_erases_deleted_bytes(place, monkeypatch, checkpoints_done, columns):
    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 60_000)
    value, target, others = 1234.56789, 9876.54321, [f"user {row}" for row in ROWS]
    traces = [b"ann@example", struct.pack("<d", value), struct.pack("<d", target)]
    if columns is None:
        traces.append(b"only-anns")

    def found():
        files = place.files().values()
        return [trace for trace in traces if any(trace in content for content in files)]

    for shards in 1, 2:
        with place.open(columns=columns, shards=shards) as store:
            for _ in range(4):
                store.set([*others[:9], "ann@example", *others[9:]], "a", [*[1] * 9, value, *[1] * 21])
                checkpoints_done()
            store.set("ann@example", "b" if columns else "only-anns", value)
            store.set_targets(["ann@example", others[0]], [target, 1])
    with place.open() as store:
        store.delete_rows("ann@example")
        for _ in range(4):
            store.add(others, "a", 1)
            checkpoints_done()
        store.set("ann@example", "b" if columns else "only-anns", value)
        store.set_targets("ann@example", target)
        store.delete_rows("ann@example")
        assert found() == traces
        store.checkpoint()
        assert found() == []
        assert (len(place.names(".rows.arrow")), place.names("log-")) == (2, [])
        assert store.shape[0] == len(others)


def test_a_column_key_is_erased_from_the_shards_that_resharding_gave_it_to(tmp_path):
    with qiray.Store(tmp_path) as store:
        store.set(["ann", "bob"], ["only-anns", "a"], 1)
    with qiray.Store(tmp_path, shards=4) as store:
        store.delete_rows("ann")
        store.checkpoint()
    assert not any(b"only-anns" in content for content in tree(tmp_path).values() if content)
