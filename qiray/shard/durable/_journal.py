"""A shard's logs taken together: replaying them, appending to them, and folding them into a checkpoint."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from qiray.data._batches import Batch, DeleteColumns
from qiray.data._schema import Schema
from qiray.shard._ledger import Ledger, apply_once
from qiray.shard._table import Table
from qiray.shard._tickets import Ticket
from qiray.shard.durable._arrow import COMPRESSING, WRITE_OPTIONS
from qiray.shard.durable._checkpoint import Checkpoint, load_ledger, load_table
from qiray.shard.durable._faults import well_formed
from qiray.shard.durable._folder import ShardFolder, State
from qiray.shard.durable._log import Log, Record, framed, read_records
from qiray.shard.durable._medium import InDoubtError, LogWriter, Medium, UnsyncedError
from qiray.shard.durable._pace import weight
from qiray.shard.durable._records import decode, encode

_COMPRESS_FROM = 1 << 18


class Cut(NamedTuple):
    """The place in the logs that a checkpoint reaches."""

    logs: int
    records: int
    work: int


def logged(medium: Medium, state: State, report: bool = False) -> Iterator[tuple[Log, Record]]:
    """Every record after the checkpoint."""
    number = state.records + 1
    for log, size in zip(state.logs, medium.log_sizes([log.name for log in state.logs]), strict=True):
        for record in read_records(medium, log, size, number, report=report):
            number += 1
            yield log, record


def decoded(medium: Medium, log: Log, record: Record) -> tuple[Batch, Ticket]:
    with well_formed(medium.path / log.name):
        return decode(record.payload)


def verify(folder: ShardFolder) -> int:
    """Check every byte, altering nothing. Returns how many there are."""
    checkpoint = folder.state.checkpoint
    for _ in folder.medium.read_files(checkpoint.files if checkpoint else ()):
        pass
    records = logged(folder.medium, folder.state, report=True)
    return sum(len(record.payload) for _, record in records) + (checkpoint.size if checkpoint else 0)


class Journal:
    """Not thread-safe. An `OSError` leaves the logs as they were.

    Each incarnation appends only to logs that it began. Beginning one seals those before it at the length
    that was replayed, so a torn end, or what a replaced incarnation still writes, never counts.
    """

    def __init__(self, folder: ShardFolder, synced: bool = True) -> None:
        self.folder = folder
        self.work = 0
        """What replaying the logs would take, in bytes."""
        self.wrote = False
        self._synced = synced or folder.medium.is_bucket
        self._records = 0
        self._logs: list[Log] = []  # each with its present size, and the start of its last record
        self._writer: LogWriter | None = None

    @property
    def size(self) -> int:
        return sum(log.size or 0 for log in self._logs)

    @property
    def files(self) -> int:
        return len(self._logs)

    def recover(self, table: Table, schema: Schema, verified: bool) -> Ledger:
        """Fill a new table from a folder that has been taken over."""
        medium, state = self.folder.medium, self.folder.state
        if state.checkpoint:
            load_table(medium, state.checkpoint, table, schema, verified)
        ledger, ends = load_ledger(medium, state.checkpoint), {}
        self._records = state.records
        for log, record in logged(medium, state, report=not verified):
            batch, ticket = decoded(medium, log, record)
            self.count_work(batch, record.end - record.start, table)
            apply_once(table, ledger, batch, ticket)
            ends[log.name], self._records = record.end, self._records + 1
        self._logs = [log._replace(size=ends.get(log.name, 0), last=None) for log in state.logs]
        return ledger

    def count_work(self, batch: Batch, size: int, table: Table) -> None:
        scan = table.nbytes // 16 if isinstance(batch, DeleteColumns) else 0
        # A record may be compressed to almost nothing, and still take its time to apply.
        self.work += max(size, weight(batch) // 4) + self.folder.medium.record_work + scan

    def encoded(self, batch: Batch, ticket: Ticket) -> list[Any]:
        compress = self.folder.medium.is_bucket and weight(batch) >= _COMPRESS_FROM
        return encode(batch, ticket, COMPRESSING if compress else WRITE_OPTIONS)

    def append(self, pieces: list[Any]) -> None:
        """The record is durable once `barrier` has passed."""
        writer = self._writer or self._begin()
        log = self._logs[-1]
        start = log.size or 0
        record = framed(pieces, start, log.salt, self._records + 1)
        longer = log._replace(size=start + sum(map(len, record)), last=start)
        try:
            writer.append(record, start)
        except UnsyncedError:
            self._seal()
            raise
        self._logs[-1], self._records = longer, self._records + 1

    def barrier(self) -> Callable[[], None] | None:
        """As `LogWriter.barrier`."""
        return self._writer.barrier() if self._writer else None

    def retract(self) -> None:
        """Take back the record just appended."""
        log = self._logs[-1]
        self._logs[-1], self._records = log._replace(size=log.last, last=None), self._records - 1
        self._seal()

    def cut(self) -> Cut:
        """Later records go to a new log."""
        self._end()
        return Cut(len(self._logs), self._records, self.work)

    def fold(self, cut: Cut, checkpoint: Checkpoint) -> None:
        """Put a checkpoint in the place of the logs before the cut."""
        self.folder.commit(State(checkpoint, cut.records, self.folder.state.logs[cut.logs :]))
        del self._logs[: cut.logs]
        self.work -= cut.work

    def close(self) -> None:
        """Sync, and seal the last log so that nothing but its last record can go missing unnoticed."""
        with suppress(OSError):  # it opens as after a crash
            self._end()
            if self.wrote and self._logs:
                self.folder.commit(replace(self.folder.state, logs=(*self._sealed()[:-1], self._logs[-1])))

    def abandon(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.abandon()

    def _sealed(self) -> tuple[Log, ...]:
        return tuple(log._replace(last=None) for log in self._logs)

    def _seal(self) -> None:
        """So that what follows the last log's present size does not count. A successor may have read it."""
        try:
            self._end()
            self.folder.commit(replace(self.folder.state, logs=self._sealed()))
        except OSError as error:
            raise InDoubtError(f"cannot take back a failed write: {error}") from error

    def _begin(self) -> LogWriter:
        folder = self.folder
        log = Log(f"log-{folder.new_tag()}.wal", secrets.randbits(32), self._synced)
        writer = folder.medium.begin_log(log.name, self._synced, folder.head)
        try:
            folder.commit(replace(folder.state, logs=(*self._sealed(), log)))
        except BaseException as error:
            writer.abandon()
            if isinstance(error, OSError):
                with suppress(OSError):
                    folder.medium.remove([log.name])
            raise
        self._logs.append(log._replace(size=0))
        self._writer, self.wrote = writer, True
        return writer

    def _end(self) -> None:
        if self._writer:
            self._writer.finish()
        self.abandon()
