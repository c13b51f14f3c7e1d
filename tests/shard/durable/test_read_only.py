"""A read-only opening has every acknowledged write and no batch in part, and alters nothing."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from folders import add_on_the_first_shard_only, contents
from oracle import Oracle, apply, random_write

import qiray
from qiray.backends._protocol import StoreOptions
from qiray.data._schema import Schema
from qiray.shard.durable import ReadOnlyShard, _shard, _view, load_view

ROWS = np.arange(30)


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(_view, "PATIENCE_SECONDS", 0.1)


def data_files(place):
    return {name: content for name, content in place.files().items() if name != "qiray.lock"}


@pytest.mark.parametrize("columns", [None, list(range(9))])
def test_beside_an_idle_writer(place, columns):
    rng, oracle = np.random.default_rng(0), Oracle(columns)
    with place.open(columns=columns, shards=3) as writer:
        for step in range(3):
            for _ in range(8):
                apply(random_write(rng, [f"r{row}" for row in ROWS], list(range(9))), writer, oracle)
            if step == 1:
                writer.checkpoint()
            before = data_files(place)
            with place.open(read_only=True) as reader:
                oracle.assert_matches(reader)
                assert reader.info().incomplete == writer.info().incomplete
            assert data_files(place) == before


def test_beside_a_busy_writer_and_its_checkpoints(place, monkeypatch):
    monkeypatch.setattr(_shard, "MIN_LOG_WORK", 150_000)
    monkeypatch.setattr(_view, "PATIENCE_SECONDS", 60)
    acknowledged, done = [0, 0], threading.Event()

    def write(column):
        while not done.wait(0.002):
            writer.add(ROWS, column, 1, batch_id=f"{acknowledged[0]}" if column == 0 else None)
            acknowledged[column] += 1

    with place.open(shards=3) as writer, ThreadPoolExecutor() as pool:
        writer.set(ROWS, 2, 1)
        running, openings = [pool.submit(write, column) for column in range(2)], 0
        try:
            while (openings < 6 or min(acknowledged) < 20) and not any(job.done() for job in running):
                least, openings = list(acknowledged), openings + 1
                with place.open(read_only=True) as reader:
                    for column in range(2):
                        (seen,) = set(reader.get(ROWS, column))
                        assert least[column] <= seen <= acknowledged[column] + 1
                    assert not reader.info().incomplete
        finally:
            done.set()
        for job in running:
            job.result()
        assert place.names("checkpoint-")


@pytest.mark.parametrize("is_open", [True, False])
def test_a_dead_writers_batch_is_left_out_and_listed(place, is_open):
    with place.open(shards=2) as writer:
        writer.add(ROWS, 0, 1)
        add_on_the_first_shard_only(writer, ROWS, 0)
        writer.add(ROWS, 0, 10)
        if not is_open:
            writer.close()
        with place.open(read_only=True) as reader:
            assert set(reader.get(ROWS, 0)) == {11}
            assert list(reader.info().incomplete) == ["half"]
            reader.backup(place.beside("copy").path)
    with place.beside("copy").open() as copy:
        copy.add(ROWS, 0, 1, batch_id="half")
        assert set(copy.get(ROWS, 0)) == {12}


def test_a_part_that_is_in_a_checkpoint_is_listed(tmp_path):
    with qiray.Store(tmp_path, shards=2) as writer:
        add_on_the_first_shard_only(writer, ROWS, 0)
        writer.checkpoint()
    with qiray.Store(tmp_path, read_only=True) as reader:
        assert list(reader.info().incomplete) == ["half"]


@pytest.mark.parametrize("change", ["checkpoint", "reshard"])
def test_files_that_go_between_the_view_and_its_loading(place, change):
    """As on Ray, where the shards get a copy of the view that holds no file open."""
    views = []

    def load(view):
        views.append(view)
        for part in view.parts:
            part.medium.let_go()
        if len(views) == 1:
            with place.open(shards=3 if change == "reshard" else None) as writer:
                writer.add(ROWS, 0, 1)
                writer.checkpoint()
        return [ReadOnlyShard(index, view) for index in range(view.shards)]

    with place.open(shards=2) as store:
        store.add(ROWS, 0, 1)
    shards = load_view(StoreOptions(Schema(), place.location), load)
    assert (len(views), sum(shard.info().mass for shard in shards)) == (2, 4 * len(ROWS))


def test_it_opens_nothing_for_writing_and_blocks_no_writer(tmp_path):
    with qiray.Store(tmp_path, shards=2) as store:
        store.add(ROWS, 0, 1)
    (tmp_path / "qiray.lock").unlink()
    paths = [tmp_path, *tmp_path.rglob("*")]
    for path in paths:
        path.chmod(0o555 if path.is_dir() else 0o444)
    before = [os.stat(path).st_ctime_ns for path in paths]
    with qiray.Store(tmp_path, read_only=True) as reader:
        assert [os.stat(path).st_ctime_ns for path in paths] == before
        for path in paths:
            path.chmod(0o755)
        with qiray.Store(tmp_path, shards=1) as writer:
            writer.add(ROWS, 0, 1)
        assert set(reader.get(ROWS, 0)) == {1}


def test_every_change_is_refused(tmp_path):
    with qiray.Store(tmp_path, columns=2, shards=2) as store:
        store.add(ROWS, 0, 1)
        expected = contents(store)
    with qiray.Store(tmp_path, read_only=True) as reader:
        for change in (
            lambda: reader.add(ROWS, 0, 1),
            lambda: reader.set(0, 0, 1, batch_id="x"),
            lambda: reader.set_targets(0, 1),
            lambda: reader.delete_columns(0),
            lambda: reader.add_columns([5]),
            lambda: reader.ingest(pa.table({"row": [1], "col": [0], "value": [2.0]})),
            reader.checkpoint,
        ):
            with pytest.raises(qiray.InputError, match="read-only"):
                change()
        assert contents(reader) == expected
        assert not reader.info().incomplete
    with pytest.raises(qiray.InputError, match="cannot reshard"):
        qiray.Store(tmp_path, read_only=True, shards=3)
    with pytest.raises(qiray.InputError, match="needs the path"):
        qiray.Store(read_only=True)


def test_what_is_absent_or_damaged_is_refused(place):
    with pytest.raises(qiray.StorageError, match="no qiray store"):
        place.open(read_only=True)
    assert not place.names()
    with place.open() as store:
        store.add(ROWS, 0, 1)
        store.checkpoint()
    (name,) = place.names(".rows.arrow")
    place.write(name, place.read(name)[::-1])
    with pytest.raises(qiray.StorageError, match=f"{name}.*checksum"):
        place.open(read_only=True)


@pytest.mark.usefixtures("ray_cluster")
def test_on_ray(tmp_path):
    with qiray.Store(tmp_path, shards=2) as writer:
        writer.add(ROWS, 0, 1)
        with qiray.Store(tmp_path, read_only=True, backend="ray") as reader:
            assert contents(reader) == contents(writer)
            with pytest.raises(qiray.InputError, match="read-only"):
                reader.add(ROWS, 0, 1)
