"""What was written comes back: from the log, from a checkpoint, and after resharding."""

import numpy as np
import pyarrow as pa
import pytest
from oracle import Oracle, apply, dense, random_write
from scipy import sparse

import qiray
from qiray.engine.durable import _shard

KEYS = {
    "int": ([-(2**63), *range(40), 2**63 - 1], list(range(-3, 60))),
    "str": (["", "é\0", *(f"r{i}" for i in range(40))], [f"c{i}" for i in range(63)]),
}


def contents(store):
    block = store.to_matrix()
    return block.rows.tolist(), block.cols.tolist(), dense(block.values).tolist(), store.shape, store.nnz


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_random_writes_survive_reopening_checkpoints_and_resharding(tmp_path, keys, layout):
    rng, (rows, cols) = np.random.default_rng(1), KEYS[keys]
    columns = cols if layout == "dense" else None
    oracle = Oracle(columns)
    qiray.Store(tmp_path, columns=columns).close()
    for shards in None, None, 3, 3, 2, 5, None, 1:
        with qiray.Store(tmp_path, shards=shards) as store:
            oracle.assert_matches(store)
            assert shards in (None, len(store.info().shards))
            for _ in range(12):
                apply(random_write(rng, rows, cols), store, oracle)
                if rng.random() < 0.1:
                    store.checkpoint()
    with qiray.Store(tmp_path) as store:
        oracle.assert_matches(store)
    assert len(list(tmp_path.glob("shard-*"))) == 1
