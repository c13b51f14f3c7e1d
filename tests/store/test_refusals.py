import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracle import Oracle
from scipy import sparse

import qiray

REFUSED = [
    ("set", ([1, 2, 3], [0, 1, 1], [1, np.nan, 1]), "position 1 holds NaN"),
    ("add", ([1, 2, 3], [0, 1, 1], np.array([1, 1, -np.inf])), "position 2 holds -inf"),
    ("set", ([1, 2], [0, 1], [1, 1.1e100]), r"position 1 holds 1.1e\+100"),
    ("set", ([1, 2], [0, 1], [1, 10**400]), "position 1 holds 1000"),
    ("set", ([1, 2], [0, 1], [1, None]), "position 1 holds null"),
    ("set", ([1, 2], [0, 1], pa.array([1, None])), "position 1 holds null"),
    ("set", ([1, 2], [0, 1], np.ma.array([1, 2], mask=[0, 1])), "position 1 holds null"),
    ("set", ([1, 2], [0, 1], [1, "2"]), "position 1 holds '2'"),
    ("set", ([1, 2], [0, 1], [1, 2j]), "position 1 holds 2j"),
    ("set", ([1, 2], [0, 1], [[1], [2]]), "one-dimensional"),
    ("set", (pa.array([1, None]), [0, 1], 1), "rows: position 1 is null"),
    ("set", (pd.Series([1, None]), [0, 1], 1), "rows: position 1 is null"),
    ("set", ([1, 2], [0, "1"], 1), "cols: position 1 holds '1'"),
    ("set", (["1", "2"], [0, 1], 1), "rows: position 0 holds '1', but these keys are integers"),
    ("set", ([1, 2.5], [0, 1], 1), "position 1 holds 2.5, a float"),
    ("set", ([1, True], [0, 1], 1), "position 1 holds True"),
    ("set", ([1, 2**63], [0, 1], 1), "position 1 .* does not fit int64"),
    ("set", (np.array([1, 2**63], np.uint64), [0, 1], 1), "position 1 .* does not fit int64"),
    ("set", ([1, 2, 3], [0, 1], [1, 1, 1]), r"rows 3, cols 2, values 3\), so position 2"),
    ("add", ([1, 2], [0, 1], [1]), "unequal lengths"),
    ("delete", ([1, None], [0, 0]), "position 1 is null"),
    ("delete_rows", (["1"],), "these keys are integers"),
    ("set_rows", ([1, 2], [[1, 2], [3, np.nan]]), r"position \(1, 1\) holds NaN"),
    ("set_rows", ([1, 2], sparse.csr_array([[1, 2], [0, np.inf]])), r"position \(1, 1\) holds inf"),
    ("set_rows", ([1, 2], [[1, 2]]), "block has length 1"),
    ("set_rows", ([1, 2], np.ones((2, 2)), [1, np.nan]), "targets: position 1 holds NaN"),
    ("set_targets", ([1, 2], np.ones((2, 3))), "targets per row is 1, not 3"),
    ("set_targets", ([1, 2], [1, 2, 3]), "targets has length 3"),
]


@pytest.mark.parametrize("columns", [None, [0, 1]])
def test_a_refused_batch_names_the_position_and_changes_nothing(make_store, columns):
    store, oracle = make_store(shards=2, columns=columns), Oracle(columns)
    for target in store, oracle:
        target.set([1, 2], [0, 1], [5, 6])
        target.set_targets([1], [4])
    for method, arguments, message in REFUSED:
        with pytest.raises(qiray.InputError, match=message):
            getattr(store, method)(*arguments)
        oracle.assert_matches(store)


def test_a_refused_first_write_does_not_fix_the_key_types(make_store):
    store = make_store()
    with pytest.raises(ValueError, match="NaN"):
        store.set("a", "b", np.nan)
    store.set([], [], [])
    store.delete("a", "b")
    store.set(1, "b", 1)
    assert (store.info().row_type, store.info().col_type) == ("int", "str")


def test_a_dense_store_refuses_an_unknown_column(make_store):
    store = make_store(columns=["age", "income"])
    with pytest.raises(KeyError, match="position 1 holds 'height'"):
        store.set(1, ["age", "height"], 1)
    assert store.shape == (0, 2)


@pytest.mark.parametrize(
    "column",
    [
        tuple,
        iter,
        np.array,
        pd.Series,
        pl.Series,
        pa.array,
        lambda keys: pd.Series(keys, dtype="category"),
        lambda keys: pa.array(keys).dictionary_encode(),
        lambda keys: pa.chunked_array([keys[:1], keys[1:]]),
        lambda keys: pa.array(keys[::-1] + keys)[len(keys) :],
    ],
)
def test_columns_of_any_library_are_read_alike(column):
    store = qiray.Store(shards=2)
    store.set(column(["007", "7", "é"]), column([2**62 + 1, 2**62, -1]), column([1.5, 2.5, 3.5]))
    block = store.to_matrix()
    assert (block.rows.tolist(), block.cols.tolist()) == (["007", "7", "é"], [-1, 2**62, 2**62 + 1])
    assert block.values.toarray().tolist() == [[0, 0, 1.5], [0, 2.5, 0], [3.5, 0, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shards": 0}, "shards must be"),
        ({"backend": "dask"}, "backend must be"),
        ({"columns": ["a", "b", "a"]}, "position 2 repeats 'a'"),
        ({"columns": "ab"}, "list of keys or a count"),
        ({"columns": []}, "columns is empty"),
        ({"row_type": float}, "row_type must be"),
        ({"name": "ratings"}, 'needs backend="ray"'),
        ({"timeout": 0}, "timeout must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(qiray.InputError, match=message):
        qiray.Store(**options)


@pytest.mark.parametrize("n", [-1, 1.5, True, 10**12])
def test_a_bad_sample_size_is_refused(n):
    with pytest.raises(qiray.InputError, match="n must be a whole number"):
        qiray.Store.from_matrix(np.eye(2)).sample_rows(n)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (list(np.ma.masked_equal([[1, 2], [3, 4]], 4)), r"position \(1, 1\) holds null"),
        (pl.DataFrame({"x": [1.5], "on": [datetime.date(2024, 5, 1)]}), r"A\['on'\] holds Date values"),
        (np.array([[1, np.inf]], np.float32), r"position \(0, 1\) holds inf"),
        (sparse.coo_array(([1.0], ([5], [5])), shape=(10**9, 10**9)), "1,000,000,000 rows for 1 entries"),
    ],
)
def test_matrices_that_are_not_what_they_seem(matrix, message):
    with pytest.raises(qiray.InputError, match=message):
        qiray.Store.from_matrix(matrix)
