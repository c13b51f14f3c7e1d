"""A shard that logs each write before it applies it."""

import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiray._errors import QirayError, StorageError, UnavailableError
from qiray.data._batches import Batch, Rows
from qiray.data._schema import Schema
from qiray.data._values import Matrix
from qiray.kernels._interrupts import uninterrupted
from qiray.shard._ledger import Ledger, Ticket
from qiray.shard._shard import Receipt, Shard, ShardInfo
from qiray.shard.durable._checkpoint import Checkpoint, CheckpointWriter, Source
from qiray.shard.durable._claim import FolderSpec
from qiray.shard.durable._files import discard, storage_errors
from qiray.shard.durable._folder import InDoubtError, ReplacedError, ShardFolder
from qiray.shard.durable._journal import Cut, Journal
from qiray.shard.durable._lock import StoreLock
from qiray.shard.durable._manifest import publish, read_manifest
from qiray.shard.durable._pace import Pace
from qiray.shard.durable._records import encode

MIN_LOG_WORK = 1 << 26
"""A checkpoint is taken when the logs come to this many bytes, or to twice the last checkpoint if more."""
MAX_LOG_FILES = 32
_CLOSING_SHARE = 8  # closing takes a checkpoint when the logs have come this part of the way to one
_VERSION_BITS = 40
_WRITE_ADVICE = ". Other shards may have applied their part: send the write again with the same batch_id"

_open_shards: "weakref.WeakSet[DurableShard]" = weakref.WeakSet()


class _Moment(NamedTuple):
    """The shard as a checkpoint will have it."""

    source: Source
    ledger: Ledger
    schema: Schema
    cut: Cut
    tag: str


