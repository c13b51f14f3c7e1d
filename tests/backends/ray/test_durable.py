"""Durable stores on Ray: in a bucket, for reading only, and short of memory or of a disk."""

import os
import pickle
import signal
import threading
from contextlib import suppress

import numpy as np
import pytest
import ray
import s3
from clusters import eventually, living_actors

import qiray
from qiray.backends.ray import _internals as internals
from qiray.shard._table import Table

pytestmark = pytest.mark.slow


def in_the_shard(store, function):
    ray.get(store._client.backend._shards[0].handle.__ray_call__.remote(lambda _: function()))


def test_keys_reach_a_restarted_shard_and_show_nowhere(ray_cluster):
    server = s3.server()
    url, options = server.url(), {"storage_options": server.options}
    store = qiray.Store(url, backend="ray", shards=2, name="bucket", **options)
    try:
        store.add(range(10), 0, 1)
        os.kill(store.info().shards[0].pid, signal.SIGKILL)
        other = qiray.connect("bucket")
        other.add(range(10), 0, 1)
        with pytest.raises(qiray.InputError, match="exists already with path") as conflict:
            qiray.Store(server.url(), backend="ray", name="bucket", **options)
        with qiray.Store(url, read_only=True, **options) as reader:
            assert reader.mass == 40
        records = [internals.read_value(key) for key in internals.list_keys("store")]
        shown = [store, other.info(), str(store.info()), conflict.value, records, living_actors()]
        shown += [pickle.dumps(store), pickle.dumps(store.info())]
        assert url in repr(records)
        assert not any(key in repr(shown) for key in (server.key, server.secret))
    finally:
        store.shutdown()
    with qiray.Store(url, **options) as reopened:
        assert reopened.get(range(10), 0).tolist() == [2] * 10


def test_a_store_is_read_on_ray_beside_its_writer(ray_cluster, tmp_path):
    with qiray.Store(tmp_path, shards=2) as writer:
        writer.set(range(10), 0, 2)
        files = sorted(tmp_path.rglob("*"))
        reader = qiray.Store(tmp_path, backend="ray", read_only=True, name="reader")
        try:
            assert sorted(tmp_path.rglob("*")) == files
            writer.set(0, 0, 5)
            np.testing.assert_allclose(qiray.low_rank(reader, rank=1).singular_values, [40**0.5])
            with pytest.raises(qiray.QirayError, match=r"read.only"):
                qiray.connect("reader").set(0, 0, 1)
            with pytest.raises(qiray.InputError, match="exists already with read_only=True"):
                qiray.Store(tmp_path, backend="ray", name="reader")
        finally:
            reader.shutdown()


def test_a_shard_comes_back_from_a_lack_of_memory_and_a_hung_disk_times_out(ray_cluster, tmp_path):
    def run_out_twice():
        """In the write, and then in the recovery."""
        apply, failures = Table.apply, [MemoryError, MemoryError]

        def failing(table, batch):
            if failures:
                raise failures.pop()
            return apply(table, batch)

        Table.apply = failing

    def is_back():
        with suppress(qiray.UnavailableError):
            return store.get(0, 0) == 1

    def hang():
        os.fsync = os.fdatasync = lambda _: threading.Event().wait()

    with qiray.Store(tmp_path, backend="ray", shards=1) as store:
        store.add(0, 0, 1)
        in_the_shard(store, run_out_twice)
        for call in lambda: store.add(0, 0, 1, batch_id="second"), lambda: store.get(0, 0):
            with pytest.raises(qiray.UnavailableError, match=r"[Mm]emory"):
                call()
        eventually(is_back)
        store.add(0, 0, 1, batch_id="second")
        assert store.get(0, 0) == 2

        in_the_shard(store, hang)
        store._client.backend._shards[0].timeout = 1.0
        with pytest.raises(qiray.UnavailableError, match="did not answer for 1 s: its disk or bucket hangs"):
            store.add(0, 0, 1, batch_id="third")
    with qiray.Store(tmp_path) as store:
        store.add(0, 0, 1, batch_id="third")
        assert store.get(0, 0) == 3
