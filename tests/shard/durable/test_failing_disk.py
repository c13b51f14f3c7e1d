"""When the disk is full or failing, a write fails whole, and memory and disk agree."""

import contextlib
import errno
import itertools
import os
import resource
from unittest import mock

import numpy as np
import pytest
from folders import contents, copy, reopened

import qiray
from qiray.shard._table import Table
from qiray.shard.durable import _checkpoint, _shard

ROWS = np.arange(50)


def fail(patch, name, when, code=errno.ENOSPC):
    """Make `os.<name>` fail on the calls whose number `when` accepts. Returns a list of those."""
    call, numbers, failed = getattr(os, name), itertools.count(), []

    def failing(*arguments):
        if not when(number := next(numbers)):
            return call(*arguments)
        failed.append(number)
        if name == "pwrite":
            call(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
        raise OSError(code, os.strerror(code))

    patch.setattr(os, name, failing)
    return failed


def test_a_write_past_a_real_limit(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with qiray.Store(tmp_path / "store") as store:
        store.add(ROWS, 0, 1)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 24, limits[1]))
        try:
            with pytest.raises(qiray.StorageError, match=r"shard-0000.*too large"):
                store.add(np.zeros(1_200_000, int), 0, 1, batch_id="large")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert store.get(0, 0) == 1
        store.add(0, 0, 2, batch_id="large")
        assert store.get(0, 0) == 3
        assert reopened(copy(tmp_path / "store", tmp_path / "copy")) == contents(store)


@pytest.mark.parametrize("name", ["pwrite", "fsync", "rename", "replace"])
@pytest.mark.parametrize("lasting", [False, True])
def test_a_failure_at_each_step(tmp_path, monkeypatch, quick_disk, name, lasting):
    """Of creating, writing, a checkpoint, closing and resharding. Then every write is sent again."""

    def work(path, acknowledged):
        for shards in 2, 1:
            with qiray.Store(path, shards=shards) as store:
                for step in range(shards):
                    try:
                        store.add(ROWS, 0, 1, batch_id=f"{shards}.{step}")
                        acknowledged.append(step)
                        if (shards, step) == (2, 0):
                            store.checkpoint()
                    except qiray.StorageError:
                        served.append(serving(store))
                        raise

    def serving(store):
        try:
            return contents(store)
        except qiray.UnavailableError:
            assert name != "pwrite", "a full disk must leave the store readable"

    for first in itertools.count():
        path, acknowledged, served = tmp_path / str(first), [], []
        with monkeypatch.context() as patch, contextlib.suppress(qiray.StorageError):
            failed = fail(patch, name, lambda n, first=first: n >= first if lasting else n == first)
            work(path, acknowledged)
        if not failed:
            break
        with qiray.Store(path) as store:
            assert set(store.get(ROWS, 0) - len(acknowledged)) <= {0, 1}
            assert served in ([], [None], [contents(store)])
            for batch_id in "2.0", "2.1", "1.0":
                store.add(ROWS, 0, 1, batch_id=batch_id)
            assert set(store.get(ROWS, 0)) == {3}
    assert first >= 3


def test_a_log_whose_sync_failed_is_not_written_again(tmp_path, monkeypatch):
    with qiray.Store(tmp_path) as store:
        store.add(0, 0, 1)
        fail(monkeypatch, "fsync", lambda number: number == 0, errno.EIO)
        with pytest.raises(qiray.StorageError, match="Input/output"):
            store.add(0, 0, 10)
        (log,) = tmp_path.glob("*/log-*")
        content = log.read_bytes()
        store.add(0, 0, 100)
        assert (store.get(0, 0), log.read_bytes()) == (101, content)
    assert reopened(tmp_path)[1] == [[101]]


