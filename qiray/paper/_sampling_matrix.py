"""The paper's S, R and L: matrices that pick rows or columns and rescale them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qiray.data._values import Matrix
from qiray.sketch._matrices import scaled_columns, scaled_rows


@dataclass(frozen=True, eq=False)
class SamplingMatrix:
    """Row t of SA is `scales[t]` times the row `keys[t]` of A; likewise for the columns of AR.

    The paper gives each of m draws its own row, of scale 1/√(m·p). Here the `counts[t]` draws of one key
    share a row of scale √(count/(m·p)). SᵀS, and so every result, is the same.

    Attributes:
        keys: The distinct rows or columns that were drawn.
        scales: What each is multiplied by.
        counts: How often each was drawn.
    """

    keys: np.ndarray
    scales: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def draws(self) -> int:
        """The paper's m."""
        return int(self.counts.sum())

    def _named(self, keys: np.ndarray) -> Self:
        return replace(self, keys=keys)


def from_draws(drawn: np.ndarray, probabilities: np.ndarray) -> SamplingMatrix:
    keys, first, counts = np.unique(drawn, return_index=True, return_counts=True)
    return SamplingMatrix(keys, np.sqrt(counts / (len(drawn) * probabilities[first])), counts)


def identity(size: int) -> SamplingMatrix:
    return SamplingMatrix(np.arange(size), np.ones(size), np.ones(size, np.int64))


def composed(first: SamplingMatrix, second: SamplingMatrix) -> SamplingMatrix:
    """`second` picks among what `first` picked."""
    return SamplingMatrix(first.keys[second.keys], first.scales[second.keys] * second.scales, second.counts)


def rows_of(matrix: Matrix, sampler: SamplingMatrix) -> Matrix:
    return scaled_rows(matrix[sampler.keys], sampler.scales)


def columns_of(matrix: Matrix, sampler: SamplingMatrix) -> Matrix:
    return scaled_columns(matrix[:, sampler.keys], sampler.scales)