class DurableShard(Shard):
    """Recovers from its folder, and shuts out any earlier incarnation of itself.

    A checkpoint reads a pinned version one piece a turn, so other calls go on meanwhile.
    """

    def __init__(self, index: int, spec: FolderSpec) -> None:
        self._root = spec.path
        self._folder = folder = ShardFolder(spec.path, spec.store_id, spec.generation, index)
        self._journal = Journal(folder, spec.sync)
        self._checkpointing = threading.Lock()  # taken before a turn
        self._source: Source | None = None
        self._pace = Pace()
        self._postponed_to = 0
        self._closed = self._inherited = False
        with storage_errors("open", folder.path):
            self._store_lock = StoreLock(spec.path, create=False)
            try:
                self._store_lock.share(spec.opening)
                folder.take_over()
                self._restarts = folder.epoch - spec.epochs[index] - 1
                # With its draft gone, a predecessor can no longer replace the manifest.
                for path in folder.leftovers():
                    discard(path)
                self._manifest = read_manifest(spec.path)
                super().__init__(index, self._manifest.schema)
                self._ledger = self._journal.recover(self._table, verified=self._restarts == 0)
            except BaseException:
                self._store_lock.release()
                raise
        # Above any version of a predecessor, even one whose last writes were not synced.
        self._version = self._restarts << _VERSION_BITS
        _open_shards.add(self)

    def write(self, batch: Batch, schema: Schema, ticket: Ticket) -> Receipt:
        self._pace.wait(_weight(batch))
        receipt = super().write(batch, schema, ticket)
        if self._checkpoint_due(1):
            with uninterrupted():
                self._start_automatic_checkpoint()
        return receipt

    def start(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> "Future[Any]":
        reply: Future[Any] = Future()
        reply.set_result(self.run(method, arguments))
        return reply

    def checkpoint(self) -> None:
        """Fold every write so far into a checkpoint."""
        with self._checkpointing:
            with self._turn():
                if not self._journal.files:
                    return
            try:
                self._write_checkpoint(self._pin())
            finally:
                self._unpin()  # Ctrl-C can come between the two

    def close(self) -> None:
        """Sync and let go of the store. Raises only if writes that were not synced may have been lost."""
        with self._checkpointing:
            if self._closed or self._inherited:
                return
            try:
                if self._failure is None and self._journal.wrote and self._checkpoint_due(_CLOSING_SHARE):
                    self._try_checkpoint(self._pin())
                with self._turn(), self._disk("close"):
                    self._journal.close()
                    self._failure = "the store is closed"
            except UnavailableError:
                pass
            finally:
                self._unpin()
                with self._lock:
                    self._closed, self._failure = True, "the store is closed"
                    self._journal.abandon()
                    self._store_lock.release()

    def info(self) -> ShardInfo:
        return replace(super().info(), log_bytes=self._journal.size, restarts=self._restarts)

    def _adopt(self, schema: Schema) -> None:
        if self._index == 0 and schema != self._schema:
            with self._disk("write to"):
                self._folder.check_owner()
                draft = self._folder.path / f"manifest-{self._folder.new_tag()}.json"
                replace(self._manifest, schema=schema).draft(draft)
                self._folder.check_owner()  # if still so, any successor will find the draft and remove it
                try:
                    publish(draft, self._root)
                except FileNotFoundError:
                    raise ReplacedError from None
                except OSError as error:
                    raise InDoubtError(f"cannot sync {str(self._root)!r}: {error.strerror}") from error
        super()._adopt(schema)

    def _apply(self, batch: Batch, ticket: Ticket) -> int:
        pieces = encode(batch, ticket)
        with self._disk("write to", _WRITE_ADVICE):
            self._journal.append(pieces)
        self._journal.count_work(batch, sum(map(len, pieces)), self._table)
        try:
            return super()._apply(batch, ticket)
        except BaseException:
            # Or a batch that is too large for memory would stop every reopening too.
            with suppress(InDoubtError, ReplacedError):
                self._journal.retract()
            raise

    def _preserve(self, slots: np.ndarray) -> None:
        super()._preserve(slots)
        if source := self._source:
            source.version.preserve(slots)

    def _log_limit(self) -> int:
        checkpoint = self._folder.state.checkpoint
        if checkpoint is None or 2 * checkpoint.size < MIN_LOG_WORK:
            return MIN_LOG_WORK
        return 2 * checkpoint.size

    def _checkpoint_due(self, share: int) -> bool:
        journal = self._journal
        due = share * journal.work >= self._log_limit() or journal.files > MAX_LOG_FILES
        return due and journal.work >= self._postponed_to

    def _start_automatic_checkpoint(self) -> None:
        """Unless one is under way. Its moment is fixed here, so that does not depend on scheduling."""

        def run(moment: _Moment) -> None:
            try:
                self._try_checkpoint(moment)
            finally:
                self._checkpointing.release()

        if not self._checkpointing.acquire(blocking=False):
            return
        started = False
        try:
            threading.Thread(target=run, args=(self._pin(),), name="qiray-checkpoint", daemon=True).start()
            started = True
        except (QirayError, MemoryError, RuntimeError) as error:
            self._postpone(error)
        finally:
            if not started:
                self._unpin()
                self._checkpointing.release()

    def _try_checkpoint(self, moment: _Moment) -> None:
        try:
            self._write_checkpoint(moment)
        except (QirayError, MemoryError) as error:
            self._postpone(error)

    def _postpone(self, error: Exception) -> None:
        self._postponed_to = self._journal.work + self._log_limit() // 2
        logging.getLogger("qiray").warning(
            "shard %d could not take a checkpoint, and keeps its log instead: %s", self._index, error
        )

    def _pin(self) -> _Moment:
        with self._turn(), self._disk("write to"):
            self._folder.check_owner()
            cut, self._source = self._journal.cut(), Source(self._table)
            self._pace.start()
            return _Moment(self._source, self._ledger.copy(), self._schema, cut, self._folder.new_tag())

    def _unpin(self) -> None:
        self._source = None
        self._pace.stop()

    def _write_checkpoint(self, moment: _Moment) -> None:
        try:
            with self._disk("write a checkpoint in"):
                writer = CheckpointWriter(self._folder.path, moment.tag, moment.schema)
                try:
                    checkpoint = self._copy_out(moment, writer)
                except BaseException:
                    writer.discard()
                    raise
        finally:
            self._unpin()
        with self._turn(), self._disk("write a checkpoint in"):
            try:
                self._journal.fold(moment.cut, checkpoint)
            except OSError:
                writer.discard()
                raise
            self._postponed_to = 0
            leftovers = self._folder.leftovers()
        for path in leftovers:
            discard(path)

    def _copy_out(self, moment: _Moment, writer: CheckpointWriter) -> Checkpoint:
        request, pieces = writer.add_columns(moment.source), moment.source.pieces()
        while True:
            with self._turn():
                if (slots := next(pieces, None)) is None:
                    break
                rows, declared = moment.source.read(slots, request)
            writer.add_rows(rows, declared)
            self._pace.advance(_block_weight(rows.values))
        self._unpin()
        return writer.finish(moment.ledger)

    @contextmanager
    def _disk(self, doing: str, advice: str = "") -> Iterator[None]:
        """Take the shard out of service if its memory and its folder may have parted."""
        if self._inherited:
            raise UnavailableError(
                "a forked process cannot write to its parent's store; write from the parent, "
                'or share the store with backend="ray"'
            )
        try:
            with storage_errors(doing, self._folder.path, advice):
                yield
        except ReplacedError:
            self._failure = f"it was replaced, or {str(self._folder.path)!r} was moved"
            raise UnavailableError(f"shard {self._index} cannot write: {self._failure}") from None
        except InDoubtError as error:
            self._failure = str(error)
            raise StorageError(
                f"{error}. The latest writes may not have reached the disk, so shard {self._index} has "
                "stopped; reopen the store"
            ) from error

    def _disown(self) -> None:
        """In a forked child: leave the files to the parent, and wait for none of its threads."""
        if self._lock.locked():
            self._failure = "the process forked in the middle of a call"
        self._lock, self._checkpointing, self._pace = threading.Lock(), threading.Lock(), Pace()
        self._inherited = True


def _weight(batch: Batch) -> int:
    """About how many bytes of a table a write stands for."""
    return (
        _block_weight(batch.block) if isinstance(batch, Rows) else 12 * len(getattr(batch, "rows", ())) + 512
    )


def _block_weight(block: Matrix) -> int:
    return 12 * (block.size + block.shape[0])


def _disown_after_fork() -> None:
    for shard in list(_open_shards):
        shard._disown()


os.register_at_fork(after_in_child=_disown_after_fork)
