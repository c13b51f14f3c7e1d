"""The calls that read a pinned version of a shard."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import numpy as np

from qiray._errors import SnapshotLostError
from qiray.data._row_data import RowData
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.shard._arrivals import Arrivals, Race, run_race
from qiray.shard._columns import ColumnList
from qiray.shard._maintained import Recount, changed_slots, summed_request
from qiray.shard._moments import FoldMoments
from qiray.shard._passes import Job, Total, chunk_ranges, run_pass
from qiray.shard._table import Table
from qiray.shard._targets import LabelTotals
from qiray.shard._version import Request, Version

_FEW_ROWS = 64


class Pinned(NamedTuple):
    """What a pinned version holds. `columns` is None if the caller's edition is current."""

    status: Status
    schema: Schema  # without its columns
    rows: int
    nnz: int
    span: int
    columns: ColumnList | None
    labels: LabelTotals | None
    moments: FoldMoments | None  # over [1, B, A], where A has a column for each slot


class PinnedReads:
    """A shard's pinned versions. Calls take the shard's `turn`, but a pass only for one chunk at a time.

    `pin`, `preserve` and `drop_expired` are for the shard itself, which already has the turn.
    """

    def __init__(self, index: int, table: Table, turn: Callable[[], AbstractContextManager[None]]) -> None:
        self._index, self._table, self._turn = index, table, turn
        self._pins: dict[str, Version] = {}
        self._limits: dict[str, int] = {}  # of the pins that are kept for live models

    def __len__(self) -> int:
        return len(self._pins)

    @property
    def nbytes(self) -> int:
        """The memory taken by saved rows."""
        return sum(version.nbytes for version in set(self._pins.copy().values()))

    def pin(
        self,
        pin: str,
        lease: float | None,
        status: Status,
        schema: Schema,
        known_edition: tuple[str, int] | None,
        labels: bool,
    ) -> Pinned:
        """Keep the present version under a name, in place of any that had it."""
        table = self._table
        totals = moments = None
        if labels and table.labels is not None:
            totals = table.labels.totals(table.columns.span)
            moments = table.moments.totals(table, table.labels.outputs) if table.moments else None
        self._pins[pin] = Version(table, lease)
        sizes = len(table.rows), table.nnz, table.rows.span
        news = table.columns.news(known_edition)
        return Pinned(status, schema.without_columns(), *sizes, news, totals, moments)

    def preserve(self, slots: np.ndarray) -> None:
        for pin, version in self._pins.copy().items():
            limit = self._limits.get(pin)
            # Counting a small write's rows would cost more than saving them.
            coming = version.cost_of_saving(slots) if limit and len(slots) > _FEW_ROWS else 0
            if limit is not None and version.saved_entries + coming > limit:
                self.unpin(pin)
            else:
                version.preserve(slots)

    def drop_expired(self) -> None:
        for pin, version in self._pins.copy().items():
            if version.expired:
                self.unpin(pin)

    def renew(self, pin: str) -> None:
        with self._pinned(pin):
            pass

    def unpin(self, pin: str) -> None:
        """Takes no turn, so that a finaliser may call it in the middle of one."""
        self._pins.pop(pin, None)
        self._limits.pop(pin, None)

    def keep(self, pin: str, name: str, limit: int) -> None:
        """Hold a version under a second name, until that is unpinned or `limit` entries have been saved."""
        with self._pinned(pin) as version:
            self._pins[name], self._limits[name] = version, limit

    def changes(
        self, kept: str, pin: str, before: Request, after: Request, labelled: bool
    ) -> tuple[RowData, RowData] | None:
        """The rows that may differ between a kept version and a later one, in each. None if too many."""
        with self._pinned(pin) as new:
            old, limit = self._pins.get(kept), self._limits.get(kept, 0)
            if old is None or old.changed_rows > limit:
                return None
            was, now = changed_slots(old, new, labelled)
            if self._table.sizes(now).sum() > limit:
                return None
            return old.read(was, before), new.read(now, after)

    def recount(self, pin: str) -> tuple[np.ndarray, np.ndarray, FoldMoments | None] | None:
        """Count the sums for ridge afresh, in a pass. Returns them as of the pin, like `Pinned`."""
        table = self._table
        with self._pinned(pin) as version:
            if table.labels is None:
                return None
            fresh, request = Recount(table, table.labels.outputs), summed_request(table)
        for start, stop in chunk_ranges(version.span, version.entries):
            if len(rows := self.read_range(pin, start, stop, request, labelled=True)):
                fresh.count(rows, +1)
        columns, targets, _ = fresh.probes.sums(request.width)
        moments = fresh.moments.totals() if fresh.moments else None
        with self._pinned(pin):
            fresh.install(table, version)
        return columns, targets, moments

    def draw_rows(self, pin: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Slots drawn independently, and their masses."""
        with self._pinned(pin) as version, version.trees(labelled=False) as (masses,):
            slots = masses.draw(np.random.default_rng(seed).random(count))
            return slots, masses.leaves[slots]

    def race(self, pin: str, race: Race, labelled: bool) -> Arrivals:
        with self._pinned(pin) as version, version.trees(labelled) as trees:
            return run_race(trees, race)

    def draw_entries(self, pin: str, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with self._pinned(pin) as version:
            return version.draw_entries(slots, uniforms)

    def read(self, pin: str, slots: np.ndarray, request: Request) -> RowData:
        with self._pinned(pin) as version:
            return version.read(slots, request)

    def read_range(self, pin: str, start: int, stop: int, request: Request, labelled: bool) -> RowData:
        with self._pinned(pin) as version:
            return version.read(version.slots(start, stop, labelled), request)

    def copy_range(self, pin: str, start: int, stop: int, request: Request) -> tuple[RowData, np.ndarray]:
        """The rows in a range of slots, and which of them are declared."""
        with self._pinned(pin) as version:
            slots = version.slots(start, stop, labelled=False)
            return version.read(slots, request), version.declared(slots)

    def fold(self, pin: str, job: Job[Total], request: Request) -> Total:
        with self._pinned(pin) as version:
            span, entries = version.span, version.entries
        return run_pass(
            job, span, entries, lambda start, stop: self.read_range(pin, start, stop, request, job.labelled)
        )

    @contextmanager
    def _pinned(self, pin: str) -> Iterator[Version]:
        with self._turn():
            if (version := self._pins.get(pin)) is None:
                raise SnapshotLostError(
                    f"shard {self._index} restarted, or heard nothing from the reader for too long, "
                    "and no longer has the version that was being read; try again"
                )
            version.renew()
            yield version


PASSES: frozenset[Callable[..., object]] = frozenset({PinnedReads.fold, PinnedReads.recount})
"""The calls that may take long, and may carry code."""
