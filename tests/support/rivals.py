"""implicit's ALS, with the verb that `qiray.evaluate` needs."""

import numpy as np
from implicit.cpu.als import AlternatingLeastSquares
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

import qiray


class ALS:
    """Fitted to the entries as 0 and 1, on all cores, with BLAS on one thread as implicit asks."""

    def __init__(self, matrix, factors, regularization, alpha, iterations=15):
        self.matrix = csr_matrix(
            (
                np.ones(matrix.nnz, np.float32),
                matrix.indices.astype(np.int32),
                matrix.indptr.astype(np.int32),
            ),
            shape=matrix.shape,
        )
        self.columns = np.arange(matrix.shape[1])
        with threadpool_limits(1, "blas"):
            self.model = AlternatingLeastSquares(
                factors, regularization, alpha, iterations=iterations, random_state=0
            )
            self.model.fit(self.matrix, show_progress=False)

    def recommend(self, rows, n):
        return qiray.Ranking(rows, *self.model.recommend(rows, self.matrix[rows], n))
