import io
import sys

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from stored import entries, targets

import qiray
from qiray._errors import SnapshotLostError
from qiray.client._snapshot import Snapshot

NAMES = ["out.parquet", "out.csv", "out.tsv", "out.mtx"]
ODD_KEYS = ["007", "7", "NA", " padded ", 'a "b", c;d', "line\r\nbreak", "=1+1", "é👩", "#", "row", "::"]
VALUES = [0.0, 0.1, 1 / 3, -1e100, 5e-324, 123456789.125, 1.234, 1e22, -7.0, 2.0**-40, 1234.0]


def bits(store):
    return {pair: value.hex() for pair, value in entries(store).items()}


def sparse_store(rows, cols, values):
    store = qiray.Store(shards=3)
    store.set(rows, cols, values)
    return store


def dense_store():
    store = qiray.Store(columns=["b", "a; c", "1"], shards=2)
    store.set_rows(["x", "y", "z"], [[1, 0, 0.1], [0, 0, 0], [4, 5, 6]])
    store.set("x", "a; c", 0)
    store.set_targets(["x", "y"], [[1, 2], [3, 4]], weights=[0.5, 0])
    return store


@pytest.mark.parametrize("name", [*NAMES, "out.csv.gz", "out.csv.bz2", "out.tsv.xz", "out.mtx.zst"])
def test_sparse_round_trip(tmp_path, name):
    store = sparse_store(ODD_KEYS, [-(2**63), 2**63 - 1, *range(9)], VALUES)
    result = store.export(tmp_path / name)
    assert bits(qiray.Store.from_file(tmp_path / name)) == bits(store)
    assert (result.rows, result.entries) == (11, 11)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.text(min_size=1), st.text('a,;\t" \n\r:', min_size=1), st.floats(-1e100, 1e100)),
        min_size=1,
    ),
    st.sampled_from(NAMES),
)
def test_any_keys_and_values_round_trip(tmp_path_factory, triples, name):
    store, copy = sparse_store(*zip(*triples, strict=True)), qiray.Store(row_type=str)
    path = tmp_path_factory.mktemp("export") / name
    store.export(path)
    copy.ingest(path)
    assert bits(copy) == bits(store)


@pytest.mark.parametrize("name", NAMES[:3])
def test_dense_round_trip_keeps_targets_weights_and_set_zeros(tmp_path, name):
    store, into = dense_store(), qiray.Store(columns=["1", "b", "a; c"])
    assert store.export(tmp_path / name).notes == ()
    into.ingest(tmp_path / name)
    copy = qiray.Store.from_file(tmp_path / name)
    assert copy.to_matrix().cols.tolist() == ["b", "a; c", "1"]
    for other in (copy, into):
        assert (bits(other), other.nnz) == (bits(store), store.nnz)
        assert targets(other, weights=True) == {"x": [1, 2, 0.5], "y": [3, 4, 0]}


@pytest.mark.parametrize("y", [[1, 2], [[1], [2]]])
@pytest.mark.parametrize("name", NAMES[:2])
def test_numbered_columns_and_the_shape_of_targets(tmp_path, name, y):
    store = qiray.Store.from_matrix(np.eye(2), targets=y)
    store.export(tmp_path / name)
    copy = qiray.Store.from_file(tmp_path / name)
    assert (bits(copy), copy._client.refreshed_schema()) == (bits(store), store._client.refreshed_schema())


@pytest.mark.parametrize("name", ["out.csv", "out.mtx"])
def test_a_dense_store_as_entries_and_targets(tmp_path, name):
    store, copy = dense_store(), qiray.Store(columns=["b", "a; c", "1"])
    assert 'layout="targets"' in str(store.export(tmp_path / name, layout="entries"))
    store.export(tmp_path / "targets.csv", layout="targets")
    copy.ingest(tmp_path / name)
    copy.ingest(tmp_path / "targets.csv")
    assert (bits(copy), copy.nnz, targets(copy, True)) == (bits(store), store.nnz, targets(store, True))


