"""The leading right singular vectors of Ã = D_u^-¼ · A · D_i^-¼, by subspace iteration in float32.

Ranking needs a few good steps on a wide block, not convergence, so this keeps one block where `lanczos` would
keep several in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import RowData
from qiray.kernels._lines import as_block, zero_block
from qiray.kernels._products import add_gram_product
from qiray.kernels._threads import in_parallel
from qiray.models.recommender._census import Degrees
from qiray.models.recommender._feedback import Feedback, power, row_degrees
from qiray.sketch._matrices import scaled_rows, touched_columns

Product = Callable[[np.ndarray], np.ndarray]
"""From X to Aᵀ·D_u^-½·A·X."""

_COMPONENTS_AT_A_TIME = 16
_ROWS_AT_A_TIME = 1 << 13
_NEGLIGIBLE = 1e-6  # of the largest eigenvalue


class Spectrum(NamedTuple):
    """`vectors` is the sum over rows Aᵀ·D_u^-½·A·`basis`, which lets it follow changes.

    D_i^¼·V is `vectors`·`mixing`; after a fit, `vectors` itself. `values` are σ², with one more at the end:
    the first that has no vector, or zero. `grams` are those of `grams_at` for all columns.
    """

    values: np.ndarray
    vectors: np.ndarray
    mixing: np.ndarray | None = None
    basis: np.ndarray | None = None
    grams: np.ndarray | None = None

    @classmethod
    def fitted(cls, values: np.ndarray, vectors: np.ndarray, basis: np.ndarray) -> "Spectrum":
        return cls(
            values, vectors, None, basis, np.array([np.diag(1 / values[:-1]), np.eye(len(values) - 1)])
        )

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    def leading(self, rank: int) -> "Spectrum":
        """Of one that is fresh from a fit."""
        if rank >= self.rank:
            return self
        assert self.basis is not None
        return self.fitted(
            self.values[: rank + 1], self.vectors[:, :rank].copy(), self.basis[:, :rank].copy()
        )

    def moved_on(self, vectors: np.ndarray, basis: np.ndarray, grams: np.ndarray) -> "Spectrum":
        """With the sums as they are after a change. The Nyström step is taken on the small `grams` alone."""
        values, mixing = _nystrom(grams[0], grams[1], self.rank)
        lost = self.rank - len(values)
        growth = np.median(values / self.values[: len(values)]) if len(values) else 1.0
        floor = self.values[-1] * growth
        values = np.concatenate([values, np.full(lost, self.values[-2:].max()), [floor]])
        return Spectrum(values, vectors, np.pad(mixing, [(0, 0), (0, lost)]), basis, grams)


def grams_at(cols: np.ndarray, vectors: np.ndarray, basis: np.ndarray, degrees: Degrees) -> np.ndarray:
    """What some columns add to basisᵀ·vectors and to vectorsᵀ·D_i^-½·vectors."""
    own, scales = vectors[cols], power(degrees.sums[cols], -0.25)[:, None]
    return np.array([_inner(basis[cols], own), _inner(own, own, scales)])


@dataclass(frozen=True)
class MultiplyBlock:
    """The pass that is a `Product`."""

    block: np.ndarray
    feedback: Feedback
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.block.size

    def start(self) -> np.ndarray:
        return np.zeros(self.block.shape, np.float32)

    def add(self, total: np.ndarray, rows: RowData) -> np.ndarray:
        return add_product(total, self.feedback.training(rows), self.block)

    def merge(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.add(first, second, out=first)


def add_product(
    total: np.ndarray,
    weights: csr_array,
    block: np.ndarray,
    sign: float = 1.0,
    inclusion: np.ndarray | float = 1.0,
) -> np.ndarray:
    """total += sign · Aᵀ·D_u^-½·A·block, for rows that got into a sample with the probability `inclusion`.

    Threads share out the components, so none needs a total of its own.
    """
    matrix, touched = touched_columns(weights)
    matrix = scaled_rows(matrix, power(row_degrees(weights), -0.25).astype(np.float64) / np.sqrt(inclusion))
    cols = slice(None) if len(touched) == len(block) else touched

    def add_components(first: int) -> None:
        run = slice(first, min(first + _COMPONENTS_AT_A_TIME, block.shape[1]))
        part = as_block(block[cols, run])
        add_gram_product(matrix, part, out := zero_block(*part.shape), sign)
        total[cols, run] += out[:, : run.stop - first]

    in_parallel(add_components, range(0, block.shape[1] if weights.nnz else 0, _COMPONENTS_AT_A_TIME))
    return total


def starting_block(
    degrees: Degrees, rank: int, rng: np.random.Generator, earlier: np.ndarray | None = None
) -> np.ndarray:
    """Random directions, some to spare, of which the first are replaced by an earlier fit's `vectors`."""
    count = min(rank + max(16, rank // 16), degrees.used)
    block = rng.random((len(degrees.counts), count), np.float32)
    block -= 0.5
    if earlier is not None:
        kept = min(earlier.shape[1], rank, count)
        block[:, :kept] *= 1e-6  # not zero: all of a vector's columns may have left
        block[:, :kept] += earlier[:, :kept] * degrees.power(-0.25)[:, None]
    block[degrees.counts == 0] = 0
    return block if earlier is None else _orthonormal(block)


def iterate(product: Product, degrees: Degrees, block: np.ndarray, steps: int) -> np.ndarray:
    """Turn a block towards the leading vectors. Overwrites it."""
    scales = degrees.power(-0.25)[:, None]
    for _ in range(steps):
        block *= scales
        block = product(block)
        block *= scales
        block = _orthonormal(block)
    return block


def finish(product: Product, degrees: Degrees, block: np.ndarray, rank: int) -> Spectrum:
    """One more product, and the eigenpairs of the Nyström approximation that it gives. Overwrites `block`."""
    scales = degrees.power(-0.25)[:, None]
    block *= scales
    image = product(block)
    values, mixing = _nystrom(_inner(block, image), _inner(image, image, scales), rank + 1)
    mixing = mixing[:, :rank].astype(np.float32)
    return Spectrum.fitted(np.append(values, 0)[: mixing.shape[1] + 1], image @ mixing, block @ mixing)


def _nystrom(inner: np.ndarray, outer: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From XᵀY and YᵀY: up to `count` eigenvalues of Y·(XᵀY)⁻¹·Yᵀ, and what turns Y into their vectors."""
    whitening = _whitening(inner, _NEGLIGIBLE)
    values, rotation = np.linalg.eigh(whitening.T @ outer @ whitening)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values.max(initial=0))[::-1][:count]
    return values[kept], whitening @ rotation[:, kept] / np.sqrt(values[kept])


def _orthonormal(block: np.ndarray) -> np.ndarray:
    return block @ _whitening(_inner(block, block), _NEGLIGIBLE**2).astype(np.float32)


def _whitening(gram: np.ndarray, negligible: float) -> np.ndarray:
    """T with Tᵀ·gram·T = I, less the directions that are only rounding."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > negligible * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


def _inner(first: np.ndarray, second: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
    """firstᵀ·diag(scales²)·second in float64, since it squares the condition number."""
    total = np.zeros((first.shape[1], second.shape[1]))
    for start in range(0, len(first), _ROWS_AT_A_TIME):
        run = slice(start, start + _ROWS_AT_A_TIME)
        left = first[run].astype(np.float64)
        if scales is not None:
            left *= scales[run]
        total += left.T @ (left if second is first else second[run].astype(np.float64))
    return total
