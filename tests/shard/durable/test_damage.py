"""A torn last record is dropped. Any other damage is refused by name, and the refusal alters nothing."""

import json
import os
import re
import shutil

import numpy as np
import pytest
from folders import contents, copy, only, reopened, tree

import qiray
from qiray.shard.durable._manifest import FORMAT_VERSION

pytestmark = pytest.mark.usefixtures("quick_disk")


def assert_refused(path, culprit, **options):
    before = tree(path)
    with pytest.raises(qiray.StorageError, match=re.escape(str(culprit))) as refusal:
        qiray.Store(path, **options)
    assert tree(path) == before
    return str(refusal.value)


def overwrite(path, offset, content):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(content)


def crashed(tmp_path, sizes=(3, 3, 3), closed=False, **options):
    """A store that was killed after adding 1, 10, 100...; its log; and where each record starts or ends."""
    with qiray.Store(tmp_path / "live", **options) as store:
        bounds = [0]
        for power, size in enumerate(sizes):
            store.add(np.arange(size), 0, 10**power, batch_id=str(power))
            bounds.append(store.info().shards[0].log_bytes)
        path = tmp_path / "live" if closed else copy(tmp_path / "live", tmp_path / "store")
    return path, only(path, "*/log-*"), bounds


def total(path):
    with qiray.Store(path) as store:
        return store.get(0, 0)


def test_the_log_cut_at_every_byte_of_its_last_record(tmp_path):
    path, log, bounds = crashed(tmp_path)
    assert total(path) == 111
    for size in reversed(range(bounds[-2], bounds[-1])):
        os.truncate(log, size)
        assert total(path) == 11


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("kept", [0, 5, 40])
def test_writing_goes_on_after_a_torn_record(tmp_path, closed, kept, caplog):
    path, log, bounds = crashed(tmp_path, closed=closed)
    os.truncate(log, bounds[-2] + kept)
    with qiray.Store(path) as store:
        for power in range(4):
            store.add(0, 0, 10**power, batch_id=str(power))
    assert total(path) == 1111
    assert caplog.text.count("its last write is lost") == closed


@pytest.mark.parametrize("junk", [bytes(5000), np.random.default_rng(0).bytes(5000)], ids=["zeros", "noise"])
def test_junk_after_the_last_record_is_ignored(tmp_path, junk):
    path, log, bounds = crashed(tmp_path)
    overwrite(log, bounds[-1], junk)
    assert total(path) == 111


@pytest.mark.parametrize("sync", [True, False])
def test_a_sector_that_a_power_cut_left_unwritten(tmp_path, sync):
    path, log, bounds = crashed(tmp_path, sizes=(200, 200, 200), sync=sync)
    whole = log.read_bytes()
    for sector in range(0, len(whole), 512):
        log.write_bytes(whole)
        first = sum(bound <= sector for bound in bounds) - 1
        overwrite(log, sector, bytes(min(512, len(whole) - sector)))
        if log.read_bytes() == whole:
            continue
        if sync and first < 2:  # it had been synced, so this is damage
            assert_refused(path, log)
        else:
            assert total(path) == [0, 1, 11][first]


def test_a_sector_shared_with_the_record_before_keeps_that_record(tmp_path):
    path, log, bounds = crashed(tmp_path, sizes=(200, 200, 200))
    overwrite(log, bounds[-2], bytes(-bounds[-2] % 512))
    assert total(path) == 11


@pytest.mark.parametrize("sync", [True, False])
def test_a_flipped_bit_never_passes_for_a_torn_end(tmp_path, sync):
    path, log, bounds = crashed(tmp_path, sync=sync)
    whole = log.read_bytes()
    headers = [start + offset for start in bounds[:-1] for offset in range(32)]
    for offset in [*headers, *range(0, len(whole), 23), len(whole) - 1]:
        overwrite(log, offset, bytes([whole[offset] ^ 0x40]))
        assert_refused(path, log)
        log.write_bytes(whole)


def test_a_record_of_zeros_with_a_flipped_bit_is_damage(tmp_path):
    with qiray.Store(tmp_path / "live", columns=500, sync=False) as store:
        for row in range(2):
            store.set_rows(row, np.eye(1, 500)[0])
        path = copy(tmp_path / "live", tmp_path / "store")
    log = only(path, "*/log-*")
    for offset in 100, log.stat().st_size - 100:
        whole = log.read_bytes()
        overwrite(log, offset, bytes([whole[offset] ^ 1]))
        assert_refused(path, log)
        log.write_bytes(whole)


