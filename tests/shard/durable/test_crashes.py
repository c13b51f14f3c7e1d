"""A crash at any moment keeps every acknowledged write, once."""

import json
from pathlib import Path

import numpy as np
import pytest
from clusters import output_of, python
from folders import CrashImages

import qiray

ROWS = np.arange(12)


def test_a_kill_or_a_power_cut_after_every_step(tmp_path, monkeypatch, quick_disk):
    root = tmp_path / "disk"
    root.mkdir()
    with monkeypatch.context() as patch:
        disk = CrashImages(root, patch)
        disk.label = 0
        for shards in 2, 3, 1:
            with qiray.Store(root / "new" / "store", columns=["a"], shards=shards) as store:
                for step in range(2):
                    store.add(ROWS, "a", 1, batch_id=str(disk.label))
                    disk.label += 1
                    disk.record()
                    if (shards, step) == (2, 0):
                        store.checkpoint()
    assert len(disk.images) > 150
    for acknowledged, image in disk.restored(tmp_path / "image"):
        with qiray.Store(image / "new" / "store", columns=["a"]) as store:
            assert set(store.get(ROWS, "a")) <= {acknowledged, acknowledged + 1}
            for number in 0, acknowledged:
                store.add(ROWS, "a", 1, batch_id=str(number))
            assert set(store.get(ROWS, "a")) == {acknowledged + 1}
            assert len(list(image.glob("new/store/shard-*"))) == len(store.info().shards)


@pytest.mark.parametrize(
    ("kills", "flags"),
    [(24, []), pytest.param(3, ["--bucket"], marks=pytest.mark.slow)],
    ids=["folder", "bucket"],
)
def test_real_kills_at_random_moments(kills, flags):
    soak = Path(__file__).parents[3] / "benchmarks" / "soak.py"
    result = json.loads(output_of(python(soak, "--kills", kills, "--seed", 1, *flags)))["local"]
    assert sum(result["kills"].values()) == kills
    assert result["acknowledged writes"] > 0
