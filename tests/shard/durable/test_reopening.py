"""What was written comes back: from the log, from a checkpoint, and after resharding."""

import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from folders import contents, copy, only, reopened, tree
from oracle import Oracle, apply, random_write
from scipy import sparse

import qiray
from qiray.shard.durable import _checkpoint, _shard

KEYS = {
    "int": ([-(2**63), *range(40), 2**63 - 1], list(range(-3, 60))),
    "str": (["", "é\0", *(f"r{i}" for i in range(40))], [f"c{i}" for i in range(63)]),
}


@pytest.mark.parametrize(
    ("place", "keys", "layout"),
    [
        *itertools.product(["folder"], KEYS, ["sparse", "dense"]),
        pytest.param("bucket", "str", "sparse", marks=pytest.mark.slow),
        pytest.param("bucket", "int", "dense", marks=pytest.mark.slow),
    ],
    indirect=["place"],
)
def test_random_writes_survive_reopening_checkpoints_and_resharding(place, keys, layout):
    rng, (rows, cols) = np.random.default_rng(1), KEYS[keys]
    columns = cols if layout == "dense" else None
    oracle = Oracle(columns)
    place.open(columns=columns).close()
    for shards in None, None, 3, 3, 2, 5, None, 1:
        with place.open(shards=shards) as store:
            oracle.assert_matches(store)
            assert shards in (None, len(store.info().shards))
            for _ in range(12):
                apply(random_write(rng, rows, cols), store, oracle)
                if rng.random() < 0.1:
                    store.checkpoint()
    with place.open() as store:
        oracle.assert_matches(store)
    assert len({name.partition("/")[0] for name in place.names("shard-")}) == 1


@pytest.mark.parametrize("columns", [None, 5])
@pytest.mark.parametrize("step", ["log", "checkpoint", "reshard"])
def test_what_has_no_mass_is_kept_and_still_behaves(place, columns, step):
    def fill(store):
        store.set([7, 8, 9], [1, 2, 2], [0.0, 5e-324, -1e100])
        store.set_targets([7, 20], [[1, 2], [3, 4]], weights=[0, 2.5])

    def go_on(store):
        store.delete([0, 8, 9], [0, 2, 2])  # row 0 was declared, so it stays; 8 and 9 go
        store.set_targets(20, [5, 6])

    matrix = np.eye(3, 5) * [1, 0, 0, 0, 0]
    matrix = matrix if columns else sparse.csr_array(matrix)
    twin = qiray.Store.from_matrix(matrix)
    fill(twin)
    with qiray.Store.from_matrix(matrix, path=place.path, shards=2) as store:
        fill(store)
        if step == "checkpoint":
            store.checkpoint()
    with place.open(shards=7 if step == "reshard" else None) as store:
        assert contents(store) == contents(twin)
        assert (store.shape, store.nnz, store.info().outputs) == ((7, 5), 4, 2)
        go_on(store)
        go_on(twin)
        assert contents(store) == contents(twin)
        assert (store.shape, store.nnz) == ((5, 5), 1)


@pytest.mark.parametrize("offset", [0, 2**31 - 40_000, -(2**31) - 1])
def test_large_batches_and_a_long_row(tmp_path, offset):
    rows = offset + np.concatenate([np.arange(70_000), np.zeros(70_000, int)])
    cols = np.concatenate([np.arange(70_000) % 9, np.arange(9, 70_009)])
    values = np.random.default_rng(0).normal(size=len(rows))
    with qiray.Store(tmp_path) as store:
        store.set(rows[::-1], cols[::-1], values[::-1])
        draws = store.sample_rows(50, rng=0).keys
    for _ in "log", "checkpoint":
        with qiray.Store(tmp_path) as store:
            np.testing.assert_array_equal(store.get(rows, cols), values)
            np.testing.assert_array_equal(store.sample_rows(50, rng=0).keys, draws)
            assert store.nnz == len(rows)
            store.checkpoint()


def test_added_columns_come_back(place):
    with place.open(columns=["a"], shards=2) as store:
        store.set(range(9), "a", 1)
        store.checkpoint()
        for name in "b", "c":
            store.add_columns([name])
            store.set(0, name, 2)
        expected = contents(store)
    assert len(place.names("columns-")) == 1
    for options in {"read_only": True}, {}, {"shards": 3}:
        with place.open(**options) as store:
            assert contents(store) == expected


def test_sliced_and_strided_arguments(tmp_path):
    names, numbers = pa.array(list("abcdef"), pa.large_string()), np.arange(24.0).reshape(4, 6)
    with qiray.Store(tmp_path) as store:
        store.set(names[2:5], names[1:4], numbers[:3, 1])
        store.set_rows(names[:2], numbers.T[1:3], numbers.T[:2, ::2], cols=names[2:])
        store.set([], [], [], batch_id="nothing")
        expected = contents(store)
    assert reopened(tmp_path) == expected


