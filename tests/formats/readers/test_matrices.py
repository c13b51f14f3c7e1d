import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file
from stored import dense, entries, ingested, saved, targets

import qiray
from qiray.formats.readers import _numpy, _repeats
from qiray.formats.text import _decoding as _text

A = np.array([[1.5, 0, -2, 0], [0, 0, 0, 0], [7, 1e-300, 3, 0], [0, 0, 0, 0]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_text, "CHUNK_BYTES", 64)
    monkeypatch.setattr(_numpy, "CHUNK_CELLS", 8)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "matrix"), [("general", A[:3]), ("symmetric", A + A.T), ("skew-symmetric", A - A.T)]
)
def test_matrix_market_as_scipy_writes_it(tmp_path, form, symmetry, matrix):
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix), symmetry=symmetry, comment="A comment")
    store = qiray.Store.from_file(tmp_path / "a.mtx")
    assert dense(store).tolist() == matrix.tolist()
    assert store.get(2, 0) == matrix[2, 0]


def test_a_symmetric_pattern_counts_the_diagonal_once(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n  1  1\n3\t1\n"
    assert ingested(saved(tmp_path, text), op="add")[0] == {(0, 0): 1, (2, 0): 1, (0, 2): 1}


def test_bag_of_words_keeps_its_numbers_and_its_shape(tmp_path):
    store = qiray.Store.from_file(
        saved(tmp_path, gzip.compress(b"3\n4\n2\n1 2 5\n3 4 1\n"), "docword.txt.gz")
    )
    assert (entries(store), store.shape) == ({(1, 2): 5, (3, 4): 1}, (3, 4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n", "ends after 1 of the 2 entries"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: the header promises 1"),
        (BANNER + "2 2 1\n3 1 1\n", "line 3, field 'row': '3' is not a whole number from 1 to 2"),
        (BANNER + "2 2 1\n1 0 1\n", "line 3, field 'column': '0'"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3, field 'value': 'nan'"),
        (BANNER + "2 two 1\n", "line 2: expected the numbers of rows"),
        (BANNER + "1000000000000 5 1\n1 1 1\n", "claims 1,000,000,000,000 rows"),
        (BANNER + "2000000000 5 99999999999\n1 1 1\n", "claims 2,000,000,000 rows"),
        (BANNER, "ends inside its header"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "not the banner of a real"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 5\n", "both sides of the diagonal"),
        ("%%MatrixMarket matrix array real general\n100000 100000\n1\n", "ends after 1 of"),
        ("99999999999\n2\n1\n1 1 1\n", "claims 99,999,999,999 rows"),
        ("1 1:2\n1 3:x\n", "line 2, '3:x': 'x' is not a number"),
        ("1 1:2\n1 3\n", "line 2, '3': expected index:value"),
        ("1 1:2\n1 3:1 2:1 3:4\n", "line 2, '3:4': this index is on the line twice"),
        ("1,200 1:2\n", "line 1, target: '1,200' is not one number"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(qiray.InputError, match=message):
        ingested(saved(tmp_path, text, "matrix"))


def test_libsvm_as_scikit_learn_writes_it(tmp_path):
    y = np.array([1, -1, 0.5, 2])
    dump_svmlight_file(A, y, str(tmp_path / "a"), zero_based=False, comment="Note", query_id=[1, 1, 2, 2])
    store = qiray.Store.from_file(tmp_path / "a")
    assert entries(store) == {(i, j + 1): v for (i, j), v in np.ndenumerate(A) if v}
    assert targets(store) == {i: [v] for i, v in enumerate(y)}


def test_libsvm_skips_whole_lines(tmp_path):
    found, result = ingested(
        saved(tmp_path, "+1 9:2 1:3\n-1 1:1 2:x\n+1 4000000000:1 # note\n"), on_error="skip"
    )
    assert (found, result.skipped) == ({(0, 1): 3, (0, 9): 2, (2, 4_000_000_000): 1}, 1)


@pytest.mark.parametrize("matrix", [A, np.asfortranarray(A), A.astype(">f4"), A.astype("i1"), A > 0, A[:, 0]])
def test_npy(tmp_path, matrix):
    np.save(tmp_path / "a.npy", matrix)
    packed = io.BytesIO(gzip.compress((tmp_path / "a.npy").read_bytes()))
    for source in (tmp_path / "a.npy", packed):
        assert qiray.Store.from_file(source).to_matrix().values.tolist() == matrix.reshape(4, -1).tolist()


def test_npy_with_a_target(tmp_path):
    np.save(tmp_path / "a.npy", A)
    store = qiray.Store.from_file(tmp_path / "a.npy", target=0)
    assert dense(store).tolist() == A[:, 1:].tolist()
    assert targets(store)[2] == [7]


def test_npy_refusals(tmp_path):
    path = tmp_path / "a.npy"
    for array, message in [
        (np.array([[{}]]), "holds object data"),
        (A * 1j, "holds complex128"),
        (np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (np.array([[1, 2], [3, np.inf]]), "row 1, field 1: inf is not a finite"),
    ]:
        np.save(path, array)
        with pytest.raises(qiray.InputError, match=message):
            ingested(path)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)}
        )
    with pytest.raises(qiray.InputError, match="claims the shape"):
        ingested(path)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(A[:3]).asformat(kind))
    assert dense(qiray.Store.from_file(tmp_path / "a.npz")).tolist() == A[:3].tolist()


def test_npz_refusals(tmp_path):
    path = tmp_path / "a.npz"
    good = {"format": b"csr", "shape": [1, 2], "data": [1.0], "indices": [0], "indptr": [0, 1]}
    for arrays, message in [
        ({"x": A, "y": A}, "archive of 2 files"),
        (good | {"indices": [2]}, "outside its shape"),
        (good | {"indptr": [0, 5]}, "does not match its data"),
        (good | {"shape": [1, 10**15]}, "claims 1 rows"),
        (good | {"data": [np.nan]}, "row 0, column 0: nan"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(qiray.InputError, match=message):
            ingested(path)


@pytest.mark.parametrize("name", ["a.mtx", "a.npz"])
def test_repeated_positions_add_up_as_in_scipy(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_repeats, "_SORTED_AT_ONCE", 16)
    rows, cols, values = np.random.default_rng(0).integers(1, 9, (3, 50))
    matrix = scipy.sparse.coo_array((values / 2, (rows, cols)))
    (scipy.io.mmwrite if name == "a.mtx" else scipy.sparse.save_npz)(tmp_path / name, matrix)
    store = qiray.Store()
    store.set(rows, cols, 100)
    assert "repeated positions were added up" in str(store.ingest(tmp_path / name))
    assert dense(store).tolist() == matrix.toarray().tolist()


def test_fortran_exponents(tmp_path):
    assert ingested(saved(tmp_path, BANNER + "1 2 2\n1 1 1.5D+02\n1 2 2.d-1\n"))[0] == {
        (0, 0): 150,
        (0, 1): 0.2,
    }


def test_a_multilabel_file_has_no_targets(tmp_path):
    path = saved(tmp_path, "2 1:1\n" * 30 + "1,3 1:1\n 2:5 3:6\n")
    store = qiray.Store.from_file(path)
    assert (store.shape, targets(store), store.get(31, 2)) == ((32, 3), {}, 5)
    with pytest.raises(qiray.InputError, match="line 31, target: '1,3' is not one number"):
        ingested(path, target=0)


def test_a_multilabel_file_that_starts_with_its_sizes(tmp_path):
    assert ingested(saved(tmp_path, "2 4 5\n 3:2\n1,4 0:1\n", "train.txt"))[0] == {(0, 3): 2, (1, 0): 1}
