"""Leading eigenvectors by block Lanczos, which stops when their loss is proved small enough."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qiray.kernels._threads import single_threaded_blas
from qiray.models.low_rank._verdict import SINGLE_SKEW, Aim, Verdict
from qiray.sketch._lanczos import Ritz, lanczos

MAX_STEPS = 500

_LEAST_RANDOM = 4
_SKEW, _SKEWED_EPS = 1e-10, 1e-5  # a basis of float64 may be so far from orthonormal, from this eps on
_SINGLE_EPS = 2e-4  # the least for which float32 is tried
_SINGLE_LINE, _SINGLE_STEPS = 16, 100

Apply = Callable[[np.ndarray], np.ndarray]


@single_threaded_blas()
def iterate(
    apply: Apply,
    shape: tuple[int, int],
    aim: Aim,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    max_steps: float = math.inf,
    *,
    exact_image: bool = False,
    single: bool = False,
    hold_guess: bool = True,
) -> Verdict:
    """`shape` is that of a block. A live model needs an `exact_image`.

    If `single`, the operator is quicker in float32, which is tried first unless steps are limited. Without
    `hold_guess` the guess is only a hint, and the result may be worse than it.
    """
    size, pairs = shape[0], _whole_lines(shape[1])
    if single and aim.eps >= _SINGLE_EPS and max_steps == math.inf and size >= 4 * pairs:
        for width, given in _single_starts(pairs, guess, hold_guess):
            known = _known_columns((size, width), aim.rank, given)
            random = width - known.shape[1]
            steps = lanczos(apply, _start(known, width, np.float32, rng), random, SINGLE_SKEW, pairs)
            found = _first_proved(steps, aim, _SINGLE_STEPS + 8 * pairs // width)
            if aim.needs_double(found.ritz):
                guess = found.ritz.vectors()
                break
            if aim.is_met(found) and not aim.may_have_more_twins(found.ritz, known):
                return found
        del steps, found
    skew = 0.0 if exact_image or aim.eps < _SKEWED_EPS else _SKEW
    return _in_double(apply, shape, aim, rng, guess, min(max_steps, MAX_STEPS), skew)


def _single_starts(
    pairs: int, guess: np.ndarray | None, hold_guess: bool
) -> list[tuple[int, np.ndarray | None]]:
    """The widths and guesses to try. A narrow block needs fewer vectors; a full random one finds twins."""
    if guess is not None and hold_guess:
        return [(pairs, guess)]
    if pairs > _SINGLE_LINE:
        return [(_SINGLE_LINE, None), (pairs, None)]
    return [(pairs, None)] if guess is None else [(pairs, guess), (pairs, None)]


def _in_double(
    apply: Apply,
    shape: tuple[int, int],
    aim: Aim,
    rng: np.random.Generator,
    guess: np.ndarray | None,
    steps_left: float,
    skew: float,
) -> Verdict:
    energy = -math.inf
    while True:
        known, width = _known_columns(shape, aim.rank, guess), shape[1]
        random = width - known.shape[1]
        found = _first_proved(
            lanczos(apply, _start(known, width, np.float64, rng), random, skew), aim, steps_left
        )
        ritz, steps_left = found.ritz, steps_left - found.ritz.steps
        if not aim.may_have_more_twins(ritz, known):
            return found
        # Twins that are still unfound would each gain no more than those of this round did.
        earlier, energy = energy, ritz.values[: aim.rank].sum()
        unfound = max(energy - earlier, 0) * aim.rank / random
        found = found.with_loss(min(found.step.loss + unfound, max(aim.mass - energy, 0)))
        if steps_left < 1 or aim.is_met(found):
            return found
        guess = ritz.vectors()


def _first_proved(steps: Iterator[Ritz], aim: Aim, most: float) -> Verdict:
    """Or the last, or one that this precision or width cannot improve on."""
    for ritz in steps:
        is_last = ritz.steps >= most or len(ritz.coupling) == 0 or aim.needs_double(ritz)
        if is_last or aim.is_met(aim.judge(ritz, search=False)):
            found = aim.judge(ritz)
            if is_last or aim.is_met(found) or aim.needs_wider_block(ritz):
                break
    return found


def _known_columns(shape: tuple[int, int], rank: int, guess: np.ndarray | None) -> np.ndarray:
    """A guess may lie in an invariant subspace, so it always leaves room for random columns."""
    size, width = shape
    if guess is None:
        return np.zeros((size, 0))
    known = guess[:, : width - max(_LEAST_RANDOM, (width - rank) // 4)]
    lengths = np.linalg.norm(known, axis=0)
    return known[:, lengths > 0] / lengths[lengths > 0]


def _start(known: np.ndarray, width: int, dtype: type, rng: np.random.Generator) -> np.ndarray:
    start = rng.random((len(known), width), dtype)
    start -= 0.5
    start *= (12 / len(known)) ** 0.5
    start[:, : known.shape[1]] = known
    return start


def _whole_lines(width: int) -> int:
    return -(-width // _SINGLE_LINE) * _SINGLE_LINE
