"""The leading eigenpairs of a positive semidefinite operator, by block Lanczos with thick restarts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from qiray.kernels._gram_products import zero_block
from qiray.kernels._panels import WIDTH

_MAX_BLOCKS = 10
_BASIS_NUMBERS = 1 << 25  # a larger basis restarts sooner
_MAX_WITNESSES = 16
_CHANCE = 0.005  # that the random columns all but miss a given eigenvector
_GRID, _ZOOMS, _FINEST = 16, 3, 1e-5
_NOISE = 2.0**-50
_CACHED_NUMBERS, _LEAST_ROWS = 1 << 15, 4096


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
    """Approximate eigenpairs (θ, v), largest first.

    G·V = V·diag(θ) + Q·coupling, where Q is the block that comes next: orthonormal, and orthogonal to V.
    """

    values: np.ndarray
    coupling: np.ndarray
    steps: int
    _basis: list[np.ndarray]
    _coordinates: np.ndarray
    _next: np.ndarray
    _cycles: tuple[_Cycle, ...]

    @property
    def residuals(self) -> np.ndarray:
        """‖Gv − θv‖ for each pair."""
        return np.linalg.norm(self.coupling, axis=0)

    def vectors(self) -> np.ndarray:
        return _combination(self._basis, self._coordinates)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """[V, Q] · weights."""
        own, following = np.vsplit(weights, [len(self.values)])
        return _combination([*self._basis, self._next], np.concatenate([self._coordinates @ own, following]))

    def hidden_below(self, least: float, most: float) -> float:
        """A number from `least` to `most` above which no eigenvector is likely to have escaped the basis.

        One that has would have to be nearly orthogonal to all random columns of the start. The recurrence
        says how nearly, as in Hochstenbach's probabilistic bounds for the matrix two-norm (2013).
        """
        if most <= least or self._next.shape[1] == 0:
            return least
        low, high = 0.0, most - least  # of the excess, so that the search is finest just above `least`
        for _ in range(_ZOOMS):
            grid = np.geomspace(low or high * _FINEST, high, _GRID)
            (possible,) = np.nonzero(self._chance_of_missing(least + grid) > _CHANCE)
            if len(possible) == 0:
                high = grid[0]
            elif possible[-1] + 1 < _GRID:
                low, high = grid[possible[-1]], grid[possible[-1] + 1]
            else:
                break
        return float(least + high)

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


def lanczos(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, random: int = 1, tolerance: float = 0.0
) -> Iterator[Ritz]:
    """Yield as many pairs as `start` has columns after each product. Ends on an invariant subspace.

    The last `random` columns of `start` have independent entries, of mean 0 and about equal variance. The
    basis is orthonormal to within `tolerance`, or rounding; a larger one saves work.
    """
    size, width = start.shape
    most = int(np.clip(_BASIS_NUMBERS // (size * width), 3, _MAX_BLOCKS)) * width
    witnesses = start[:, width - min(random, _MAX_WITNESSES) :]
    lengths = np.sqrt(np.einsum("ij,ij->j", witnesses, witnesses))
    block, coupling, skew = _orthonormal(start, [], 0.0, 0.0, tolerance)
    entry = coupling[:, width - len(lengths) :].T * (math.sqrt(size) / lengths)[:, None]
    basis: list[np.ndarray] = []
    cycles: tuple[_Cycle, ...] = ()
    projection, first, used, steps = np.zeros((most, most)), slice(0, block.shape[1]), 0, 0
    del start, witnesses
    while block.shape[1]:
        new = slice(used, used + block.shape[1])
        basis, used, steps = [*basis, block], new.stop, steps + 1
        image = np.ascontiguousarray(apply(block))
        projection[new, :used] = (parts := _remove(basis, image)).T
        values, coordinates = np.linalg.eigh(projection[:used, :used])  # reads the lower triangle
        values, coordinates = np.maximum(values[::-1], 0), coordinates[:, ::-1]
        block, coupling, skew = _orthonormal(image, basis, float(np.linalg.norm(parts)), skew, tolerance)
        del image
        coupling = coupling @ coordinates[new]
        so_far = (*cycles, _Cycle(values, entry @ coordinates[first], coupling))
        yield Ritz(values[:width], coupling[:, :width], steps, basis, coordinates[:, :width], block, so_far)
        if used + block.shape[1] > most:
            used = most // width // 2 * width
            basis = [_combination(basis, coordinates[:, :used])]
            projection[:used, :used] = np.diag(values[:used])
            first, entry, cycles = slice(used, used + block.shape[1]), np.eye(block.shape[1]), so_far


def _orthonormal(
    block: np.ndarray, basis: list[np.ndarray], removed: float, skew: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal Q that spans a block from which a part of size `removed`, along `basis`, was taken.

    Returns Q, Qᵀ·block, and how far from orthonormal the basis is with Q, given that it was `skew` before.
    """
    values, vectors = np.linalg.eigh(block.T @ block)
    if values[0] > 1e-10 * values[-1]:
        lengths = np.sqrt(values)
        found = np.matmul(block, vectors / lengths, out=_aligned(block.shape))
        grown = (skew + _NOISE) * removed / lengths[0] + _NOISE * values[-1] / values[0]
        if grown <= tolerance:
            return found, (vectors * lengths).T, max(skew, grown)
    else:  # squaring has lost the small directions; Householder keeps them
        found = np.ascontiguousarray(np.linalg.qr(block)[0])
    _remove(basis, found)
    values, vectors = np.linalg.eigh(found.T @ found)
    kept = values > 0.01  # the others were rounding noise inside the basis
    found = np.matmul(found, vectors[:, kept] / np.sqrt(values[kept]), out=_aligned((len(found), kept.sum())))
    return found, found.T @ block, skew


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """As the sparse product wants it, if the width allows, so that it needs no copy."""
    return zero_block(*shape) if shape[1] % WIDTH == 0 else np.empty(shape)


def _remove(basis: list[np.ndarray], block: np.ndarray) -> np.ndarray:
    """Take from a contiguous block its part along the basis, and return that part's coordinates."""
    parts = np.concatenate([np.zeros((0, block.shape[1])), *(own.T @ block for own in basis)])
    _add_combination(basis, -parts, block)
    return parts


def _combination(basis: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    out = basis[0] @ weights[: basis[0].shape[1]]
    _add_combination(basis[1:], weights[basis[0].shape[1] :], out)
    return out


def _add_combination(basis: list[np.ndarray], weights: np.ndarray, out: np.ndarray) -> None:
    """A few rows at a time, so that the products stay in cache and take no memory."""
    ends = np.cumsum([0, *(own.shape[1] for own in basis)]).tolist()
    step = max(_LEAST_ROWS, _CACHED_NUMBERS // max(out.shape[1], 1))
    for start in range(0, len(out), step):
        rows = out[start : start + step]
        for own, first, stop in zip(basis, ends, ends[1:], strict=False):
            rows += own[start : start + step] @ weights[first:stop]
