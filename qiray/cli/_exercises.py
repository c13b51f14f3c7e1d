"""Small pieces of real work that, between them, call every kernel with every type of argument."""

import importlib
import pkgutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from scipy import sparse

import qiray
import qiray.kernels
from qiray._workloads import ratings


def kernels() -> dict[str, Any]:
    """Those that Python calls, by name."""
    found = {}
    for info in pkgutil.iter_modules(qiray.kernels.__path__):
        module = importlib.import_module(f"qiray.kernels.{info.name}")
        for name, value in vars(module).items():
            is_own = isinstance(value, Dispatcher) and value.py_func.__module__ == module.__name__
            if is_own and not {"no_cpython_wrapper", "inline"} & value.targetoptions.keys():
                found[f"{info.name}.{name}"] = value
    return found


def is_kept(kernel: Any) -> bool:
    """Whether another process would find on disk all that this one has compiled of it."""
    return all(kernel._cache.load_overload(types, kernel.targetctx) for types in kernel.stats.cache_misses)


def sparse_writes() -> None:
    rng = np.random.default_rng(0)
    for shards, as_key in (1, np.asarray), (2, lambda numbers: numbers.astype(str)):
        with qiray.Store(shards=shards) as store:
            for _ in range(8):  # rows grow and move, until the pool is compacted
                rows, cols = as_key(rng.integers(2000, size=(2, 20_000)))
                store.add(rows, cols, 1.0)
            _read_and_delete(store, rows[:9], cols[:9])


def dense_writes() -> None:
    with qiray.Store.from_matrix(np.arange(60.0).reshape(20, 3), np.arange(20.0), shards=2) as store:
        store.add([1, 2], [0, 1], 1.0)
        _read_and_delete(store, np.array([1, 2]), np.array([0, 1]))


def _read_and_delete(store: qiray.Store, rows: np.ndarray, cols: np.ndarray) -> None:
    store.set(rows[0].item(), cols[0].item(), 2.0)
    store.get(rows, cols)
    store.gather(rows)
    store.gather(rows, np.unique(cols))
    store.sample_rows(5, rng=0)
    store.sample_columns(5, rng=0)
    store.sample_entries(rows[0].item(), 5, rng=0)
    store.to_matrix()
    store.delete(rows, cols)
    store.delete_rows(rows)


def reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratings.csv")
        path.write_text("user,item,rating\n" + "".join(f"u{i % 50},{i},1.5\n" for i in range(20_000)))
        qiray.Store.from_file(path).close()


def ridge_fits() -> None:
    rng = np.random.default_rng(0)
    wide = sparse.random_array((12_000, 2500), density=0.002, format="csr", rng=rng)
    far_from_zero = sparse.csr_array(1e9 + rng.normal(size=(wide.shape[0], 1)))
    tall, broad = rng.normal(size=(20_000, 8)), rng.normal(size=(600, 200))
    for matrix in tall, broad, wide[:, :20], wide[:100], sparse.hstack([far_from_zero, wide], "csr"):
        with qiray.Store.from_matrix(matrix, rng.normal(size=matrix.shape[0]), shards=2) as store:
            qiray.ridge(store, 1.0, eps=0.5, rng=0)
            with qiray.ridge(store, 1.0, eps=1e-6, live=True, rng=0) as fit:
                store.add(0, 1, 1.0)
                fit.refresh().close()
    # A fit so good that a pass refines it, and enough outputs to be taken eight at a time.
    for matrix, targets in (tall, tall.sum(axis=1)), (wide, rng.normal(size=(wide.shape[0], 8))):
        qiray.ridge(qiray.Store.from_matrix(matrix, targets), 1e-3, eps=0.5, rng=0)
    qiray.ridge(qiray.Store.from_matrix(wide, rng.normal(size=wide.shape[0])), 1.0, n_rows=100, rng=0)


def low_rank_fits() -> None:
    for matrix in np.random.default_rng(0).normal(size=(2000, 8)), ratings(3000):
        with qiray.Store.from_matrix(matrix, shards=2) as store:
            qiray.low_rank(store, 3, eps=0.5, rng=0)
            with qiray.low_rank(store, 3, live=True, rng=0) as model:
                store.add(0, 0, 1.0)
                model.refresh().close()
            _serve(model)
    with qiray.Store.from_matrix(ratings(3000)) as store:  # a sample, which is solved in float32
        qiray.low_rank(store, 3, n_rows=1000, rng=0)


def _serve(model: "qiray.LowRankModel | qiray.Recommender") -> None:
    model.recommend(0)
    model.recommend(range(200))
    model.similar_columns(model.columns[0])


def recommending() -> None:
    with qiray.Store.from_matrix(ratings(600)[:, :300]) as store:
        with qiray.recommender(store, rng=0, live=True) as model:
            store.add(0, 0, 1.0)
            model.refresh().close()
        _serve(model)


ALL = sparse_writes, dense_writes, reading, ridge_fits, low_rank_fits, recommending
