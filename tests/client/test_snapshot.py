import copy
import threading
from typing import ClassVar

import numpy as np
import pytest
from distributions import p_value
from oracle import Oracle, apply, dense, random_write

import qiray
from qiray.backends._coordinator import Coordinator, Status
from qiray.client._client import Client
from qiray.data._schema import Schema
from qiray.kernels._column_probes import PROBES, SQUARES, SUM
from qiray.kernels._hashing import key_hashes
from qiray.shard._shard import Shard


def written(store, oracle, rng, rows, cols, steps):
    for _ in range(steps):
        apply(random_write(rng, rows, cols), store, oracle)


@pytest.mark.parametrize("key", [int, str])
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_a_snapshot_keeps_its_version_under_every_kind_of_write(make_store, layout, key):
    rng, keys = np.random.default_rng(1), list(map(key, range(300)))
    columns = keys if layout == "dense" else None
    store, oracle = make_store(columns=columns, shards=2), Oracle(columns)
    written(store, oracle, rng, keys[:30], keys[:200], 40)
    pinned = copy.deepcopy(oracle)
    matrix = pinned.matrix()
    with store._client.snapshot(labels=True) as snapshot:
        first = [snapshot.draw_distinct(8, np.random.default_rng(0), labelled) for labelled in (False, True)]
        written(store, oracle, rng, keys[10:90], keys, 60)
        again = [snapshot.draw_distinct(8, np.random.default_rng(0), labelled) for labelled in (False, True)]
        np.testing.assert_array_equal(first, again)

        rows = snapshot.read_all(keys=True, targets=True)
        places = [pinned.rows.index(row) for row in rows.keys.tolist()]
        assert sorted(places) == list(range(len(matrix)))
        np.testing.assert_array_equal(dense(rows.values), matrix[places])
        np.testing.assert_array_equal(
            rows.targets[:, 0], [pinned.targets.get(row, np.nan) for row in rows.keys.tolist()]
        )

        ids, probabilities = snapshot.draw_rows(5000, rng)
        drawn = snapshot.read(ids, np.array([5, 0, 5]), keys=True)
        places, masses = [pinned.rows.index(row) for row in drawn.keys.tolist()], (matrix**2).sum(axis=1)
        np.testing.assert_array_equal(dense(drawn.values), matrix[places][:, [5, 0, 5]])
        np.testing.assert_allclose(probabilities, masses[places] / masses.sum())
        assert p_value(places, dict(enumerate(masses))) > 1e-3
        assert p_value(snapshot.draw_entries(ids, rng), dict(enumerate((matrix**2).sum(axis=0)))) > 1e-3
    oracle.assert_matches(store)
    assert [shard.pins for shard in store.info().shards] == [0, 0]


@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_label_totals_follow_every_kind_of_write(make_store, layout):
    rng, keys = np.random.default_rng(2), list(range(100 if layout == "sparse" else 300))
    columns = keys if layout == "dense" else None  # too many for moments, which would take the probes' place
    store, oracle = make_store(columns=columns, shards=2), Oracle(columns)
    written(store, oracle, rng, keys[:20], keys, 150)
    for huge in False, True:
        if huge:
            apply(("set_rows", ([500], np.full((1, len(keys)), 1e40), [1e40]), {"cols": keys}), store, oracle)
            apply(("delete_rows", ([500],), {}), store, oracle)
        weights = np.array([oracle.weights.get(row, 0) for row in oracle.rows])
        targets = np.array([[oracle.targets.get(row, 0), 1] for row in oracle.rows])
        bits = key_hashes(np.array(oracle.rows))[:, None] >> np.arange(PROBES, dtype=np.uint64)
        signs = np.where(bits & 1, 1, -1) * np.sqrt(weights)[:, None]
        with store._client.snapshot(labels=True) as snapshot:
            assert snapshot.labels.doubtful == huge
            if huge:
                snapshot.recount()
            totals = snapshot.labels
        assert (totals.rows, totals.weight) == (np.count_nonzero(weights), weights.sum())
        for sums, matrix in (totals.columns, oracle.matrix()), (totals.targets, targets):
            np.testing.assert_allclose(sums[:, :PROBES], matrix.T @ signs, atol=1e-9)
            np.testing.assert_allclose(
                sums[:, [SUM, SQUARES]].T, [weights @ matrix, weights @ matrix**2], atol=1e-9
            )


@pytest.mark.parametrize("shards", [1, 3])
def test_distinct_rows_give_unbiased_sums_even_beside_dominant_ones(shards):
    values = np.concatenate([[1e30, 1e15], np.linspace(1, 5, 58)])
    store, rng = qiray.Store.from_matrix(values[:, None], shards=shards), np.random.default_rng(0)
    estimates = []
    with store._client.snapshot() as snapshot:
        for _ in range(600):
            ids, inclusion = snapshot.draw_distinct(12, rng)
            keys = snapshot.read(ids, keys=True).keys
            assert len(set(keys)) == 12
            estimates.append(np.bincount(keys, 1 / inclusion, 60))
        assert snapshot.draw_distinct(99, rng)[1].tolist() == [1] * 60
    totals = np.array(estimates)[:, 2:].reshape(600, 2, 29).sum(axis=2)
    assert np.all(np.array(estimates)[:, :2] == 1)
    assert np.all(abs(totals.mean(axis=0) - 29) < 4 * totals.std(axis=0) / np.sqrt(600))


def test_a_pass_does_not_hold_up_writers():
    store = qiray.Store.from_matrix(np.ones((10, 2)))

    class WriteMeanwhile:
        labelled: ClassVar = False
        size = 1
        merge = staticmethod(np.add)

        def start(self):
            return 0

        def add(self, total, rows):
            writer = threading.Thread(target=store.add, args=(range(10), 0, 5))
            writer.start()
            writer.join(60)
            assert not writer.is_alive()
            return total + rows.values.sum()

    with store._client.snapshot() as snapshot:
        assert [snapshot.fold(WriteMeanwhile()) for _ in range(2)] == [20, 20]
    assert store.get(0, 0) == 11


def test_a_pin_is_dropped_when_its_lease_runs_out():
    shard = Shard(0, Schema())
    shard.pin("kept", 1000, None, False)
    shard.pin("abandoned", -1, None, False)
    assert shard.info().pins == 1
    with pytest.raises(qiray.UnavailableError, match="no longer has the version"):
        shard.reads.renew("abandoned")


def test_the_coordinator_ignores_late_reports():
    coordinator = Coordinator(2)
    coordinator.report([Status(0, 2, 1.0)])
    assert coordinator.allocate(10, 0).counts.sum() == 0
    coordinator.report([Status(1, 1, 3.0), Status(0, 1, 99.0)])
    assert coordinator.allocate(10, 0).shares.tolist() == [0.25, 0.75]


def test_handles_with_different_ideas_of_the_columns_all_read_rightly():
    """More handles than a shard remembers catalogues, each of which is out of date in its own way."""
    store, rng = qiray.Store(shards=3), np.random.default_rng(0)
    clients, oracle = [Client(store._client.backend) for _ in range(6)], Oracle(None)
    for step in range(60):
        if step % 3 == 0:
            apply(random_write(rng, list(range(12)), list(range(40))), store, oracle)
        client = clients[rng.integers(6)]
        if step % 2:
            client.columns()
        with client.snapshot() as snapshot:
            rows = snapshot.read_all(keys=True)
        np.testing.assert_array_equal(dense(rows.values)[np.argsort(rows.keys)], oracle.matrix())
