"""A shard: the calls that either backend makes on one part of a store."""

import os
import socket
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiray._errors import SnapshotLostError, UnavailableError
from qiray.engine import _lookups as lookups
from qiray.engine._arrivals import Arrivals, Race, run_race
from qiray.engine._batches import Batch
from qiray.engine._columns import ColumnList
from qiray.engine._coordinator import Status
from qiray.engine._interrupts import uninterrupted
from qiray.engine._keys import Keys
from qiray.engine._labels import LabelTotals
from qiray.engine._ledger import Ledger, Ticket, apply_once
from qiray.engine._numbering import Claims
from qiray.engine._passes import Job, Total, run_pass
from qiray.engine._row_data import RowData
from qiray.engine._schema import Schema
from qiray.engine._table import Table
from qiray.engine._version import Request, Version


@dataclass(frozen=True)
class ShardInfo:
    """The state of one shard."""

    rows: int
    nnz: int
    mass: float
    bytes: int
    """Memory taken by its rows, keys and trees."""
    pid: int
    node: str
    pins: int
    """Fits and exports that are reading it now."""
    log_bytes: int = 0
    restarts: int = 0


class Receipt(NamedTuple):
    status: Status
    applied: bool  # False for a repeat
    overwritten: int = 0


class Pinned(NamedTuple):
    """What a pinned version holds. `columns` is None if the caller's edition is current."""

    status: Status
    schema: Schema  # without its columns
    rows: int
    nnz: int
    span: int
    columns: ColumnList | None
    labels: LabelTotals | None


