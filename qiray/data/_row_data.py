"""Rows as they are read out of shards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiray.data._keys import Keys, concat_keys, take_keys
from qiray.data._values import Matrix


@dataclass(frozen=True)
class RowData:
    """Some rows. The fields after `values` are there when they were asked for.

    `values` is a copy. If sparse, its columns are unsorted within a row; if dense, -0.0 is a set zero.
    `targets` has shape (rows, outputs), with NaN for a row that has none; such a row's weight is 0.
    """

    values: Matrix
    keys: "Keys | None" = None
    targets: np.ndarray | None = None
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        return self.values.shape[0]

    def take(self, positions: np.ndarray | slice) -> "RowData":
        return RowData(
            self.values[positions],
            None if self.keys is None else take_keys(self.keys, np.arange(len(self))[positions]),
            None if self.targets is None else self.targets[positions],
            None if self.weights is None else self.weights[positions],
        )


def stack(blocks: Sequence[Matrix]) -> Matrix:
    if len(blocks) == 1:
        return blocks[0]
    return (
        np.concatenate(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, format="csr")
    )


def concat_rows(parts: Sequence[RowData]) -> RowData:
    first = parts[0]
    if len(parts) == 1:
        return first
    return RowData(
        stack([part.values for part in parts]),
        None if first.keys is None else concat_keys([part.keys for part in parts]),
        None if first.targets is None else np.concatenate([np.asarray(part.targets) for part in parts]),
        None if first.weights is None else np.concatenate([np.asarray(part.weights) for part in parts]),
    )


def restoring_order(groups: Sequence[np.ndarray]) -> np.ndarray | None:
    """The positions that undo a split into `groups` of positions; None if it changed no order."""
    order = np.concatenate(groups)
    if np.all(order[1:] > order[:-1]):
        return None
    restored = np.empty_like(order)
    restored[order] = np.arange(len(order))
    return restored


def in_order(parts: Sequence[RowData], groups: Sequence[np.ndarray]) -> RowData:
    """Join rows that were read by groups, in the order in which they were asked for."""
    rows, order = concat_rows(parts), restoring_order(groups)
    return rows if order is None else rows.take(order)
