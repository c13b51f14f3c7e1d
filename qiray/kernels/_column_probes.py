"""Random projections of the columns, by which a fit checks a sample against every row.

Each row gets `PROBES` signs from its key. Probe p of a column is Σᵢ sign(i, p) · √wᵢ · aᵢ. For any direction
v, the mean square of the probes of A·v estimates Σᵢ wᵢ (aᵢ·v)², however few rows carry it. The sums are
linear in the entries, so an update costs O(1).
"""

import numpy as np

from qiray.kernels._growable import Growable
from qiray.kernels._hashing import mix
from qiray.kernels._jit import frozen, kernel, routine
from qiray.kernels._threads import in_halves

PROBES = 16
PROBED, SUM, SQUARES = slice(PROBES), -2, -1
"""Where `ColumnProbes.sums` has each."""

MAX_PROBED_COLUMNS = 1 << 16
"""With more, the probes would take more memory than a fit does, so it goes without a sample."""

_SUM, _SQUARES, _REMOVED, _COUNT = range(4)
_TRUSTED_CHURN = 1e8  # squares removed over squares left; beyond it rounding could show in the sums


class ColumnProbes:
    """For each column: its weighted sum and sum of squares, and while there are not too many, its probes."""

    def __init__(self) -> None:
        self._totals, self._probes = Growable(np.float64, 4), Growable(np.float64, PROBES)
        self._probed = True

    @property
    def nbytes(self) -> int:
        return self._totals.nbytes + self._probes.nbytes

    def reserve(self, columns: int) -> None:
        self._totals.reserve(columns)
        if self._probed and columns > MAX_PROBED_COLUMNS:
            self._probed, self._probes = False, Growable(np.float64, PROBES)
        self._probes.reserve(columns * self._probed)

    def sums(self, columns: int) -> np.ndarray:
        """For each column: its probes if they are kept, its sum, and its sum of squares."""
        self.reserve(columns)
        totals = self._totals.array[:columns, :_REMOVED]
        return np.hstack([self._probes.array[:columns], totals]) if self._probed else totals.copy()

    def doubtful(self, columns: int) -> bool:
        """Whether huge values that came and went may have left more rounding than sum."""
        totals = self._totals.reserve(columns)[:columns]
        return bool(np.any(totals[:, _REMOVED] > _TRUSTED_CHURN * totals[:, _SQUARES]))

    def record(
        self, codes: np.ndarray, weights: np.ndarray, cols: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> None:
        """Follow changes of entries (NaN is absent), given the key code and weight of each one's row."""
        _record(
            self._totals.array, self._probes.array, frozen(codes, np.int64), frozen(weights, np.float64),
            frozen(cols, np.int64), frozen(before, np.float64), frozen(after, np.float64),
        )  # fmt: skip

    def record_dense(self, codes: np.ndarray, weights: np.ndarray, block: np.ndarray, sign: int) -> None:
        """Follow dense rows of positive weight that come (+1) or go (-1)."""
        codes, weights, block = (
            frozen(codes, np.int64),
            frozen(weights, np.float64),
            frozen(block, np.float64),
        )

        def sums(run: slice) -> np.ndarray:
            factors, out = (
                np.empty((run.stop - run.start, PROBES + 1)),
                np.zeros((PROBES + 3, block.shape[1])),
            )
            _scan_dense(codes[run], weights[run], block[run], factors, out[-2], out[-1])
            np.matmul(factors.T, block[run], out=out[:-2])
            return out

        *_, squares, counts = found = np.sum(in_halves(sums, len(block), block.size), axis=0)
        totals, probes = self._totals.array[: block.shape[1]], self._probes.array[: block.shape[1]]
        products = sign * found.T
        probes += products[: len(probes), PROBED]
        totals[:, _SUM] += products[:, PROBES]
        totals[:, _SQUARES] += sign * squares
        totals[:, _COUNT] += sign * counts
        if sign < 0:
            totals[:, _REMOVED] += squares
            probes[totals[: len(probes), _COUNT] == 0] = 0
            totals[totals[:, _COUNT] == 0] = 0


@routine
def _sign(bits: np.uint64, probe: int) -> float:
    # Low bits: the high ones choose the shard.
    return 1.0 if (bits >> np.uint64(probe)) & np.uint64(1) else -1.0


@kernel
def _record(
    totals: np.ndarray,
    probes: np.ndarray,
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
        sums = totals[cols[i]]
        sums[_SUM] += weight * (new - old)
        sums[_SQUARES] += weight * (new * new - old * old)
        sums[_REMOVED] += weight * old * old
        sums[_COUNT] += int(new != 0) - int(old != 0)
        empty = sums[_COUNT] == 0
        if empty:
            sums[_SUM] = sums[_SQUARES] = sums[_REMOVED] = 0.0
        if len(probes):
            own, bits, step = probes[cols[i]], mix(codes[i]), np.sqrt(weight) * (new - old)
            for probe in range(PROBES):
                own[probe] = 0.0 if empty else own[probe] + _sign(bits, probe) * step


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
        factors[i, PROBES] = weight
        for j in range(block.shape[1]):
            squares[j] += weight * block[i, j] * block[i, j]
            counts[j] += 1.0 if block[i, j] != 0 else 0.0
