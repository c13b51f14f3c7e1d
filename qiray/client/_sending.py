"""Sending checked batches to the shards that own their rows."""

import contextlib
import itertools
import threading
import time
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from qiray._errors import InputError, QirayError, UnavailableError
from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Backend, Reply
from qiray.data._batches import Batch, Declare, DeleteColumns, Entries
from qiray.data._keys import brief
from qiray.data._schema import Schema
from qiray.kernels._hashing import key_hashes, split_by_shard
from qiray.kernels._interrupts import uninterrupted
from qiray.shard._shard import Receipt, Shard
from qiray.shard._tickets import Ticket

MAX_BATCH_ID = 1024
HEARTBEAT_SECONDS = 1.0
_BATCHES_AHEAD = 4


class Write(NamedTuple):
    batch: Batch
    batch_id: str | None = None
    step: int | None = None  # which piece of an ingest; None finishes the batch id
    then: Callable[[], None] | None = None  # called once it has been acknowledged


class Parcel(NamedTuple):
    """A write, checked and cut into the parts of its shards."""

    write: Write
    parts: dict[int, Batch]
    schema: Schema


class Progress(NamedTuple):
    """The last step of a batch id that every shard has, and the last that any has."""

    everywhere: int = -1
    anywhere: int = -1


@dataclass
class WriteCounts:
    batches: int = 0
    skipped: int = 0
    """Batches whose id every shard had applied before."""
    overwritten: int = 0
    """Entries set where there was one already, from an earlier batch or from earlier in their own."""
    crowded: bool = False
    """Whether a shard asked for its open batches to be looked at."""

    def add(self, receipts: list[Receipt]) -> None:
        applied = False
        for receipt in receipts:
            applied |= receipt.applied
            self.overwritten += receipt.overwritten
            self.crowded |= receipt.crowded
        self.batches += bool(receipts)
        self.skipped += bool(receipts) and not applied


def check_batch_id(batch_id: object) -> None:
    """A user's id. Ids that qiray derives from it contain NUL, so the two never collide."""
    if batch_id is None:
        return
    valid = isinstance(batch_id, str) and 0 < len(batch_id) <= MAX_BATCH_ID and "\0" not in batch_id
    if not (valid and str(batch_id).encode(errors="replace").decode() == batch_id):
        raise InputError(
            f"a batch_id must be a string of 1 to {MAX_BATCH_ID:,} characters without NUL, "
            f"not {brief(batch_id)}"
        )


def split(batch: Batch, backend: Backend, everywhere: bool, must_copy: bool) -> dict[int, Batch]:
    """Every shard hears of a batch with an id, so that all of them refuse that id later.

    A stream `must_copy`, since its source may fill the same arrays again while they are being sent.
    """
    shards = backend.shards
    if isinstance(batch, DeleteColumns) or (shards == 1 and not backend.remote):
        return dict.fromkeys(range(shards), batch)
    if (
        isinstance(batch, Entries)
        and len(batch.rows) == 1
        and not (everywhere or must_copy)
        and batch.is_compact()
    ):
        return {(int(key_hashes(batch.rows)[0]) >> 32) * shards >> 32: batch}
    everywhere |= isinstance(batch, Declare)
    groups = enumerate(split_by_shard(batch.rows, shards))
    return {shard: batch.take(group) for shard, group in groups if len(group) or everywhere}


