"""The leading eigenpairs of a positive semidefinite operator, by block Lanczos with thick restarts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from qiray.sketch._basis import combination, orthonormal, remove

_MAX_BLOCKS = 10
_BASIS_BYTES = 1 << 28  # a larger basis restarts sooner
_MAX_WITNESSES = 16
_CHANCE = 0.005  # that the random columns all but miss a given eigenvector
_GRID, _ZOOMS, _FINEST = 16, 3, 1e-5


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
    width: int  # of the first block
    _basis: list[np.ndarray]
    _coordinates: np.ndarray
    _next: np.ndarray
    _cycles: tuple[_Cycle, ...]

    @property
    def residuals(self) -> np.ndarray:
        """‖Gv − θv‖ for each pair."""
        return np.linalg.norm(self.coupling, axis=0)

    @property
    def is_single(self) -> bool:
        """Whether the vectors are float32."""
        return self._next.dtype == np.float32

    def vectors(self) -> np.ndarray:
        return combination(self._basis, self._coordinates)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """[V, Q] · weights."""
        own, following = np.vsplit(weights, [len(self.values)])
        return combination([*self._basis, self._next], np.concatenate([self._coordinates @ own, following]))

    def hidden_below(self, least: float, most: float) -> float:
        """A number from `least` to `most` above which no eigenvector is likely to have escaped the basis.

        One that has would have to be nearly orthogonal to all random columns of the start. The recurrence
        says how nearly, as in Hochstenbach's probabilistic bounds for the matrix two-norm (2013).
        """
        if most <= least or self._next.shape[1] == 0:
            return least
        if self.width < len(self.values):
            least = max(least, self._highest_crowding())
        if most <= least:
            return most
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

    def _highest_crowding(self) -> float:
        """A cluster may have more members than a narrow block has yet told apart, between the others.

        The random columns are then far from missing them, so only the length of the transfer rules them out.
        """
        between = (self.values[1:] + self.values[:-1]) / 2
        transfers = self._transfers(between)
        possible = np.sum(transfers**2, axis=(1, 2)) > chdtri(transfers.shape[1], 1 - _CHANCE)
        return float(self.values[:-1].max(where=possible, initial=0))

    def _transfers(self, eigenvalues: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            transfers = self._cycles[0].transfer(eigenvalues)
            for cycle in self._cycles[1:]:
                transfers = transfers @ cycle.transfer(eigenvalues)
        return np.nan_to_num(transfers).clip(-1e100, 1e100)

    def _chance_of_missing(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Of a standard normal vector lying within the image of the unit ball: at most its volume's."""
        axes = np.linalg.svd(self._transfers(eigenvalues), compute_uv=False)[:, ::-1]
        dimensions = np.arange(1, axes.shape[1] + 1)
        logs = np.log(np.maximum(axes, 1e-300) / math.sqrt(2)).cumsum(axis=1) - gammaln(dimensions / 2 + 1)
        return np.exp(logs.min(axis=1).clip(max=0))


def lanczos(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    random: int = 1,
    tolerance: float = 0.0,
    pairs: int = 0,
) -> Iterator[Ritz]:
    """Yield as many `pairs` as `start` has columns after each product. Ends on an invariant subspace.

    Asking for more pairs takes more products but fewer vectors in all. They then come only every few steps,
    once the basis has twice their number. The last `random` columns of `start` have independent entries, of
    mean 0 and about equal variance. The basis has the precision of `start`, and is orthonormal to within
    `tolerance`, or rounding; a larger one saves work.
    """
    (size, width), pairs = start.shape, pairs or start.shape[1]
    most = int(np.clip(_BASIS_BYTES // (size * pairs * start.itemsize), 3, _MAX_BLOCKS)) * pairs
    witnesses = start[:, width - min(random, _MAX_WITNESSES) :]
    lengths = np.sqrt(np.einsum("ij,ij->j", witnesses, witnesses, dtype=float))
    block, coupling, _ = orthonormal(start, [], tolerance)
    entry = coupling[:, width - len(lengths) :].T * (math.sqrt(size) / lengths)[:, None]
    basis: list[np.ndarray] = []
    cycles: tuple[_Cycle, ...] = ()
    projection, first, used, steps = np.zeros((most, most)), slice(0, block.shape[1]), 0, 0
    del start, witnesses
    while block.shape[1]:
        new = slice(used, used + block.shape[1])
        basis, used, steps = [*basis, block], new.stop, steps + 1
        image = np.ascontiguousarray(apply(block))
        near = remove(basis[-2:], image)  # but for rounding, it meets no others
        block, coupling, parts = orthonormal(image, basis, tolerance)
        parts[-len(near) :] += near
        projection[new, :used] = parts.T
        del image
        is_full = used + block.shape[1] > most
        if pairs > width and block.shape[1] and not is_full:
            basis = _tidied(basis, width)
            if used < 2 * pairs or steps % max(pairs // width // 4, 1):
                continue
        values, coordinates = np.linalg.eigh(projection[:used, :used])  # reads the lower triangle
        values, coordinates = np.maximum(values[::-1], 0), coordinates[:, ::-1]
        coupling = coupling @ coordinates[new]
        so_far = (*cycles, _Cycle(values, entry @ coordinates[first], coupling))
        yield Ritz(
            values[:pairs], coupling[:, :pairs], steps, width, basis, coordinates[:, :pairs], block, so_far
        )
        if is_full:
            used = max(most // pairs // 2 * pairs, min(2 * pairs, most - pairs) * (pairs > width))
            basis = [combination(basis, coordinates[:, :used])]
            projection[:used, :used] = np.diag(values[:used])
            first, entry, cycles = slice(used, used + block.shape[1]), np.eye(block.shape[1]), so_far


def _tidied(basis: list[np.ndarray], width: int) -> list[np.ndarray]:
    """With four narrow blocks before the last two joined into one, since BLAS is slow on narrow ones."""
    group = basis[-6:-2]
    if len(group) < 4 or group[0].shape[1] > width:
        return basis
    return [*basis[:-6], np.hstack(group), *basis[-2:]]
