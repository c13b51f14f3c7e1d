"""Snapshots show each batch whole or not at all, and batches that stay in part are listed."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pytest

import qiray
from qiray.client import _cuts
from qiray.client._client import Client
from qiray.shard import _shard
from qiray.shard._shard import Shard
from qiray.shard._traffic import Question

ROWS = np.arange(30)


@contextmanager
def intercepted(store, intercept):
    """`intercept(shard, method, arguments)` runs before each call to a shard."""
    backend = store._client.backend

    def submit(shard, method, *arguments):
        intercept(shard, method, arguments)
        return type(backend).submit(backend, shard, method, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "submit", submit)
        yield


def leave_in_part(store, error=qiray.StorageError, **named):
    def lose_the_second_part(shard, method, _):
        if (shard, method) == (1, Shard.write):
            raise error("lost")

    with intercepted(store, lose_the_second_part), pytest.raises(error):
        store.add(ROWS, 0, 1, **named)


def calls_of_a_snapshot(store):
    calls = Counter()
    with intercepted(store, lambda _, method, __: calls.update([method.__name__])), store._client.snapshot():
        return dict(calls)


def test_busy_writers_are_never_seen_halfway_and_keep_going(make_store):
    store, stop = make_store(shards=2), threading.Event()
    store.set(ROWS.repeat(3), [0, 1, 2] * 30, 1)

    def keep_adding(col):
        while not stop.is_set():
            store.add(ROWS, col, 1)

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(keep_adding, col) for col in range(3)]
        try:
            values, snapshots = np.zeros(1), 0
            while snapshots < 30 or values.min() < 10:
                values, snapshots = store.to_matrix().values.toarray(), snapshots + 1
                assert (values == values[0]).all()
        finally:
            stop.set()
    assert [writer.result() for writer in writers] == [None] * 3
    assert store.info().incomplete == ()


def test_a_snapshot_waits_for_a_slow_writer_that_info_does_not_list(make_store, monkeypatch):
    store = make_store(shards=2)
    store.set(ROWS, 0, 1)
    halfway, awaited = threading.Event(), threading.Event()

    def dawdle(shard, method, arguments):
        if (shard, method) == (1, Shard.write):
            halfway.set()
            assert awaited.wait(60)
        elif method is Shard.survey and arguments[0].hold:
            awaited.set()

    with intercepted(store, dawdle), ThreadPoolExecutor() as pool:
        write = pool.submit(store.add, ROWS, 0, 1)
        halfway.wait()
        while not (store.get(ROWS, 0) == 2).any():
            pass
        assert store.info().incomplete == ()
        assert store.to_matrix().values.data.tolist() == [2] * 30
        write.result()


def test_a_source_may_read_the_store_that_it_is_streamed_into(make_store):
    store, sums = make_store(shards=2), []

    def source():
        for _ in range(3):
            yield pa.record_batch({"row": ROWS, "col": 0 * ROWS, "value": np.ones(30)})
            sums.append(store.to_matrix().values.sum())

    store.ingest(source(), op="add")
    assert [total % 30 for total in sums] == [0, 0, 0]
    assert store.get(0, 0) == 3


def test_a_quiet_store_is_pinned_in_one_round_even_with_an_old_batch_in_part(caplog):
    store = qiray.Store(shards=3)
    store.set(ROWS, 1, 1)
    store.set(ROWS[:2], 1, 2, batch_id="other")
    store.to_matrix()  # the shards learn the list of columns
    assert calls_of_a_snapshot(store) == {"pin": 3}
    assert not caplog.records
    leave_in_part(store, batch_id="half")
    store.to_matrix()
    assert calls_of_a_snapshot(store) == {"pin": 3}
    assert ["only a part" in record.message and "'half'" in record.message for record in caplog.records] == [
        True
    ]


def test_a_writer_that_falls_silent_is_waited_for_only_once(recycled_actors, monkeypatch):
    monkeypatch.setattr(_cuts, "SILENT_SECONDS", 0.2)
    monkeypatch.setattr(_cuts, "_WATCH_SECONDS", 0.1)
    with qiray.Store(backend="ray", shards=2) as store:
        leave_in_part(store, qiray.UnavailableError, batch_id="half")
        assert 0 < store.to_matrix().values.sum() < 30
        assert calls_of_a_snapshot(store) == {"pin": 2}
        assert store.info().incomplete == ("half",)


@pytest.mark.parametrize("shards", [None, 1, 5])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_batch_in_part_is_listed_until_it_is_sent_again_or_dismissed(tmp_path, shards, checkpoint):
    with qiray.Store(tmp_path, shards=3, sync=False) as store:
        for batch_id in "resent", "dismissed", None:
            leave_in_part(store, batch_id=batch_id)
        store.add(ROWS, 1, 1, batch_id="whole")
        *named, unnamed = listed = store.info().incomplete
        assert named == ["dismissed", "resent"]
        reached = store.get(ROWS, 0) > 0
        if checkpoint:
            store.checkpoint()
    with qiray.Store(tmp_path, shards=shards, sync=False) as store:
        assert store.info().incomplete == listed
        store.add(ROWS, 0, 1, batch_id="resent")
        store.dismiss("dismissed")
        assert store.info().incomplete == (unnamed,)
        store.dismiss(unnamed)
        with pytest.raises(qiray.InputError, match="'whole' is not an incomplete batch"):
            store.dismiss("whole")
    with qiray.Store(tmp_path, sync=False) as store:
        assert store.info().incomplete == ()
        assert store.get(ROWS, 0).tolist() == (1 + 2 * reached).tolist()


def test_a_reader_of_the_logs_leaves_a_batch_out_until_it_is_dismissed(tmp_path):
    with qiray.Store(tmp_path, shards=2, sync=False) as store:
        for _ in range(2):
            leave_in_part(store, batch_id="half")
    with qiray.Store(tmp_path, read_only=True) as reader:
        assert (reader.nnz, reader.info().incomplete) == (0, ("half",))
        with pytest.raises(qiray.InputError, match="reading only"):
            reader.dismiss("half")
    with qiray.Store(tmp_path) as store:
        store.dismiss("half")
        with qiray.Store(tmp_path, read_only=True) as reader:
            assert (reader.nnz, reader.info().incomplete) == (store.nnz, ())


def test_the_open_batches_of_many_short_lived_writers_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(_shard, "_CROWD", 4)
    store = qiray.Store(shards=2)
    backend = store._client.backend
    for _ in range(30):
        store._client = Client(backend)
        store.add(ROWS, 0, 1)
        assert len(backend.submit(0, Shard.survey, Question()).result().silences) < 4


@pytest.mark.parametrize("batch_id", [None, "late"])
def test_a_write_that_timed_out_cannot_undo_a_later_one(make_store, batch_id):
    store, late = make_store(shards=2), []

    def time_out(shard, method, arguments):
        if method is Shard.write:
            late.append((shard, method, *arguments))
            raise qiray.UnavailableError("no answer")

    with intercepted(store, time_out), pytest.raises(qiray.UnavailableError):
        store.set(ROWS, 0, 1, batch_id=batch_id)
    with ThreadPoolExecutor() as pool:
        pool.submit(store.set, ROWS, 0, 2).result()
    assert not store._client.backend.submit(*late[0]).result().applied
    assert store.get(ROWS, 0).tolist() == [2] * 30
