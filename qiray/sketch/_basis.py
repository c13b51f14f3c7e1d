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
    block: np.ndarray, basis: Sequence[np.ndarray], tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q, R and C with block = Q·R + basis·C. May overwrite the block, and is quickest if C is small.

    Q and the basis together are orthonormal to within `tolerance`, or rounding.
    """
    parts, gram = np.vsplit(coordinates_in([*basis, block], block), [sum(own.shape[1] for own in basis)])
    values, vectors = np.linalg.eigh(gram - parts.T @ parts)
    if values[0] > max(_SQUARABLE[block.itemsize] * values[-1], np.vdot(parts, parts)):
        whitening, factor = vectors / np.sqrt(values), (vectors * np.sqrt(values)).T
        if np.linalg.norm(drift := parts @ whitening) <= tolerance / 4:
            found = combination([block], whitening)
        else:
            found = combination([*basis, block], np.concatenate([-drift, whitening]))
        if np.finfo(block.dtype).eps * values[-1] <= tolerance * values[0]:
            return found, factor, parts
    else:  # squaring has lost the small directions; Householder keeps them
        _combine(basis, -parts, block, add=True)
        found, factor = np.linalg.qr(block)
        found = np.ascontiguousarray(found)
    remove(basis, found)
    values, vectors = np.linalg.eigh(coordinates_in([found], found))
    kept = values > 0.01  # the others were rounding noise inside the basis
    lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return combination([found], vectors / lengths), (vectors * lengths).T @ factor, parts


def _combine(basis: Sequence[np.ndarray], weights: np.ndarray, out: np.ndarray, add: bool) -> None:
    weights, places = weights.astype(out.dtype), _places(basis)
    joined = len(basis) > 1 and out.shape[1] > 2 * basis[-1].shape[1]  # copying narrow blocks beats adding up

    def of_runs(runs: list[slice]) -> None:
        for run in runs:
            rows, parts = out[run], [own[run] for own in basis]
            terms = [(np.hstack(parts), slice(None))] if joined else zip(parts, places, strict=True)
            for index, (part, place) in enumerate(terms):
                if add or index:
                    rows += part @ weights[place]
                else:
                    np.matmul(part, weights[place], out=rows)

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
