"""The leading eigenpairs of a positive semidefinite operator, by block Lanczos with thick restarts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

_MAX_BLOCKS = 10
_BASIS_NUMBERS = 1 << 26  # a larger basis restarts sooner


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenvalues, largest first, and ‖Gv − θv‖ for each. Good until the next step."""

    values: np.ndarray
    residuals: np.ndarray
    steps: int
    _basis: np.ndarray
    _coordinates: np.ndarray

    def vectors(self) -> np.ndarray:
        return (self._coordinates.T @ self._basis).T


def lanczos(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> Iterator[Ritz]:
    """Yield as many pairs as `start` has columns after each product. Ends on an invariant subspace."""
    size, width = start.shape
    blocks = int(np.clip(_BASIS_NUMBERS // (size * width), 3, _MAX_BLOCKS))
    basis = np.empty((blocks * width, size))  # a vector to a row, so that unused rows take no memory
    projection = np.zeros((len(basis), len(basis)))
    block, used, steps = _orthonormal(start.T, basis[:0]), 0, 0
    while len(block):
        new = slice(used, used + len(block))
        basis[new], used, steps = block, new.stop, steps + 1
        image = apply(block.T).T
        projection[new, :used] = image @ basis[:used].T
        image = image - projection[new, :used] @ basis[:used]
        values, coordinates = np.linalg.eigh(projection[:used, :used])  # reads the lower triangle
        values, coordinates = np.maximum(values[::-1], 0), coordinates[:, ::-1]
        block = _orthonormal(image, basis[:used])
        coupling = (block @ image.T) @ coordinates[new, :width]
        yield Ritz(
            values[:width], np.linalg.norm(coupling, axis=0), steps, basis[:used], coordinates[:, :width]
        )
        if used + len(block) > len(basis):
            kept = blocks // 2 * width
            basis[:kept] = coordinates[:, :kept].T @ basis[:used]
            projection[:kept, :kept], used = np.diag(values[:kept]), kept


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
