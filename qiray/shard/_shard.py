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

from qiray._errors import StorageError, UnavailableError
from qiray._portable import PortableResult
from qiray.data._batches import NOTHING, Batch
from qiray.data._keys import Keys
from qiray.data._schema import Schema
from qiray.data._status import Status
from qiray.kernels._interrupts import uninterrupted
from qiray.shard import _lookups as lookups
from qiray.shard._columns import ColumnList
from qiray.shard._ledger import Ledger, Mark, apply_once
from qiray.shard._pinned import Pinned, PinnedReads
from qiray.shard._table import Table
from qiray.shard._tickets import Ticket
from qiray.shard._traffic import Question, Survey, Traffic

Result = TypeVar("Result")

_CROWD = 1024  # each time so many more writers have open batches, one of them is asked to tidy up


@dataclass(frozen=True)
class ShardInfo(PortableResult):
    """The state of one shard.

    Attributes:
        rows: How many rows it holds.
        nnz: How many entries it holds.
        mass: The sum of their squares.
        bytes: Memory taken by its rows, keys and trees.
        pid: The id of its process.
        node: The id of its Ray node, or on the local backend the host's name.
        pins: How many fits, exports and live models are reading it now.
        log_bytes: The size of its log.
        restarts: How often it has restarted since the store was opened.
    """

    rows: int
    nnz: int
    mass: float
    bytes: int
    pid: int
    node: str
    pins: int
    log_bytes: int = 0
    restarts: int = 0


class Receipt(NamedTuple):
    status: Status
    applied: bool  # False for a repeat
    overwritten: int = 0
    declined: frozenset[str] | None = None  # if so, the holds to wait for before sending it again
    crowded: bool = False


class Terms(NamedTuple):
    """What makes the pins of all shards one version of the store."""

    attempt: int = 0
    question: Question = Question()
    width: int = 0  # to widen to first
    with_backing: bool = False


_ANY_MOMENT = Terms()


class Backing(NamedTuple):
    """What a copy of a pinned version needs beside its rows."""

    ledger: Ledger
    declared_columns: Keys


class Cut(NamedTuple):
    pinned: Pinned
    survey: Survey
    width: int | None
    backing: Backing | None