def test_a_checkpoint_is_plain_arrow(tmp_path):
    with qiray.Store(tmp_path) as store:
        store.set(["ann", "ann", "bob"], ["x", "y", "y"], [1, 0, 3])
        store.checkpoint()
    rows, columns = (
        pa.ipc.open_file(only(tmp_path, f"shard-*/*.{part}.arrow")).read_all() for part in ("rows", "columns")
    )
    rows.validate(full=True)
    assert rows.to_pydict() == {
        "key": ["ann", "bob"],
        "declared": [False, False],
        "columns": [[0, 1], [1]],
        "values": [[1, 0], [3]],
    }
    assert columns["key"].to_pylist() == ["x", "y"]


def test_key_types_and_layout_are_remembered(tmp_path):
    qiray.Store(tmp_path, row_type=str).close()
    with qiray.Store(tmp_path, col_type=int, shards=3) as store:
        store.set_targets("a", [1, 2])
        store.delete_rows("a")
        store.checkpoint()
    before = tree(tmp_path)
    for options in {"row_type": int}, {"col_type": str, "shards": 2}, {"columns": 3}:
        with pytest.raises(qiray.InputError, match="store"):
            qiray.Store(tmp_path, **options)
    assert tree(tmp_path) == before
    with qiray.Store(tmp_path) as store, pytest.raises(qiray.InputError, match="targets per row is 2"):
        store.set_targets("b", 1)


def test_the_log_stays_bounded_by_itself(tmp_path, monkeypatch, checkpoints_done):
    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 200_000)
    rows, sizes = np.arange(2000), []
    with qiray.Store(tmp_path, sync=False) as store:
        for _ in range(60):  # 2 MB in all
            store.add(rows, 0, 1)
            checkpoints_done()
            sizes.append(store.info().shards[0].log_bytes)
        assert 30_000 < max(sizes) < 200_000
        assert sum(len(content or b"") for content in tree(tmp_path).values()) < 300_000
        store.checkpoint()
        assert store.info().shards[0].log_bytes == 0
    with qiray.Store(tmp_path) as store:
        assert set(store.get(rows, 0)) == {60}


def test_many_short_openings_leave_few_files(tmp_path, quick_disk):
    for _ in range(2 * _shard.MAX_LOG_FILES):
        with qiray.Store(tmp_path) as store:
            store.add(0, 0, 1)
    assert len(list(tmp_path.glob("*/log-*"))) <= _shard.MAX_LOG_FILES
    assert reopened(tmp_path)[1] == [[2 * _shard.MAX_LOG_FILES]]


@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_writes_go_on_during_a_checkpoint(tmp_path, monkeypatch, layout):
    rng, (rows, cols) = np.random.default_rng(2), KEYS["str"]
    columns = cols if layout == "dense" else None
    oracle, add_rows, pieces = Oracle(columns), _checkpoint.CheckpointWriter.add_rows, []

    def write_between_pieces(writer, *piece):
        add_rows(writer, *piece)
        pieces.append(piece)
        for _ in range(3):
            apply(random_write(rng, rows, cols), store, oracle)
        oracle.assert_matches(store)

    monkeypatch.setattr(_checkpoint, "_SLOTS_A_STEP", 6)
    monkeypatch.setattr(_checkpoint.CheckpointWriter, "add_rows", write_between_pieces)
    with qiray.Store(tmp_path / "store", columns=columns) as store:
        apply(("set", (rows, cols[: len(rows)], [1.0] * len(rows)), {}), store, oracle)
        for _ in range(3):
            before = contents(store)
            store.checkpoint()
            with qiray.Store(copy(tmp_path / "store", tmp_path / "copy")) as other:
                oracle.assert_matches(other)
            # Without its log, the copy shows the checkpoint alone.
            only(copy(tmp_path / "store", tmp_path / "copy"), "*/log-*").write_bytes(b"")
            assert reopened(tmp_path / "copy") == before
    assert len(pieces) > 15


def test_large_writes_and_reads_race_automatic_checkpoints(tmp_path, monkeypatch, checkpoints_done):
    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 1 << 20)
    rows = np.arange(150_000)

    def write(column):
        for count in range(1, 7):
            store.add(rows, column, 1)
            assert set(store.get(rows[::1000], column)) == {count}

    with qiray.Store(tmp_path / "store", sync=False) as store, ThreadPoolExecutor() as pool:
        list(pool.map(write, range(3)))
        checkpoints_done()
        assert list(tmp_path.rglob("checkpoint-*"))
        with qiray.Store(copy(tmp_path / "store", tmp_path / "copy")) as other:
            assert (other.nnz, other.mass) == (3 * len(rows), 3 * 36 * len(rows))


@pytest.mark.parametrize("step", [(_shard.Source, "__init__"), (_checkpoint.CheckpointWriter, "add_rows")])
def test_ctrl_c_in_a_checkpoint_leaves_the_store_working(tmp_path, monkeypatch, step):
    real = getattr(*step)
    with qiray.Store(tmp_path) as store:
        store.add(0, 0, 1)
        with monkeypatch.context() as patch:
            patch.setattr(*step, lambda *arguments: signal.raise_signal(signal.SIGINT) or real(*arguments))
            with pytest.raises(KeyboardInterrupt):
                store.checkpoint()
        assert not list(tmp_path.rglob("checkpoint-*"))
        store.add(np.zeros(50_000, int), 0, 1)  # large enough to wait for a checkpoint, were one left
    assert reopened(tmp_path)[1] == [[50_001]]
