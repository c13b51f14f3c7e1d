"""Passes that read rows where they lie."""

import threading

import numpy as np
import pytest
from scipy import sparse

import qiray
from qiray.models.low_rank import _subject
from qiray.models.low_rank._subject import Subject

LAYOUTS = [np.asarray, sparse.csr_array]


def matrix_of(rng, rows=400):
    return rng.normal(size=(rows, 60)) * (rng.random((rows, 60)) < 0.2)


def gram_of(snapshot, dtype=np.float64):
    return (
        Subject.of_store(snapshot, None, False).times(np.eye(snapshot.shape[1], dtype=dtype)) * snapshot.mass
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_shards_with_other_columns_and_reused_slots(make_store, dtype):
    rng, store = np.random.default_rng(0), make_store(shards=3)
    store.set(rng.integers(30, size=200), rng.integers(100, 150, 200), 1)
    store.delete_columns(range(100, 140))
    store.set(rng.integers(30, size=60), rng.integers(40, size=60), rng.normal(size=60))
    store.delete_columns([3, 4, 145])
    matrix = store.to_matrix().values.toarray()
    with store._client.snapshot() as snapshot:
        store.set(range(10), 999, 7)  # these rows are then read from their saved copies
        np.testing.assert_allclose(gram_of(snapshot, dtype), matrix.T @ matrix, atol=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("row", [5, 9999])
def test_a_writer_waits_for_the_chunk_in_use_and_a_reader_does_not(monkeypatch, layout, row):
    matrix = matrix_of(np.random.default_rng(0))
    store, add = qiray.Store.from_matrix(layout(matrix)), _subject.add_gram_product
    writer = threading.Thread(target=store.set, args=(row, range(60), 1e6))

    def meanwhile(*arguments):
        assert store.get(0, 0) == matrix[0, 0]
        writer.start()
        writer.join(0.2)
        assert writer.is_alive()
        add(*arguments)

    monkeypatch.setattr(_subject, "add_gram_product", meanwhile)
    with store._client.snapshot() as snapshot:
        np.testing.assert_allclose(gram_of(snapshot), matrix.T @ matrix, atol=1e-10)
    writer.join(60)
    assert store.get(row, 7) == 1e6


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_interrupted_pass_holds_up_no_writer(monkeypatch, layout):
    store = qiray.Store.from_matrix(layout(matrix_of(np.random.default_rng(0))))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_subject, "add_gram_product", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught, store._client.snapshot() as snapshot:
        gram_of(snapshot)
    store.set(range(5000), 1, 2)
    assert store.get(4999, 1) == 2
    del caught  # until here, its frames have kept the rows
