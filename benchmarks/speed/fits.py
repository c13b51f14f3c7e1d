"""What the benchmarks of fits share: a store that changes between fits, and their working memory."""

import tracemalloc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from measure import median_seconds, settle, timed
from scipy import sparse

import qiray

RANK = 10


class Peer(NamedTuple):
    name: str
    seconds: float
    work: Callable


def precisions(matrix):
    """By a suffix for the peer's name: the matrix, and first a float32 copy if that holds the same values."""
    single = matrix.astype(np.float32)
    values = (single.data, matrix.data) if sparse.issparse(matrix) else (single, matrix)
    return {", float32": single, "": matrix} if np.array_equal(*values) else {"": matrix}


def mebibytes(count):
    return f"{count / 2**20:,.0f} MiB"


class Changing:
    """A store and the same matrix outside it, which change together."""

    def __init__(self, matrix, targets=None, **options):
        self.matrix, self.targets, self.rng = matrix, targets, np.random.default_rng(0)
        self.load_seconds, self.store = timed(lambda: qiray.Store.from_matrix(matrix, targets, **options))

    def update(self):
        """New values, which move the answer."""
        matrix = self.matrix
        if sparse.issparse(matrix):
            entries = np.unique(self.rng.integers(matrix.nnz, size=min(65_536, matrix.nnz // 100)))
            matrix.data[entries] = self.rng.integers(3, 6, len(entries))
            rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
            self.store.set(rows, matrix.indices[entries], matrix.data[entries])
        else:
            rows = self.rng.choice(len(matrix), max(2, min(1000, len(matrix) // 100)), False)
            matrix[rows] *= self.rng.lognormal(0, 0.1, (len(rows), 1))
            self.store.set_rows(rows, matrix[rows], self.targets[rows])
        settle()

    def time(self, fit, repeats):
        """The median time, and the result that saw the matrix as it now is."""
        results = []
        seconds = median_seconds(lambda: results.append(fit(self.store, rng=self.rng)), repeats, self.update)
        return seconds, results[-1]


def fit_low_rank(store, **options):
    return qiray.low_rank(store, RANK, **options)


def peak_bytes(work):
    """The most that numpy and Python hold at once, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
