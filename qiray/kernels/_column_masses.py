"""Each column's entry count and squared length, kept up to date without a column index."""

import numpy as np

from qiray.kernels._growable import Growable
from qiray.kernels._intrinsics import natural, prefetch
from qiray.kernels._jit import frozen, kernel, routine
from qiray.kernels._threads import in_halves

_COUNT, _HIGH, _LOW, _SLACK = range(4)
_AHEAD = 16
_TRUSTED_SLACK = 1e3  # times the unit roundoff: a relative error of 1e-13


class ColumnMasses:
    """Running sums in two doubles each, with a bound on their own rounding error.

    A running sum can lose small terms when a huge one comes and goes. `doubtful` says when that may have
    happened, so that the owner can count again.
    """

    def __init__(self) -> None:
        self._sums = Growable(np.float64, 4)
        self.entries = 0

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    def reserve(self, columns: int) -> None:
        self._sums.reserve(columns)

    def counts(self, cols: np.ndarray) -> np.ndarray:
        return self._sums.array[:, _COUNT][cols]

    def masses(self, cols: np.ndarray) -> np.ndarray:
        sums = self._sums.array[cols]
        return sums[:, _HIGH] + sums[:, _LOW]

    def doubtful(self, cols: np.ndarray) -> bool:
        return bool(np.any(self._sums.array[cols, _SLACK] > _TRUSTED_SLACK * self.masses(cols)))

    def record(self, cols: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Follow changes of entries (NaN is absent). Returns columns that were empty at some point."""
        emptied = np.empty(len(cols), np.int64)
        arrays = frozen(cols, np.int64), frozen(before, np.float64), frozen(after, np.float64)
        gained, count = _record(self._sums.array, *arrays, emptied)
        self.entries += gained
        return emptied[:count]

    def record_dense(self, block: np.ndarray, sign: int) -> None:
        """Follow dense rows that come (+1) or go (-1)."""
        block = frozen(block, np.float64)
        table = self._sums.array[: block.shape[1]]

        def summed(run: slice) -> np.ndarray:
            sums = np.zeros((4, block.shape[1]))  # by field, to vectorise
            _sum_dense(*sums, block[run], block[run].view(np.int64))
            return sums

        for sums in in_halves(summed, len(block), block.size):
            self.entries += sign * int(sums[_COUNT].sum())
            _merge(table, sums, float(sign))


@routine
def two_sum(left: float, right: float) -> tuple[float, float]:
    """Knuth's error-free addition: the rounded sum, and what rounding lost."""
    total = left + right
    share = total - left
    return total, (left - (total - share)) + (right - share)


@routine
def _accumulate(sums: np.ndarray, term: float) -> None:
    sums[_HIGH], lost = two_sum(sums[_HIGH], term)
    sums[_LOW] += lost
    sums[_SLACK] += abs(sums[_LOW])


@kernel
def _record(
    table: np.ndarray, cols: np.ndarray, before: np.ndarray, after: np.ndarray, emptied: np.ndarray
) -> tuple[int, int]:
    gained = count = 0
    for i in range(len(cols)):
        if i + _AHEAD < len(cols):
            prefetch(table, 4 * cols[i + _AHEAD])
        sums = table[natural(cols[i])]
        if before[i] == before[i]:
            _accumulate(sums, -(before[i] * before[i]))
            sums[_COUNT] -= 1
            gained -= 1
        if sums[_COUNT] == 0:
            sums[_HIGH] = sums[_LOW] = sums[_SLACK] = 0.0
        if after[i] == after[i]:
            _accumulate(sums, after[i] * after[i])
            sums[_COUNT] += 1
            gained += 1
        elif sums[_COUNT] == 0:
            emptied[count] = cols[i]
            count += 1
    return gained, count


@kernel
def _sum_dense(
    counts: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    slack: np.ndarray,
    block: np.ndarray,
    bits: np.ndarray,
) -> None:
    for i in range(len(block)):
        for j in range(block.shape[1]):
            total, lost = two_sum(high[j], block[i, j] * block[i, j])
            lost += low[j]
            high[j], low[j] = total, lost
            slack[j] += abs(lost)
            counts[j] += 1.0 if bits[i, j] != 0 else 0.0


@kernel
def _merge(table: np.ndarray, parts: np.ndarray, sign: float) -> None:
    for j in range(len(table)):
        sums = table[j]
        _accumulate(sums, sign * parts[_HIGH, j])
        _accumulate(sums, sign * parts[_LOW, j])
        sums[_SLACK] += parts[_SLACK, j]
        sums[_COUNT] += sign * parts[_COUNT, j]
        if sums[_COUNT] == 0:
            sums[_HIGH] = sums[_LOW] = sums[_SLACK] = 0.0
