"""An orthonormal basis, kept as a list of tall blocks.

The blocks are float64 or float32; coordinates are always float64. All work goes a few rows at a time, so that
it stays in cache, takes no memory, and adds up no long sum in float32.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from qiray.kernels._lines import LINE_BYTES, empty_block
from qiray.kernels._threads import in_halves

Result = TypeVar("Result")

_CACHED_NUMBERS, _LEAST_ROWS = 1 << 15, 1024
_SQUARABLE = {4: 1e-5, 8: 1e-10}  # by the bytes of a number: the least ratio of eigenvalues of a Gram matrix


def coordinates_in(basis: Sequence[np.ndarray], block: np.ndarray) -> np.ndarray:
    """basisᵀ · block."""

    def of_runs(runs: list[slice]) -> np.ndarray:
        total = np.zeros((sum(own.shape[1] for own in basis), block.shape[1]))
        for run in runs:
            for own, rows in zip(basis, _places(basis), strict=True):
                total[rows] += own[run].T @ block[run]
        return total

    return np.sum(_by_runs(of_runs, block, len(basis)), axis=0)


def combination(basis: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """basis · weights. If the width allows, laid out as sparse products want it."""
    shape, dtype = (len(basis[0]), weights.shape[1]), basis[0].dtype
    out = np.empty(shape, dtype) if shape[1] * dtype.itemsize % LINE_BYTES else empty_block(*shape, dtype)
    _combine(basis, weights, out, add=False)
    return out


def remove(basis: Sequence[np.ndarray], block: np.ndarray) -> np.ndarray:
    """Take from a block its part along the basis, and return that part's coordinates."""
    parts = coordinates_in(basis, block)
    _combine(basis, -parts, block, add=True)
    return parts


def orthonormal(
    block: np.ndarray, basis: Sequence[np.ndarray], removed: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Q and Qᵀ·block, for a block from which a part of size `removed`, along `basis`, was last taken.

    Q spans the block. With the basis it is orthonormal to within `tolerance`, or rounding.
    """
    values, vectors = np.linalg.eigh(coordinates_in([block], block))
    if values[0] > _SQUARABLE[block.itemsize] * values[-1]:
        lengths = np.sqrt(values)
        found, factor = combination([block], vectors / lengths), (vectors * lengths).T
        growth = values[-1] / values[0] + 4 * removed / lengths[0]
        if np.finfo(block.dtype).eps * growth <= tolerance and removed <= lengths[0]:
            return found, factor
    else:  # squaring has lost the small directions; Householder keeps them
        found, factor = np.linalg.qr(block)
        found = np.ascontiguousarray(found)
    remove(basis, found)
    values, vectors = np.linalg.eigh(coordinates_in([found], found))
    kept = values > 0.01  # the others were rounding noise inside the basis
    lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return combination([found], vectors / lengths), (vectors * lengths).T @ factor


def _combine(basis: Sequence[np.ndarray], weights: np.ndarray, out: np.ndarray, add: bool) -> None:
    terms = [(own, weights[rows].astype(out.dtype)) for own, rows in zip(basis, _places(basis), strict=True)]

    def of_runs(runs: list[slice]) -> None:
        for run in runs:
            rows = out[run]
            for index, (own, part) in enumerate(terms):
                if add or index:
                    rows += own[run] @ part
                else:
                    np.matmul(own[run], part, out=rows)

    _by_runs(of_runs, out, len(basis))


def _places(basis: Sequence[np.ndarray]) -> list[slice]:
    places, end = [], 0
    for own in basis:
        places.append(slice(end, end := end + own.shape[1]))
    return places


def _by_runs(work: Callable[[list[slice]], Result], block: np.ndarray, blocks: int) -> list[Result]:
    count = -(-len(block) // max(_LEAST_ROWS, _CACHED_NUMBERS * 8 // max(block.strides[0], 1)))
    count += count % 2 * (count > 1)
    runs = [slice(i * len(block) // count, (i + 1) * len(block) // count) for i in range(count)]
    return in_halves(lambda half: work(runs[half]), count, block.size * blocks)
