"""The write protocol on Ray, with processes that really freeze and die."""

import os
import signal

import numpy as np
import pytest
import ray

import qiray
from qiray.shard._shard import Shard

pytestmark = pytest.mark.slow


def test_a_large_write_to_a_frozen_shard_does_not_land_on_a_later_one(ray_cluster):
    rows = np.arange(300_000)
    with qiray.Store(backend="ray", shards=1) as store:
        store.set(0, 0, -1)
        pid, peer = store.info().shards[0].pid, store._client.backend._shards[0]
        for trial in range(3):
            patience, peer.timeout = peer.timeout, 0.5
            os.kill(pid, signal.SIGSTOP)
            try:
                with pytest.raises(qiray.UnavailableError):
                    store.set(rows, trial, 1)
            finally:
                peer.timeout = patience
                os.kill(pid, signal.SIGCONT)
            store.set(0, trial, 2)
        store.set(rows, 9, 1)  # by when the others have long arrived
        assert store.get(0, range(3)).tolist() == [2] * 3


def test_the_batch_of_a_writer_that_died_is_listed_until_it_is_sent_again(ray_cluster, tmp_path):
    @ray.remote(max_retries=0, num_cpus=0)
    def die_halfway(store):
        backend, submit = store._client.backend, store._client.backend.submit

        def submit_and_die(shard, method, *arguments):
            reply = submit(shard, method, *arguments)
            if method is Shard.write:
                reply.result()
                os._exit(1)
            return reply

        backend.submit = submit_and_die
        store.add(range(30), 0, 1, batch_id="half")

    with qiray.Store(tmp_path, backend="ray", shards=2) as store:
        with pytest.raises(ray.exceptions.WorkerCrashedError):
            ray.get(die_halfway.remote(store))
        assert store.info().incomplete == ("half",)
        assert 0 < store.to_matrix().values.sum() < 30
        with qiray.Store(tmp_path, read_only=True) as reader:
            assert (reader.nnz, reader.info().incomplete) == (0, ("half",))
        store.add(range(30), 0, 1, batch_id="half")
        assert store.info().incomplete == ()
        assert store.get(range(30), 0).tolist() == [1] * 30
