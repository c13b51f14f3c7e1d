"""What conjugate gradients know of H = AᵀWA + alpha beforehand: a stand-in for it, and a floor under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qiray.data._row_data import RowData
from qiray.models.ridge._cholesky import positive_inverse, solve_factored
from qiray.models.ridge._passes import Residuals
from qiray.models.ridge._problem import NOISE, Moments, Problem
from qiray.sketch._matrices import multiply, row_masses

_HEAVY_COLUMNS = 128, 1024
_LONG_ROW = 256  # entries; the heavy block costs their square
_GIANTS = 128
_SKETCH_WIDTH = 32
_ROWS_PER_DIRECTION = 8  # a direction that fewer sampled rows support is noise, unless it stands clear
_CLEAR = 30
_LEAST_REST = 1e-8

Preconditioner = Callable[[np.ndarray], np.ndarray]


class Guide(NamedTuple):
    """A weighted sample, and random mixes of its rows from which to find the strongest directions."""

    rows: RowData
    mixes: np.ndarray


def random_mixes(rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((rows, min(_SKETCH_WIDTH, rows)))


def heaviest(masses: np.ndarray, count: int) -> np.ndarray:
    """The positions of the largest, in order."""
    return (
        np.sort(np.argpartition(masses, -count)[-count:]) if count < len(masses) else np.arange(len(masses))
    )


def heavy_count(problem: Problem) -> int:
    """As many columns as can be treated exactly for the cost of a few passes."""
    least, most = _HEAVY_COLUMNS
    if problem.entries > _LONG_ROW * problem.rows:
        return least
    return min(max(math.isqrt(problem.entries // 2), least), most)


@dataclass(frozen=True)
class Conditioning:
    problem: Problem
    alpha: float
    guide: Guide | None

    @cached_property
    def floors(self) -> np.ndarray:
        """A diagonal below H. It is alpha, unless a few giant columns outweigh all others together.

        With T the others' mass and θ = alpha / (10·T + alpha), H ≥ θ·(the giants' block) ⊕ 0.9·alpha. Without
        that, the mere rounding of a giant's gradient would keep the bound on the error out of reach.
        """
        masses, alpha = self._masses, self.alpha
        floors, giants = np.full(len(masses), alpha), self._giants
        if not alpha or not len(giants) or (len(giants) > 1 and self._block is None):
            return floors
        own = masses[giants]
        if len(giants) > 1 and self._block is not None:
            own = _unexplained_masses(self._block[1], 1 + np.searchsorted(self._block[0], giants)) / len(
                giants
            )
        floors *= 0.9
        floors[giants] += own * alpha / (10 * np.delete(masses, giants).sum() + alpha)
        return floors

    def preconditioner(self, tied: np.ndarray | None = None, slack: float = 0) -> Preconditioner:
        """Scales each column by its mass. It is also exact on the heaviest, or along the guide's directions.

        The `tied` columns share one scale. If only they depend on each other, the iterates stay among the
        rows' combinations, where the shortest solution lies. `slack` keeps a singular block invertible.
        """
        problem, strongest = self.problem, self._strongest
        masses = np.maximum(self._masses - row_masses(strongest), _LEAST_REST * self._masses)
        # Scaling spreads the eigenvalues of the null space, which lies in the light columns of a wide matrix.
        scaled = max(problem.rows // 10, problem.rows**2 // (2 * problem.width), 1)
        diagonal = np.maximum(masses, np.partition(masses, -scaled)[-scaled] if scaled < len(masses) else 0)
        if tied is not None and tied.any():
            diagonal[tied] = masses[tied].sum() / min(problem.rows, np.count_nonzero(tied))
        if not self.alpha:
            diagonal[~problem.varies[problem.features]] = math.inf
        if strongest.size:
            return _inverse_beside(strongest, np.sqrt(diagonal + self.alpha)[:, None])
        reciprocals = 1 / (diagonal + self.alpha)[:, None]
        if (tied is not None and tied.all()) or self._block is None:
            return lambda residual: residual * reciprocals
        columns, moments = self._block
        free = np.flatnonzero(moments.varies[1:] & (True if tied is None else ~tied[columns]))
        columns, block = columns[free], moments.centred[np.ix_(1 + free, 1 + free)]
        margin = max(slack, moments.noise * math.sqrt(len(free))) * moments.scales[1 + free] ** 2
        np.fill_diagonal(block, block.diagonal() + self.alpha + margin)
        factor, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True) if len(free) else (block, True)

        def apply(residual: np.ndarray) -> np.ndarray:
            step = residual * reciprocals
            if not failed:
                step[columns] = solve_factored(factor, residual[columns])
            return step

        return apply

    @property
    def _masses(self) -> np.ndarray:
        return self.problem.masses[self.problem.features]

    @cached_property
    def _giants(self) -> np.ndarray:
        heavy = heaviest(self._masses, _GIANTS)
        return heavy[self._masses[heavy] > 100 * np.delete(self._masses, heavy).sum()]

    @cached_property
    def _block(self) -> tuple[np.ndarray, Moments] | None:
        """The heaviest columns and their moments, from one pass if that can be spared."""
        problem = self.problem
        columns = self._giants if problem.full else heaviest(self._masses, heavy_count(problem))
        return (
            (columns, problem.moments_of(columns)) if len(columns) > 1 and problem.passes_left > 3 else None
        )

    @cached_property
    def _strongest(self) -> np.ndarray:
        """F with FFᵀ below the Gram matrix, and equal to it on the guide's directions. One pass."""
        problem, none = self.problem, np.zeros((self.problem.width, 0))
        if self.guide is None or not problem.full or problem.passes_left <= 3:
            return none
        if not (basis := _sampled_directions(problem, self.guide, self.alpha)).size:
            return none
        means = problem.offsets[problem.features]
        sums = problem.source.fold(Residuals(problem.shift, basis, means @ basis, None))
        image = sums[1:-1] - np.outer(means, sums[0])
        values, vectors = np.linalg.eigh(basis.T @ image)
        kept = values > 1e3 * NOISE * abs(values[-1])
        return image @ (vectors[:, kept] / np.sqrt(values[kept]))


