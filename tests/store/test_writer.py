import threading

import numpy as np
import pytest
from clusters import eventually, output_of, python
from oracle import Oracle

import qiray
from qiray.shard._shard import Shard


@pytest.mark.parametrize(("key", "columns"), [(int, None), (str, list("0123"))])
def test_a_mixed_stream_of_events_agrees_with_a_dict(make_store, key, columns):
    store, oracle, rng = make_store(shards=2, columns=columns), Oracle(columns), np.random.default_rng(0)
    with store.writer(max_events=150) as writer:
        for op, row, col, value in rng.integers([0, 0, 0, -2], [3, 30, 4, 3], (1000, 4)):
            name, values = ("set", "add", "delete")[op], [value][: int(op < 2)]
            getattr(writer, name)(key(row), key(col), *values)
            getattr(oracle, name)([key(row)], [key(col)], *([value] for value in values))
    oracle.assert_matches(store)


def test_a_batch_goes_out_when_it_is_full_or_old():
    store = qiray.Store()
    with store.writer(max_events=3, max_age=None) as writer:
        for col in range(4):
            writer.set(0, col, 1)
        eventually(lambda: writer.pending == 1)
        assert store.nnz == 3
    with store.writer(max_age=0.05) as writer:
        writer.set(1, 0, 1)
        eventually(lambda: store.nnz == 5)


def test_a_slow_store_holds_the_caller_back(monkeypatch):
    store, gate = qiray.Store(row_type=int, col_type=int), threading.Event()
    submit = store._client.backend.submit
    monkeypatch.setattr(store._client.backend, "submit", lambda *call: gate.wait() and submit(*call))
    with store.writer(max_events=10, max_age=None) as writer:
        producer = threading.Thread(target=lambda: [writer.add(0, 0, 1) for _ in range(100)])
        producer.start()
        try:
            eventually(lambda: writer.pending >= 30)
            producer.join(0.2)
            assert writer.pending == 30
        finally:
            gate.set()
        producer.join()
    assert store.get(0, 0) == 100


def test_a_failed_flush_reaches_the_caller_and_another_applies_nothing_twice(make_store, monkeypatch):
    store = make_store(shards=2)
    submit, broken = store._client.backend.submit, [True]

    def second_disk_is_full(shard, method, *arguments):
        if broken and (shard, method) == (1, Shard.write):
            raise qiray.StorageError("the disk is full")
        return submit(shard, method, *arguments)

    monkeypatch.setattr(store._client.backend, "submit", second_disk_is_full)
    writer = store.writer(max_age=None)
    for row in range(20):
        writer.add(row, 0, 1)
    for call in writer.flush, lambda: writer.add(0, 0, 1), writer.close:
        with pytest.raises(qiray.StorageError, match=r"(?s)disk is full.*20 unacknowledged events"):
            call()
    assert 0 < store.nnz < 20
    broken.clear()
    writer.close()
    assert store.get(range(20), 0).tolist() == [1] * 20
    with pytest.raises(qiray.UnavailableError, match="writer is closed"):
        writer.add(0, 0, 1)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ((1, "a", float("nan")), "NaN"),
        ((1, "a", 10**101), "at most"),
        ((1, "a", None), "null"),
        (("1", "a", 1), "keys are integers"),
        ((True, "a", 1), "True"),
        ((2**63, "a", 1), "does not fit int64"),
        ((1, "\ud800", 1), "not valid Unicode"),
        ((1, "c", 1), "not a column"),
        (([1, 2], "a", 1), "one event at a time"),
    ],
)
def test_a_bad_event_is_refused_at_once_and_spoils_no_other(event, message):
    store = qiray.Store(columns=["a", "b"])
    with store.writer() as writer:
        writer.set(1, "a", 5)
        with pytest.raises(qiray.InputError, match=message):
            writer.set(*event)
    assert store.to_matrix().values.tolist() == [[5, 0]]


def test_closing_the_store_flushes_its_writers(tmp_path):
    with qiray.Store(tmp_path) as store:
        store.writer(max_age=None).set(1, 1, 7)
    with qiray.Store(tmp_path) as store:
        assert store.get(1, 1) == 7


def test_a_program_that_forgets_to_close_its_writer_loses_nothing(tmp_path):
    output_of(
        python("import qiray, sys; qiray.Store(sys.argv[1]).writer(max_age=None).set(1, 1, 7)", tmp_path)
    )
    with qiray.Store(tmp_path) as store:
        assert store.get(1, 1) == 7
