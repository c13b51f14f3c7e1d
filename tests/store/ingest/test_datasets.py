import os
from functools import partial
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
import ray
import ray.data

import qiray
from qiray.backends.ray import _internals
from qiray.shard import _ledger
from qiray.shard._shard import Shard
from qiray.store.ingest import _sink

ONES = pa.table({"row": np.arange(40), "col": np.zeros(40, int), "value": np.ones(40)})
TASK = SimpleNamespace(task_idx=0)


@pytest.fixture
def store(recycled_actors):
    with qiray.Store(backend="ray", shards=2) as store:
        yield store


def started(store, **options):
    sink = store.datasink(**options)
    sink.on_write_start()
    return sink


def test_sums_are_exact_when_tasks_die_halfway_and_after_writing(store, tmp_path, monkeypatch):
    class Dying(_sink.StoreDatasink):
        def write(self, blocks, ctx):
            def die_once(when):
                flag = tmp_path / when
                if not flag.exists():
                    flag.touch()
                    os._exit(1)

            def between_the_shards(submit, shard, method, *arguments):
                reply = submit(shard, method, *arguments)
                if method is Shard.write and len(arguments[0].rows):
                    reply.result()
                    die_once("halfway")
                return reply

            if ctx.task_idx == 0:
                backend = self._client.backend
                backend.submit = partial(between_the_shards, backend.submit)
            result = super().write(blocks, ctx)
            if ctx.task_idx == 0:
                die_once("after")
            return result

    def in_random_order(batch):
        return batch.take(np.random.default_rng().permutation(len(batch)))

    monkeypatch.setattr(_sink, "TASK_BYTES", 1)
    monkeypatch.setattr(_sink, "StoreDatasink", Dying)
    # Equal blocks must all count, and a step that is not repeatable must not be run again.
    dataset = ray.data.from_arrow([ONES] * 3).map_batches(in_random_order, batch_format="pyarrow")
    result = store.ingest(dataset, op="add", batch_id="day 1")
    assert sorted(os.listdir(tmp_path)) == ["after", "halfway"]
    assert (result.entries, result.format) == (120, "Ray Data")
    assert store.ingest(dataset, op="add", batch_id="day 1").already_applied
    assert store.get(range(40), 0).tolist() == [3] * 40
    assert _internals.list_keys("sink") == []


def test_one_sink_serves_two_writes(store):
    sink = store.datasink(op="add")
    for _ in range(2):
        ray.data.from_pandas(ONES.to_pandas()).write_datasink(sink)
    assert store.mass == 40 * 2**2


def test_a_task_s_refusal_arrives_as_itself(store):
    bad = ONES.set_column(2, "value", [[1.0] * 39 + [np.inf]])
    with pytest.raises(qiray.InputError, match="position 39") as caught:
        store.ingest(ray.data.from_arrow(bad))
    assert type(caught.value) is qiray.InputError
    assert store.nnz == 0


def test_a_local_store_reads_a_dataset_through_its_own_process(ray_cluster):
    store = qiray.Store()
    assert store.ingest(ray.data.from_arrow([ONES] * 2), op="add").entries == 80
    assert store.mass == 40 * 2**2
    with pytest.raises(qiray.InputError, match="cannot reach a local store"):
        store.datasink()


def test_a_rerun_with_other_records_is_refused(store):
    sink = started(store, op="add")
    sink.write([ONES], TASK)
    with pytest.raises(qiray.InputError, match="again with other records"):
        sink.write([ONES.slice(1)], TASK)
    sink.on_write_failed(None)
    assert store.mass == 40


def test_a_rerun_is_exact_after_any_number_of_ids_and_the_marks_go_with_the_run(ray_cluster, monkeypatch):
    monkeypatch.setattr(_ledger, "REMEMBERED_IDS", 5)
    store = qiray.Store()
    monkeypatch.setattr(store._client.backend, "remote", True)
    sink = started(store, op="add")
    sink.write([ONES], TASK)
    for number in range(6):
        store.delete_rows([], batch_id=str(number))
    assert sink.write([ONES], TASK).entries == 40
    sink.on_write_complete(SimpleNamespace(write_returns=[]))
    assert store.mass == 40
    assert list(store._client.batch_ids("dataset").values()) == [True]


def test_an_unfinished_run_can_be_set_again_but_not_added_again(store):
    for op in "add", "set":
        first, second = (started(store, op=op, batch_id=op) for _ in range(2))
        first.write([ONES], TASK)
        if op == "add":
            with pytest.raises(qiray.InputError, match="has begun and not finished"):
                second.write([ONES], TASK)
        else:
            assert second.write([ONES], TASK).entries == 40
        assert store.mass == 40
        first.on_write_failed(None)
        second.on_write_failed(None)


def test_feature_rows_need_ids_and_options_that_one_task_can_honour(store):
    table = pa.table({"id": [5, 6], "x": [1.5, 2.5], "y": [1.0, 2.0]})
    with pytest.raises(qiray.InputError, match="cannot number their rows"):
        started(store, target="y").write([table], TASK)
    with pytest.raises(qiray.InputError, match="need the whole table"):
        store.datasink(row="id", target="y", missing="mean")
    assert store.ingest(ray.data.from_arrow(table), row="id", target="y").rows == 2
    assert store.get([5, 6], "x").tolist() == [1.5, 2.5]
