"""The leading eigenpairs of a positive semidefinite operator, by block Lanczos with thick restarts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

_MAX_BLOCKS = 10
_BASIS_NUMBERS = 1 << 25  # a larger basis restarts sooner
_MAX_WITNESSES = 16
_CHANCE = 0.005  # that the random columns all but miss a given eigenvector
_GRID = 24


class _Cycle(NamedTuple):
    """The steps between restarts, which tie an eigenvector's part in the next block to its first part."""

    values: np.ndarray
    start: np.ndarray  # each Ritz vector's products with the vectors that the cycle began with
    coupling: np.ndarray  # and its residual's with the next block

    def transfer(self, eigenvalues: np.ndarray) -> np.ndarray:
        gaps = eigenvalues[:, None] - self.values
        return (self.start / np.where(gaps == 0, 1e-300, gaps)[:, None]) @ self.coupling.T


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenpairs (θ, v), largest first. Good until the next step.

    G·V = V·diag(θ) + Q·coupling, where Q is the block that comes next: orthonormal, and orthogonal to V.
    """

    values: np.ndarray
    coupling: np.ndarray
    steps: int
    _basis: np.ndarray
    _coordinates: np.ndarray
    _next: np.ndarray
    _cycles: tuple[_Cycle, ...]

    @property
    def residuals(self) -> np.ndarray:
        """‖Gv − θv‖ for each pair."""
        return np.linalg.norm(self.coupling, axis=0)

    def vectors(self) -> np.ndarray:
        return self._basis.T @ self._coordinates

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """[V, Q] · weights."""
        own, following = np.vsplit(weights, [len(self.values)])
        combination = self._basis.T @ (self._coordinates @ own)
        combination += self._next.T @ following
        return combination

    def hidden_below(self, least: float, most: float) -> float:
        """A number from `least` to `most` above which no eigenvector is likely to have escaped the basis.

        One that has would have to be nearly orthogonal to all random columns of the start. The recurrence
        says how nearly, as in Hochstenbach's probabilistic bounds for the matrix two-norm (2013).
        """
        if most <= least or len(self._next) == 0:
            return least
        for _ in range(2):
            grid = np.geomspace(least, most, _GRID + 1)
            (possible,) = np.nonzero(self._chance_of_missing(grid[1:]) > _CHANCE)
            last = possible[-1] + 1 if len(possible) else 0
            if last == _GRID:
                break
            least, most = grid[last], grid[last + 1]
        return float(most)

    def _chance_of_missing(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Of a standard normal vector lying within the image of the unit ball: at most its volume's."""
        with np.errstate(over="ignore", invalid="ignore"):
            transfer = self._cycles[0].transfer(eigenvalues)
            for cycle in self._cycles[1:]:
                transfer = transfer @ cycle.transfer(eigenvalues)
        axes = np.linalg.svd(np.nan_to_num(transfer).clip(-1e100, 1e100), compute_uv=False)[:, ::-1]
        dimensions = np.arange(1, axes.shape[1] + 1)
        logs = np.log(np.maximum(axes, 1e-300) / math.sqrt(2)).cumsum(axis=1) - gammaln(dimensions / 2 + 1)
        return np.exp(logs.min(axis=1).clip(max=0))


def lanczos(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, random: int = 1) -> Iterator[Ritz]:
    """Yield as many pairs as `start` has columns after each product. Ends on an invariant subspace.

    The last `random` columns of `start` have independent entries, of mean 0 and about equal variance.
    """
    size, width = start.shape
    blocks = int(np.clip(_BASIS_NUMBERS // (size * width), 3, _MAX_BLOCKS))
    basis = np.empty((blocks * width, size))  # a vector to a row, so that unused rows take no memory
    projection = np.zeros((len(basis), len(basis)))
    block, used, steps = _orthonormal(start.T, basis[:0]), 0, 0
    witnesses = start[:, width - min(random, _MAX_WITNESSES) :]
    entry = (block @ witnesses).T * (math.sqrt(size) / np.linalg.norm(witnesses, axis=0))[:, None]
    first = slice(0, len(block))
    cycles: tuple[_Cycle, ...] = ()
    del start, witnesses
    while len(block):
        new = slice(used, used + len(block))
        basis[new], used, steps = block, new.stop, steps + 1
        image = apply(block.T).T
        projection[new, :used] = image @ basis[:used].T
        image = image - projection[new, :used] @ basis[:used]
        values, coordinates = np.linalg.eigh(projection[:used, :used])  # reads the lower triangle
        values, coordinates = np.maximum(values[::-1], 0), coordinates[:, ::-1]
        block = _orthonormal(image, basis[:used])
        coupling = (block @ image.T) @ coordinates[new]
        del image
        so_far = (*cycles, _Cycle(values, entry @ coordinates[first], coupling))
        yield Ritz(
            values[:width], coupling[:, :width], steps, basis[:used], coordinates[:, :width], block, so_far
        )
        if used + len(block) > len(basis):
            kept = blocks // 2 * width
            basis[:kept] = coordinates[:, :kept].T @ basis[:used]
            projection[:kept, :kept], used = np.diag(values[:kept]), kept
            first, entry, cycles = slice(kept, kept + len(block)), np.eye(len(block)), so_far


def _orthonormal(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span `rows`, which are orthogonal to `basis` but for rounding."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    if values[0] > 1e-10 * values[-1]:
        rows = (vectors / np.sqrt(values)).T @ rows
    else:  # squaring has lost the small directions; Householder keeps them
        rows = np.linalg.qr(rows.T)[0].T
    rows = rows - (rows @ basis.T) @ basis
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 0.01  # the others were rounding noise inside the basis
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