@pytest.mark.parametrize("call", ["close", "checkpoint"])
def test_without_syncing_a_late_failure_is_reported(tmp_path, monkeypatch, call):
    with qiray.Store(tmp_path, sync=False) as store:
        store.add(0, 0, 1)
        fail(monkeypatch, "fsync", lambda number: number == 0, errno.EIO)
        store.add(0, 0, 1)
        with pytest.raises(qiray.StorageError, match="may not have reached the disk"):
            getattr(store, call)()
        with pytest.raises(qiray.UnavailableError):
            store.add(0, 0, 1)
    qiray.Store(tmp_path).close()


def test_a_failed_automatic_checkpoint_loses_nothing(tmp_path, monkeypatch, caplog, checkpoints_done):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def write(count):
        for _ in range(count):
            store.add(ROWS, 0, 1)
            checkpoints_done()

    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 100_000)
    with qiray.Store(tmp_path / "store") as store:
        with monkeypatch.context() as patch:
            patch.setattr(_checkpoint, "write_file", full)
            write(20)
        assert 1 < caplog.text.count("No space left") < 10
        assert not list(tmp_path.rglob("checkpoint-*"))
        assert reopened(copy(tmp_path / "store", tmp_path / "copy"))[1] == [[20]] * len(ROWS)
        write(5)
        assert list(tmp_path.rglob("checkpoint-*"))
    assert reopened(tmp_path / "store")[1] == [[25]] * len(ROWS)


def test_a_shard_that_runs_out_of_memory_reloads_itself(place, monkeypatch):
    apply, room = Table.apply, [1]

    def limited(table, batch):
        """Fails halfway."""
        apply(table, batch)
        if len(batch.rows) > room[0]:
            raise MemoryError
        return 0

    def too_large():
        with pytest.raises(MemoryError) as failure:
            store.add(ROWS, 0, 1, batch_id="large")
        assert isinstance(failure.value, qiray.UnavailableError)

    monkeypatch.setattr(Table, "apply", limited)
    monkeypatch.setattr(_shard, "_RELOAD_PAUSE_SECONDS", 0)
    with place.open() as store:
        store.add(0, 0, 1)
        too_large()
        assert (store.nnz, store.get(0, 0), store.info().shards[0].restarts) == (1, 1, 1)
        too_large()
        room[0] = 0  # not even for the reload
        with pytest.raises(qiray.UnavailableError, match="will try again"):
            store.get(0, 0)
        room[0] = 1
        store.add(0, 0, 1)
        too_large()
    with place.open() as store:  # the batch does not stop reopening either
        room[0] = len(ROWS)
        store.add(ROWS, 0, 1, batch_id="large")
        assert (store.nnz, store.get(0, 0), store.sample_rows(1).keys[0] in ROWS) == (len(ROWS), 3, True)


def test_a_checkpoint_from_before_a_reload_does_not_count(tmp_path, monkeypatch):
    def overtaken(writer, ledger):
        with monkeypatch.context() as patch, contextlib.suppress(MemoryError):
            patch.setattr(Table, "apply", mock.Mock(side_effect=MemoryError))
            store.add(0, 0, 10)
        store.add(0, 0, 100)
        return finish(writer, ledger)

    finish = _checkpoint.CheckpointWriter.finish
    with qiray.Store(tmp_path) as store:
        store.add(0, 0, 1)
        with monkeypatch.context() as patch:
            patch.setattr(_checkpoint.CheckpointWriter, "finish", overtaken)
            with pytest.raises(qiray.UnavailableError, match="reloaded"):
                store.checkpoint()
        assert store.get(0, 0) == 101
    assert reopened(tmp_path)[1] == [[101]]


def test_a_hung_sync_can_be_noticed(tmp_path, monkeypatch):
    stalls = []
    with qiray.Store(tmp_path) as store:
        (shard,) = store._client.backend._shards
        monkeypatch.setattr(os, "fsync", lambda _: stalls.append(shard.stalled_for()))
        store.add(0, 0, 1)
        store.checkpoint()
        assert min(stalls) > 0
        assert shard.stalled_for() == 0
