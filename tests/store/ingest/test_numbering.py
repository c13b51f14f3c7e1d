import copy

import pyarrow as pa

from qiray.client._client import Client
from qiray.shard._reservations import Claims


def test_two_handles_that_append_at_once_keep_each_others_rows(make_store):
    store = make_store(columns=["x"], shards=2)
    other = copy.copy(store)
    other._client = Client(store._client.backend)

    def interleaved():
        yield pa.record_batch({"x": [1, 2], "y": [0, 0]})
        other.ingest(pa.table({"x": [10, 20], "y": [0, 0]}), target="y")
        yield pa.record_batch({"x": [3, 4], "y": [0, 0]})

    store.ingest(interleaved(), target="y")
    other.ingest(pa.table({"x": [30], "y": [0]}), target="y")
    block = store.to_matrix()
    assert block.values.ravel().tolist() == [1, 2, 3, 4, 10, 20, 30]
    assert block.rows.tolist() == [0, 1, 2, 3, 2**40, 2**40 + 1, 2**40 + 2]


def test_a_largest_key_found_before_another_append_ended_is_not_believed():
    claims = Claims()
    claims.reserve("quick", 0, 5, ended=0)
    claims.release("quick")
    claims.reserve("slow", 0, 5, ended=0)
    assert claims.held == {}
    for _ in range(2):
        claims.reserve("slow", 5, 5, ended=1)
        assert claims.held == {"slow": range(5, 10)}
