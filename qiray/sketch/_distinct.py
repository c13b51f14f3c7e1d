"""Samples of distinct rows and columns, weighted so that sums over them are unbiased."""

from dataclasses import dataclass

import numpy as np

from qiray.client._snapshot import Snapshot
from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.sketch._matrices import column_masses, scaled_columns


@dataclass(frozen=True)
class RowSample:
    """Rows as they are stored, and the probability π with which each got in. Its weight is 1/π."""

    rows: RowData
    inclusion: np.ndarray

    def __len__(self) -> int:
        return len(self.inclusion)


def sample_rows(
    snapshot: Snapshot, count: int, rng: np.random.Generator, labelled: bool = False
) -> RowSample:
    ids, inclusion = snapshot.draw_distinct(count, rng, labelled)
    return RowSample(snapshot.read(ids, targets=labelled), inclusion)


def sample_columns(matrix: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    """Up to `count` distinct columns drawn by mass, each scaled by 1/√π. The same race as for rows."""
    masses = column_masses(matrix)
    candidates = np.flatnonzero(masses > 1e-280 * masses.sum())
    if len(candidates) <= count:
        return matrix[:, candidates]
    rates = masses[candidates] / masses.sum()
    times = rng.standard_exponential(len(rates)) / rates
    order = np.argpartition(times, count)
    chosen = np.sort(order[:count])
    scales = (-np.expm1(-times[order[count]] * rates[chosen])) ** -0.5
    return scaled_columns(matrix[:, candidates[chosen]], scales)