def test_other_programs_read_the_files(tmp_path):
    matrix = scipy.sparse.csr_array([[0, 2.5, 0], [0, 0, 0], [1, 0, 0]])
    store = qiray.Store.from_matrix(matrix)
    assert store.export(tmp_path / "a.mtx").notes == ()
    assert scipy.io.mmread(tmp_path / "a.mtx", spmatrix=False).toarray().tolist() == matrix.toarray().tolist()
    assert "1 row and 1 column have no entries" in str(store.export(tmp_path / "a.parquet"))
    assert pq.read_table(tmp_path / "a.parquet").to_pydict() == {
        "row": [0, 2],
        "col": [1, 0],
        "value": [2.5, 1],
    }
    sparse_store(ODD_KEYS, 5, VALUES).export(tmp_path / "b.mtx")
    assert scipy.io.mmread(tmp_path / "b.mtx", spmatrix=False).shape == (11, 1)


def test_strings_of_digits(tmp_path):
    store = sparse_store(["1", "2"], 1, 1)
    assert "row_type=str" in str(store.export(tmp_path / "out.csv"))
    for name in ("out.parquet", "out.mtx"):
        store.export(tmp_path / name)
        assert bits(qiray.Store.from_file(tmp_path / name)) == bits(store)


@pytest.mark.parametrize("name", NAMES)
def test_an_empty_store(tmp_path, name):
    qiray.Store().export(tmp_path / name)
    assert qiray.Store.from_file(tmp_path / name).shape == (0, 0)


def test_a_refused_export_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(qiray.InputError, match="The key '' would not read back"):
        sparse_store(["", "a"], 1, 1).export(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_whole_numbers_are_written_as_floats(tmp_path):
    values = np.append(np.ones(29_999), 0.4)
    qiray.Store.from_matrix(scipy.sparse.csr_array(values[None])).export(tmp_path / "a.csv")
    assert pl.read_csv(tmp_path / "a.csv")["value"].to_list() == values.tolist()
    assert duckdb.read_csv(str(tmp_path / "a.csv")).fetchall()[-1][-1] == 0.4


@pytest.mark.parametrize(("name", "codec"), [("a.parquet.gz", "GZIP"), ("a.parquet.zst", "ZSTD")])
def test_parquet_is_compressed_inside(tmp_path, name, codec):
    sparse_store(1, 2, 3).export(tmp_path / name)
    assert pq.read_metadata(tmp_path / name).row_group(0).column(0).compression == codec


def test_long_keys_are_wrapped_in_matrix_market(tmp_path):
    store = sparse_store([" " * 3000, *(f"é {i}" * 30 for i in range(40))], "x" * 998, 1)
    store.export(tmp_path / "a.mtx")
    assert max(map(len, (tmp_path / "a.mtx").read_bytes().splitlines(keepends=True))) <= 1024
    assert bits(qiray.Store.from_file(tmp_path / "a.mtx")) == bits(store)
    assert scipy.io.mmread(tmp_path / "a.mtx", spmatrix=False).shape == (41, 1)


def test_an_export_starts_again_when_its_version_is_lost(tmp_path, monkeypatch):
    store, chunks = sparse_store(ODD_KEYS, 5, VALUES), Snapshot.chunks

    def lost_once(snapshot, **options):
        monkeypatch.undo()
        yield next(chunks(snapshot, **options))
        raise SnapshotLostError("shard 1 restarted")

    monkeypatch.setattr(Snapshot, "chunks", lost_once)
    assert store.export(tmp_path / "a.csv").entries == len(VALUES)
    assert bits(qiray.Store.from_file(tmp_path / "a.csv")) == bits(store)


@pytest.mark.parametrize(("is_terminal", "shown"), [(True, r"\x1b[2J\x9b\ré"), (False, "\x1b[2J\x9b\ré")])
def test_a_terminal_gets_no_control_characters(monkeypatch, is_terminal, shown):
    class Screen(io.BytesIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(screen := Screen()))
    sparse_store("\x1b[2J\x9b\ré", 1, 2).export("-")
    assert screen.getvalue().decode().endswith(f'"{shown}",1,2.0\n')
