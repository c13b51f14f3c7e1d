"""Leading eigenvectors by block Lanczos, which stops when their loss is proved small enough."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qiray.kernels._threads import single_threaded_blas
from qiray.models.low_rank._direct import Eigenpairs
from qiray.models.low_rank._loss import Nystrom, allowed_loss, nystrom, rounding_floor
from qiray.sketch._lanczos import Ritz, lanczos

MAX_STEPS = 500

_LEAST_RANDOM = 4
_SKEW = 1e-10  # of the basis, where eps is far coarser
_LEAST_SINGLE_EPS, _SINGLE_LINE = 2e-4, 16
_MAX_SINGLE_STEPS, _NARROWING = 100, 4
_SINGLE_SKEW, _SINGLE_BLUR = 2e-5, 1e-6  # the second is a share of the largest eigenvalue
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
    max_steps: float = math.inf,
    exact_image: bool = False,
    single: bool = False,
    hold_guess: bool = True,
) -> Iterated:
    """`shape` is that of a block, and `mass` the operator's trace. A live model needs an `exact_image`.

    If `single`, the operator is quicker in float32, which is tried first. But not if steps are limited.
    The result is no worse than the guess, unless `hold_guess` is false.
    """
    size, width = shape
    with single_threaded_blas():
        if single and eps >= _LEAST_SINGLE_EPS and max_steps == math.inf and size >= 4 * _whole_lines(width):
            held = guess if hold_guess or width <= _SINGLE_LINE else None  # a narrow block gains more
            found, stands = _try_single(apply, shape, rank, eps, rng, held, mass)
            if stands:
                return found
            guess = found.ritz.vectors()
            del found
        steps_left, skew = min(max_steps, MAX_STEPS), 0.0 if exact_image or eps < 1e-5 else _SKEW
        while True:
            known = _known_columns(shape, rank, guess)
            steps = lanczos(apply, _start(shape, np.float64, known, rng), width - known.shape[1], skew)
            found = _first_proved(steps, rank, eps, mass, steps_left)
            ritz, steps_left = found.ritz, steps_left - found.ritz.steps
            if not _may_have_more_twins(ritz, rank, known):
                return found
            if steps_left < 1:
                return found._replace(step=found.step._replace(loss=max(mass - ritz.values[:rank].sum(), 0)))
            guess = ritz.vectors()


def _try_single(
    apply: Apply,
    shape: tuple[int, int],
    rank: int,
    eps: float,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    mass: float,
) -> tuple[Iterated, bool]:
    """In float32, and from a narrow block unless there is a guess to hold. Says whether the result stands."""
    size, pairs = shape[0], _whole_lines(shape[1])
    width = _whole_lines(pairs // _NARROWING) if guess is None else pairs
    known = _known_columns((size, width), rank, guess)
    random = width - known.shape[1]
    steps = lanczos(apply, _start((size, width), np.float32, known, rng), random, _SINGLE_SKEW, pairs)
    found = _first_proved(steps, rank, eps, mass, _MAX_SINGLE_STEPS)
    doubtful = _is_blurred(found.ritz, rank, eps, mass) or _may_have_more_twins(found.ritz, rank, known)
    return found, not doubtful and _is_enough(found, rank, eps, mass)


def _first_proved(steps: Iterator[Ritz], rank: int, eps: float, mass: float, most: float) -> Iterated:
    """Or the last, or one that float32 cannot improve on."""
    for ritz in steps:
        is_last = ritz.steps >= most or len(ritz.coupling) == 0 or _is_blurred(ritz, rank, eps, mass)
        # The search for what may be hidden can only add to the loss, and takes longer.
        if is_last or _is_enough(_judged(ritz, rank, mass, search=False), rank, eps, mass):
            found = _judged(ritz, rank, mass)
            if (
                is_last
                or _is_enough(found, rank, eps, mass)
                or (ritz.is_single and _has_twins(ritz, rank, ritz.width))
            ):
                break
    return found


def _whole_lines(width: int) -> int:
    return -(-width // _SINGLE_LINE) * _SINGLE_LINE


def _start(shape: tuple[int, int], dtype: type, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A guess may lie in an invariant subspace, so there are always random columns too."""
    start = rng.random(shape, dtype)
    start -= 0.5
    start *= (12 / shape[0]) ** 0.5
    start[:, : known.shape[1]] = known
    return start


def _blur(ritz: Ritz) -> float:
    """How far rounding may have moved an eigenvalue, beyond what it does in float64."""
    return _SINGLE_BLUR * ritz.values[0] * ritz.is_single


def _single_loss(ritz: Ritz, rank: int) -> float:
    """What a loss that was found in float32 may have overlooked."""
    return rank * _blur(ritz) + _SINGLE_SKEW * ritz.values[:rank].sum() * ritz.is_single


def _is_blurred(ritz: Ritz, rank: int, eps: float, mass: float) -> bool:
    """Whether float32 cannot show the loss that is allowed."""
    return ritz.is_single and allowed_loss(eps, ritz.values[:rank].sum(), mass) < 4 * _single_loss(ritz, rank)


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
    step = nystrom(ritz.values, ritz.coupling, outside, rank, blur=_blur(ritz))
    loss = min(step.loss, max(mass - step.values[:rank].sum(), 0)) + _single_loss(ritz, rank)
    return Iterated(ritz, outside, step._replace(loss=loss))


def _leak(ritz: Ritz, edge: float) -> float:
    """The energy above `edge` that eigenvectors which are found only in part leave along the residuals."""
    residuals, gaps = ritz.residuals, ritz.values - edge
    energies = np.minimum(residuals**2 / np.maximum(gaps, 1e-300), np.maximum(gaps + residuals, 0))
    scaled = ritz.coupling * (np.sqrt(energies) / np.maximum(residuals, 1e-300))
    return float(np.linalg.norm(scaled, 2) ** 2) if scaled.size else 0.0


def _may_have_more_twins(ritz: Ritz, rank: int, known: np.ndarray) -> bool:
    """Random columns find at most as many equal eigenvalues as they are. Whether they all found one."""
    random = ritz.width - known.shape[1]
    if not _has_twins(ritz, rank, random):
        return False
    found = ritz.vectors()[:, :rank]
    return bool(found.shape[1] - np.sum((known.T @ found) ** 2) > random - 0.5)


def _has_twins(ritz: Ritz, rank: int, count: int) -> bool:
    """Whether so many of the leading eigenvalues are alike that one more would displace another."""
    values = ritz.values[:rank]
    return count < len(values) and bool(np.any(values[count - 1 : -1] >= _TIED * values[:-count]))
