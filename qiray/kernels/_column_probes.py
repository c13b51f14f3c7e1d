"""Random projections of the columns, by which a fit checks a sample against every row.

Each row gets `PROBES` signs from its key. Probe p of a column is Σᵢ sign(i, p) · √wᵢ · aᵢ. For any direction
v, the mean square of the probes of A·v estimates Σᵢ wᵢ (aᵢ·v)², however few rows carry it. The sums are
linear in the entries, so an update costs O(1).
"""

import numpy as np

from qiray.kernels._growable import Growable
from qiray.kernels._hashing import mix
from qiray.kernels._jit import frozen, kernel, routine

PROBES = 16
PROBED = slice(PROBES)
SUM, SQUARES, _REMOVED, _COUNT = range(PROBES, PROBES + 4)
_TRUSTED_CHURN = 1e8  # squares removed over squares left; beyond it rounding could show in the sums


class ColumnProbes:
    """For each column: its probes, then its weighted sum and sum of squares."""

    def __init__(self) -> None:
        self._sums = Growable(np.float64, PROBES + 4)

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    def reserve(self, columns: int) -> None:
        self._sums.reserve(columns)

    def sums(self, columns: int) -> np.ndarray:
        return self._sums.reserve(columns)[:columns, : SQUARES + 1].copy()

    def doubtful(self, columns: int) -> bool:
        """Whether huge values that came and went may have left more rounding than sum."""
        sums = self._sums.reserve(columns)[:columns]
        return bool(np.any(sums[:, _REMOVED] > _TRUSTED_CHURN * sums[:, SQUARES]))

    def record(
        self, codes: np.ndarray, weights: np.ndarray, cols: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> None:
        """Follow changes of entries (NaN is absent), given the key code and weight of each one's row."""
        _record(
            self._sums.array, frozen(codes, np.int64), frozen(weights, np.float64), frozen(cols, np.int64),
            frozen(before, np.float64), frozen(after, np.float64),
        )  # fmt: skip

    def record_dense(self, codes: np.ndarray, weights: np.ndarray, block: np.ndarray, sign: int) -> None:
        """Follow dense rows of positive weight that come (+1) or go (-1)."""
        block = frozen(block, np.float64)
        factors = np.empty((len(block), PROBES + 1))
        squares, counts = np.zeros((2, block.shape[1]))
        _scan_dense(frozen(codes, np.int64), frozen(weights, np.float64), block, factors, squares, counts)
        sums = self._sums.array[: block.shape[1]]
        sums[:, : SUM + 1] += sign * (block.T @ factors)
        sums[:, SQUARES] += sign * squares
        sums[:, _COUNT] += sign * counts
        if sign < 0:
            sums[:, _REMOVED] += squares
            sums[sums[:, _COUNT] == 0] = 0


@routine
def _sign(bits: np.uint64, probe: int) -> float:
    # Low bits: the high ones choose the shard.
    return 1.0 if (bits >> np.uint64(probe)) & np.uint64(1) else -1.0


@kernel
def _record(
    table: np.ndarray,
    codes: np.ndarray,
    weights: np.ndarray,
    cols: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    for i in range(len(cols)):
        weight = weights[i]
        if weight == 0:
            continue
        old = before[i] if before[i] == before[i] else 0.0
        new = after[i] if after[i] == after[i] else 0.0
        sums, bits, step = table[cols[i]], mix(codes[i]), np.sqrt(weight) * (new - old)
        for probe in range(PROBES):
            sums[probe] += _sign(bits, probe) * step
        sums[SUM] += weight * (new - old)
        sums[SQUARES] += weight * (new * new - old * old)
        sums[_REMOVED] += weight * old * old
        sums[_COUNT] += int(new != 0) - int(old != 0)
        if sums[_COUNT] == 0:
            for field in range(len(sums)):
                sums[field] = 0.0


@kernel
def _scan_dense(
    codes: np.ndarray,
    weights: np.ndarray,
    block: np.ndarray,
    factors: np.ndarray,
    squares: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(len(block)):
        bits, weight = mix(codes[i]), weights[i]
        root = np.sqrt(weight)
        for probe in range(PROBES):
            factors[i, probe] = _sign(bits, probe) * root
        factors[i, SUM] = weight
        for j in range(block.shape[1]):
            squares[j] += weight * block[i, j] * block[i, j]
            counts[j] += 1.0 if block[i, j] != 0 else 0.0
