"""A shard's logs taken together: replaying them, appending to them, and folding them into a checkpoint."""

import io
import os
import secrets
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from qiray.data._batches import Batch, DeleteColumns
from qiray.shard._ledger import Ledger, apply_once
from qiray.shard._table import Table
from qiray.shard.durable._checkpoint import Checkpoint, load_ledger, load_table
from qiray.shard.durable._files import discard, sync, sync_path, verify
from qiray.shard.durable._folder import InDoubtError, ShardFolder, State
from qiray.shard.durable._log import Log, Record, read_records, write_record
from qiray.shard.durable._records import decode

_RECORD_WORK = 1 << 14  # replaying a record of any size takes about as long as this many bytes more


class Cut(NamedTuple):
    """The place in the logs that a checkpoint reaches."""

    logs: int
    records: int
    work: int


class Journal:
    """Not thread-safe. An `OSError` leaves the logs as they were.

    Each incarnation appends only to logs that it began. Beginning one seals those before it at the length
    that was replayed, so a torn end, or what a replaced incarnation still writes, never counts.
    """

    def __init__(self, folder: ShardFolder, synced: bool = True) -> None:
        self.folder = folder
        self.work = 0
        """What replaying the logs would take, in bytes."""
        self._synced = synced
        self._records = 0
        self._logs: list[Log] = []  # each with its present size, and the start of its last record
        self._file: io.FileIO | None = None
        self.wrote = False

    @property
    def size(self) -> int:
        return sum(log.size or 0 for log in self._logs)

    @property
    def files(self) -> int:
        return len(self._logs)

    def verify(self) -> None:
        """Check every byte, altering nothing."""
        self._verify_checkpoint()
        for _ in self._read(report=True):
            pass

    def recover(self, table: Table, verified: bool) -> Ledger:
        """Fill a new table from a folder that has been taken over."""
        path, state, ledger = self.folder.path, self.folder.state, Ledger()
        if not verified:
            self._verify_checkpoint()
        if state.checkpoint:
            load_table(path, state.checkpoint, table)
            ledger = load_ledger(path, state.checkpoint)
        for record in self._read():
            batch, ticket = decode(record.payload)
            self.count_work(batch, record.end - record.start, table)
            apply_once(table, ledger, batch, ticket)
        if state.logs and state.logs[-1].size is None:
            # A write that was logged but not yet synced will now be acknowledged as a repeat.
            sync_path(path / state.logs[-1].name)
        return ledger

    def count_work(self, batch: Batch, size: int, table: Table) -> None:
        self.work += size + _RECORD_WORK + (table.nbytes // 16 if isinstance(batch, DeleteColumns) else 0)

    def append(self, pieces: list[Any]) -> None:
        self.folder.check_owner()
        descriptor = (self._file or self._begin()).fileno()
        log = self._logs[-1]
        start = log.size or 0
        try:
            end = write_record(descriptor, start, log.salt, self._records + 1, pieces)
        except BaseException:
            self._erase(descriptor, start)
            raise
        self._logs[-1], self._records = log._replace(size=end, last=start), self._records + 1
        if self._synced:
            try:
                sync(descriptor)
            except OSError:
                self.retract()
                raise
        # If the head is still ours now, any successor will read the log after the record was in it.
        try:
            self.folder.check_owner()
        except OSError as error:
            raise InDoubtError(f"cannot list {str(self.folder.path)!r}: {error.strerror}") from error

    def retract(self) -> None:
        """Take back the record just appended, by sealing the log before it. A successor may have read it."""
        log = self._logs[-1]
        self._logs[-1], self._records = log._replace(size=log.last, last=None), self._records - 1
        self._end()
        try:
            self.folder.commit(replace(self.folder.state, logs=self._sealed()))
        except OSError as error:
            raise InDoubtError(f"cannot take back a failed write: {error}") from error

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
        self._end()
        if self.wrote and self._logs:
            try:
                self.folder.commit(replace(self.folder.state, logs=(*self._sealed()[:-1], self._logs[-1])))
            except OSError:
                return  # it opens as after a crash

    def abandon(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def _verify_checkpoint(self) -> None:
        for file in self.folder.state.checkpoint or ():
            verify(self.folder.path, file)

    def _read(self, report: bool = False) -> Iterator[Record]:
        self._records, self._logs = self.folder.state.records, []
        for log in self.folder.state.logs:
            self._logs.append(log._replace(size=0, last=None))
            for record in read_records(self.folder.path, log, self._records + 1, report):
                self._logs[-1], self._records = log._replace(size=record.end, last=None), self._records + 1
                yield record

    def _sealed(self) -> tuple[Log, ...]:
        return tuple(log._replace(last=None) for log in self._logs)

    def _begin(self) -> io.FileIO:
        log = Log(f"log-{self.folder.new_tag()}.wal", secrets.randbits(32), self._synced)
        path = self.folder.path / log.name
        file = io.FileIO(path, "x")
        try:
            self.folder.commit(replace(self.folder.state, logs=(*self._sealed(), log)))
        except BaseException as error:
            file.close()
            if isinstance(error, OSError):
                discard(path)
            raise
        self._logs.append(log._replace(size=0))
        self._file, self.wrote = file, True
        return file

    def _end(self) -> None:
        try:
            if self._file and not self._synced:
                sync(self._file.fileno())
        except OSError as error:
            raise self._in_doubt("sync", error) from error
        finally:
            self.abandon()

    def _erase(self, descriptor: int, start: int) -> None:
        """Remove the part of a record that was written."""
        try:
            os.ftruncate(descriptor, start)
            sync(descriptor)
        except OSError as error:
            raise self._in_doubt("repair", error) from error

    def _in_doubt(self, doing: str, error: OSError) -> InDoubtError:
        return InDoubtError(
            f"cannot {doing} {str(self.folder.path / self._logs[-1].name)!r}: {error.strerror}"
        )
