"""A pinned version of a table: the live rows, and the old copy of each row that has changed since."""

import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qiray.data._keys import Keys, concat_keys, take_keys
from qiray.data._row_data import RowData, in_order
from qiray.kernels._growable import Growable
from qiray.kernels._key_index import KeyIndex
from qiray.kernels._sum_tree import SumTree

if TYPE_CHECKING:
    from qiray.shard._table import Table


class Request(NamedTuple):
    """What to read of each row."""

    width: int  # of the result
    renumber: np.ndarray | None = None  # the place of each column slot in the result
    columns: np.ndarray | None = None  # instead: only these column slots; -1 for one that the shard lacks
    keys: bool = False
    outputs: int | None = None  # read this many targets, and weights
    lent: bool = False  # over column slots, and perhaps no copy: no row may change while they are in use


class Version:
    """Pinning costs O(1). A writer pays once for each row that it changes. Used under the shard's lock."""

    def __init__(self, table: "Table", lease: float | None) -> None:
        self.span = table.rows.span
        self.entries = table.nnz if table.width is None else self.span * table.width
        self.saved_entries = 0
        self._table = table if isinstance(table, weakref.ProxyType) else weakref.proxy(table)  # it may own us
        self._width = table.columns.span
        self._outputs = table.labels.outputs if table.labels else 0
        self._lease = lease
        self._changed = KeyIndex()  # from a live slot to the slot of its old copy
        self._storage = table.new_storage()
        self._keys: list[Keys] = []
        self._exists = Growable(np.bool_)
        self._declared = Growable(np.bool_)
        self._masses = Growable(np.float64)
        self._weights = Growable(np.float64)
        self._targets = Growable(np.float64, self._outputs)
        self.renew()

    def renew(self) -> None:
        self._renewed = time.monotonic()

    @property
    def expired(self) -> bool:
        return self._lease is not None and time.monotonic() > self._renewed + self._lease

    @property
    def nbytes(self) -> int:
        parts = self._changed, self._storage, self._masses, self._weights, self._targets
        return sum(part.nbytes for part in parts)

    @property
    def saved_slots(self) -> np.ndarray:
        return self._changed.codes(np.arange(len(self._changed)))

    @property
    def changed_rows(self) -> int:
        """How many rows have been saved or added."""
        return len(self._changed) + self._table.rows.span - self.span

    def cost_of_saving(self, slots: np.ndarray) -> int:
        """How many entries `preserve` would save."""
        slots = slots[slots < self.span]
        fresh = np.sort(slots[self._changed.find(slots) < 0].astype(np.int32))
        return int(self._table.sizes(fresh[np.diff(fresh, prepend=-1) > 0]).sum())

    def preserve(self, slots: np.ndarray) -> None:
        """Copy the rows that are about to change for the first time."""
        table, first = self._table, len(self._changed)
        self._changed.insert(slots[slots < self.span])
        count = len(self._changed)
        if count == first:
            return
        copies = np.arange(first, count)
        slots = self._changed.codes(copies)
        self.saved_entries += int(table.sizes(slots).sum())
        self._storage.reserve(count)
        self._storage.copy_from(table.storage, slots, copies)  # type: ignore[arg-type]
        self._keys.append(table.rows.keys(slots))
        self._exists.reserve(count)[copies] = table.exists(slots)
        self._declared.reserve(count)[copies] = table.declared(slots)
        self._masses.reserve(count)[copies] = table.masses.leaves[slots]
        weights, targets = self._weights.reserve(count), self._targets.reserve(count)
        if self._outputs and table.labels:
            weights[copies], targets[copies] = table.labels.weights.leaves[slots], table.labels.targets(slots)

    def slots(self, start: int, stop: int, labelled: bool) -> np.ndarray:
        """The rows in a range of slots; if `labelled`, those with a target and a positive weight."""
        stop, table = min(stop, self.span), self._table
        if labelled and not (self._outputs and table.labels):
            return np.zeros(0, np.int64)
        present = (
            table.labels.weights.leaves[start:stop] > 0
            if labelled and table.labels
            else table.rows.used[start:stop].copy()
        )
        slots = np.arange(start, stop)
        return slots[self._as_pinned(present, slots, labelled)]

    def present(self, slots: np.ndarray, labelled: bool) -> np.ndarray:
        """Those of the slots that `slots` would give."""
        slots, table = slots[slots < self.span], self._table
        if labelled and not (self._outputs and table.labels):
            return slots[:0]
        live = table.labels.weights.leaves[slots] > 0 if labelled and table.labels else table.rows.used[slots]
        return slots[self._as_pinned(live, slots, labelled)]

    def read(self, slots: np.ndarray, request: Request) -> RowData:
        copies = self._changed.find(slots) if len(self._changed) else None
        if copies is None or copies.max(initial=-1) < 0:
            return self._read(slots, request, old=False)
        request = request._replace(lent=False)
        groups = np.flatnonzero(copies < 0), np.flatnonzero(copies >= 0)
        parts = (
            self._read(slots[groups[0]], request, old=False),
            self._read(copies[groups[1]], request, old=True),
        )
        return in_order(parts, groups)

    def declared(self, slots: np.ndarray) -> np.ndarray:
        declared, copies = self._table.declared(slots), self._changed.find(slots)
        declared[copies >= 0] = self._declared.array[copies[copies >= 0]]
        return declared

    def draw_entries(self, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """A column slot from each row, through the row's own tree."""
        copies, cols = self._changed.find(slots), np.empty(len(slots), np.int64)
        old = copies >= 0
        cols[~old] = self._table.storage.draw(slots[~old], uniforms[~old])[0]
        cols[old] = self._storage.draw(copies[old], uniforms[old])[0]
        return cols

    @contextmanager
    def trees(self, labelled: bool) -> Iterator[list[SumTree]]:
        """The table's trees, turned back to this version for a while: O(log n) for each changed row.

        One tree over masses, or if `labelled` two: over weighted masses and over weights.
        """
        table, count = self._table, len(self._changed)
        slots = self.saved_slots
        masses, weights = self._masses.array[:count], self._weights.array[:count]
        if not labelled:
            swaps = [(table.masses, masses)]
        elif self._outputs and table.labels:
            swaps = [(table.labels.weighted_masses, masses * weights), (table.labels.weights, weights)]
        else:
            swaps = []
        # Rows added since the pin lie past its span, and count as zero.
        slots = np.concatenate([slots, np.arange(self.span, table.rows.span)])
        live = [tree.leaves[slots] for tree, _ in swaps]
        try:
            for tree, leaves in swaps:
                tree.set(slots, np.concatenate([leaves, np.zeros(len(slots) - count)]))
            yield [tree for tree, _ in swaps]
        finally:
            for (tree, _), leaves in zip(swaps, live, strict=True):
                tree.set(slots, leaves)

    def _as_pinned(self, present: np.ndarray, slots: np.ndarray, labelled: bool) -> np.ndarray:
        if len(self._changed):
            copies = self._changed.find(slots)
            old = copies[copies >= 0]
            present[copies >= 0] = self._weights.array[old] > 0 if labelled else self._exists.array[old]
        return present

    def _read(self, slots: np.ndarray, request: Request, old: bool) -> RowData:
        table = self._table
        storage = self._storage if old else table.storage
        values: Any
        if request.lent:
            values = storage.lend(slots, request.width)
        elif request.columns is None:
            values = storage.read(slots, request.width, request.renumber)  # type: ignore[arg-type]
        else:
            values = storage.read_columns(slots, request.columns, self._width)
        keys = targets = weights = None
        if request.keys and old:
            self._keys = [concat_keys(self._keys)]
            keys = take_keys(self._keys[0], slots)
        elif request.keys:
            keys = table.rows.keys(slots)
        if request.outputs is not None:
            if not (self._outputs and table.labels):
                targets, weights = np.full((len(slots), request.outputs), np.nan), np.zeros(len(slots))
            elif request.outputs == 0:
                targets = np.zeros((len(slots), 0))
                weights = (self._weights.array if old else table.labels.weights.leaves)[slots]
            elif old:
                targets, weights = self._targets.array[slots], self._weights.array[slots]
            else:
                targets, weights = table.labels.targets(slots), table.labels.weights.leaves[slots]
        return RowData(values, keys, targets, weights)
