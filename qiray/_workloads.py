"""Generated matrices for the demo, the tests and the benchmarks."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

_TASTES = 20


def ratings(rows: int, columns: int = 50_000, rng: Any = 0) -> csr_array:
    """Ratings of 1 to 5, in rows of log-normal length (σ = 1) with mean 20, less repeats.

    Taste group g has a share ∝ 1/g of the rows, and its own permutation of a popularity ∝ 1/(j + 10).
    """
    rng = np.random.default_rng(rng)
    permutations = np.array([rng.permutation(columns) for _ in range(_TASTES)])
    shares, popularity = 1 / np.arange(1, _TASTES + 1), 1 / (np.arange(columns) + 10)
    tastes = rng.choice(_TASTES, rows, p=shares / shares.sum())
    lengths = np.clip(np.rint(rng.lognormal(np.log(20) - 0.5, 1, rows)), 1, columns).astype(np.int64)
    ranks = rng.choice(columns, lengths.sum(), p=popularity / popularity.sum())
    cols = permutations[tastes.repeat(lengths), ranks].astype(np.int32)
    offsets = np.concatenate([[0], lengths.cumsum()]).astype(np.int32 if len(cols) < 2**31 else np.int64)
    matrix = csr_array((np.ones(len(cols)), cols, offsets), shape=(rows, columns))
    matrix.sum_duplicates()
    matrix.data[:] = rng.integers(1, 6, matrix.nnz, np.int8)
    return matrix


def tall(rows: int, columns: int = 90, rng: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian features with singular values from 1 to 0.1 and log-normal row scales (σ = 0.5).

    The target is linear in them, plus noise of 0.3 standard deviations.
    """
    rng = np.random.default_rng(rng)
    mixing = np.geomspace(1, 0.1, columns)[:, None] * np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    coef, features = rng.standard_normal(columns), np.empty((rows, columns))
    for part in np.array_split(features, rows // 50_000 + 1):
        part[:] = rng.standard_normal(part.shape) @ mixing * rng.lognormal(0, 0.5, (len(part), 1))
    signal = features @ coef
    return features, signal + 0.3 * signal.std() * rng.standard_normal(rows)


def planted(rows: int = 7000, columns: int = 9000, rng: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """A = UΣVᵀ of rank 5 with σ from 500 down to 100, and b = Uβ. U and V come from the QR of Gaussians."""
    rng = np.random.default_rng(rng)
    left, right = (np.linalg.qr(rng.standard_normal((size, 5)))[0] for size in (rows, columns))
    return (left * np.linspace(500, 100, 5)) @ right.T, left @ rng.standard_normal(5)
