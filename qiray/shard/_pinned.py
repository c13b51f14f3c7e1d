"""The calls that read a pinned version of a shard."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from qiray._errors import SnapshotLostError
from qiray.data._row_data import RowData
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.shard._arrivals import Arrivals, Race, run_race
from qiray.shard._columns import ColumnList
from qiray.shard._maintained import Recount, changed_slots, summed_request
from qiray.shard._moments import FoldMoments
from qiray.shard._passes import Borrower, Job, Total, chunk_ranges, light_chunk, run_pass
from qiray.shard._placement import Place, Placement, Placements
from qiray.shard._ridge_totals import JoinLabels, JoinMoments
from qiray.shard._table import Table
from qiray.shard._targets import LabelTotals
from qiray.shard._version import Request, Version

_FEW_ROWS = 64


class Labelled(NamedTuple):
    """Of the rows that take part in a ridge fit."""

    rows: int = 0
    weight: float = 0.0
    weighted_mass: float = 0.0
    have_moments: bool = True


class Pinned(NamedTuple):
    """What a pinned version holds. Nothing in it grows with the rows or the columns."""

    status: Status
    schema: Schema  # without its columns
    rows: int
    nnz: int
    span: int
    edition: tuple[str, int]  # of its columns
    is_placed: bool  # whether it knows where they lie in the caller's catalogue
    labelled: Labelled


@dataclass
class _Held:
    version: Version
    columns: ColumnList
    placement: Placement | None
    labels: LabelTotals | None = None
    moments: FoldMoments | None = None
    limit: int | None = None  # on the entries saved, for a version that is kept for a live model

    @property
    def placed(self) -> Placement:
        assert self.placement is not None, "the caller places the columns before it reads"
        return self.placement

    def read(self, slots: np.ndarray, request: Request) -> RowData:
        return self.version.read(slots, self.placed.resolved(request))


class PinnedReads:
    """A shard's pinned versions. Calls take the shard's `turn`, but a pass only for one chunk at a time.

    Columns are positions in the caller's catalogue. `pin`, `preserve` and `drop_expired` are for the shard
    itself, which already has the turn.
    """

    def __init__(self, index: int, table: Table, turn: Callable[[], AbstractContextManager[None]]) -> None:
        self._index, self._table, self._turn = index, table, turn
        self._pins: dict[str, _Held] = {}
        self._placements = Placements()

    def __len__(self) -> int:
        return len(self._pins)

    @property
    def nbytes(self) -> int:
        """The memory taken by saved rows."""
        return sum(version.nbytes for version in {held.version for held in self._pins.copy().values()})

    def pin(
        self,
        pin: str,
        lease: float | None,
        status: Status,
        schema: Schema,
        catalogue: str | None,
        labels: bool,
    ) -> Pinned:
        """Keep the present version under a name, in place of any that had it."""
        table, columns = self._table, self._table.columns.listing()
        placement = (
            Placement.of_dense(columns) if table.width else self._placements.find(catalogue, columns.edition)
        )
        held, labelled = _Held(Version(table, lease), columns, placement), Labelled()
        if labels and table.labels is not None and (totals := table.labels.totals(columns.span)).rows:
            held.labels = totals
            held.moments = table.moments.totals(table, table.labels.outputs) if table.moments else None
            labelled = Labelled(totals.rows, totals.weight, totals.weighted_mass, held.moments is not None)
        self._pins[pin] = held
        sizes = len(table.rows), table.nnz, table.rows.span
        return Pinned(
            status, schema.without_columns(), *sizes, columns.edition, placement is not None, labelled
        )

    def preserve(self, slots: np.ndarray) -> None:
        for pin, held in self._pins.copy().items():
            version, limit = held.version, held.limit
            # Counting a small write's rows would cost more than saving them.
            coming = version.cost_of_saving(slots) if limit and len(slots) > _FEW_ROWS else 0
            if limit is not None and version.saved_entries + coming > limit:
                self.unpin(pin)
            else:
                version.preserve(slots)

    def drop_expired(self) -> None:
        for pin, held in self._pins.copy().items():
            if held.version.expired:
                self.unpin(pin)

    def renew(self, pin: str) -> None:
        with self._held(pin):
            pass

    def unpin(self, pin: str) -> None:
        """Takes no turn, so that a finaliser may call it in the middle of one."""
        self._pins.pop(pin, None)

    def column_list(self, pin: str) -> ColumnList:
        with self._held(pin) as held:
            return held.columns

    def place(self, pin: str, job: Place, _: None) -> None:
        placement = job.placement(self.column_list(pin))
        with self._held(pin) as held:
            held.placement = placement
            self._placements.remember(job.name, placement)

    def keep(self, pin: str, name: str, limit: int) -> None:
        """Hold a version under a second name, until that is unpinned or `limit` entries have been saved."""
        with self._held(pin) as held:
            self._pins[name] = replace(held, labels=None, moments=None, limit=limit)

    def changes(
        self, kept: str, pin: str, before: Request, after: Request, labelled: bool
    ) -> tuple[RowData, RowData] | None:
        """The rows that may differ between a kept version and a later one, in each. None if too many."""
        with self._held(pin) as new:
            old = self._pins.get(kept)
            if old is None or old.limit is None or old.version.changed_rows > old.limit:
                return None
            was, now = changed_slots(old.version, new.version, labelled)
            if self._table.sizes(now).sum() > old.limit:
                return None
            return old.read(was, before), new.read(now, after)

    def label_totals(self, pin: str, job: JoinLabels, _: None) -> LabelTotals | None:
        with self._held(pin) as held:
            return held.labels and job.placed(held.labels, held.placed)

    def moments(self, pin: str, job: JoinMoments, _: None) -> FoldMoments | None:
        with self._held(pin) as held:
            return held.moments and job.placed(held.moments, held.placed)

    def recount(self, pin: str) -> None:
        """Count the sums for ridge afresh, in a pass: those of the pin, and the shard's own."""
        table = self._table
        with self._held(pin) as held:
            if held.labels is None or table.labels is None:
                return
            version = held.version
            fresh, request = (
                Recount(table, table.labels.outputs, held.moments is not None),
                summed_request(table),
            )
        for start, stop in chunk_ranges(version.span, version.entries):
            with self._held(pin):
                rows = version.read(version.slots(start, stop, labelled=True), request)
            if len(rows):
                fresh.count(rows, +1)
        columns, targets, _ = fresh.probes.sums(request.width)
        with self._held(pin):
            held.labels = held.labels._replace(columns=columns, targets=targets, doubtful=False)
            held.moments = fresh.moments.totals() if fresh.moments else None
            fresh.install(table, version)

    def draw_rows(self, pin: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Slots drawn independently, and their masses."""
        with self._held(pin) as held, held.version.trees(labelled=False) as (masses,):
            slots = masses.draw(np.random.default_rng(seed).random(count))
            return slots, masses.leaves[slots]

    def race(self, pin: str, race: Race, labelled: bool) -> Arrivals:
        with self._held(pin) as held, held.version.trees(labelled) as trees:
            return run_race(trees, race)

    def draw_entries(self, pin: str, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with self._held(pin) as held:
            return held.placed.positions[held.version.draw_entries(slots, uniforms)]

    def read(self, pin: str, slots: np.ndarray, request: Request) -> RowData:
        with self._held(pin) as held:
            return held.read(slots, request)

    def read_range(self, pin: str, start: int, stop: int, request: Request, labelled: bool) -> RowData:
        with self._held(pin) as held:
            return held.read(held.version.slots(start, stop, labelled), request)

    def copy_range(self, pin: str, start: int, stop: int, request: Request) -> tuple[RowData, np.ndarray]:
        """The rows in a range of slots, and which of them are declared. The request goes by column slots."""
        with self._held(pin) as held:
            slots = held.version.slots(start, stop, labelled=False)
            return held.version.read(slots, request), held.version.declared(slots)

    def fold(self, pin: str, job: Job[Total], request: Request) -> Total:
        with self._held(pin) as held:
            span, entries, placement = held.version.span, held.version.entries, held.placed
        borrower = cast(Borrower[Total], job) if hasattr(job, "borrows") else None
        chunk = light_chunk(job, placement.dense) if borrower else None
        run = partial(run_pass, span=span, entries=entries, chunk=chunk)
        if not (borrower and borrower.borrows):
            return run(job, partial(self._add, pin, job, placement.resolved(request)))
        if placement.dense:
            return run(job, partial(self._add, pin, job, request._replace(lent=True)))
        job, request = (
            borrower.over(placement.positions),
            request._replace(width=len(placement.positions), lent=True),
        )
        return borrower.placed(run(job, partial(self._add, pin, job, request)), placement)

    def _add(self, pin: str, job: Job[Total], request: Request, total: Total, start: int, stop: int) -> Total:
        with (loan := threading.Lock()):
            with self._held(pin) as held:
                rows = held.version.read(held.version.slots(start, stop, job.labelled), request)
                if request.lent:
                    self._table.loans.add(loan)
            total = job.add(total, rows) if len(rows) else total
            del rows  # an array cannot grow in place while a view of it lives
        return total

    @contextmanager
    def _held(self, pin: str) -> Iterator[_Held]:
        with self._turn():
            if (held := self._pins.get(pin)) is None:
                raise SnapshotLostError(
                    f"shard {self._index} restarted, or heard nothing from the reader for too long, "
                    "and no longer has the version that was being read; try again"
                )
            held.version.renew()
            yield held


PASSES: frozenset[Callable[..., object]] = frozenset({PinnedReads.fold, PinnedReads.recount})
"""The calls that may take long, and may carry code."""
