"""Choosing among equally good components, so that refits do not flip or mix them at random."""

import numpy as np

from qiray.kernels._threads import single_threaded_blas
from qiray.sketch._basis import combination, coordinates_in

_TIED = 1e-7  # energies this close, relatively, leave their components free to turn


@single_threaded_blas()
def continued(vectors: np.ndarray, values: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """The columns made orthonormal, each with the sign of its likeness among `earlier`, or a positive sum."""
    vectors = np.ascontiguousarray(vectors, float)
    squares, axes = np.linalg.eigh(coordinates_in([vectors], vectors))
    change = axes / np.sqrt(squares) @ axes.T
    signs = np.where(np.ones(len(vectors)) @ vectors < 0, -1.0, 1.0)
    if earlier is None:
        return combination([vectors], change * signs)
    likeness = vectors.T @ earlier
    closest = likeness[np.arange(len(values)), abs(likeness).argmax(axis=1)]
    turn = np.diag(np.where(abs(closest) > 0.1, np.sign(closest), signs))
    for tied in np.split(np.arange(len(values)), 1 + np.flatnonzero(values[1:] < (1 - _TIED) * values[:-1])):
        if 1 < len(tied) <= earlier.shape[1]:
            rivals = np.sort(np.argsort(-np.linalg.norm(likeness[tied], axis=0), kind="stable")[: len(tied)])
            left, _, right = np.linalg.svd(likeness[np.ix_(tied, rivals)])
            turn[np.ix_(tied, tied)] = left @ right
    return combination([vectors], change @ turn)
