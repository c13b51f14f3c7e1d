import os
import pickle
import re
import signal
import threading
import time
from contextlib import contextmanager, suppress
from typing import ClassVar

import numpy as np
import pytest
import ray
from clusters import coordinator_pid, eventually, living_actors
from ray.actor import ActorMethod

import qiray
from qiray.backends._protocol import call_all
from qiray.kernels._hashing import split_by_shard
from qiray.shard._shard import Shard


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def with_timeout(store, seconds):
    copy = pickle.loads(pickle.dumps(store))
    for peer in copy._client.backend._shards:
        peer.timeout = seconds
    return copy


@pytest.fixture
def store(recycled_actors):
    with qiray.Store(backend="ray", shards=2) as store:
        store.set(range(10), 0, np.arange(1, 11))
        yield store


def test_a_shard_s_refusal_arrives_as_itself(store):
    with pytest.raises(qiray.UnknownKeyError) as caught:
        store.sample_entries(99, 1)
    assert type(caught.value) is qiray.UnknownKeyError
    assert str(caught.value) == "row 99 is not in the store; write it first"


def test_a_handle_works_in_a_task_and_closing_it_there_stops_nothing(store):
    @ray.remote
    def write_and_fit(handle):
        with handle:
            handle.set(range(10), 1, np.arange(1, 11))
            return qiray.low_rank(handle, rank=1, rng=0)

    model = ray.get(write_and_fit.remote(store))
    np.testing.assert_allclose(model.singular_values, [np.sqrt(store.mass)])
    assert store.nnz == 20


def test_a_dense_store_may_have_a_million_columns(recycled_actors):
    with qiray.Store(backend="ray", shards=2, columns=1_000_000) as store:
        store.set_rows([1, 2], np.ones((2, 1_000_000)))
        block = store.gather([2])
        block.values[0, 0] += 1  # results are the caller's own
        assert (store.mass, block.values.sum()) == (2_000_000, 1_000_001)


def test_a_silent_shard_is_an_error_after_the_deadline_and_the_write_can_be_sent_again(store):
    impatient = with_timeout(store, 1.0)
    with frozen(store.info().shards[1].pid), pytest.raises(qiray.UnavailableError) as caught:
        impatient.add(range(10), 0, 100, batch_id="late")
    assert "shard 1 of the store did not answer for 1 s" in str(caught.value)
    assert "may or may not have been applied" in str(caught.value)
    store.add(range(10), 0, 100, batch_id="late")
    assert store.get(range(10), 0).tolist() == list(range(101, 111))


def test_the_clock_runs_only_while_the_caller_waits(store):
    backend, pid = with_timeout(store, 1.5)._client.backend, store.info().shards[0].pid
    with frozen(pid):
        reply = backend.submit(0, Shard.status)
        time.sleep(1.5)  # as a stream reads its next batch
        threading.Timer(0.7, os.kill, [pid, signal.SIGCONT]).start()
        assert reply.result().shard == 0


def test_silent_shards_share_one_timeout(store):
    first, second = (shard.pid for shard in store.info().shards)
    backend = with_timeout(store, 0.5)._client.backend
    backend._shards[1].timeout = 3600
    with (
        frozen(first),
        frozen(second),
        pytest.raises(qiray.UnavailableError, match=r"shard 0 .* did not answer"),
    ):
        call_all(backend, Shard.status)


def test_a_shard_that_runs_out_of_memory_in_a_pass_says_so_and_goes_on(store):
    class Greedy:
        labelled: ClassVar = False
        size = 1
        merge = staticmethod(np.add)

        def start(self):
            return np.zeros(1 << 58)

    with (
        store._client.snapshot() as snapshot,
        pytest.raises(qiray.UnavailableError, match="ran out of memory"),
    ):
        snapshot.fold(Greedy())
    assert store.nnz == 10


def drawn_masses(store):
    """The mass of each row, as draws see it."""
    sample = store.sample_rows(2000, rng=0)
    return dict(zip(sample.keys.tolist(), sample.probabilities * store.mass, strict=True))


def test_a_frozen_coordinator_holds_up_nothing_and_every_draw_sees_a_finished_write(store):
    writer, reader, coordinator = with_timeout(store, 3600), with_timeout(store, 3600), coordinator_pid(store)
    for value in 20, 30:
        reader.sample_rows(1)
        with frozen(coordinator):
            writer.set(0, 0, value)
            if value == 30:
                assert drawn_masses(reader)[0] == pytest.approx(900)
        assert drawn_masses(reader)[0] == pytest.approx(value**2)


def test_every_draw_sees_the_writes_of_another_handle(store):
    writer, rng = with_timeout(store, 120), np.random.default_rng(0)
    for _ in range(30):
        for row, value in rng.integers(10, size=(rng.integers(1, 4), 2)).tolist():
            writer.set(row, 0, 20 + value)
        assert drawn_masses(store)[row] == pytest.approx((20 + value) ** 2)


