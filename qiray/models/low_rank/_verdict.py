"""What a step of Lanczos has proved about the loss of its vectors."""

from typing import NamedTuple

import numpy as np

from qiray.models.low_rank._direct import Eigenpairs
from qiray.models.low_rank._loss import Nystrom, allowed_loss, nystrom, rounding_floor
from qiray.sketch._lanczos import Ritz

SINGLE_SKEW = 2e-5
"""How far from orthonormal a basis of float32 may be."""

_SINGLE_BLUR = 1e-6  # times the largest eigenvalue: how far float32 may move each
_TIED = 0.98  # eigenvalues this close are not told apart before the iteration stops


class Verdict(NamedTuple):
    ritz: Ritz
    outside: float  # a bound on the energy of any direction orthogonal to the Ritz vectors
    step: Nystrom

    def pairs(self) -> Eigenpairs:
        return Eigenpairs(self.ritz.combined(self.step.weights), self.step.values, self.step.loss)

    def with_loss(self, loss: float) -> "Verdict":
        return self._replace(step=self.step._replace(loss=loss))


class Aim(NamedTuple):
    """`mass` is the operator's trace."""

    rank: int
    eps: float
    mass: float

    def judge(self, ritz: Ritz, search: bool = True) -> Verdict:
        """The `search` for what may be hidden can only add to the loss, and takes longer."""
        rank, _, mass = self
        rest = max(mass - ritz.values.sum(), 0)
        edge = max(ritz.values[-1], rounding_floor(1, mass)) if ritz.steps > 1 else rest
        if search:
            edge = ritz.hidden_below(max(edge, _narrow_twins(ritz)), rest)
        outside = min(rest, edge + _leak(ritz, edge))
        step = nystrom(ritz.values, ritz.coupling, outside, rank, blur=_blur(ritz))
        loss = min(step.loss, max(mass - step.values[:rank].sum(), 0)) + self._overlooked(ritz)
        return Verdict(ritz, outside, step).with_loss(loss)

    def is_met(self, verdict: Verdict) -> bool:
        return verdict.step.loss <= max(
            self._allowed(verdict.step.values), rounding_floor(self.rank, self.mass)
        )

    def needs_double(self, ritz: Ritz) -> bool:
        """Whether float32 cannot show a loss as small as is allowed."""
        return 4 * self._overlooked(ritz) > self._allowed(ritz.values)

    def needs_wider_block(self, ritz: Ritz) -> bool:
        """Whether the twins that a narrow block cannot rule out would cost much of what is allowed."""
        displaced = np.maximum(_narrow_twins(ritz) - ritz.values[: self.rank], 0)
        return bool(2 * displaced.sum() > self._allowed(ritz.values))

    def may_have_more_twins(self, ritz: Ritz, known: np.ndarray) -> bool:
        """Whether all random columns, which are those beside the `known` ones, found equal eigenvalues."""
        random, values = len(ritz.values) - known.shape[1], ritz.values[: self.rank]
        if not _twin_level(values[:-1], random):
            return False
        return bool(len(values) - np.sum((known.T @ ritz.vectors()[:, : self.rank]) ** 2) > random - 0.5)

    def _allowed(self, values: np.ndarray) -> float:
        return allowed_loss(self.eps, float(values[: self.rank].sum()), self.mass)

    def _overlooked(self, ritz: Ritz) -> float:
        """The loss that the rounding of float32 may hide."""
        return float(self.rank * _blur(ritz) + SINGLE_SKEW * ritz.values[: self.rank].sum() * ritz.is_single)


def _blur(ritz: Ritz) -> float:
    return float(_SINGLE_BLUR * ritz.values[0] * ritz.is_single)


def _twin_level(values: np.ndarray, count: int) -> float:
    """The largest of `count` values that are alike, or 0. So many random columns find no more than that."""
    firsts = values[: max(len(values) - count + 1, 0)]
    return float(firsts.max(where=values[count - 1 :] >= _TIED * firsts, initial=0))


def _narrow_twins(ritz: Ritz) -> float:
    return _twin_level(ritz.values, ritz.width) if ritz.width < len(ritz.values) else 0.0


def _leak(ritz: Ritz, edge: float) -> float:
    """The energy above `edge` that eigenvectors which are found only in part leave along the residuals."""
    residuals, gaps = ritz.residuals, ritz.values - edge
    energies = np.minimum(residuals**2 / np.maximum(gaps, 1e-300), np.maximum(gaps + residuals, 0))
    scaled = ritz.coupling * (np.sqrt(energies) / np.maximum(residuals, 1e-300))
    return float(np.linalg.norm(scaled, 2) ** 2) if scaled.size else 0.0
