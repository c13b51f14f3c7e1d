import pytest
from clusters import output_of, python

pytestmark = pytest.mark.slow

OTHER_WORK = """
    import sys, warnings
    import numpy as np, pyarrow as pa, qiray
    from scipy import sparse
    from qiray._workloads import ratings, tall
    from qiray.cli import _exercises, _main

    def signatures():
        return {(name, types) for name, kernel in _exercises.kernels().items() for types in kernel.signatures}

    _main.cli(["compile"], standalone_mode=False)
    compiled = signatures()
    assert not (unused := _exercises.kernels().keys() - {name for name, _ in compiled}), unused

    warnings.simplefilter("ignore")
    rng, (table, targets) = np.random.default_rng(1), tall(3000)
    table = table.astype(np.float32)
    table.flags.writeable = False  # as Ray's arrays are
    for number, matrix in enumerate([table, sparse.csr_array(table), ratings(3000).astype(np.float32)]):
        path = f"{sys.argv[1]}/{number}"
        qiray.Store.from_matrix(matrix, np.c_[targets, targets**2], path=path, shards=3).close()
        with qiray.Store(path, shards=1) as store:
            store.set_targets([1, 2], np.ones((2, 2)), weights=[2, 0])
            store.delete_columns([3])
            qiray.ridge(store, "auto", rng=0).predict(store.gather([1, 2]))
            model = qiray.low_rank(store, 12, eps=1e-3, center=True, rng=0)
            model.predict([1, 2], model.columns[:2])
            model.similar_rows(1)
            model.recommend([1, 2], allow=model.columns[:9])
            store.export(f"{path}.csv")
        qiray.Store.from_file(f"{path}.csv").close()
    with qiray.Store() as store:
        users, items = rng.integers(200, size=(2, 3000)).astype(str)
        store.ingest(pa.table({"user": users, "item": items, "rating": np.ones(3000, np.int8)}))
        model = qiray.recommender(store, rng=0)
        model.explain(users[0], model.recommend(users[0]).keys[0])
        model.recommend(history={items[0]: 1}, deny=items[:5])
        qiray.low_rank(store, 5, weighting="tfidf", rng=0).recommend(users[:300])
    assert not (missed := signatures() - compiled), missed
"""


def test_every_kernel_is_compiled_and_other_work_needs_no_more(tmp_path):
    output_of(python(OTHER_WORK, tmp_path), timeout=900)


def test_a_cache_that_cannot_be_written_is_an_error(tmp_path):
    code = """
        from numba.core.caching import IndexDataCacheFile
        import numpy as np
        from qiray.cli import _exercises, main
        from qiray.kernels._hashing import key_hashes

        def refuse(*_):
            raise OSError(28, "No space left on device")

        IndexDataCacheFile._save_data = refuse
        _exercises.ALL = [lambda: key_hashes(np.arange(3))]
        main(["compile"])
    """
    process = python(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert "could not be kept; set NUMBA_CACHE_DIR" in process.communicate(timeout=300)[1]
    assert process.returncode == 1