def test_a_write_is_one_call_and_a_draw_calls_the_coordinator_and_one_shard(store, monkeypatch):
    calls, send = [], ActorMethod.remote
    monkeypatch.setattr(ActorMethod, "remote", lambda *arguments: calls.append(1) or send(*arguments))

    def fewest_calls(work):
        """Of several tries, since a promise may lapse in any one."""
        counts = []
        for _ in range(10):
            calls.clear()
            work()
            counts.append(len(calls))
        return min(counts)

    assert fewest_calls(lambda: store.sample_rows(1)) == 2
    assert fewest_calls(lambda: store.set(1, 1, 1)) == 1


def test_a_pass_may_outlast_the_deadline_and_holds_up_no_writer(store, tmp_path):
    writer = pickle.dumps(store)

    class SlowSum:
        labelled: ClassVar = False
        size = 1
        merge = staticmethod(np.add)

        def start(self):
            return 0

        def add(self, total, rows):
            pickle.loads(writer).add(range(10), 0, 1)
            time.sleep(3)
            return total + rows.values.sum()

    with with_timeout(store, 2.0)._client.snapshot() as snapshot:
        assert snapshot.fold(SlowSum()) == 55
    assert store.get(range(10), 0).sum() == 75


def test_a_killed_coordinator_is_refilled_from_the_shards(store):
    before, pid = store.sample_rows(50, rng=0), coordinator_pid(store)
    os.kill(pid, signal.SIGKILL)
    after = store.sample_rows(50, rng=0)
    np.testing.assert_array_equal(before.keys, after.keys)
    np.testing.assert_array_equal(before.probabilities, after.probabilities)

    os.kill(coordinator_pid(store), signal.SIGKILL)
    store.add(0, 0, 99)
    sample, masses = store.sample_rows(200, rng=0), np.array([100, *range(2, 11)]) ** 2.0
    np.testing.assert_allclose(sample.probabilities, masses[sample.keys] / masses.sum())


def test_a_dead_shard_in_memory_is_an_error_and_never_a_smaller_matrix(store):
    os.kill(store.info().shards[1].pid, signal.SIGKILL)
    kept, lost = (int(group[0]) for group in split_by_shard(np.arange(10), 2))
    for call in (
        lambda: store.mass,
        store.info,
        store.to_matrix,
        lambda: store.sample_rows(1),
        lambda: store.set(lost, 0, 1),
        lambda: qiray.low_rank(store, rank=1),
    ):
        with pytest.raises(qiray.UnavailableError, match=r"shard 1 of the store is gone.* only in memory"):
            call()
    assert store.get(kept, 0) == kept + 1


@pytest.mark.slow
def test_a_durable_shard_restarts_even_after_its_folder_was_away_and_closing_leaves_no_actor(
    ray_cluster, tmp_path
):
    others, path = living_actors().keys(), tmp_path / "store"
    with qiray.Store(path, backend="ray", shards=1, columns=["a", "b"]) as store:
        store.add([1, 2], "a", 5)
        os.kill(store.info().shards[0].pid, signal.SIGKILL)
        store.add([1, 2], "a", 1)
        assert store.info().shards[0].restarts == 1

        def is_back():
            with suppress(qiray.StorageError):
                return store.nnz == 2

        pid, away = store.info().shards[0].pid, path.rename(tmp_path / "away")
        os.kill(pid, signal.SIGKILL)
        with pytest.raises(qiray.StorageError, match=re.escape(str(path))):
            store.get(1, "a")
        away.rename(path)
        eventually(is_back)
        copy = pickle.loads(pickle.dumps(store))
    eventually(lambda: living_actors().keys() <= others)
    with pytest.raises(qiray.UnavailableError, match="closed by the handle that made it"):
        copy.get(1, "a")
    with qiray.Store(path) as store:
        assert store.to_matrix().values.tolist() == [[6, 0], [6, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": ""}, "name must be"),
        ({"name": "a\nb"}, "name must be"),
        ({"namespace": "team"}, "give name= too"),
        ({"address": "http://127.0.0.1:8265"}, "head's host and port"),
        ({"address": "127.0.0.1:9"}, "connected to the Ray cluster at"),
        ({"shard_options": {"cpus": 1}}, "'cpus' is not one of"),
        ({"shard_options": {"num_cpus": -1}}, "num_cpus must be a number"),
        ({"shard_options": {"resources": {"CPU": 1}}}, "Ray refuses"),
        ({"shard_options": {"label_selector": "ssd"}}, "must be a dict"),
    ],
)
def test_bad_cluster_options_are_named(ray_cluster, options, message):
    with pytest.raises(qiray.InputError, match=message):
        qiray.Store(backend="ray", **options)


@pytest.mark.parametrize(("row", "col"), [(-(2**63), 2**63 - 1), ("é😀", "007")])
def test_one_entry_travels_unchanged(recycled_actors, row, col):
    with qiray.Store(backend="ray", shards=2) as store:
        store.set(row, col, 0.1)
        store.add(row, col, 0.2)
        block = store.to_matrix()
        assert (block.rows.tolist(), block.cols.tolist(), block.values.sum()) == ([row], [col], 0.1 + 0.2)
        store.delete(row, col)
        assert store.nnz == 0
