import copy
import gc
import threading

import numpy as np
import pytest
from oracle import Oracle, apply, dense, random_write
from scipy import sparse

import qiray
from qiray.client import _snapshot
from qiray.kernels._column_probes import SQUARES, SUM
from qiray.kernels._hashing import key_hashes
from qiray.models._live import Chain
from qiray.shard import _maintained
from qiray.shard._targets import Probes


def moments_of(store):
    with store._client.snapshot(labels=True) as snapshot:
        return snapshot.moments()


def assert_exact(moments, keys, matrix, targets, weights):
    design = np.column_stack([np.ones(len(keys)), matrix, targets]).astype(np.longdouble) - moments.shift
    folds = (key_hashes(keys) >> np.uint64(16)).astype(np.uint16) % 5
    assert moments.counts.tolist() == np.bincount(folds[weights > 0], minlength=5).tolist()
    bound = 32 * 2.0**-53 * np.outer(moments.scales, moments.scales)
    for fold, products in enumerate(moments.products):
        rows = design[folds == fold]
        assert np.all(abs(products - rows.T * weights[folds == fold] @ rows) <= bound)


def pins(store):
    return sum(shard.pins for shard in store.info().shards)


@pytest.mark.parametrize("chunk", [128, 1 << 18])
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_moments_follow_every_kind_of_write(make_store, monkeypatch, layout, chunk):
    monkeypatch.setattr(_maintained, "_CHUNK_ENTRIES", chunk)
    rng, keys = np.random.default_rng(3), list(range(60))
    columns = keys if layout == "dense" else None
    store, oracle, checked = make_store(columns=columns, shards=2), Oracle(columns), 0
    for _ in range(25):
        for _ in range(6):
            apply(random_write(rng, keys[:40], keys), store, oracle)
        weights = np.array([oracle.weights.get(row, 0) for row in oracle.rows])
        if weights.any():
            targets = [oracle.targets.get(row, 0) for row in oracle.rows]
            assert_exact(moments_of(store), np.array(oracle.rows), oracle.matrix(), targets, weights)
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_moments_keep_the_digits_of_offset_columns_even_after_a_strange_first_row(tmp_path, layout):
    rng = np.random.default_rng(0)
    matrix = (rng.random((30_000, 40)) < 0.03) * 1.0
    matrix[:, 0], targets = 1.7e12 + rng.normal(size=len(matrix)), 1e9 + rng.normal(size=(len(matrix), 2))
    weights, keys = rng.random(len(matrix)), np.arange(len(matrix))
    with qiray.Store(tmp_path, columns=40 if layout is np.asarray else None, shards=2) as store:
        store.set_rows([0], layout(np.arange(1.0, 41)[None]), [[0, 0]])
        moments_of(store)
        store.delete_rows(0)
        store.set_rows(keys, layout(matrix), targets, weights=weights)
        store.checkpoint()
        found = [moments_of(store)]
    with qiray.Store(tmp_path) as store:
        found.append(moments_of(store))
    for moments in found:
        assert_exact(moments, keys, matrix, targets, weights)
        assert moments.scales.max() < 3 * np.sqrt(weights.sum())


def test_a_recount_is_a_pass_that_holds_up_no_writer_and_misses_no_write(monkeypatch):
    matrix, targets = np.random.default_rng(0).normal(size=(2000, 3)), np.arange(2000.0)
    store, count = qiray.Store.from_matrix(matrix, targets), Probes.count
    store.set(5, 0, 1.7e9)
    moments_of(store)
    store.set(5, 0, matrix[5, 0])

    def write_meanwhile(*arguments):
        monkeypatch.setattr(Probes, "count", count)
        writer = threading.Thread(target=store.set, args=(7, 1, 3.0))
        writer.start()
        writer.join(60)
        assert not writer.is_alive()
        count(*arguments)

    monkeypatch.setattr(Probes, "count", write_meanwhile)
    with store._client.snapshot(labels=True) as snapshot:
        assert snapshot.moments().scales[1] > 1e9
        snapshot.recount()
        assert snapshot.passes == 1
        assert_exact(snapshot.moments(), np.arange(2000), matrix, targets, np.ones(2000))
    matrix[7, 1] = 3
    assert_exact(moments_of(store), np.arange(2000), matrix, targets, np.ones(2000))
    assert moments_of(store).scales[1] < 100


