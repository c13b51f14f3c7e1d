"""Algorithm 2, RidgeRegDyn."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qiray._errors import AccuracyWarning, EmptyStoreError, InputError
from qiray._hints import hint
from qiray.client._snapshot import Snapshot
from qiray.data._keys import is_scalar, keys_to_numpy
from qiray.data._values import Matrix, as_rng
from qiray.paper import _sizes as sizes
from qiray.paper._combination import Combination, store_state
from qiray.paper._conjugate_gradient import solve_dual
from qiray.paper._length_squared import NO_COLUMNS, RowSketch, sample_columns, sample_rows
from qiray.paper._sampling_matrix import SamplingMatrix
from qiray.sketch._matrices import row_masses
from qiray.store._store import Store, client_of
from qiray.typing import KeysLike, Seed

Size = int | Literal["all"] | None

_ADVICE = "raise eps or alpha, give n_rows and n_cols yourself, or use qiray.ridge, which needs far fewer"


@dataclass(frozen=True, eq=False, repr=False)
class RidgeSolution:
    """The implicit solution AᵀSᵀX̃, for A as it was at the fit.

    Attributes:
        S: The row sampler. Its scales include the square roots of the rows' weights.
        R: The column sampler; None in the rows-only form.
        X: X̃, with a row for each key of `S`.
    """

    S: SamplingMatrix
    R: SamplingMatrix | None
    X: np.ndarray
    _solution: Combination

    @property
    def columns(self) -> np.ndarray:
        """The column keys at the time of the fit."""
        return self._solution.catalogue.array

    @property
    def coef(self) -> np.ndarray:
        """The whole solution in the order of `columns`: (d,) or (d, outputs)."""
        return self._shaped(self._solution.whole())

    def entry(self, col: KeysLike) -> np.ndarray:
        """Part of the solution.

        Args:
            col: A column key, or several.

        Returns:
            The rows of `coef` for those keys. For one key and one output that is a single number.

        Raises:
            UnknownKeyError: A column is new since the fit.
            InputError: The fit was lazy, and the store has changed.
        """
        entries = self._shaped(self._solution.columns(self._solution.positions(col)))
        return entries[0] if is_scalar(col) else entries

    def __repr__(self) -> str:
        sampled = len(self.columns if self.R is None else self.R)
        return f"RidgeSolution(columns={len(self.columns)}, sketch={(len(self.S), sampled)})"

    def _shaped(self, entries: np.ndarray) -> np.ndarray:
        return entries[:, 0] if self.X.ndim == 1 else entries


def ridge_reg_dyn(
    store: Store,
    alpha: float = 1.0,
    n_rows: Size = None,
    n_cols: Size = None,
    *,
    eps: float = 0.05,
    sigma_max: float | None = None,
    sigma_min: float | None = None,
    lazy: bool = False,
    rng: Seed = None,
) -> RidgeSolution:
    """Approximate argmin ‖AX − B‖²_F + λ‖X‖²_F from sampled rows and columns. B is the store's targets.

    There is no intercept. Rows count by their weights, and those without a target take no part.

    The theorem's bound has a term in 1/√λ for the part of B that the leading directions of SA miss. With a
    small λ, sampling columns can therefore give an answer that is far off. Use `qiray.ridge` on real data.

    Args:
        store: The matrix A, with its targets B.
        alpha: λ, above 0.
        n_rows: How many rows to draw, m_S, or "all" to use every row.
        n_cols: How many columns to draw, m_R, or "all". A number for only one of `n_rows` and `n_cols` gives
            the rows-only or the columns-only form. Otherwise a size that is left out comes from the paper's
            formula.
        eps: ε, for the formulas.
        sigma_max: σ̂₁, an upper bound on the largest singular value. By default a pilot sample estimates it.
        sigma_min: σ̂_rank, a lower bound on the smallest that is not zero. By default the pilot gives it too.
        lazy: Read only SAR, as the paper does. The result then reads the store for each entry, and refuses
            after any write. By default the sampled rows are read whole and the result outlasts writes.
        rng: A seed or a generator, to make the draws repeatable.

    Returns:
        The solution.

    Raises:
        InputError: No row has a target, an argument is out of range, or a formula asks for too many draws.
        EmptyStoreError: The rows that have a target are all zeros.

    Warns:
        AccuracyWarning: If conjugate gradient does not settle, or, unless lazy, if the answer fits the
            sampled rows worse than zero does.
    """
    client, generator = client_of(store), as_rng(rng)
    alpha, eps = sizes.as_real(alpha, "alpha"), sizes.as_real(eps, "eps", below=1)
    given = sizes.Spectrum.given(sigma_max=sigma_max, sigma_min=sigma_min)
    n_rows, n_cols = _as_size(n_rows, "n_rows", n_cols), _as_size(n_cols, "n_cols", n_rows)
    since = store_state(client) if lazy else None

    def fit(snapshot: Snapshot) -> tuple[RidgeSolution, str | None]:
        m_S, m_R = _choose_sizes(snapshot, n_rows, n_cols, alpha, eps, given, generator)  # steps 1 and 2
        SA = _sample_problem(snapshot, m_S, generator)  # step 3
        R, SAR = (None, SA.read()) if m_R is None else sample_columns(SA, m_R, generator)
        SB = _sampled_targets(SA)
        X, settled = solve_dual(SAR, SB, alpha)  # step 4
        solution = Combination(client, SA, X, since)  # step 5
        doubt = None if settled else _unsettled(SAR, alpha)
        if R is not None and not lazy:
            doubt = doubt or _worse_than_zero(SA, SB, solution.whole(), alpha)
        return RidgeSolution(
            SA.S._named(keys_to_numpy(solution.rows)),
            None if R is None else R._named(snapshot.columns.array[R.keys]),
            X[:, 0] if snapshot.schema.target_shape == () else X,
            solution,
        ), doubt

    result, doubt = client.on_snapshot(fit, labels=True)
    if doubt:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return result


def _as_size(size: Size, what: str, other: Size) -> Size:
    if size is None:
        return None if other is None or isinstance(other, str) else "all"
    return "all" if isinstance(size, str) and size == "all" else sizes.as_size(size, what)


def _choose_sizes(
    snapshot: Snapshot,
    n_rows: Size,
    n_cols: Size,
    alpha: float,
    eps: float,
    given: sizes.Spectrum,
    rng: np.random.Generator,
) -> tuple[int | None, int | None]:
    """m_S and m_R; None for an axis that is not sampled."""
    labels = snapshot.labels
    if labels is None:
        raise InputError("no row has a target and a positive weight; give them with store.set_targets")
    if labels.weighted_mass == 0:
        raise EmptyStoreError("the rows that have a target are all zeros; write their entries first")

    def pilot() -> sizes.Spectrum:
        rows = _weighted_rows(snapshot, sizes.PILOT_ROWS, rng)
        return sizes.pilot_spectrum(RowSketch(snapshot, rows, None).read(), whole=len(rows) == labels.rows)

    spectrum = given.completed(pilot) if None in (n_rows, n_cols) else given
    if n_rows is None:
        size = sizes.ridge_rows(spectrum, labels.weighted_mass, snapshot.shape[1], alpha, eps)
        n_rows = sizes.within_limit(size, "m_S", _ADVICE)
    if n_cols is None:
        rows = labels.rows if n_rows == "all" else n_rows
        size = sizes.ridge_columns(spectrum, labels.weighted_mass, rows, alpha, eps)
        n_cols = sizes.within_limit(size, "m_R", _ADVICE)
    return None if n_rows == "all" else n_rows, None if n_cols == "all" else n_cols


def _sample_problem(snapshot: Snapshot, count: int | None, rng: np.random.Generator) -> RowSketch:
    """Rows of the problem's own matrix: those with a target, times the square roots of their weights."""
    labels = snapshot.labels
    assert labels is not None
    unweighted = labels.rows == snapshot.shape[0] == labels.weight and labels.weighted_mass == snapshot.mass
    if unweighted and count is not None:
        SA = sample_rows(snapshot, count, rng)
        if np.all(snapshot.read(SA.S.keys, NO_COLUMNS, targets=True).weights == 1):
            return SA
    # The store's tree over plain masses would waste draws on rows that do not count, and miss heavy ones.
    SA = RowSketch(snapshot, _weighted_rows(snapshot, min(count or labels.rows, labels.rows), rng), None)
    if unweighted and count is None and np.all(SA.S.scales == 1):
        return SA
    masses = np.concatenate([row_masses(block) for _, block in SA.blocks()])
    if not masses.any():
        raise EmptyStoreError(f"the {len(masses):,} sampled rows are all zeros; raise n_rows")
    return replace(SA, masses=masses)


