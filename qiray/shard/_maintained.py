"""Sums over rows that stay current at a cost in proportion to the change.

A pinned version saves the old copy of each row that changes. So the sum now is the sum then, plus the changed
rows as they are, minus the changed rows as they were. The shard keeps the moments of a narrow table in this
way, and hands the same rows to live models, which keep their own sums.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qiray.data._row_data import RowData
from qiray.shard import _moments
from qiray.shard._moments import FoldMoments, Moments
from qiray.shard._targets import Probes
from qiray.shard._version import Request, Version

if TYPE_CHECKING:
    from qiray.shard._table import Table

_CHUNK_ENTRIES = 1 << 21
_SPARSE_ROW = 32  # entries, for sizing chunks
_PENDING_ENTRIES = 1 << 15  # changes wait for so many, which a fit can still add in no time


def changed_slots(old: Version, new: Version, labelled: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rows that may differ between two versions of a table: those of the old one, and of the new."""
    slots = np.concatenate([np.sort(old.saved_slots), np.arange(old.span, new.span)])
    return old.present(slots, labelled), new.present(slots, labelled)


def summed_request(table: "Table") -> Request:
    """What the sums for ridge need of each row."""
    return Request(table.columns.span, keys=True, outputs=table.labels.outputs if table.labels else 0)


def has_room_for_moments(table: "Table", outputs: int) -> bool:
    return max(table.columns.span, outputs) <= _moments.MAX_COLUMNS


def counted_probes(table: "Table", outputs: int) -> Probes:
    """Those of the table as it is. O(its size)."""
    probes, now, request = Probes(table.columns.span, outputs), Version(table, None), summed_request(table)
    for start in range(0, now.span, step := _chunk_rows(table)):
        if len(slots := now.slots(start, start + step, labelled=True)):
            probes.count(now.read(slots, request), +1)
    return probes


class KeptMoments:
    """The moments of a table, as of a version that is moved on whenever enough rows have changed."""

    def __init__(self, table: "Table", moments: Moments) -> None:
        self.version = Version(table, None)
        self._moments = moments

    @property
    def nbytes(self) -> int:
        return self._moments.nbytes + self.version.nbytes

    def is_due(self, table: "Table") -> bool:
        return self.version.changed_rows * _row_size(table) >= _PENDING_ENTRIES

    def catch_up(self, table: "Table") -> None:
        if self.version.changed_rows:
            now, table.moments = Version(table, None), None  # better lost than left half counted
            for rows, sign in _signed_changes(table, self.version, now):
                self._moments.count(rows, sign)
            self.version, table.moments = now, self

    def totals(self, table: "Table", outputs: int) -> FoldMoments:
        self.catch_up(table)
        self._moments.widen(1 + outputs + table.columns.span)
        return self._moments.totals()


class Recount:
    """The sums for ridge counted afresh over a pinned version, to replace those that rounding has worn."""

    def __init__(self, table: "Table", outputs: int, with_moments: bool) -> None:
        self.probes = Probes(table.columns.span, outputs)
        self.moments = Moments(1 + outputs + table.columns.span) if with_moments else None

    def count(self, rows: RowData, sign: int) -> None:
        self.probes.count(rows, sign)
        if self.moments is not None:
            self.moments.count(rows, sign)

    def install(self, table: "Table", counted: Version) -> None:
        """Add what has changed since the version that was counted, and take the old sums' place."""
        if table.moments is None:
            self.moments = None
        for rows, sign in _signed_changes(table, counted, Version(table, None)):
            self.count(rows, sign)
        self.probes.reserve(table.columns.span)
        if table.labels is not None:
            table.labels.probes = self.probes
        table.moments = None if self.moments is None else KeptMoments(table, self.moments)


def _signed_changes(table: "Table", old: Version, new: Version) -> Iterator[tuple[RowData, int]]:
    """The changed rows that take part in a ridge fit, in chunks: as they were (-1), then as they are (+1)."""
    request, step = summed_request(table)._replace(lent=table.width is not None), _chunk_rows(table)
    for version, slots, sign in zip((old, new), changed_slots(old, new, True), (-1, +1), strict=True):
        for start in range(0, len(slots), step):
            yield version.read(slots[start : start + step], request), sign


def _chunk_rows(table: "Table") -> int:
    return max(1, _CHUNK_ENTRIES // _row_size(table))


def _row_size(table: "Table") -> int:
    return max(table.width or 0, _SPARSE_ROW)
