"""The appendix's leverage score sampling: Samp, MatVecSampler and LevSample."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from qiray._errors import EmptyStoreError, InputError
from qiray._hints import hint
from qiray.data._catalogue import Catalogue
from qiray.data._keys import as_keys
from qiray.data._values import Matrix, as_block, as_numbers, as_rng
from qiray.paper._length_squared import tree_over
from qiray.paper._sampling_matrix import SamplingMatrix, from_draws
from qiray.paper._sizes import as_real, as_size, embedding_rows, log
from qiray.sketch._matrices import row_masses, to_dense, triangle
from qiray.store._store import Store
from qiray.typing import KeysLike, MatrixLike, Seed, ValuesLike

_SKETCH_BLOCKS = 8
_MAX_SKETCH_ENTRIES = 1 << 27
_MAX_TRIALS = 1_000_000_000
_NUMBERS_PER_BATCH = 1 << 22
_ATTEMPTS = 8
_ROUNDING = np.finfo(np.float64).eps


class Samp:
    """The paper's Samp(A, Λ, λ_s): a tree that proposes rows roughly by their leverage.

    Args:
        A: An ndarray, a scipy.sparse matrix, or a store, which is copied.
        columns: Λ, the keys of a largest set of independent columns. Found if not given.
        mu: λ_s, from 1 to 100. A larger one costs more here and fewer trials a draw. Default: log n.
        rng: A seed or a generator, to make the draws repeatable.

    Raises:
        InputError: `columns` are not independent columns of A, or the sketch would be too large.
        EmptyStoreError: A is all zeros.

    Attributes:
        columns: Λ.
        C: The triangular factor of SAΛ, for a subspace embedding S.
        C0: That of SA.
    """

    def __init__(
        self,
        A: MatrixLike | Store,
        columns: KeysLike | None = None,
        mu: float | None = None,
        *,
        rng: Seed = None,
    ) -> None:
        self._matrix, self._row_keys, column_keys = _as_matrix(A)
        generator = as_rng(rng)
        self.mu = _as_mu(mu, self._matrix.shape[0])
        if columns is None:
            self._selected = _independent_columns(self._matrix, generator)
        else:
            catalogue = Catalogue(as_keys(column_keys, "columns"))
            self._selected = catalogue.require(as_keys(columns, "columns"), "columns", "not a column of A")
        self.columns = column_keys[self._selected]
        self._build(generator)

    def _build(self, rng: np.random.Generator) -> None:
        A, rank = self._matrix, len(self._selected)
        SA = _embedded(A, rank, rng)
        self.C = triangle(SA[:, self._selected])
        self.C0 = triangle(SA)
        if rank == 0 or len(_pivots(self.C)) < rank:
            raise InputError("columns must be independent columns of A; leave it out to have them found")
        Z = A[:, self._selected] @ linalg.solve_triangular(self.C, _gaussian(rank, 4 * self.mu, rng))
        self._tree = tree_over(row_masses(Z))

    def _rebuilt(self, rng: np.random.Generator) -> "Samp":
        fresh = copy.copy(self)
        fresh._build(rng)
        return fresh


def mat_vec_sampler(
    A: Samp | MatrixLike | Store,
    W: MatrixLike | ValuesLike,
    n: int,
    *,
    nu: float | None = None,
    rng: Seed = None,
) -> SamplingMatrix:
    """Algorithm 4: `n` independent rows, each with probability ‖AᵢW‖² / ‖AW‖²_F, without forming AW.

    The scales use the sketch's estimate of ‖AW‖²_F. If AW is zero the draws are uniform.

    Args:
        A: A `Samp`, which can be used many times, or anything from which one can be built.
        W: A matrix or a vector, with a row for each column of A.
        n: How many draws.
        nu: ν, the share of trials that are accepted. Default: 1 / (6·k·rows^(1/λ_s)).
        rng: A seed or a generator, to make the draws repeatable.

    Returns:
        L, the matrix that picks and rescales those rows.

    Raises:
        InputError: W has the wrong shape, `nu` is too large, or the draws would take too many trials.
    """
    generator, count = as_rng(rng), as_size(n, "n")
    sampler = A if isinstance(A, Samp) else Samp(A, rng=generator)
    rows, width = sampler._matrix.shape
    right = as_numbers(W, "W")
    if right.ndim not in (1, 2) or len(right) != width:
        raise InputError(f"W has shape {right.shape}, but needs a row for each of the {width:,} columns of A")
    default = 1 / (6 * len(sampler.columns) * rows ** (1 / sampler.mu))
    nu = default if nu is None else as_real(nu, "nu", below=1)
    return _sample(sampler, right.reshape(width, -1), count, nu, generator)


def lev_sample(
    A: MatrixLike | Store,
    n: int | Callable[[int, np.ndarray], int],
    *,
    mu: float | None = None,
    rng: Seed = None,
) -> tuple[SamplingMatrix, np.ndarray]:
    """Algorithm 5: rows drawn by their leverage scores, up to a constant factor.

    Args:
        A: An ndarray, a scipy.sparse matrix, or a store, which is copied. Any rank but zero.
        n: The number of draws, or the paper's f: a function of the rank and of C that gives it.
        mu: μ_s, as for `Samp`.
        rng: A seed or a generator, to make the draws repeatable.

    Returns:
        L, and Λ: the keys of a largest set of independent columns.

    Raises:
        InputError: The sketch would be too large, or the draws would take too many trials.
        EmptyStoreError: A is all zeros.
    """
    (matrix, row_keys, column_keys), generator = _as_matrix(A), as_rng(rng)
    L, selected = leverage_sample(matrix, n, _as_mu(mu, matrix.shape[0]), generator)
    return L._named(row_keys[L.keys]), column_keys[selected]


def leverage_sample(
    A: Matrix, size: int | Callable[[int, np.ndarray], int], mu: float, rng: np.random.Generator
) -> tuple[SamplingMatrix, np.ndarray]:
    rows, selected = A.shape[0], _independent_columns(A, rng)  # step 1
    rank = len(selected)
    sampler = Samp(A[:, selected], np.arange(rank), mu, rng=rng)  # step 2
    W = linalg.solve_triangular(sampler.C, _gaussian(rank, 16 * log(rows), rng))  # step 3
    count = as_size(size(rank, sampler.C) if callable(size) else size, "n")
    return _sample(sampler, W, count, 1 / (6 * rows ** (1 / mu)), rng), selected  # steps 4 and 5


def _sample(sampler: Samp, W: np.ndarray, count: int, nu: float, rng: np.random.Generator) -> SamplingMatrix:
    if count / nu > _MAX_TRIALS:
        raise InputError(
            f"{count:,} draws would take about {count / nu:.3g} trials, past the limit of {_MAX_TRIALS:,}; "
            "ask for fewer, or raise mu"
        )
    W = W / (np.abs(W).max(initial=0) or 1)
    for _ in range(_ATTEMPTS):
        L = _rejection_sample(sampler, W, count, nu, rng)
        if L is not None:
            return L._named(sampler._row_keys[L.keys])
        sampler = sampler._rebuilt(rng)
    raise InputError(
        "with " + hint("nu", nu, f"{nu:.3g}") + f" an acceptance probability was above 1 on {_ATTEMPTS} "
        "sketches in a row; lower nu, and check that the Samp's columns span those of A"
    )


def _rejection_sample(
    sampler: Samp, W: np.ndarray, count: int, nu: float, rng: np.random.Generator
) -> SamplingMatrix | None:
    """The steps of MatVecSampler, many trials at a time. None if the sketch proves unlucky."""
    A, tree = sampler._matrix, sampler._tree
    N = np.sum((sampler.C0 @ W) ** 2)  # step 1
    if np.sum((len(W) * _ROUNDING * np.abs(sampler.C0) @ np.abs(W)) ** 2) >= N:  # steps 2 and 3
        return from_draws(rng.integers(A.shape[0], size=count), np.full(count, 1 / A.shape[0]))
    accepted, shares, needed = [], [], count  # step 4
    while needed > 0:  # step 5
        trials = min(int(1.2 * needed / nu) + 64, max(64, _NUMBERS_PER_BATCH // sum(W.shape)))
        proposed = tree.draw(rng.random(trials))  # step 6
        distinct, places = np.unique(proposed, return_inverse=True)
        q = (row_masses(A[distinct] @ W) / N)[places]  # step 7
        chances = nu * q / (tree.leaves[proposed] / tree.total)
        if chances.max() > 1:  # clipping it would bias the draws
            return None
        kept = np.flatnonzero(rng.random(trials) < chances)[:needed]  # step 8
        accepted.append(proposed[kept])
        shares.append(q[kept])
        needed -= len(kept)
    return from_draws(np.concatenate(accepted), np.concatenate(shares))


def _independent_columns(A: Matrix, rng: np.random.Generator) -> np.ndarray:
    """Λ, by a pivoted QR of a sketch."""
    selected = _pivots(_embedded(A, min(A.shape), rng))
    if len(selected) == 0:
        raise EmptyStoreError("A is empty or all zeros, so no row has any leverage; give it some entries")
    return selected


def _pivots(matrix: np.ndarray) -> np.ndarray:
    """Columns are put on one scale first: leverage does not depend on their units."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    if not largest.any():
        return np.zeros(0, np.int64)
    upper, order = linalg.qr(matrix / np.where(largest > 0, largest, 1), mode="r", pivoting=True)
    diagonal = np.abs(np.diag(upper))
    return np.sort(order[: np.count_nonzero(diagonal > 16 * max(matrix.shape) * _ROUNDING * diagonal[0])])


