"""Sources and exports in a bucket of a real S3 server."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3
from stored import dense, entries, ingested

import qiray
from qiray.storage import locate, replacing

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket():
    server = s3.server()
    return server.url(), {"storage_options": server.options}


def put(url, options, write):
    write(content := io.BytesIO())
    with replacing(locate(url, **options)) as file:
        file.write(content.getvalue())


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet", "a.mtx"])
def test_round_trip(bucket, name):
    (url, options), store = bucket, qiray.Store()
    store.set(["a", "b"], [1, 2], [0.1, 3])
    assert store.export(f"{url}/{name}", **options).path == f"{url}/{name}"
    assert entries(qiray.Store.from_file(f"{url}/{name}", **options)) == entries(store)


def test_an_array(bucket):
    url, options = bucket
    put(f"{url}/a.npy", options, lambda file: np.save(file, np.eye(2)))
    assert dense(qiray.Store.from_file(f"{url}/a.npy", **options)).tolist() == [[1, 0], [0, 1]]


def test_a_prefix_of_parquet_files(bucket):
    url, options = bucket
    for user in ("7", "007"):
        put(
            f"{url}/t/user={user}/0.parquet",
            options,
            lambda file: pq.write_table(pa.table({"item": [1]}), file),
        )
    put(f"{url}/t/_SUCCESS", options, lambda file: None)
    assert ingested(f"{url}/t/", **options)[0] == {("7", 1): 1, ("007", 1): 1}
    put(f"{url}/t/_delta_log/0.json", options, lambda file: file.write(b"{}"))
    for prefix in ("t", "t/user=7"):
        with pytest.raises(qiray.InputError, match="Delta"):
            ingested(f"{url}/{prefix}", **options)
    with pytest.raises(qiray.InputError, match=r"Cannot open s3://.*/absent\.csv"):
        ingested(f"{url}/absent.csv", **options)