def _inverse_beside(factor: np.ndarray, roots: np.ndarray) -> Preconditioner:
    """That of FFᵀ plus a diagonal, given by its roots."""
    basis, lengths, _ = np.linalg.svd(factor / roots, full_matrices=False)
    shrink = (lengths**2 / (1 + lengths**2))[:, None]
    return lambda residual: (residual / roots - basis @ (shrink * (basis.T @ (residual / roots)))) / roots


def _unexplained_masses(moments: Moments, columns: np.ndarray) -> np.ndarray:
    """What is left of each column once the others are projected out; zero where rounding hides that."""
    scales, margin = moments.scales[columns], moments.noise * len(columns)
    inverse = positive_inverse(
        moments.centred[np.ix_(columns, columns)] / scales / scales[:, None] + margin * np.eye(len(columns))
    )
    if inverse is None:
        return np.zeros(len(columns))
    shares = 1 / inverse.diagonal()
    return np.where(shares > 1e3 * margin, shares / 2, 0) * scales**2


def _sampled_directions(problem: Problem, guide: Guide, alpha: float) -> np.ndarray:
    """The sample's strongest, with every column at the same mass."""
    values, means = problem.shift.features(guide.rows.values), problem.offsets[problem.features]
    masses, roots = problem.masses[problem.features, None], np.sqrt(np.asarray(guide.rows.weights))[:, None]
    scales = np.sqrt(np.where(masses + alpha > 0, masses + alpha, 1))

    def combine(rows: np.ndarray) -> np.ndarray:
        return (multiply(values, roots * rows, transposed=True) - np.outer(means, roots.T @ rows)) / scales

    block = combine(guide.mixes) / scales
    block = combine(np.linalg.qr(roots * (multiply(values, block) - means @ block)).Q)
    strengths, rotation = np.linalg.eigh(block.T @ block)
    supported = strengths * len(roots) > _ROWS_PER_DIRECTION * np.sum(masses / scales**2)
    kept = (supported | (strengths > _CLEAR * np.median(strengths))) & (strengths > NOISE * strengths[-1])
    return block @ (rotation[:, kept] / np.sqrt(strengths[kept])) / scales
