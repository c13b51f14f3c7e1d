"""One opening holds a store, and one incarnation of each shard may write."""

import contextlib
import os
import pickle
import shutil
import signal
import socket

import numpy as np
import pytest
from clusters import python
from folders import reopened, tree

import qiray
from qiray.backends._protocol import StoreOptions
from qiray.data._batches import Entries
from qiray.data._schema import Schema
from qiray.shard._ledger import Ticket
from qiray.shard.durable import DurableShard, claim
from qiray.store._opening import make_schema

ZERO, INTEGERS = np.zeros(1, np.int64), Schema(None, "int", "int")


def add(shard, value, sequence):
    batch = Entries("add", ZERO, ZERO, np.array([float(value)]))
    return shard.write(batch, INTEGERS, Ticket(None, "writer", sequence))


def total(shard):
    return shard.get(ZERO, ZERO)[0]


@pytest.fixture
def start(tmp_path):
    """Starts an incarnation of the only shard of one opening."""
    held, shards = claim(StoreOptions(Schema(), tmp_path), "a test"), []
    held.release()
    yield lambda: shards.append(DurableShard(0, pickle.loads(pickle.dumps(held.spec)))) or shards[-1]
    for shard in shards:
        shard.close()


def test_a_replaced_shard_cannot_write(start, tmp_path):
    old = start()
    version = add(old, 1, 1).status.version
    new = start()
    assert (total(new), new.info().restarts) == (1, 1)
    assert new.status().version >= version
    before = tree(tmp_path)
    with pytest.raises(qiray.UnavailableError, match="replaced"):
        add(old, 10, 2)
    with pytest.raises(qiray.UnavailableError, match="replaced"):
        total(old)
    old.close()
    assert tree(tmp_path) == before
    assert not add(new, 1, 1).applied
    assert add(new, 10, 2).status.version > version
    new.checkpoint()
    assert not add(start(), 10, 2).applied


@pytest.mark.parametrize("call", ["listdir", "pwrite", "fsync", "rename", "replace", "unlink"])
def test_a_shard_frozen_at_any_step_and_replaced_meanwhile(tmp_path, monkeypatch, quick_disk, call):
    """The client sends the successor whatever the frozen shard has not answered."""
    real = getattr(os, call)

    def script(shard):
        for sequence in range(3):
            add(shard, 10**sequence, sequence)
            acknowledged.append(sequence)
            if sequence == 1:
                shard.checkpoint()
        shard.close()

    def freezing(*arguments, **options):
        calls.append(call)
        if len(calls) == step:
            successor = DurableShard(0, held.spec)
            successors.append(successor)
            done = len(acknowledged)
            assert total(successor) in ([0, 1, 11, 111][done], [1, 11, 111, 111][done])
            successor.settle(Schema(target_shape=(2,)))
            for sequence in range(done, 4):
                add(successor, 10**sequence, sequence)
                if sequence == 2 and step % 2:
                    successor.checkpoint()
        return real(*arguments, **options)

    for step in range(1, 100):
        held = claim(StoreOptions(Schema(), tmp_path / str(step)), "a test")
        old, calls, acknowledged, successors = DurableShard(0, held.spec), [], [], []
        held.release()
        with monkeypatch.context() as patch, contextlib.suppress(qiray.UnavailableError):
            patch.setattr(os, call, freezing)
            script(old)
        old.close()
        if not successors:
            break
        add(successors[0], 10**4, 4)
        successors[0].close()
        with qiray.Store(tmp_path / str(step)) as store:
            assert (store.get(0, 0), store.info().outputs) == (11111, 2)
    assert 1 < step < 99


def test_shards_hold_the_store_and_an_older_opening_stays_out(start, tmp_path):
    shard = start()
    with pytest.raises(qiray.StoreLockedError, match="held by a test"):
        qiray.Store(tmp_path)
    shard.close()
    with qiray.Store(tmp_path) as store:
        with pytest.raises(qiray.StoreLockedError, match=f"process {os.getpid()}"):
            start()
        store.add(0, 0, 1)
    with pytest.raises(qiray.StoreLockedError):
        start()


def test_the_spec_is_small(tmp_path):
    held = claim(StoreOptions(make_schema(1_000_000, None, None), tmp_path, shards=2), "a test")
    held.release()
    assert len(pickle.dumps(held.spec)) < 1000


def test_a_store_that_is_dropped_lets_go(tmp_path):
    qiray.Store(tmp_path).add(0, 0, 1)
    cycle = [qiray.Store(tmp_path)]
    cycle.append(cycle)
    del cycle
    assert reopened(tmp_path)[1] == [[1]]


def test_a_forgotten_handle_cannot_touch_a_new_store_at_its_path(tmp_path):
    with qiray.Store(tmp_path) as forgotten:
        forgotten.add(0, 0, 1)
        shutil.rmtree(tmp_path)
        with qiray.Store(tmp_path) as store:
            store.add(0, 0, 10)
            with pytest.raises(qiray.UnavailableError, match="replaced"):
                forgotten.add(0, 0, 100)
    assert reopened(tmp_path)[1] == [[10]]


HOLDER = """
    import os, sys, qiray
    store = qiray.Store(sys.argv[1])
    store.add(0, 0, 1)
    if os.fork() == 0:
        try:
            store.add(0, 0, 10)
        except qiray.UnavailableError as error:
            print(store.get(0, 0), error, flush=True)
        store.close()
        sys.exit()
    os.wait()
    store.add(0, 0, 100)
    if os.fork() == 0:
        print("ready", flush=True)
    sys.stdin.read()
"""


def test_a_live_holder_is_named_and_a_dead_one_does_not_block_though_its_child_lives(tmp_path):
    with python(HOLDER, tmp_path) as holder:
        assert holder.stdout.readline().startswith("1.0 a forked process cannot write")
        assert holder.stdout.readline() == "ready\n"
        before = tree(tmp_path)
        with pytest.raises(qiray.StoreLockedError, match=f"process {holder.pid} on {socket.gethostname()}"):
            qiray.Store(tmp_path, shards=2)
        assert tree(tmp_path) == before
        holder.send_signal(signal.SIGKILL)
        holder.wait()
        assert reopened(tmp_path)[1] == [[101]]


def test_a_checkpoint_does_not_take_its_own_shard_s_commit_for_a_successor(start, monkeypatch):
    """A write may rename the head at any moment at which the checkpoint does not have the turn."""
    shard, listdir, sequences = start(), os.listdir, iter(range(1, 100))

    def overtaken(path):
        if not shard._lock.locked():
            add(shard, 0, next(sequences))
        return listdir(path)

    add(shard, 1, 0)
    monkeypatch.setattr(os, "listdir", overtaken)
    shard.checkpoint()
    assert total(shard) == 1