def _embedded(A: Matrix, rank: int, rng: np.random.Generator) -> np.ndarray:
    """SA for an oblivious subspace embedding S: a stack of CountSketches, or I if A is no taller."""
    block = max(32, math.ceil(embedding_rows(rank) / _SKETCH_BLOCKS))
    height = min(A.shape[0], block * _SKETCH_BLOCKS)
    if height * A.shape[1] > _MAX_SKETCH_ENTRIES:
        raise InputError(
            f"leverage sampling would factor a dense {height:,} × {A.shape[1]:,} sketch, past the limit of "
            f"{_MAX_SKETCH_ENTRIES:,} entries; use fewer columns, or len_sq_sample"
        )
    if height == A.shape[0]:
        return to_dense(A)
    parts = [to_dense(linalg.clarkson_woodruff_transform(A, block, rng)) for _ in range(_SKETCH_BLOCKS)]
    return np.vstack(parts) / math.sqrt(_SKETCH_BLOCKS)


def _gaussian(rows: int, columns: float, rng: np.random.Generator) -> np.ndarray:
    width = math.ceil(columns)
    return rng.standard_normal((rows, width)) / math.sqrt(width)


def _as_matrix(A: Any) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """The values, and the keys of the rows and of the columns."""
    if isinstance(A, Store):
        block = A.to_matrix()
        return block.values, block.rows, block.cols
    matrix = as_block(A, "A")
    return matrix, np.arange(matrix.shape[0]), np.arange(matrix.shape[1])


def _as_mu(mu: Any, rows: int) -> float:
    if mu is not None and not 1 <= as_real(mu, "mu") <= 100:
        raise InputError(f"mu must be from 1 to 100, not {mu!r}")
    return log(rows) if mu is None else float(mu)
