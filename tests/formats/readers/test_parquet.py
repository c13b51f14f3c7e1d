import uuid

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from stored import entries, ingested

import qiray

TABLE = pa.table({"user": ["1", "2"], "item": [7, 8], "rating": [4.0, 5]})
EXPECTED = {("1", 7): 4, ("2", 8): 5}


@pytest.mark.parametrize(
    ("marker", "data", "read", "kind"),
    [
        ("t/_delta_log/0.json", "t/day=1", "t", "Delta"),
        ("t/_delta_log/0.json", "t/day=1", "t/day=1", "Delta"),
        ("t/_delta_log/0.json", "t/day=1", ".", "Delta"),
        ("t/.hoodie/0.commit", "t/2024/05", "t/2024/05", "Hudi"),
        ("t/metadata/v1.metadata.json", "t/data/day=1", "t/data/day=1", "Iceberg"),
        ("t/metadata/v1.metadata.json", "t/data", "t", "Iceberg"),
        ("t/_spark_metadata/0", "t", "t", "Spark"),
    ],
)
def test_a_table_with_a_log_is_refused(tmp_path, marker, data, read, kind):
    (tmp_path / data).mkdir(parents=True)
    pq.write_table(TABLE, tmp_path / data / "0.parquet")
    assert ingested(tmp_path / read)[0] == EXPECTED
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).touch()
    with pytest.raises(qiray.InputError, match=f"{kind}.*own library"):
        ingested(tmp_path / read)


def test_fields_that_only_later_parts_have_are_named(tmp_path):
    parts = [TABLE.select([0, 1]), TABLE]
    for i, part in enumerate(parts):
        pq.write_table(part, tmp_path / f"{i}.parquet")
    for source in (tmp_path, parts, iter(parts)):
        assert "Left out 'rating', which" in str(ingested(source)[1])


def test_the_stored_type_of_a_partition_decides(tmp_path):
    pl.from_arrow(TABLE).write_parquet(tmp_path / "polars", partition_by="user")
    TABLE.to_pandas().to_parquet(tmp_path / "pandas", partition_cols=["user"])
    assert ingested(tmp_path / "polars")[0] == ingested(tmp_path / "pandas")[0] == EXPECTED


def test_an_index_that_is_stored_as_a_range_is_rebuilt(tmp_path):
    frame = pd.DataFrame({"item": 7, "rating": 4.0}, index=pd.RangeIndex(900, 0, -3, name="user"))
    table = pa.Table.from_pandas(frame)
    pq.write_table(table, tmp_path / "a", row_group_size=70)
    pyarrow.feather.write_feather(table, tmp_path / "b", chunksize=70)
    for source in (frame, table, tmp_path / "a", tmp_path / "b"):
        assert ingested(source)[0] == {(user, 7): 4 for user in frame.index}
    assert ingested(tmp_path / "a", row="user", value=-1)[1].fields["value"] == "rating"
    assert "The index 'user' is not among the fields" in str(ingested(table[:2], target="rating")[1])


def test_a_named_index_is_the_keys_or_is_left_out():
    frame = pd.DataFrame({"10": [1, 2], "11": [3, 4]}, index=pd.Index(["ann", "bob"], name="user"))
    assert entries(qiray.Store.from_file(frame)) == {
        ("ann", 10): 1,
        ("ann", 11): 3,
        ("bob", 10): 2,
        ("bob", 11): 4,
    }
    found, result = ingested(frame, target="11")
    assert found == {(0, 10): 1, (1, 10): 2}
    assert "index 'user' was left out; row='user' keeps it" in str(result)


def test_uuids_are_strings():
    ids = [uuid.UUID(int=i * 0x0123456789ABCDEF_0FEDCBA987654321) for i in range(3)]
    users = pa.array([None, None, *(u.bytes for u in ids)], pa.uuid())[1:]
    found, result = ingested(pa.table({"user": users, "item": [1] * 4}), on_error="skip")
    assert (list(found), result.skipped) == ([(str(u), 1) for u in ids], 1)


@pytest.mark.parametrize(
    "bad", [pa.array([1, 2.5]), pa.array([1, 2.0**53]), pa.array([1, 2.0**24], pa.float32())]
)
def test_only_floats_that_are_exact_integers_are_ids(bad):
    with pytest.raises(qiray.InputError, match=r"position 1, field 'user': .* is not a whole number"):
        qiray.Store(row_type=int).ingest(TABLE.set_column(0, "user", bad))