def test_a_dense_store_that_grows_wide_has_the_totals_that_it_did_without(make_store):
    matrix, targets = np.random.default_rng(0).normal(size=(500, 3)), np.arange(500.0)
    store = make_store(columns=3, shards=2)
    store.set_rows(range(500), matrix, targets)
    store.add_columns(range(3, 300))
    store.set(7, 299, 2.0)
    with store._client.snapshot(labels=True) as snapshot:
        assert snapshot.moments() is None
        totals = snapshot.labels
    assert not totals.doubtful
    np.testing.assert_allclose(totals.columns[[0, 1, 2, 299], SQUARES], [*np.sum(matrix**2, axis=0), 4])
    assert totals.targets[:, SUM].tolist() == [targets.sum(), 500]


def test_a_sparse_store_that_grows_wide_drops_its_moments():
    store = qiray.Store.from_matrix(sparse.eye_array(10), np.arange(10.0))
    assert moments_of(store) is not None
    store.set(0, range(300), 1)
    assert moments_of(store) is None


@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_the_changes_lead_from_one_version_to_the_next(make_store, layout):
    rng, keys = np.random.default_rng(4), list(map(str, range(80)))
    columns = keys if layout == "dense" else None
    store, oracle, chain = make_store(columns=columns, shards=2), Oracle(columns), Chain()
    store.set("0", "0", 1)
    apply(("set", (["0"], ["0"], [1]), {}), store, oracle)

    def as_dict(keys, values, columns):
        names = columns.array.tolist()
        return {
            k: {names[j]: row[j] for j in row.nonzero()[0]}
            for k, row in zip(keys, dense(values), strict=True)
        }

    for step in range(12):
        with store._client.snapshot() as snapshot:
            rows = snapshot.read_all(keys=True)
            now = as_dict(rows.keys.tolist(), rows.values, snapshot.columns)
            apply(random_write(rng, keys[:30], keys), store, oracle)
            if step:
                (before, after, old), state = chain.changes(snapshot, keys=True), copy.copy(chain.state)
                for key, row in as_dict(before.keys.tolist(), before.values, old).items():
                    assert state.pop(key) == row
                assert state | as_dict(after.keys.tolist(), after.values, snapshot.columns) == now
            hold = chain.advance(snapshot, now)
        for _ in range(3):
            apply(random_write(rng, keys[:30], keys), store, oracle)
    assert pins(store) == 2
    chain.release(hold)
    assert pins(store) == 0


@pytest.mark.parametrize("write", ["at once", "one by one", "new rows"])
def test_saved_rows_are_dropped_at_a_limit(monkeypatch, write):
    monkeypatch.setattr(_snapshot, "_FEW_CHANGES", 100)
    store, chain = qiray.Store.from_matrix(np.ones((200, 4))), Chain()
    with store._client.snapshot() as snapshot:
        hold = chain.advance(snapshot, "sums")
    for rows in {"at once": [range(200)], "one by one": range(200), "new rows": [range(200, 400)]}[write]:
        store.set(rows, 0, 2)
    assert pins(store) == (write == "new rows")  # which cost nothing to follow
    with store._client.snapshot() as snapshot:
        assert hold.chain.changes(snapshot) is None


def test_only_dropping_the_newest_of_a_chain_frees_the_shards():
    store, chain = qiray.Store.from_matrix(np.ones((2, 2))), Chain()
    with store._client.snapshot() as snapshot:
        first, second = chain.advance(snapshot, 1), chain.advance(snapshot, 2)
    chain.release(first)
    assert pins(store) == 1
    del second
    gc.collect()
    assert pins(store) == 0