class Shard:
    """Thread-safe, and every call may be repeated: calls take turns, but a pass only for one chunk at a time.

    Arguments have been checked by the client. In a dense store, columns are positions, not keys.
    """

    def __init__(self, index: int, schema: Schema) -> None:
        self._index = index
        self._schema = schema
        self._lock = threading.Lock()
        # Weakly: in a cycle, a closed store's memory would wait for the garbage collector.
        shard, width = weakref.proxy(self), None if schema.columns is None else len(schema.columns)
        self._table = Table(width, lambda slots: shard._preserve(slots))
        self._ledger = Ledger()
        self._claims = Claims()
        self._version = 0
        self._pins: dict[str, Version] = {}
        self._failure: str | None = None

    def settle(self, proposal: Schema) -> Schema:
        """Fix the open fields that `proposal` fills. Shard 0's answer binds all writers."""
        with self._turn():
            self._adopt(self._schema.merged(proposal))
            return self._schema

    def write(self, batch: Batch, schema: Schema, ticket: Ticket) -> Receipt:
        """O(log nd) an entry, amortised. `schema` comes without its columns."""
        with self._turn():
            if self._ledger.applied(ticket):
                return Receipt(self._status(), applied=False)
            self._adopt(self._schema.merged(schema))
            overwritten = self._apply(batch, ticket)
            return Receipt(self._status(), True, overwritten)

    def checkpoint(self) -> None:
        """Nothing to do in memory."""

    def close(self) -> None:
        """Nothing to release in memory."""

    def batch_ids(self, prefix: str) -> dict[str, bool]:
        with self._turn():
            return self._ledger.ids(prefix)

    def status(self) -> Status:
        with self._turn():
            return self._status()

    def info(self) -> ShardInfo:
        with self._turn():
            table = self._table
            sizes = len(table.rows), table.nnz, table.masses.total, table.nbytes
            return ShardInfo(*sizes, os.getpid(), socket.gethostname(), len(self._pins))

    def columns(self, known_edition: tuple[str, int] | None) -> ColumnList | None:
        with self._turn():
            return self._columns(known_edition)

    def largest_row_key(self) -> int | None:
        """O(rows). For integer keys."""
        with self._turn():
            rows = self._table.rows
            return int(rows.codes(np.flatnonzero(rows.used)).max()) if len(rows) else None

    def claim_numbers(self, name: str, at_least: int, ended: int) -> tuple[int | None, int]:
        with self._turn():
            return self._claims.take(name, at_least, ended)

    def release_numbers(self, name: str) -> None:
        with self._turn():
            self._claims.end(name)

    def get(self, rows: Keys, cols: Keys) -> np.ndarray:
        with self._turn():
            return lookups.get(self._table, rows, cols)

    def gather(self, rows: Keys, cols: "Keys | None") -> lookups.Gathered:
        with self._turn():
            return lookups.gather(self._table, rows, cols)

    def draw_rows(self, count: int, seed: int) -> lookups.Drawn:
        with self._turn():
            return lookups.draw_rows(self._table, self._status(), count, seed)

    def draw_columns(self, count: int, seed: int, with_every_mass: bool) -> lookups.Drawn:
        with self._turn():
            return lookups.draw_columns(self._table, self._status(), count, seed, with_every_mass)

    def draw_entries(self, row: Keys, count: int, seed: int) -> tuple[Keys, np.ndarray]:
        with self._turn():
            return lookups.draw_entries(self._table, row, count, seed)

    def column_masses(self, cols: Keys) -> tuple[Status, np.ndarray]:
        with self._turn():
            return self._status(), lookups.column_masses(self._table, cols)

    def pin(
        self, pin: str, lease: float | None, known_edition: tuple[str, int] | None, labels: bool
    ) -> Pinned:
        """Keep the present version until `unpin`, or until `lease` seconds pass without `renew`."""
        with self._turn():
            table = self._table
            totals = table.label_totals() if labels else None
            self._pins[pin] = Version(table, lease)
            sizes = len(table.rows), table.nnz, table.rows.span
            return Pinned(
                self._status(), self._schema.without_columns(), *sizes, self._columns(known_edition), totals
            )

    def renew(self, pin: str) -> None:
        with self._pinned(pin):
            pass

    def unpin(self, pin: str) -> None:
        with self._lock:
            self._pins.pop(pin, None)

    def pinned_draw_rows(self, pin: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Slots drawn independently, and their masses."""
        with self._pinned(pin) as version, version.trees(labelled=False) as (masses,):
            slots = masses.draw(np.random.default_rng(seed).random(count))
            return slots, masses.leaves[slots]

    def pinned_race(self, pin: str, race: Race, labelled: bool) -> Arrivals:
        with self._pinned(pin) as version, version.trees(labelled) as trees:
            return run_race(trees, race)

    def pinned_draw_entries(self, pin: str, slots: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with self._pinned(pin) as version:
            return version.draw_entries(slots, uniforms)

    def pinned_read(self, pin: str, slots: np.ndarray, request: Request) -> RowData:
        with self._pinned(pin) as version:
            return version.read(slots, request)

    def pinned_range(self, pin: str, start: int, stop: int, request: Request, labelled: bool) -> RowData:
        with self._pinned(pin) as version:
            return version.read(version.slots(start, stop, labelled), request)

    def pinned_pass(self, pin: str, job: Job[Total], request: Request) -> Total:
        with self._pinned(pin) as version:
            span, entries = version.span, version.entries
        return run_pass(
            job, span, entries, lambda start, stop: self.pinned_range(pin, start, stop, request, job.labelled)
        )

    def _adopt(self, schema: Schema) -> None:
        self._schema = schema

    def _apply(self, batch: Batch, ticket: Ticket) -> int:
        try:
            overwritten = apply_once(self._table, self._ledger, batch, ticket)
        except BaseException as error:
            self._failure = f"a write stopped halfway ({error!r})"
            raise
        self._version += 1
        return overwritten

    def _status(self) -> Status:
        return Status(self._index, self._version, self._table.masses.total)

    def _columns(self, known_edition: tuple[str, int] | None) -> ColumnList | None:
        columns = self._table.columns
        return None if columns.edition == known_edition else columns.listing()

    def _preserve(self, slots: np.ndarray) -> None:
        for version in self._pins.values():
            version.preserve(slots)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        # Even a draw changes the trees for a moment, so Ctrl-C waits for the end of any turn.
        with self._lock, uninterrupted():
            if self._failure:
                raise UnavailableError(
                    f"shard {self._index} is out of service: {self._failure}. "
                    "Reopen the store if it is durable; otherwise load it again"
                )
            for pin in [pin for pin, version in self._pins.items() if version.expired]:
                del self._pins[pin]
            yield

    @contextmanager
    def _pinned(self, pin: str) -> Iterator[Version]:
        with self._turn():
            if pin not in self._pins:
                raise SnapshotLostError(
                    f"shard {self._index} restarted, or heard nothing from the reader for too long, "
                    "and no longer has the version that was being read; try again"
                )
            self._pins[pin].renew()
            yield self._pins[pin]
