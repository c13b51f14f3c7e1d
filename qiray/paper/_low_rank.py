"""Algorithm 3, BuildLowRankFactors."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import svds

from qiray.client._snapshot import Snapshot
from qiray.data._keys import keys_to_numpy
from qiray.data._values import Matrix, as_count, as_rng
from qiray.paper import _sizes as sizes
from qiray.paper._combination import Combination, store_state
from qiray.paper._factors import LowRankFactors
from qiray.paper._length_squared import RowSketch, sample_columns, sample_rows
from qiray.paper._leverage import leverage_sample
from qiray.paper._sampling_matrix import SamplingMatrix, columns_of, composed, from_draws, identity, rows_of
from qiray.sketch._leverage import ridge_leverage_draws
from qiray.sketch._matrices import row_masses, to_dense
from qiray.store._store import Store, client_of
from qiray.typing import Seed

_MAX_RANK = 1000
_NEGLIGIBLE = 1e-12  # of σ₁
_ADVICE = "raise eps, give n_rows and n_cols yourself, or use qiray.low_rank, which needs far fewer"


class _Draws(NamedTuple):
    S: int
    R1: int
    R3: int


def build_low_rank_factors(
    store: Store,
    rank: int = 10,
    n_rows: int | None = None,
    n_cols: int | None = None,
    *,
    eps: float = 0.05,
    n_inner: int | None = None,
    n_final: int | None = None,
    sigma_k: float | None = None,
    sigma_min: float | None = None,
    tau: float | None = None,
    lazy: bool = False,
    rng: Seed = None,
) -> LowRankFactors:
    """Find S, R and W such that ‖A·R·W·S·A − A‖_F is close to ‖A − A_k‖_F.

    R₂, S₂ and R₄ are there to shrink a matrix. One whose input is already no larger than its size is the
    identity. If the sample has a rank below `rank`, so has the result.

    Args:
        store: The matrix A.
        rank: k.
        n_rows: How many draws make S.
        n_cols: How many draws make each of R₁ and R₃. If only one of `n_rows` and `n_cols` is given, the
            other equals it. If neither is, both come from the paper's formulas.
        eps: ε, for the formulas.
        n_inner: How many draws make each of R₂ and S₂. By default the formula decides.
        n_final: How many draws make R₄. By default the formula decides.
        sigma_k: σ̂_k, a lower bound on the k-th singular value. By default a pilot sample estimates it.
        sigma_min: σ̂_rank, the same for the smallest singular value that is not zero.
        tau: τ, an estimate of ‖A − A_k‖²_F. By default the pilot gives it too.
        lazy: Read only sampled columns of SA, as the paper does. The result then reads SA from the store
            for each query, and refuses after any write. By default it keeps UᵀSA and outlasts writes.
        rng: A seed or a generator, to make the draws repeatable.

    Returns:
        The factors.

    Raises:
        InputError: An argument is out of range, or a formula asks for too many draws.
        EmptyStoreError: A is all zeros.
    """
    client, generator = client_of(store), as_rng(rng)
    rank, eps = as_count(rank, "rank", most=_MAX_RANK), sizes.as_real(eps, "eps", below=1)
    given = sizes.Spectrum.given(sigma_k=sigma_k, sigma_min=sigma_min, tau=tau)
    named = {"n_rows": n_rows, "n_cols": n_cols, "n_inner": n_inner, "n_final": n_final}
    n_rows, n_cols, n_inner, n_final = (
        None if size is None else sizes.as_size(size, name, least=rank) for name, size in named.items()
    )
    m_2 = n_inner or sizes.low_rank_inner(rank, eps)
    m_4 = n_final or sizes.low_rank_final(rank, eps)  # step 10
    since = store_state(client) if lazy else None

    def build(snapshot: Snapshot) -> LowRankFactors:
        m = _choose_sizes(snapshot, n_rows, n_cols, rank, eps, given, generator)  # steps 1, 2 and 8
        SA = sample_rows(snapshot, m.S, generator)  # step 3
        R1, SAR1 = sample_columns(SA, m.R1, generator)
        R2 = _ridge_leverage_sample(SAR1.T, rank, m_2, generator)  # step 4
        SAR1R2 = columns_of(SAR1, R2)
        S2 = _ridge_leverage_sample(SAR1R2, rank, m_2, generator)  # step 5
        V = _top_right_singular_vectors(rows_of(SAR1R2, S2), rank, generator)  # step 6
        U, _ = np.linalg.qr(SAR1R2 @ V)  # step 7
        R3, SAR3 = sample_columns(SA, m.R3, generator)  # step 9
        UtSAR3 = (SAR3.T @ U).T
        R4 = _leverage_sample(UtSAR3.T, m_4, generator)  # step 11
        R = composed(R3, R4)  # step 12
        inverse, found = linalg.pinv(columns_of(UtSAR3, R4), return_rank=True)  # step 13: W = inverse · Uᵀ
        UtSA = Combination(client, SA, U, since)
        stages = {"S": SA.S, "R1": R1, "R2": R2, "S2": S2, "R3": R3, "R4": R4}
        return LowRankFactors(
            S=SA.S._named(keys_to_numpy(UtSA.rows)),
            R=R._named(snapshot.columns.array[R.keys]),
            rank=int(found),
            stages={name: len(stage) for name, stage in stages.items()},
            _inverse=inverse,
            _basis=U,
            _right=UtSA,
            _client=client,
        )

    return client.on_snapshot(build)


def _choose_sizes(
    snapshot: Snapshot,
    n_rows: int | None,
    n_cols: int | None,
    rank: int,
    eps: float,
    given: sizes.Spectrum,
    rng: np.random.Generator,
) -> _Draws:
    if size := n_rows or n_cols:
        return _Draws(size, n_cols or size, n_cols or size)

    def pilot() -> sizes.Spectrum:
        ids, chances = snapshot.draw_distinct(max(sizes.PILOT_ROWS, 4 * rank), rng)
        rows = RowSketch(snapshot, SamplingMatrix(ids, chances**-0.5, np.ones(len(ids), np.int64)), None)
        return sizes.pilot_spectrum(rows.read(), bool(np.all(chances == 1)), rank)

    spectrum = given.completed(pilot)
    outer = sizes.within_limit(sizes.low_rank_outer(spectrum, snapshot.mass, rank, eps), "m_S", _ADVICE)
    regression = sizes.low_rank_regression(spectrum, snapshot.mass, rank, eps)
    return _Draws(outer, outer, sizes.within_limit(regression, "m_R₃", _ADVICE))


def _ridge_leverage_sample(
    matrix: Matrix, rank: int, size: float, rng: np.random.Generator
) -> SamplingMatrix:
    if size >= matrix.shape[0]:
        return identity(matrix.shape[0])
    rows = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
    return from_draws(*ridge_leverage_draws(rows, rank, math.ceil(size), rng))


def _leverage_sample(matrix: np.ndarray, size: float, rng: np.random.Generator) -> SamplingMatrix:
    if size >= len(matrix) or not matrix.any():
        return identity(len(matrix))
    unit = matrix / np.abs(matrix).max()
    return leverage_sample(unit, math.ceil(size), sizes.log(len(matrix)), rng)[0]


def _top_right_singular_vectors(matrix: Matrix, rank: int, rng: np.random.Generator) -> np.ndarray:
    """At most `rank` of them: none for a singular value that is only rounding."""
    unit = matrix / math.sqrt(row_masses(matrix).sum())
    if min(unit.shape) <= max(100, 4 * rank):
        _, values, vectors = linalg.svd(to_dense(unit), full_matrices=False)
    else:
        _, values, vectors = svds(unit, rank, rng=rng)
    top = np.argsort(-values)[:rank]
    return vectors[top[values[top] > _NEGLIGIBLE * values.max()]].T
