import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qiray
from qiray.client._client import Client
from qiray.data._keys import as_keys

ROWS = np.arange(8)


def another_handle(store):
    other = copy.copy(store)
    other._client = Client(store._client.backend)
    return other


def test_a_dense_store_gains_columns_in_order_and_once(make_store):
    store = make_store(columns=["b", "a"], shards=2)
    store.set_rows(ROWS, np.ones((8, 2)))
    with pytest.raises(qiray.UnknownKeyError, match="add_columns"):
        store.set(0, "z", 5)
    for keys in ["z", "a", "c"], "c", []:
        store.add_columns(keys)
    store.set(0, "z", 5)
    store.set_rows([1, 2], [[1, 2, 3, 4]] * 2)
    store.set_rows([2], [[7, 8]])
    block = store.to_matrix()
    assert (block.cols.tolist(), store.shape) == (["b", "a", "z", "c"], (8, 4))
    assert block.values[:4].tolist() == [[1, 1, 5, 0], [1, 2, 3, 4], [7, 8, 0, 0], [1, 1, 0, 0]]
    with pytest.raises(qiray.InputError, match="has 3 columns but the store has 4"):
        store.set_rows([2], [[1, 2, 3]])


@pytest.mark.parametrize("columns", [["a"], None])
@pytest.mark.parametrize(("keys", "message"), [(["x", "x"], "repeats 'x'"), ([3], "strings")])
def test_bad_keys_change_nothing(columns, keys, message):
    store = qiray.Store(columns=columns)
    store.set(0, "a", 1)
    with pytest.raises(qiray.InputError, match=message):
        store.add_columns(keys)
    assert store.shape == (1, 1)


def test_a_sparse_store_declares_them(make_store):
    store = make_store(shards=2)
    store.add_columns(["y", "x"])
    store.set("row", "x", 1)
    store.delete("row", "x")
    assert (store.to_matrix().cols.tolist(), store.shape) == (["x", "y"], (0, 2))


USES = {
    "get": lambda store: store.get(0, "new") == 5,
    "gather": lambda store: store.gather(ROWS).values.tolist() == [[0, 5]] * 8,
    "gather some": lambda store: store.gather([0], ["new"]).values.tolist() == [[5]],
    "to_matrix": lambda store: store.to_matrix().cols.tolist() == ["old", "new"],
    "shape": lambda store: store.shape == (8, 2),
    "sample_columns": lambda store: set(store.sample_columns(5).keys) == {"new"},
    "sample_entries": lambda store: set(store.sample_entries(0, 5).keys) == {"new"},
    "add": lambda store: store.add(0, "new", 1) or store.get(0, "new") == 6,
    "delete": lambda store: store.delete(ROWS, "new") or store.mass == 0,
    "delete_columns": lambda store: store.delete_columns("new") or store.mass == 0,
    "a wide block": lambda store: store.set_rows(ROWS, np.ones((8, 2))) or store.mass == 16,
    "a narrow block": lambda store: store.set_rows(ROWS, np.ones((8, 1))) or store.mass == 8,
}


@pytest.mark.parametrize("use", USES)
def test_a_handle_finds_the_columns_that_another_has_added(use):
    store = qiray.Store(columns=["old"], row_type=int, shards=2)
    stale = another_handle(store)
    store.add_columns("new")
    store.set(ROWS, "new", 5)
    assert USES[use](stale)


def test_a_buffered_writer_and_a_snapshot_outlive_new_columns(make_store):
    store = make_store(columns=["old"], row_type=int, shards=2)
    store.set(ROWS, "old", 1)
    with another_handle(store).writer(max_age=None) as writer, store._client.snapshot() as snapshot:
        writer.add(0, "old", 1)
        store.add_columns("new")
        writer.add(0, "new", 3)
        writer.flush()
        assert snapshot.read_all().values.tolist() == [[1]] * 8
    assert store.gather([0]).values.tolist() == [[2, 3]]


def test_handles_that_add_at_once_agree_on_the_order():
    store, together = qiray.Store(columns=["old"], row_type=int, shards=3), threading.Barrier(3)

    def add_own(number):
        own = another_handle(store)
        together.wait()
        for key in range(10 * number + 1, 10 * number + 11):
            own.add_columns([str(key)])
            own.set(ROWS, str(key), key)
            block = own.to_matrix()
            assert all(
                value in (0, int(col)) for col, value in zip(block.cols[1:], block.values[0, 1:], strict=True)
            )

    with ThreadPoolExecutor() as pool:
        list(pool.map(add_own, range(3)))
    block = store.to_matrix()
    assert block.values[:, 1:].tolist() == [list(map(int, block.cols[1:]))] * 8
    assert store.shape == (8, 31)


def test_an_encoding_is_replaced_only_by_one_who_has_seen_it(make_store):
    store = make_store(columns=["a"], row_type=int, shards=2)
    first, second = store._client, another_handle(store)._client
    for _ in range(2):
        assert first.swap_encoding(None, '"one"', as_keys(["b"], ""))
    assert not second.swap_encoding(None, '"two"', as_keys(["c"], ""))
    assert second.refreshed_schema().encoding == '"one"'
    assert second.swap_encoding('"one"', '"both"')
    with first.snapshot() as snapshot:
        assert (snapshot.schema.encoding, snapshot.columns.array.tolist()) == ('"both"', ["a", "b"])


@pytest.mark.parametrize("shards", [None, 3])
@pytest.mark.parametrize("checkpoint", ["before", "after", None])
def test_added_columns_and_the_encoding_are_durable(tmp_path, checkpoint, shards):
    with qiray.Store(tmp_path, columns=["a"], shards=2, sync=False) as store:
        store.set_rows(ROWS, np.ones((8, 1)), ROWS)
        if checkpoint == "before":
            store.checkpoint()
        store.add_columns(["b", "c"])
        store.set(ROWS, "b", 2)
        store._client.swap_encoding(None, '"é"')
        if checkpoint == "after":
            store.checkpoint()
    with qiray.Store(tmp_path, columns=["a"], shards=shards, sync=False) as store:
        assert store.to_matrix().values.tolist() == [[1, 2, 0]] * 8
        assert store._client.schema().encoding == '"é"'
    with pytest.raises(qiray.InputError, match="has other columns"):
        qiray.Store(tmp_path, columns=["b"])
