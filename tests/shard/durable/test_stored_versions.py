"""Stores that earlier releases wrote still open, with their rows on the same shards and their batch ids."""

import json
from pathlib import Path

import numpy as np
import pytest
from folders import CrashImages, contents, copy, reopened, tree

import qiray
from qiray.shard.durable._manifest import FORMAT_VERSION

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("layout", ["sparse", "dense"])
@pytest.mark.parametrize("shards", [None, 3])
def test_a_stored_version_opens(tmp_path, version, layout, shards):
    fixture = FIXTURES / f"store-v{version}-{layout}"
    expected = json.loads(fixture.with_suffix(".json").read_text())
    rows, cols, half = expected["rows"], expected["cols"], expected["half"]
    labels = {row: (target, weight) for row, target, weight in expected["labels"]}
    with qiray.Store(copy(fixture, tmp_path / "store"), shards=shards) as store:
        for batch_id in "in a checkpoint", "in a log":
            store.add(rows, cols[0], 1, batch_id=batch_id)
        shape = len(rows), len(cols)
        assert contents(store) == ((rows, cols), expected["values"], shape, expected["nnz"], labels)
        assert (store.info().layout, store.info().outputs) == (layout, 2)
        for place, col in enumerate(cols):
            assert store.get(rows, col).tolist() == [values[place] for values in expected["values"]]
        before = store.get(half["rows"], half["col"])
        store.add(half["rows"], half["col"], 1, batch_id="half")
        missed = [row not in half["reached"] for row in half["rows"]]
        assert 0 < sum(missed) < len(missed)
        np.testing.assert_array_equal(store.get(half["rows"], half["col"]), before + missed)


@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_version_1_is_read_as_it_is_and_upgraded_by_one_rename(tmp_path, monkeypatch, quick_disk, layout):
    def version(path):
        return json.loads((path / "manifest.json").read_text())["version"]

    path = copy(FIXTURES / f"store-v1-{layout}", tmp_path / "disk" / "store")
    before, expected = tree(path), reopened(path, read_only=True)
    assert expected[1] == json.loads((FIXTURES / f"store-v1-{layout}.json").read_text())["values"]
    assert tree(path) == before
    with monkeypatch.context() as patch:
        disk = CrashImages(path, patch)
        disk.count_as_synced()
        with qiray.Store(path) as store:
            assert version(path) == FORMAT_VERSION  # which releases that know only 1 refuse as newer
            store.checkpoint()
    versions = set()
    for _, image in disk.restored(tmp_path / "image"):
        versions.add(version(image))
        if version(image) == 1:
            assert not list(image.rglob("*.ledger.arrow"))
        assert reopened(image) == expected
    assert versions == {1, FORMAT_VERSION}
