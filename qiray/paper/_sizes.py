"""The paper's sample sizes. Every O(·) has the constant 1, ε₀ is 1/4, and a logarithm is at least 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from qiray._errors import InputError
from qiray.data._keys import brief
from qiray.data._values import Matrix, as_count
from qiray.sketch._matrices import to_dense

MAX_DRAWS = 10_000_000
EPS_0 = 0.25
PILOT_ROWS = 512

_MARGIN = 1.25  # the paper wants bounds, and a pilot gives only estimates
_NEGLIGIBLE = 1e-13  # of σ₁²: the pilot's eigenvalues are no more accurate


@dataclass(frozen=True)
class Spectrum:
    """σ̂₁ ≥ ‖A‖, σ̂_k ≤ σ_k(A), σ̂_min ≤ 1/‖A⁺‖ and τ ≈ ‖A − A_k‖²_F. NaN until known."""

    sigma_max: float = 0.0
    sigma_k: float = 0.0
    sigma_min: float = 0.0
    tau: float = 0.0

    @classmethod
    def given(cls, **values: Any) -> "Spectrum":
        """The caller's estimates; None asks for the pilot's."""
        return cls(
            **{
                name: math.nan if value is None else as_real(value, name, zero=name != "sigma_k")
                for name, value in values.items()
            }
        )

    def completed(self, pilot: Callable[[], "Spectrum"]) -> "Spectrum":
        missing = [name for name, value in vars(self).items() if math.isnan(value)]
        estimates = pilot() if missing else self
        return replace(self, **{name: getattr(estimates, name) for name in missing})


def pilot_spectrum(rows: Matrix, whole: bool, rank: int = 1) -> Spectrum:
    """From a rescaled sample of rows; `whole` if it has every row that is not zero."""
    gram = to_dense(rows @ rows.T if rows.shape[0] < rows.shape[1] else rows.T @ rows)
    energies = np.linalg.eigvalsh(gram)[::-1]
    energies = energies[energies > _NEGLIGIBLE * energies[0]]
    values = np.sqrt(energies).tolist()
    # A sample whose rank is near its size has not seen the bottom of the spectrum.
    saw_bottom = whole or 2 * len(values) <= rows.shape[0]
    return Spectrum(
        sigma_max=values[0] * _MARGIN,
        sigma_k=values[:rank][-1] / _MARGIN,
        sigma_min=values[-1] / _MARGIN if saw_bottom else 0.0,
        tau=float(energies[rank:].sum()),
    )


def ridge_rows(spectrum: Spectrum, mass: float, columns: int, alpha: float, eps: float) -> float:
    """Algorithm 2: m_S = ε⁻² κ̂² Z_λ² ‖A‖²_F log d."""
    floor = alpha + _square(spectrum.sigma_min)
    return (alpha + _square(spectrum.sigma_max)) / floor * (mass / floor) * log(columns) / eps / eps


def ridge_columns(spectrum: Spectrum, mass: float, rows: int, alpha: float, eps: float) -> float:
    """Algorithm 2: m_R = ε⁻² log(m_S) Z_λ² ‖A‖²_F."""
    return log(rows) * mass / (alpha + _square(spectrum.sigma_min)) / eps / eps


def low_rank_outer(spectrum: Spectrum, mass: float, rank: int, eps: float) -> float:
    """Algorithm 3: m_S = m_R₁ = ε⁻² log(k) Z_λ² ‖A‖²_F, with λ = τ/k."""
    floor = spectrum.tau / rank + _square(spectrum.sigma_min)
    return log(rank) * mass / floor / eps / eps if floor else math.inf


def low_rank_inner(rank: int, eps: float) -> float:
    """Algorithm 3: m_R₂ = m_S₂ = ε⁻² k log k."""
    return rank * log(rank) / eps / eps


def low_rank_regression(spectrum: Spectrum, mass: float, rank: int, eps: float) -> float:
    """Algorithm 3: m_R₃ = (ε₀⁻² log k + ε⁻¹) ε⁻¹ Z_k² ‖A‖²_F."""
    return low_rank_final(rank, eps) / rank / eps * mass / spectrum.sigma_k / spectrum.sigma_k


def low_rank_final(rank: int, eps: float) -> float:
    """Algorithm 3: m_R₄ = ε₀⁻² k log k + ε⁻¹ k."""
    return embedding_rows(rank) + rank / eps


def embedding_rows(rank: int) -> int:
    """ε₀⁻² k log k."""
    return math.ceil(rank * log(rank) / EPS_0**2)


def log(size: float) -> float:
    return math.log(max(size, math.e))


def within_limit(size: float, symbol: str, advice: str) -> int:
    if not size <= MAX_DRAWS:
        raise InputError(
            f"the paper's formula asks for {symbol} = {size:.3g} draws, past the limit of {MAX_DRAWS:,}; "
            f"{advice}"
        )
    return max(1, math.ceil(size))


def as_size(value: Any, what: str, least: int = 1) -> int:
    return as_count(value, what, least, MAX_DRAWS)


def as_real(value: Any, what: str, zero: bool = False, below: float = math.inf) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not (number and (value >= 0 if zero else value > 0) and value < min(below, 1e308)):
        bounds = ("0 or more" if zero else "above 0") + (f" and below {below:g}" if below < math.inf else "")
        raise InputError(f"{what} must be a finite number, {bounds}, not {brief(value)}")
    return float(value)


def _square(value: float) -> float:
    return value * value  # `**` raises on overflow