class Shard:
    """Thread-safe, and every call may be repeated: calls take turns, but a pass only for one chunk at a time.

    Arguments have been checked by the client. In a dense store, columns are positions, not keys.
    """

    def __init__(self, index: int, schema: Schema) -> None:
        self._index = index
        self._lock = threading.Lock()
        self._traffic = Traffic()
        self._has_recovered = False
        self._version = 0
        self._failure: str | None = None
        self._clear(schema)

    def run(self, method: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """Call a method of `Shard`, as a subclass may have overridden it, or one of `PinnedReads`."""
        receiver = self.reads if getattr(PinnedReads, method.__name__, None) is method else self
        return getattr(receiver, method.__name__)(*arguments)

    def schema(self, known_revision: int | None) -> Schema:
        """Only the small part, if the caller has this revision. Shard 0's answer binds all writers."""
        with self._turn():
            return self._schema_news(known_revision)

    def settle(self, proposal: Schema, known_revision: int | None = None) -> Schema:
        """Fix the open fields that `proposal` fills. Returns as `schema`."""
        with self._turn():
            self._adopt(self._schema.merged(proposal))
            return self._schema_news(known_revision)

    def amend(self, columns: "Keys | None", swap: tuple[str | None, str | None] | None) -> bool:
        """For shard 0: append columns, and swap the encoding for another. Does neither if it is a third."""
        with self._turn():
            schema = self._schema
            if swap is not None:
                if schema.encoding not in swap:
                    return False
                schema = schema.with_encoding(swap[1])
            self._adopt(schema if columns is None else schema.with_columns(columns))
            return True

    def widen(self, width: int) -> None:
        with self._turn():
            self._table.widen(width)

    def write(self, batch: Batch, schema: Schema, ticket: Ticket) -> Receipt:
        """O(log nd) an entry, amortised. `schema` comes without its columns."""
        with self._turn():
            ledger, open_writers = self._ledger, len(self._ledger.open.by_writer)
            if ticket.follows and ticket.follows > ledger.writers.get(ticket.writer or "", 0):
                raise StorageError(f"shard {self._index} could not store the batch before this one")
            is_seen = ledger.has_seen(ticket)
            if not is_seen and (declined := self._objection(ticket)) is not None:
                return Receipt(self._status(), False, declined=declined)
            if ticket.shards:
                self._traffic.hear(ticket.writer or "", ticket.sequence)
            if is_seen:
                return Receipt(self._status(), False)
            is_new, overwritten = not ledger.has_reached(ticket), 0
            if is_new:
                self._adopt(self._schema.merged(schema))
                overwritten = self._apply(batch, ticket)
            elif ticket.shards or ticket.epoch:  # the ticket itself is news
                self._apply(NOTHING, ticket)
            crowded = len(ledger.open.by_writer) // _CROWD > open_writers // _CROWD
            return Receipt(self._status(), is_new, overwritten, None, crowded)

    def hear(self, writer: str, sequence: int) -> None:
        """A writer is still sending a batch."""
        self._traffic.hear(writer, sequence)

    def abandon(self, writer: str, sequence: int) -> None:
        """No more of a batch is expected."""
        self._traffic.abandon(writer, sequence)

    def holding(self) -> frozenset[str]:
        return self._traffic.holds()

    def release_hold(self, name: str) -> None:
        self._traffic.release(name)

    def survey(self, question: Question) -> Survey:
        with self._turn():
            return self._survey(question)

    def close_batches(self, whole: list[tuple[str, int]]) -> str:
        """Forget writers' open batches up to a sequence. Not logged: it only keeps surveys short."""
        with self._turn():
            batches = self._ledger.open
            for writer, sequence in whole:
                batches.close(writer, sequence)
                if writer not in batches.by_writer:
                    self._traffic.forget(writer)
            return batches.edition

    def checkpoint(self) -> None:
        """Nothing to do in memory."""

    def close(self) -> None:
        """Nothing to release in memory."""

    def batch_ids(self, prefix: str) -> dict[str, bool]:
        with self._turn():
            return self._ledger.ids(prefix)

    def mark(self, batch_id: str) -> Mark:
        with self._turn():
            return self._ledger.mark(batch_id)

    def claim(self, name: str) -> tuple[range | None, int]:
        """For shard 0: the row numbers that an append holds, and how many appends have ended."""
        with self._turn():
            return self._ledger.claims.held.get(name), self._ledger.claims.ended

    def status(self) -> Status:
        with self._turn():
            return self._status()

    def info(self) -> ShardInfo:
        with self._turn():
            table = self._table
            sizes = len(table.rows), table.nnz, table.masses.total, table.nbytes + self.reads.nbytes
            return ShardInfo(*sizes, os.getpid(), socket.gethostname(), len(self.reads))

    def columns(self, known_edition: tuple[str, int] | None) -> ColumnList | None:
        with self._turn():
            return self._table.columns.news(known_edition)

    def column_edition(self) -> tuple[str, int]:
        with self._turn():
            return self._table.columns.edition

    def column_list(self) -> ColumnList:
        with self._turn():
            return self._table.columns.listing()

    def largest_row_key(self, below: int | None = None) -> int | None:
        """O(rows). For integer keys."""
        with self._turn():
            rows = self._table.rows
            keys = rows.codes(np.flatnonzero(rows.used))
            keys = keys if below is None else keys[keys < below]
            return int(keys.max()) if len(keys) else None

    def get(self, rows: Keys, cols: Keys) -> np.ndarray:
        with self._turn():
            return lookups.get(self._table, rows, cols)

    def gather(
        self,
        rows: Keys,
        cols: "Keys | None",
        with_news: bool = False,
        known_edition: tuple[str, int] | None = None,
    ) -> lookups.Gathered:
        """`with_news` of its columns, as from `columns`."""
        with self._turn():
            gathered = lookups.gather(self._table, rows, cols)
            return gathered._replace(news=self._table.columns.news(known_edition)) if with_news else gathered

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
        self,
        pin: str,
        lease: float | None,
        catalogue: str | None,
        labels: bool,
        terms: Terms = _ANY_MOMENT,
    ) -> Cut | None:
        """Keep the present version until `unpin`, or until `lease` seconds pass without `renew`.

        A later attempt replaces it. Returns None for one that has been made before. `catalogue` names
        the caller's list of all columns.
        """
        with self._turn():
            if not self._traffic.is_new_attempt(pin, terms.attempt):
                return None
            table, status = self._table, self._status()
            if terms.width:
                table.widen(terms.width)
            pinned = self.reads.pin(pin, lease, status, self._schema, catalogue, labels)
            backing = None
            if terms.with_backing:
                backing = Backing(self._ledger.copy(), table.columns.declared_keys())
            return Cut(pinned, self._survey(terms.question), table.width, backing)

    def _clear(self, schema: Schema) -> None:
        self._schema = schema
        # Weakly: in a cycle, a closed store's memory would wait for the garbage collector.
        shard, width = weakref.proxy(self), None if schema.columns is None else len(schema.columns)
        self._table = Table(width, lambda slots: shard._preserve(slots))
        self._ledger = Ledger()
        self.reads = PinnedReads(self._index, self._table, lambda: shard._turn())

    def _recovered(self, ledger: Ledger, restarted: bool) -> None:
        """A shard that only reloads its data still knows which writers it has heard."""
        if restarted and not self._has_recovered:
            self._traffic.expect_earlier_writers()
        self._ledger, self._has_recovered = ledger, True

    def _schema_news(self, known_revision: int | None) -> Schema:
        return self._schema.without_columns() if self._schema.revision == known_revision else self._schema

    def _objection(self, ticket: Ticket) -> frozenset[str] | None:
        if self._ledger.is_overtaken(ticket):
            return frozenset()
        return (self._traffic.holds() or None) if ticket.shards and not ticket.insists else None

    def _survey(self, question: Question) -> Survey:
        if question.hold is not None:
            self._traffic.hold(question.hold)
        ledger = self._ledger
        standing = ledger.standing(question.writers.union(ledger.open.by_writer), question.batch_ids)
        silences = {batch: self._traffic.silence(batch) for batch in ledger.open}
        return Survey(ledger.open.edition, standing, silences, frozenset(ledger.left_out))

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


SIGNALS: frozenset[Callable[..., object]] = frozenset(
    {Shard.hear, Shard.abandon, Shard.holding, Shard.release_hold}
)
"""The calls that take no turn, and should not queue behind those that do."""
