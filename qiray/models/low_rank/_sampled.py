"""A subspace from a sample of rows, and how far that may be from the best one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.data._values import Matrix
from qiray.kernels._threads import side_by_side, single_threaded_blas
from qiray.models._report import Goal, next_sample_size
from qiray.models.low_rank._direct import Eigenpairs, block_width, through_rows
from qiray.models.low_rank._in_memory import solve_in_memory
from qiray.models.low_rank._loss import allowed_loss, error_of, rounding_floor, sampling_loss, solver_loss
from qiray.sketch._distinct import sample_columns, sample_rows
from qiray.sketch._matrices import (
    gram_times,
    multiply,
    row_masses,
    scaled_rows,
    touched_columns,
    transpose,
)

SMALL_ENTRIES = 1 << 20
"""A store up to this size is read whole and solved in memory."""

_PILOT_ENTRIES = 1 << 16
_MAX_SAMPLE_ENTRIES = 1 << 25
_MAX_SAMPLE_SHARE = 0.3  # of the entries; beyond it passes are cheaper
_SOLVER_SHARE = 0.1  # of eps, for solving on a sample
_PILOT_SHARE = 0.4  # the same for the first, which seldom stands
_CHECKED_SHARE, _FEW_CHECKED = 3, 8000  # the rows that measure a subspace are a third of those that chose it
_DEVIATIONS = 2.326  # passed by chance once in a hundred times


@dataclass(frozen=True)
class Attempt:
    pairs: Eigenpairs
    error: float
    route: str
    sampled: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class _Drawn:
    """Rows weighted so that sums over them estimate those over the store, in units of its mass."""

    matrix: Matrix
    inclusion: np.ndarray

    @classmethod
    def of(cls, snapshot: Snapshot, count: int, rng: np.random.Generator) -> "_Drawn":
        sample = sample_rows(snapshot, count, rng)
        return cls(
            scaled_rows(sample.rows.values, sample.inclusion**-0.5 * snapshot.mass**-0.5), sample.inclusion
        )

    def deviation(self, terms: np.ndarray) -> float:
        """The standard error of the sum of a term for each row."""
        chance = 1 - self.inclusion
        centre = terms @ chance / max(chance.sum(), 1e-300)
        return float(np.sqrt(chance @ (terms - centre) ** 2))


@dataclass(frozen=True)
class _Fitted:
    """`pairs` have the energies that they show in the sample that chose them, which are too high."""

    pairs: Eigenpairs
    sampled: tuple[int, int]
    mass: float  # of the sample
    deviation: float  # of the leading energy
    mean_loss: float
    loss: float  # a bound
    shortfall: float  # how many times too small the sample was
    entries: int

    def attempt(self, rank: int) -> Attempt:
        # A subspace looks better on the sample that chose it: by what it lost, and as much again by chance.
        energy = max(self.pairs.energy(rank) - 2 * self.mean_loss, 0) / self.mass
        energy = min(energy, 1 - self.loss) if self.loss < 1 else 0
        error = error_of(self.loss + self.pairs.loss, energy, 1, rounding_floor(rank, 1))
        return Attempt(self.pairs, error, "sample", self.sampled)


@single_threaded_blas()
def solve_within_budget(
    snapshot: Snapshot, rank: int, goal: Goal, rng: np.random.Generator, earlier: np.ndarray | None
) -> Attempt:
    """One sample; and with `earlier` vectors a second, to tell which are better."""
    drawn = _Drawn.of(snapshot, goal.n_rows or snapshot.shape[0], rng)
    fitted = _fit(drawn, rank, goal.n_cols, min(goal.eps, 0.01), _SOLVER_SHARE, rng)
    if earlier is not None:
        fitted = _checked(fitted, _held_out(snapshot, drawn, rng), rank, earlier)
    return fitted.attempt(rank)


@single_threaded_blas()
def solve_by_samples(
    snapshot: Snapshot, rank: int, goal: Goal, rng: np.random.Generator, earlier: np.ndarray | None, size: int
) -> Attempt | None:
    """A pilot, then samples of the size that the last one predicts, while they are cheaper than passes."""
    rows = snapshot.shape[0]
    budget = max(
        min(_MAX_SAMPLE_SHARE * snapshot.entries, _MAX_SAMPLE_ENTRIES),
        0 if goal.max_passes else SMALL_ENTRIES,
    )
    row_length = snapshot.entries / rows
    pilot = int(np.clip(_PILOT_ENTRIES / row_length, 8 * block_width(rank), 400 * rank + 1000))
    size = max(pilot, min(size, int(budget / row_length)))
    fitted, is_checked = None, False
    while True:
        largest = min(rows, max(1, int(budget / row_length)))
        if size > largest:
            if goal.max_passes or (fitted and fitted.sampled[0] >= 0.9 * largest):
                break
            size = largest  # no pass may follow, so do the best that a sample can
        drawn = _Drawn.of(snapshot, size, rng)
        share, hint = _PILOT_SHARE if size == pilot else _SOLVER_SHARE, fitted and fitted.pairs.vectors
        fit = partial(_fit, drawn, rank, None, goal.eps, share, rng, hint)
        held_out, will_be_checked = (
            _held_out(snapshot, drawn, rng),
            size > pilot and drawn.inclusion.min() < 1,
        )
        fitted = side_by_side(fit, held_out, True)[0] if will_be_checked else fit()
        del drawn, fit
        if is_checked := fitted.attempt(rank).error <= goal.eps or fitted.sampled[0] < size:
            fitted = _checked(fitted, held_out, rank, earlier)
            if fitted.attempt(rank).error <= goal.eps or fitted.sampled[0] < size:
                break
        row_length = fitted.entries / size
        size = next_sample_size(size, fitted.shortfall)
    if fitted and not is_checked and goal.max_passes < np.inf:  # it may have to stand
        fitted = _checked(fitted, held_out, rank, earlier)
    return fitted.attempt(rank) if fitted else None


def _fit(
    drawn: _Drawn,
    rank: int,
    n_cols: int | None,
    eps: float,
    solver_share: float,
    rng: np.random.Generator,
    hint: np.ndarray | None = None,
) -> _Fitted:
    columns = drawn.matrix.shape[1]
    matrix, touched = touched_columns(drawn.matrix)
    if n_cols is None or n_cols >= len(touched):
        found = solve_in_memory(
            matrix, rank, solver_share * eps, rng, None if hint is None else hint[touched], hold_guess=False
        )
        columns = min(columns, n_cols or columns)
    else:
        narrow = sample_columns(matrix, n_cols, rng)
        found, columns = _through_columns(matrix, narrow, rank, eps, rng), narrow.shape[1]
    masses, scores = row_masses(matrix), multiply(matrix, found.vectors).astype(float)
    mean, seen, unseen = sampling_loss(found.values, scores, masses, drawn.inclusion, rank, rng)
    mass = float(masses.sum())
    allowed = max(
        (1 - _SOLVER_SHARE)
        * allowed_loss(eps, max(found.energy(rank) - mean, found.energy(rank) / 2) / mass, 1),
        1e-100,
    )
    # The first loss falls as 1/rows for wide spectral gaps, and as 1/√rows for none; the second as 1/rows².
    shortfall = (seen / allowed) ** 1.05 + (unseen / allowed) ** 0.5
    vectors = found.vectors[:, :rank]
    if len(touched) < drawn.matrix.shape[1]:
        vectors = np.zeros((drawn.matrix.shape[1], vectors.shape[1]), vectors.dtype)
        vectors[touched] = found.vectors[:, :rank]
    deviation = drawn.deviation(row_masses(scores[:, :rank]))
    sizes = len(masses), columns
    return _Fitted(
        Eigenpairs(vectors, found.values[:rank], found.loss),
        sizes,
        mass,
        deviation,
        mean,
        seen + unseen,
        shortfall,
        matrix.size,
    )


def _held_out(snapshot: Snapshot, drawn: _Drawn, rng: np.random.Generator) -> Callable[[], _Drawn]:
    """Draws, at its first call, the rows on which to check what is found in `drawn`."""
    size = min(len(drawn.inclusion), max(len(drawn.inclusion) // _CHECKED_SHARE, _FEW_CHECKED))
    return cache(partial(_Drawn.of, snapshot, size, np.random.default_rng(rng.integers(2**63))))


def _checked(
    fitted: _Fitted, held_out: Callable[[], _Drawn], rank: int, earlier: np.ndarray | None
) -> _Fitted:
    """Measure the subspace on rows that did not choose it. Keep the `earlier` one unless this is better."""
    if fitted.loss == 0:  # the sample was every row
        return fitted
    drawn, vectors = held_out(), fitted.pairs.vectors[:, :rank]
    squares, mass = multiply(drawn.matrix, vectors).astype(float) ** 2, float(row_masses(drawn.matrix).sum())
    energies = squares.sum(axis=1)
    # On average the best energy is below that in the first sample, so the drop shows what the bound missed.
    drop = fitted.pairs.energy(rank) / fitted.mass - energies.sum() / mass
    noise = _DEVIATIONS * np.hypot(fitted.deviation, drawn.deviation(energies))
    loss = drop + noise if drop - noise > 2 * fitted.loss else fitted.loss
    if earlier is not None and (rival := _orthonormal(earlier[:, :rank])).shape == vectors.shape:
        rival_squares = multiply(drawn.matrix, rival) ** 2
        gains = energies - rival_squares.sum(axis=1)
        gain, noise = float(gains.sum()), _DEVIATIONS * drawn.deviation(gains)
        if gain <= noise / 2:
            vectors, squares, loss = rival, rival_squares, max(loss + gain + noise, 1e-3 * loss)
    values = squares.sum(axis=0)
    order = np.argsort(-values, kind="stable")
    pairs = Eigenpairs(vectors[:, order], values[order], fitted.pairs.loss)
    shortfall = fitted.shortfall * max(loss / fitted.loss, 1)
    return replace(fitted, pairs=pairs, mass=mass, mean_loss=0, loss=loss, shortfall=shortfall)


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """The nearest orthonormal columns, after some of their rows were dropped; none if too much was."""
    values, rotation = np.linalg.eigh(vectors.T @ vectors)
    return vectors @ (rotation / np.sqrt(values) @ rotation.T) if values[0] > 1e-4 else vectors[:, :0]


def _through_columns(
    matrix: Matrix, narrow: Matrix, rank: int, eps: float, rng: np.random.Generator
) -> Eigenpairs:
    """Left singular vectors from the sampled columns, and then the whole sampled rows projected on them."""
    inner = solve_in_memory(narrow, rank, _SOLVER_SHARE * eps, rng)
    found = through_rows(transpose(matrix), multiply(narrow, inner.vectors) / np.sqrt(inner.values), 0)
    images = gram_times(matrix, found.vectors)
    values, rotation = (part[..., ::-1] for part in np.linalg.eigh(found.vectors.T @ images))
    vectors, values = found.vectors @ rotation, np.maximum(values, 0)
    residuals = np.linalg.norm(images @ rotation - vectors * values, axis=0)
    return Eigenpairs(vectors, values, solver_loss(values, residuals, rank))
