"""For each column, the others that share the most rows with it: the largest entries of Aᵀ·D_u⁻¹·A.

Chunks of rows, shards and later changes are all added to the lists in the same way. A pair that falls off a
list loses what it had gathered, so with more than one of those a sum near the end of a list may be short.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from qiray.data._row_data import RowData
from qiray.kernels import _cooccurrence as kernels
from qiray.kernels._jit import frozen
from qiray.kernels._threads import in_parallel
from qiray.models.recommender._census import Degrees
from qiray.models.recommender._feedback import Feedback, power, row_degrees

_LONGEST_LIST, _SHORTEST_LIST = 200, 32
_LINKS = 1 << 25  # in all lists, unless that would make them shorter than the shortest
_ROWS_PER_COLUMN = 4000  # a column with more uses a sample of them
_SHORTEST_WINDOW, _LONGEST_WINDOW = 20, 512
_PAIRS, _PAIRS_OF_A_RARE_COLUMN = 3 << 27, 2048
_RANGES = 16


@dataclass(frozen=True)
class FindNeighbors:
    """The pass that makes the lists."""

    degrees: Degrees
    feedback: Feedback
    labelled: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return max(1 << 22, len(self.degrees.counts) * _list_length(self.degrees))  # for long chunks

    def start(self) -> csr_array:
        return _empty(len(self.degrees.counts), len(self.degrees.counts))

    def add(self, total: csr_array, rows: RowData) -> csr_array:
        weights, sampling = self.feedback.training(rows), _sampling(self.degrees.counts)
        return updated_lists(total, self.degrees, weights, pair_weights(weights), sampling=sampling)

    def merge(self, first: csr_array, second: csr_array) -> csr_array:
        return updated_lists(first, self.degrees, _empty(0, first.shape[1]), np.zeros(0), merged=second)


def pair_weights(weights: csr_array) -> np.ndarray:
    """What a pair of each row's entries counts for."""
    return power(row_degrees(weights), -1)


def updated_lists(
    lists: csr_array,
    degrees: Degrees,
    rows: csr_array,
    row_weights: np.ndarray,
    *,
    sampling: tuple[np.ndarray, np.ndarray] | None = None,
    merged: csr_array | None = None,
) -> csr_array:
    """New lists, with the pairs of `rows` added. Rows of negative weight, which are taken out, come last."""
    width = lists.shape[1]
    merged = _empty(width, width) if merged is None else merged
    thinning, windows = sampling or (np.ones(width, np.int64), np.full(width, _LONGEST_WINDOW))
    columns = rows.tocsc()
    pattern = csr_array((np.ones(rows.nnz, np.float32), rows.indices, rows.indptr), shape=rows.shape)
    pairs = (np.minimum(np.diff(rows.indptr), _LONGEST_WINDOW).astype(np.float32) @ pattern).astype(int)
    listed = np.diff(lists.indptr) + np.diff(merged.indptr)
    room = np.where(degrees.counts > 0, np.minimum(listed + pairs, _list_length(degrees)), 0)
    offsets = np.concatenate([[0], np.cumsum(room)])
    out = offsets, np.zeros(width, np.int64), np.empty(offsets[-1], np.int32), np.empty(offsets[-1], "f4")
    ones, most = bool((rows.data == 1).all()), 2 * np.diff(columns.indptr).max()
    arguments = (
        _arrays(rows, ones),
        _arrays(columns, ones),
        frozen(row_weights, np.float32),
        frozen(thinning, np.int64),
        frozen(windows, np.int64),
        degrees.power(-0.4, 10),  # the middle of the discounts that a search tries
        _arrays(lists),
        _arrays(merged),
    )

    def update(bounds: tuple[int, int]) -> None:
        keys = np.empty(3 * _LONGEST_LIST, np.float32)
        pool = np.empty(len(keys), np.int32), np.empty_like(keys), keys, keys.view(np.int32)
        stretches = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.float32)
        kernels.update_lists(*bounds, *arguments, np.zeros(width, np.float32), stretches, pool, out)

    work = np.cumsum(np.minimum(pairs, np.diff(columns.indptr) * windows) // thinning + listed)
    cuts = np.searchsorted(work, np.linspace(0, work[-1], min(_RANGES, work[-1] >> 18) + 1)[1:-1])
    in_parallel(update, list(pairwise([0, *cuts.tolist(), width])))
    return _compact(*out)


def _sampling(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, one in how many of its rows to use, and at most how many entries of each.

    A long row has the most pairs, and each counts the least, so a large matrix saves its work there.
    """
    windows = np.maximum(_PAIRS // counts.sum(), _PAIRS_OF_A_RARE_COLUMN // np.maximum(counts, 1))
    return counts // _ROWS_PER_COLUMN + 1, windows.clip(_SHORTEST_WINDOW, _LONGEST_WINDOW)


def _list_length(degrees: Degrees) -> int:
    return int(np.clip(_LINKS // max(degrees.used, 1), _SHORTEST_LIST, _LONGEST_LIST))


def _empty(rows: int, width: int) -> csr_array:
    return csr_array((rows, width), dtype=np.float32)


def _arrays(matrix: csr_array, ones: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = frozen(() if ones else matrix.data, np.float32)
    return frozen(matrix.indptr, np.int64), frozen(matrix.indices, np.int32), values


def _compact(starts: np.ndarray, lengths: np.ndarray, cols: np.ndarray, values: np.ndarray) -> csr_array:
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    for items in cols, values.view(np.int32):
        kernels.close_gaps(starts, offsets, items)
    end = offsets[-1]
    # scipy would widen the indices to match int64 offsets.
    offsets = offsets.astype(np.int32 if end < 2**31 else np.int64)
    return csr_array((values[:end], cols[:end], offsets), shape=(len(lengths), len(lengths)))
