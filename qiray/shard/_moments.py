"""The second moments of the rows that take part in a ridge fit, from which the fit is exact."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiray.data._row_data import RowData
from qiray.kernels._hashing import key_hashes
from qiray.kernels._moments import add_exactly, fold_products
from qiray.kernels._threads import in_halves

FOLDS = 5
MAX_COLUMNS = 256
"""A shard keeps moments while it has at most this many columns, and at most this many outputs."""


class FoldMoments(NamedTuple):
    """For each fold, Σ w·z·zᵀ over its rows and their number, where z = design − shift and shift[0] = 0.

    A row's fold follows from its key alone. Entry (i, j) of the sum over the folds is off by at most about
    32 roundoffs times scales[i] · scales[j].
    """

    shift: np.ndarray
    products: np.ndarray
    counts: np.ndarray
    scales: np.ndarray

    def placed(self, sources: np.ndarray, places: np.ndarray, size: int) -> "FoldMoments":
        """With the columns `sources` at `places` among `size`. The others are zero in every row."""
        picks = np.full(size, len(self.shift))
        picks[places] = sources
        products = self.products
        if len(places) < size:
            products = np.pad(products, [(0, 0), (0, 1), (0, 1)])
        shift, scales = (np.append(part, 0)[picks] for part in (self.shift, self.scales))
        return FoldMoments(shift, products.take(picks, axis=1).take(picks, axis=2), self.counts, scales)


class Moments:
    """Running sums over the design [1, B, A], to which rows are added and from which they are taken.

    The sums are kept in two doubles, so their error is that of their terms alone, however many there were.
    The shift follows the means, so that a column with a large offset keeps its digits.
    """

    def __init__(self, size: int) -> None:
        self._shift = np.zeros(size)
        self._high, self._low = np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size, size))
        self._counts = np.zeros(FOLDS, np.int64)
        self._churn = np.zeros(size)  # the diagonals of all terms, whatever their sign

    @property
    def nbytes(self) -> int:
        return 2 * self._high.nbytes

    def totals(self) -> FoldMoments:
        products = self._high + self._low
        return FoldMoments(self._shift, products, self._counts.copy(), np.sqrt(self._churn))

    def widen(self, size: int) -> None:
        if (extra := size - len(self._shift)) > 0:
            self._shift, self._churn = (np.pad(part, (0, extra)) for part in (self._shift, self._churn))
            self._high, self._low = (
                np.pad(part, [(0, 0), (0, extra), (0, extra)]) for part in (self._high, self._low)
            )

    def count(self, rows: RowData, sign: int) -> None:
        """Add rows (+1) or take them out (-1). They come with their keys, targets and positive weights."""
        targets, weights = np.asarray(rows.targets), np.asarray(rows.weights)
        self.widen(1 + targets.shape[1] + rows.values.shape[1])
        # The top bits of a hash choose the shard, and the lowest the signs of the probes.
        folds = (key_hashes(rows.keys) >> np.uint64(16)).astype(np.uint16) % FOLDS
        counts, values = np.bincount(folds, minlength=FOLDS), rows.values

        def products(run: slice) -> np.ndarray:
            part = values if run.stop - run.start == len(rows) else values[run]
            return fold_products(part, targets[run], weights[run], folds[run], FOLDS, self._shift)

        for last_try in False, False, True:
            term = functools.reduce(operator.iadd, in_halves(products, len(rows), values.size))
            if sign < 0 or last_try or not self._recentre(term):
                break
        self._add(term, sign)
        self._counts += sign * counts
        if not self._counts.all():
            self._high[self._counts == 0] = self._low[self._counts == 0] = 0
            self._churn *= self._counts.any()

    def _add(self, term: np.ndarray, sign: int) -> None:
        add_exactly(self._high, self._low, term, sign)
        self._churn += np.einsum("fii->i", term)

    def _recentre(self, coming: np.ndarray) -> bool:
        """Move the shift if it is far from the means that there will be. Returns whether it moved."""
        sums = self._high[:, 0].sum(axis=0) + coming[:, 0].sum(axis=0)
        squares = np.einsum("fii->i", self._high) + np.einsum("fii->i", coming)
        if not sums[0] > 0:  # rounding, after a huge weight came and went
            return False
        shift = _better_shift(self._shift, sums / sums[0], squares / sums[0])
        if np.array_equal(shift, self._shift):
            return False
        step, firsts = shift - self._shift, self._high[:, 0] + self._low[:, 0]
        add_exactly(self._high, self._low, _shift_term(firsts, step), +1)
        self._shift, self._churn = shift, self._churn + abs(firsts[:, 0].sum()) * step**2
        return True


def joined_moments(parts: Sequence[FoldMoments]) -> FoldMoments:
    """The moments of all rows, from those of shards over the same columns."""
    if len(parts) == 1:
        return parts[0]
    weights = np.array([max(part.products[:, 0, 0].sum(), 1e-300) for part in parts])
    shifts = np.array([part.shift for part in parts])
    shift = shifts[0] + weights / weights.sum() @ (shifts - shifts[0])
    products = sum(part.products + _shift_term(part.products[:, 0], shift - part.shift) for part in parts)
    churn = sum(part.scales**2 for part in parts) + weights @ (shifts - shift) ** 2
    return FoldMoments(shift, np.asarray(products), np.sum([p.counts for p in parts], 0), np.sqrt(churn))


def _better_shift(shift: np.ndarray, offsets: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """Each column's mean, or zero if that is as good, since a shifted sparse column is a full one."""
    variances, means = np.maximum(mean_squares - offsets**2, 0), shift + offsets
    stale = (offsets**2 > variances) | (4 * means**2 < variances)
    stale[0] = False
    return np.where(stale, np.where(means**2 > variances, means, 0), shift)


def _shift_term(firsts: np.ndarray, step: np.ndarray) -> np.ndarray:
    """What each fold's products gain when `step` is taken from z, given their first rows, Σ w·z."""
    half = (firsts[:, :1] * step / 2 - firsts)[:, :, None] * step
    return half + half.transpose(0, 2, 1)
