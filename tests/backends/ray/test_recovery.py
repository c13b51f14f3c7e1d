"""A durable store on Ray outlives its actors, its nodes and its cluster."""

import contextlib
import os
import signal

import numpy as np
import pytest
from clusters import coordinator_pid, eventually, running_cluster
from folders import contents, reopened
from oracle import Oracle, apply, random_write
from turmoil import Traffic, kill_coordinator, kill_shard

import qiray

ROWS, COLS = [f"r{i}" for i in range(40)], list(range(30))


def test_kills_under_writers_and_a_reader(ray_cluster, tmp_path):
    with qiray.Store(tmp_path, backend="ray", shards=2) as store:
        coordinator = coordinator_pid(store)
        with Traffic(store) as traffic:
            for victim in 0, None, 1:
                traffic.wait_for_progress()
                if victim is None:
                    store.checkpoint()
                    kill_coordinator(store)
                else:
                    kill_shard(store, victim)
        assert [shard.restarts for shard in store.info().shards] == [1, 1]
        assert coordinator_pid(store) != coordinator
    with qiray.Store(tmp_path) as store:
        traffic.assert_matches(store)


def test_each_backend_opens_what_the_other_wrote(ray_cluster, tmp_path):
    rng, oracle = np.random.default_rng(0), Oracle()
    for backend, shards in ("local", 3), ("ray", 2), ("local", None):
        with qiray.Store(tmp_path, backend=backend, shards=shards) as store:
            oracle.assert_matches(store)
            for _ in range(15):
                apply(random_write(rng, ROWS, COLS), store, oracle)
            store.add("tally", 99, 1, batch_id="once")
            oracle.set(["tally"], [99], [1])
            if backend == "ray":
                with pytest.raises(qiray.StoreLockedError, match=f"Ray store.*process {os.getpid()}"):
                    qiray.Store(tmp_path)
            expected = contents(store)
    assert reopened(tmp_path) == expected


@pytest.mark.slow
def test_the_loss_of_a_node_and_then_of_the_whole_cluster(tmp_path):
    with running_cluster(workers=2) as cluster:
        store = qiray.Store(tmp_path, backend="ray", shards=2, name="kept")
        lost = store.info().shards[0]
        with Traffic(store) as traffic:
            traffic.wait_for_progress()
            cluster.crash(lost.node)
            eventually(lambda: store.info().shards[0].node != lost.node)
        moved = store.info().shards[0]
        assert moved.node in cluster.workers
        assert moved.pid != lost.pid
        store.add(0, 50, 1, batch_id="once")
        pids = [shard.pid for shard in store.info().shards]
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)  # so that they get no chance to close
        cluster.crash(moved.node)
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    with running_cluster(workers=0), qiray.Store(tmp_path, backend="ray", name="kept") as store:
        store.add(0, 50, 1, batch_id="once")
        assert store.get(0, 50) == 1
        store.delete(0, 50)
        traffic.assert_matches(store)
        store.shutdown()
