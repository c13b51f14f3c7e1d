"""A shard: the calls that either backend makes on one part of a store."""

import os
import socket
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qiray._errors import UnavailableError
from qiray.data._batches import Batch
from qiray.data._keys import Keys
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.kernels._interrupts import uninterrupted
from qiray.shard import _lookups as lookups
from qiray.shard._columns import ColumnList
from qiray.shard._ledger import Ledger, Ticket, apply_once
from qiray.shard._pinned import Pinned, PinnedReads
from qiray.shard._reservations import Claims
from qiray.shard._table import Table

Result = TypeVar("Result")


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
        self.reads = PinnedReads(index, self._table, lambda: shard._turn())
        self._failure: str | None = None

    def run(self, method: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """Call a method of `Shard`, as a subclass may have overridden it, or one of `PinnedReads`."""
        receiver = self.reads if getattr(PinnedReads, method.__name__, None) is method else self
        return getattr(receiver, method.__name__)(*arguments)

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
            return ShardInfo(*sizes, os.getpid(), socket.gethostname(), len(self.reads))

    def columns(self, known_edition: tuple[str, int] | None) -> ColumnList | None:
        with self._turn():
            return self._table.columns.news(known_edition)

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
            return self.reads.pin(pin, lease, self._status(), self._schema, known_edition, labels)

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

    def _preserve(self, slots: np.ndarray) -> None:
        self.reads.preserve(slots)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        # Even a draw changes the trees for a moment, so Ctrl-C waits for the end of any turn.
        with self._lock, uninterrupted():
            if self._failure:
                raise UnavailableError(
                    f"shard {self._index} is out of service: {self._failure}. "
                    "Reopen the store if it is durable; otherwise load it again"
                )
            self.reads.drop_expired()
            yield