def test_an_unwritten_sector_among_true_zeros_is_a_torn_end(tmp_path):
    with qiray.Store(tmp_path / "live", columns=5000) as store:
        store.set(0, 0, 1)
        store.set_rows(0, np.arange(5000) % 200 == 0)
        path = copy(tmp_path / "live", tmp_path / "store")
    log = only(path, "*/log-*")
    overwrite(log, 20 * 512, bytes(4 * 512))
    assert reopened(path)[3] == 1


def test_records_that_are_missing_or_out_of_order(tmp_path):
    path, log, (_, first, second, _) = crashed(tmp_path)
    whole = log.read_bytes()
    for content in whole[first:], whole[:first] + whole[second:], whole + whole[second:]:
        log.write_bytes(content)
        assert_refused(path, log)


def test_a_closed_log_that_lost_more_than_its_last_record(tmp_path):
    path, log, bounds = crashed(tmp_path, closed=True)
    for size in bounds[2] - 1, bounds[1], 0:
        os.truncate(log, size)
        assert_refused(path, log)


@pytest.fixture
def sound(tmp_path):
    """A store with every kind of file, and with a torn end in shard 0 that a refusal must leave alone."""
    for opening in range(2):
        with qiray.Store(tmp_path / "live", columns=["a", "b"], shards=2) as store:
            store.add(np.arange(20), "a", 1, batch_id=f"{opening}")
            if opening == 0:
                store.checkpoint()
            store.add(np.arange(20), "b", 1)
            path = copy(tmp_path / "live", tmp_path / "store")
    with open(max(path.glob("shard-0000-*/log-*")), "ab") as log:
        log.write(b"QLOG")
    return path


@pytest.mark.parametrize("harm", ["flip", "delete", "halve"])
def test_harm_to_any_file(sound, harm):
    files = [path for path in sorted(sound.rglob("*")) if path.is_file() and path.name != "qiray.lock"]
    assert len(files) == 2 + 2 * 7
    open_logs = [max(folder.glob("log-*")) for folder in sound.glob("shard-*")]
    for file in files:
        whole, is_head = file.read_bytes(), file.name.startswith("head")
        if harm == "delete":
            file.unlink()
        elif is_head or (harm == "halve" and file in open_logs):
            continue
        elif harm == "halve":
            os.truncate(file, len(whole) // 2)
        else:
            offset = whole.index(b'"generation": ') + 14 if file.suffix == ".json" else len(whole) // 3
            overwrite(file, offset, bytes([whole[offset] ^ 2]))
        assert_refused(sound, file.parent if is_head else file, shards=3)
        file.write_bytes(whole)
    assert reopened(sound)[1] == [[2, 2]] * 20


def test_missing_swapped_and_mixed_shard_folders(sound, tmp_path):
    first, second = sorted(sound.glob("shard-*"))
    second.rename(tmp_path / "aside")
    assert "missing" in assert_refused(sound, second)
    shutil.copytree(first, second)
    assert "another shard" in assert_refused(sound, second)
    shutil.rmtree(second)
    (tmp_path / "aside").rename(second)
    shutil.copy(max(first.glob("log-*")), max(second.glob("log-*")))
    assert_refused(sound, max(second.glob("log-*")))
    (first / "head-0-0123abcd-at-0-0123abcd-1").touch()
    assert "several copies" in assert_refused(sound, first)


def test_a_newer_format(sound):
    manifest = sound / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": FORMAT_VERSION + 1}))
    assert "upgrade qiray" in assert_refused(sound, manifest)


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json"])
@pytest.mark.parametrize("text", ['{"name": "app"}', "[]", "\xff"])
def test_a_folder_that_is_not_a_store(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="latin-1")
    assert name in assert_refused(tmp_path, tmp_path)
    with pytest.raises(qiray.StorageError, match="is a file"):
        qiray.Store(tmp_path / name)
    with pytest.raises(qiray.StorageError, match=name):
        qiray.Store(tmp_path / name / "below")


def test_files_of_others_are_left_alone(sound):
    others = [sound / "README", sound / "shard-0000-g1" / "log-notes.txt"]
    for path in others:
        path.write_text("mine")
    (sound / "qiray.lock").unlink()
    with qiray.Store(sound) as store:
        store.checkpoint()
        assert contents(store)[1] == [[2, 2]] * 20
    assert [path.read_text() for path in others] == ["mine"] * 2
