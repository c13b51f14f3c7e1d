"""A shard's targets and row weights, and the sums that ridge fits draw from and check against."""

from typing import NamedTuple

import numpy as np

from qiray.data._row_data import RowData
from qiray.data._values import Matrix
from qiray.kernels._changes import Changes
from qiray.kernels._column_probes import ColumnProbes
from qiray.kernels._growable import Growable
from qiray.kernels._hashing import key_codes
from qiray.kernels._sum_tree import SumTree


class LabelTotals(NamedTuple):
    """Sums over the rows that take part in a ridge fit: those with a target and a positive weight."""

    rows: int
    weight: float
    weighted_mass: float
    columns: np.ndarray  # `ColumnProbes.sums` of A
    targets: np.ndarray  # the same of B's columns, then of a column of ones
    doubtful: bool  # those two are not kept, or huge values came and went; a recount mends either


class Probes:
    """The running sums of `LabelTotals`: one set over the features, and one over the targets and ones."""

    def __init__(self, columns: int, outputs: int) -> None:
        self.columns, self._targets, self._outputs = ColumnProbes(), ColumnProbes(), outputs
        self.columns.reserve(columns)
        self._targets.reserve(outputs + 1)

    def reserve(self, columns: int) -> None:
        self.columns.reserve(columns)

    def sums(self, columns: int) -> tuple[np.ndarray, np.ndarray, bool]:
        doubtful = self.columns.doubtful(columns) or self._targets.doubtful(self._outputs + 1)
        return self.columns.sums(columns), self._targets.sums(self._outputs + 1), doubtful

    def count(self, rows: RowData, sign: int) -> None:
        """Add rows (+1) or take them out (-1). They come with their keys, targets and positive weights."""
        codes, weights = key_codes(rows.keys), np.asarray(rows.weights)
        self.reserve(rows.values.shape[1])
        self.count_values(codes, weights, rows.values, sign)
        self.count_targets(codes, weights, np.asarray(rows.targets), sign)

    def count_values(self, codes: np.ndarray, weights: np.ndarray, block: Matrix, sign: int) -> None:
        if isinstance(block, np.ndarray):
            kept = slice(None) if weights.all() else weights > 0
            self.columns.record_dense(codes[kept], weights[kept], block[kept], sign)
            return
        lengths, zeros = np.diff(block.indptr), np.zeros(block.nnz)
        before, after = (zeros, block.data) if sign > 0 else (block.data, zeros)
        self.columns.record(codes.repeat(lengths), weights.repeat(lengths), block.indices, before, after)

    def count_targets(self, codes: np.ndarray, weights: np.ndarray, targets: np.ndarray, sign: int) -> None:
        self._targets.record_dense(codes, weights, np.column_stack([targets, np.ones(len(codes))]), sign)


class RowTargets:
    """Made by a shard's first target, so a store without targets pays nothing for it.

    It need not be `probed` while every shard is sure to keep moments, which tell a fit more.
    """

    def __init__(self, outputs: int, probed: bool) -> None:
        self.weights = SumTree()
        self.weighted_masses = SumTree()
        self._targets = Growable(np.float64, outputs)
        self._labelled = Growable(np.bool_)
        self.outputs = outputs
        self._counted = 0
        self.probes = Probes(0, outputs) if probed else None

    @property
    def nbytes(self) -> int:
        parts = self.weights, self.weighted_masses, self._targets, self._labelled
        return sum(part.nbytes for part in parts) + (self.probes.columns.nbytes if self.probes else 0)

    def reserve(self, rows: int, columns: int) -> None:
        for part in self.weights, self.weighted_masses, self._targets, self._labelled:
            part.reserve(rows)
        if self.probes:
            self.probes.reserve(columns)

    def labelled(self, rows: np.ndarray) -> np.ndarray:
        return self._labelled.array[rows]

    def targets(self, rows: np.ndarray) -> np.ndarray:
        targets = self._targets.array.take(rows, axis=0)
        targets[~self.labelled(rows)] = np.nan
        return targets

    def assign(
        self, rows: np.ndarray, targets: np.ndarray | None, weights: np.ndarray, masses: np.ndarray
    ) -> None:
        """Label distinct rows, or with no targets unlabel them. The caller keeps the probes in step."""
        self._counted += int(np.count_nonzero(weights) - np.count_nonzero(self.weights.leaves[rows]))
        self._labelled.array[rows] = targets is not None
        self._targets.array[rows] = 0 if targets is None else targets.reshape(len(rows), self.outputs)
        self.weights.set(rows, weights)
        self.weighted_masses.set(rows, weights * masses)

    def follow_masses(self, rows: np.ndarray, masses: np.ndarray) -> None:
        self.weighted_masses.set(rows, self.weights.leaves[rows] * masses)

    def follow_entries(self, codes: np.ndarray, changes: Changes) -> None:
        if self.probes:
            weights = self.weights.leaves[changes.entry_rows]
            self.probes.columns.record(codes, weights, changes.entry_cols, changes.before, changes.after)

    def count_values(self, rows: np.ndarray, codes: np.ndarray, block: Matrix, sign: int) -> None:
        """Add whole rows to the column probes (+1), or take them out (-1), at their present weights."""
        if self.probes and (weights := self.weights.leaves[rows]).any():
            self.probes.count_values(codes, weights, block, sign)

    def count_targets(self, rows: np.ndarray, codes: np.ndarray, sign: int) -> None:
        """The same for their targets."""
        if self.probes and (kept := self.weights.leaves[rows] > 0).any():
            rows = rows[kept]
            self.probes.count_targets(codes[kept], self.weights.leaves[rows], self._targets.array[rows], sign)

    def totals(self, columns: int) -> LabelTotals:
        *sums, doubtful = (self.probes or Probes(0, self.outputs)).sums(columns)
        sizes = self._counted, self.weights.total, self.weighted_masses.total
        return LabelTotals(*sizes, sums[0], sums[1], doubtful or self.probes is None)