def _weighted_rows(snapshot: Snapshot, count: int, rng: np.random.Generator) -> SamplingMatrix:
    ids, chances = snapshot.draw_distinct(count, rng, labelled=True)
    weights = snapshot.read(ids, NO_COLUMNS, targets=True).weights
    return SamplingMatrix(ids, np.sqrt(weights / chances), np.ones(len(ids), np.int64))


def _sampled_targets(SA: RowSketch) -> np.ndarray:
    return SA.snapshot.read(SA.S.keys, NO_COLUMNS, targets=True).targets * SA.S.scales[:, None]


def _unsettled(SAR: Matrix, alpha: float) -> str:
    return (
        "conjugate gradient did not settle: "
        + hint("alpha", alpha)
        + " is too small beside the sample's mass of "
        f"{row_masses(SAR).sum():.3g}; raise alpha, rescale the columns, or use qiray.ridge"
    )


def _worse_than_zero(SA: RowSketch, SB: np.ndarray, coef: np.ndarray, alpha: float) -> str | None:
    with np.errstate(over="ignore"):
        misfit = sum(np.sum((block @ coef - SB[run]) ** 2) for run, block in SA.blocks())
        loss, zero_loss = misfit + alpha * np.sum(coef**2), np.sum(SB**2)
    if loss <= zero_loss * (1 + 1e-9):
        return None
    return (
        f"on the sampled rows this answer has {loss / zero_loss:.3g} times the loss of all-zero "
        "coefficients: what the sampled columns miss is divided by "
        + hint("alpha", alpha)
        + ". Leave out n_cols, "
        "raise it or alpha, or use qiray.ridge"
    )
