"""Leading right singular vectors of rows in memory."""

from functools import partial

import numpy as np

from qiray.data._values import Matrix
from qiray.models.low_rank import _direct as direct
from qiray.models.low_rank._direct import Eigenpairs, block_width
from qiray.models.low_rank._iterative import iterate
from qiray.models.low_rank._verdict import Aim
from qiray.sketch._matrices import dense_if_full, gram, gram_times, mass_of, multiply, to_dense, transpose

_DIRECT_SIDE = 160  # up to here the Gram matrix of the short side beats iterating
_SVD_WORK = 1 << 32


def is_short(side: int, width: int) -> bool:
    """Whether a Gram matrix of that side, in memory, costs less than iterating on a block of that width."""
    return side <= max(_DIRECT_SIDE, 4 * width)


def solve_in_memory(
    matrix: Matrix,
    rank: int,
    eps: float,
    rng: np.random.Generator,
    guess: np.ndarray | None = None,
    hold_guess: bool = True,
) -> Eigenpairs:
    """For a matrix of mass about 1. Works on its shorter side."""
    matrix, width = dense_if_full(matrix), block_width(rank)
    wide, side = matrix.shape[0] < matrix.shape[1], min(matrix.shape)
    mass = mass_of(matrix)
    tall = transpose(matrix) if wide else matrix
    if is_short(side, width):
        found = direct.eigenpairs(gram(tall), rank)
    else:
        guess = multiply(matrix, guess) if wide and guess is not None else guess
        aim, is_sparse = Aim(rank, eps, mass), not isinstance(tall, np.ndarray)
        found = iterate(
            partial(gram_times, tall), (side, width), aim, rng, guess, single=is_sparse, hold_guess=hold_guess
        ).pairs()
    if direct.drowned(found, rank, eps, mass) and side * matrix.shape[0] * matrix.shape[1] <= _SVD_WORK:
        return direct.singular_pairs(to_dense(matrix), rank)
    return direct.through_rows(tall, found.vectors, found.loss) if wide else found
