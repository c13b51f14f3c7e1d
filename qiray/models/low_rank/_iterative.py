"""Leading eigenvectors by block Lanczos, which stops when their loss is proved small enough."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from qiray.kernels._threads import single_threaded_blas
from qiray.models.low_rank._direct import Eigenpairs
from qiray.models.low_rank._loss import Nystrom, allowed_loss, nystrom, rounding_floor
from qiray.sketch._lanczos import Ritz, lanczos

MAX_STEPS = 500

_LEAST_RANDOM = 4
_THREADED_WIDTH = 64  # from here on, the dense products gain from the threads of BLAS
_SKEW = 1e-10  # of the basis, where eps is far coarser
_TIED = 0.98  # eigenvalues this close are not told apart before the iteration stops

Apply = Callable[[np.ndarray], np.ndarray]


class Iterated(NamedTuple):
    ritz: Ritz
    outside: float  # a bound on the energy of any direction orthogonal to the Ritz vectors
    step: Nystrom

    def pairs(self) -> Eigenpairs:
        return Eigenpairs(self.ritz.combined(self.step.weights), self.step.values, self.step.loss)


def iterate(
    apply: Apply,
    shape: tuple[int, int],
    rank: int,
    eps: float,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    mass: float = 1,
    max_steps: float = MAX_STEPS,
    exact_image: bool = False,
) -> Iterated:
    """`shape` is that of a block, and `mass` the operator's trace. A live model needs an `exact_image`."""
    tolerance = 0.0 if exact_image or eps < 1e-3 else _SKEW
    with single_threaded_blas() if shape[1] < _THREADED_WIDTH else nullcontext():
        return _iterate(apply, shape, rank, eps, rng, guess, mass, min(max_steps, MAX_STEPS), tolerance)


def _iterate(
    apply: Apply,
    shape: tuple[int, int],
    rank: int,
    eps: float,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    mass: float,
    steps_left: float,
    tolerance: float,
) -> Iterated:
    while True:
        known = _known_columns(shape, rank, guess)
        random = shape[1] - known.shape[1]
        # A guess may lie in an invariant subspace, so there are always random columns too.
        start = np.column_stack([known, (rng.random((shape[0], random)) - 0.5) * (12 / shape[0]) ** 0.5])
        steps, start = lanczos(apply, start, random, tolerance), start[:0].copy()
        for ritz in steps:
            is_last = ritz.steps >= steps_left or len(ritz.coupling) == 0
            # The search for what may be hidden can only add to the loss, and takes longer.
            if is_last or _is_enough(_judged(ritz, rank, mass, search=False), rank, eps, mass):
                found = _judged(ritz, rank, mass)
                if is_last or _is_enough(found, rank, eps, mass):
                    break
        del steps
        steps_left -= ritz.steps
        if not _may_have_more_twins(ritz, rank, known):
            return found
        if steps_left < 1:
            return found._replace(step=found.step._replace(loss=max(mass - ritz.values[:rank].sum(), 0)))
        guess = ritz.vectors()


def _known_columns(shape: tuple[int, int], rank: int, guess: np.ndarray | None) -> np.ndarray:
    size, width = shape
    if guess is None:
        return np.zeros((size, 0))
    known = guess[:, : width - max(_LEAST_RANDOM, (width - rank) // 4)]
    lengths = np.linalg.norm(known, axis=0)
    return known[:, lengths > 0] / lengths[lengths > 0]


def _is_enough(found: Iterated, rank: int, eps: float, mass: float) -> bool:
    allowed = allowed_loss(eps, found.step.values[:rank].sum(), mass)
    return found.step.loss <= max(allowed, rounding_floor(rank, mass))


def _judged(ritz: Ritz, rank: int, mass: float, search: bool = True) -> Iterated:
    rest = max(mass - ritz.values.sum(), 0)
    edge = max(ritz.values[-1], rounding_floor(1, mass)) if ritz.steps > 1 else rest
    edge = ritz.hidden_below(edge, rest) if search else edge
    outside = min(rest, edge + _leak(ritz, edge))
    step = nystrom(ritz.values, ritz.coupling, outside, rank)
    return Iterated(
        ritz, outside, step._replace(loss=min(step.loss, max(mass - step.values[:rank].sum(), 0)))
    )


def _leak(ritz: Ritz, edge: float) -> float:
    """The energy above `edge` that eigenvectors which are found only in part leave along the residuals."""
    residuals, gaps = ritz.residuals, ritz.values - edge
    energies = np.minimum(residuals**2 / np.maximum(gaps, 1e-300), np.maximum(gaps + residuals, 0))
    scaled = ritz.coupling * (np.sqrt(energies) / np.maximum(residuals, 1e-300))
    return float(np.linalg.norm(scaled, 2) ** 2) if scaled.size else 0.0


def _may_have_more_twins(ritz: Ritz, rank: int, known: np.ndarray) -> bool:
    """Random columns find at most as many equal eigenvalues as they are. Whether they all found one."""
    random, values = len(ritz.values) - known.shape[1], ritz.values[:rank]
    if random >= len(values) or not np.any(values[random - 1 : -1] >= _TIED * values[:-random]):
        return False
    return len(values) - np.sum((known.T @ ritz.vectors()[:, :rank]) ** 2) > random - 0.5