class Senders:
    """The writers of one handle: one for each thread that is writing. Thread-safe.

    A write that has failed may still be on its way. So each failure begins a new `epoch`, and a shard that
    has seen the new one refuses whatever comes from the old.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.epoch = 0
        self.in_flight: dict[str, Ticket] = {}
        self._names = map(f"{uuid.uuid4().hex}.{{}}".format, itertools.count())
        self._idle: list[Sender] = []
        self._lock = threading.Lock()
        self._beating = False

    def new(self) -> "Sender":
        return Sender(self, next(self._names))

    def take(self) -> "Sender":
        try:
            return self._idle.pop()
        except IndexError:
            return self.new()

    def put_back(self, sender: "Sender") -> None:
        """Never one whose batch failed."""
        self._idle.append(sender)

    def begin_epoch(self) -> None:
        with self._lock:
            self.epoch += 1

    def vouch_for(self, writer: str, ticket: Ticket) -> None:
        """Tell the shards that the writer lives for as long as it is `in_flight`, so that readers wait."""
        with self._lock:
            self.in_flight[writer] = ticket
            if not self._beating:
                in_background(partial(Senders._keep_beating, weakref.ref(self)))
                self._beating = True

    @staticmethod
    def _keep_beating(reference: "weakref.ref[Senders]") -> None:
        time.sleep(HEARTBEAT_SECONDS)
        while (senders := reference()) is not None and senders._beat():
            del senders
            time.sleep(HEARTBEAT_SECONDS)

    def _beat(self) -> bool:
        with self._lock:
            in_flight = self.in_flight.copy()
            self._beating = bool(in_flight)
        for ticket in in_flight.values():
            _signal(self.backend, Shard.hear, ticket)
        return bool(in_flight)


class Sender:
    """One writer's sequence of batches. Not thread-safe.

    Retried calls can overtake each other, so a batch goes out only when the one before has been
    acknowledged. After a failure it may send that same batch again, and no other.
    """

    def __init__(self, senders: Senders, name: str) -> None:
        self._senders, self._backend, self._name = senders, senders.backend, name
        self._sequence = 1
        self._last_ahead = 0
        self._cancelled = False

    def send(self, parcel: Parcel) -> list[Receipt]:
        write, parts, schema = parcel
        if not parts:
            return []
        shards = sum(1 << shard for shard in parts) if len(parts) > 1 else 0
        senders, receipts = self._senders, list[Receipt]()
        ticket = self._ticket(write, shards)
        try:
            if shards and self._backend.remote:
                senders.vouch_for(self._name, ticket)
            self._deliver(parts, schema.without_columns(), ticket, receipts)
        except BaseException as error:
            senders.begin_epoch()
            # Readers need not wait for the rest, unless it may still arrive.
            is_certain = isinstance(error, Exception) and not isinstance(error, UnavailableError)
            if not self._backend.remote or (is_certain and receipts):
                _signal(self._backend, Shard.abandon, ticket)
            raise
        finally:
            senders.in_flight.pop(self._name, None)
            if receipts:
                with contextlib.suppress(QirayError):  # the store has been closed meanwhile
                    self._backend.coordinate(Coordinator.report, [receipt.status for receipt in receipts])
        self._sequence += 1
        return receipts

    def stream(self, parcels: Iterable[Parcel]) -> WriteCounts:
        """The shards work on one batch while the next is read, checked and split."""
        counts = WriteCounts()
        in_flight: deque[tuple[Write, Callable[[], list[Receipt]]]] = deque()

        def finish(leaving: int) -> None:
            while len(in_flight) > leaving:
                write, outcome = in_flight.popleft()
                try:
                    counts.add(outcome())
                except BaseException:
                    in_flight.clear()
                    raise
                if write.then is not None:
                    write.then()

        try:
            try:
                for parcel in parcels:
                    if self._backend.remote:
                        finish(leaving=0)
                        # A thread sees it through: readers wait for it, and the next may be long in coming.
                        in_flight.append((parcel.write, in_background(partial(self.send, parcel))))
                    else:
                        outcome, is_stored = self._send_ahead(parcel)
                        in_flight.append((parcel.write, outcome))
                        finish(leaving=0 if is_stored else _BATCHES_AHEAD)
            finally:
                finish(leaving=0)
        except BaseException:
            self._cancelled = True  # after Ctrl-C, its thread may still be running
            self._senders.begin_epoch()
            raise
        self._last_ahead = 0
        return counts

    def _send_ahead(self, parcel: Parcel) -> tuple[Callable[[], list[Receipt]], bool]:
        """Returns what waits for the batch, and whether it is stored already.

        A store's only shard may apply the next batches while a bucket is still taking this one. Several
        shards may not: a crash would leave them more than one batch apart.
        """
        if self._backend.shards > 1 or not parcel.parts:
            receipts = self.send(parcel)
            return lambda: receipts, True
        write, parts, schema = parcel
        while True:
            ticket = self._ticket(write, shards=0)._replace(follows=self._last_ahead)
            reply: Any = self._backend.submit(0, Shard.write, parts[0], schema.without_columns(), ticket)
            is_stored = getattr(reply, "wait", None) is None  # a durable shard's `Pending` has these two
            receipt = reply.result() if is_stored else reply.value
            if receipt.declined is None:  # else another thread's write has failed just now
                break
        self._last_ahead = self._sequence if receipt.applied else self._last_ahead
        self._sequence += 1
        return lambda: [reply.result()], is_stored

    def _ticket(self, write: Write, shards: int) -> Ticket:
        return Ticket(write.batch_id, self._name, self._sequence, shards, write.step, self._senders.epoch)

    def _deliver(self, parts: dict[int, Batch], schema: Schema, ticket: Ticket, done: list[Receipt]) -> None:
        """A batch that has begun anywhere insists, and so does one that has given way to readers once."""
        while True:
            # In this process a batch is quick, and Ctrl-C can wait until it is whole.
            with uninterrupted() if ticket.shards and not self._backend.remote else contextlib.nullcontext():
                declined = self._offer(parts, schema, ticket, done)
                while declined and done:
                    parts, ticket = {shard: parts[shard] for shard in declined}, self._insisting(ticket)
                    declined = self._offer(parts, schema, ticket, done)
            if not declined:
                return
            self._wait_for_readers(*next(iter(declined.items())))
            ticket = self._insisting(ticket)

    def _offer(
        self, parts: dict[int, Batch], schema: Schema, ticket: Ticket, done: list[Receipt]
    ) -> dict[int, frozenset[str]]:
        """Adds to `done`, also when it fails. Returns the shards that declined, with their reasons."""
        if self._cancelled:
            raise UnavailableError("the write was interrupted")
        replies: list[Reply[Receipt]] = []
        declined: dict[int, frozenset[str]] = {}
        failure: Exception | None = None
        try:
            for shard, part in parts.items():
                replies.append(self._backend.submit(shard, Shard.write, part, schema, ticket))
        except Exception as error:
            failure = error
        for shard, reply in zip(parts, replies, strict=False):
            try:
                if (receipt := reply.result()).declined is None:
                    done.append(receipt)
                else:
                    declined[shard] = receipt.declined
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure
        return declined

    def _insisting(self, ticket: Ticket) -> Ticket:
        return ticket._replace(epoch=self._senders.epoch, insists=True)

    def _wait_for_readers(self, shard: int, holds: frozenset[str]) -> None:
        """Only for these, or readers that take turns could starve a writer."""
        pause = 0.0005
        while holds:
            time.sleep(pause)
            holds, pause = holds & self._backend.submit(shard, Shard.holding).result(), min(2 * pause, 0.02)


def in_background(work: Callable[[], object]) -> Callable:
    """Start a thread that does not keep the process alive. Returns a function that waits for its result."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True, name="qiray-sender").start()
    return outcome.result


def _signal(backend: Backend, method: Callable[[Shard, str, int], None], ticket: Ticket) -> None:
    """Tell a batch's shards something that may as well get lost."""
    for shard in range(backend.shards):
        if ticket.shards >> shard & 1:
            with contextlib.suppress(Exception):
                backend.submit(shard, method, ticket.writer or "", ticket.sequence)
