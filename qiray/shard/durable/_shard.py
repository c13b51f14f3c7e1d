"""A shard that logs each write before it applies it."""

import logging
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qiray._errors import QirayError, StorageError, StoreLockedError, UnavailableError
from qiray._hints import hint
from qiray.data._batches import Batch
from qiray.data._schema import Schema
from qiray.kernels._interrupts import uninterrupted
from qiray.shard._ledger import Ledger
from qiray.shard._pinned import PinnedReads
from qiray.shard._shard import Receipt, Shard, ShardInfo
from qiray.shard._tickets import Ticket
from qiray.shard.durable._checkpoint import Checkpoint, CheckpointWriter, Source
from qiray.shard.durable._claim import ShardSpec
from qiray.shard.durable._faults import storage_errors
from qiray.shard.durable._folder import ShardFolder
from qiray.shard.durable._journal import Cut, Journal
from qiray.shard.durable._manifest import Manifest, read_manifest
from qiray.shard.durable._media import medium_at
from qiray.shard.durable._medium import InDoubtError, ReplacedError
from qiray.shard.durable._pace import Pace, block_weight, weight

Result = TypeVar("Result")

MIN_LOG_WORK = 1 << 26
"""A checkpoint is taken when the logs come to this many bytes, or to twice the last checkpoint if more."""
MAX_LOG_FILES = 32
_CLOSING_SHARE = 8  # closing takes a checkpoint when the logs have come this part of the way to one
_VERSION_BITS = 40
_RELOAD_PAUSE_SECONDS = 1.0
_WRITE_ADVICE = ". The write may have been applied in part: send it again with the same " + hint("batch_id")

_open_shards: "weakref.WeakSet[DurableShard]" = weakref.WeakSet()


class _Moment(NamedTuple):
    """The shard as a checkpoint will have it."""

    source: Source
    ledger: Ledger
    schema: Schema
    journal: Journal
    cut: Cut
    tag: str


class _Call(threading.local):
    """The call that this thread is making."""

    is_started = False  # through `start`, whose caller does the waiting
    barrier: Callable[[], None] | None = None  # for what its latest turn saw


class Pending(NamedTuple):
    value: Any
    wait: Callable[[], None] | None

    def result(self) -> Any:
        if self.wait:
            self.wait()
        return self.value


class DurableShard(Shard):
    """Recovers from its folder, and shuts out any earlier incarnation of itself.

    In a bucket, a write is applied while its record is on the way. No reply leaves until all that its call
    saw is durable, so nobody can tell. If memory and files part, the shard reloads itself at the next call.

    A checkpoint reads a pinned version one piece a turn, so other calls go on meanwhile.
    """

    def __init__(self, index: int, spec: ShardSpec) -> None:
        super().__init__(index, Schema())
        self._spec, self._root = spec, medium_at(spec.path)
        self._folder = ShardFolder(self._root, spec.store_id, spec.generation, index)
        self._journal = Journal(self._folder)
        self._checkpointing = threading.Lock()  # taken before a turn
        self._source: Source | None = None
        self._pace = Pace()
        self._call = _Call()
        self._waits: dict[object, float] = {}  # when each wait for the disk began
        self._postponed_to = 0
        self._next_reload = 0.0
        self._stopped = self._closed = self._inherited = False  # one that has stopped does not reload
        with self._errors("open"):
            self._store_lock = self._root.lock(create=False)
            try:
                self._store_lock.share(spec.opening)
                self._load()
            except BaseException:
                self._store_lock.release(ending=False)
                raise
        _open_shards.add(self)

    def run(self, method: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        return self.start(method, arguments).result()

    def start(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Pending:
        """Make a call now, and leave the wait for the log to the reply, so that shards can wait together."""
        call = self._call
        call.is_started, call.barrier = True, None
        try:
            value = super().run(method, arguments)
        finally:
            call.is_started = False
        # A pinned version was durable when the pin was answered.
        if call.barrier is None or getattr(PinnedReads, method.__name__, None) is method:
            return Pending(value, None)
        return Pending(value, partial(self._wait, call.barrier))

    def stalled_for(self) -> float:
        """How many seconds the oldest wait for the disk has lasted. Takes no turn."""
        now = time.monotonic()
        return now - min(self._waits.copy().values(), default=now)

    def write(self, batch: Batch, schema: Schema, ticket: Ticket) -> Receipt:
        self._pace.wait(weight(batch))
        receipt = super().write(batch, schema, ticket)
        if self._checkpoint_due(1):
            with uninterrupted():
                self._start_automatic_checkpoint()
        if self._call.barrier and not self._call.is_started:
            self._wait(self._call.barrier)
        return receipt

    def checkpoint(self) -> None:
        """Fold every write so far into a checkpoint, and remove every older file."""
        with self._checkpointing:
            with self._turn():
                last = self._folder.state.checkpoint
                is_due = self._journal.files > 0 or (last is not None and last.may_list_unused_columns)
            try:
                if is_due:
                    self._write_checkpoint(self._pin())
            finally:
                self._unpin()  # Ctrl-C can come between the two
            self._sweep()

    def close(self) -> None:
        """Sync and let go of the store. Raises only if writes that were not synced may have been lost."""
        with self._checkpointing:
            if self._closed or self._inherited:
                return
            self._stopped = True
            try:
                if self._failure is None and self._journal.wrote and self._checkpoint_due(_CLOSING_SHARE):
                    self._try_checkpoint(self._pin())
                if self._folder.has_spared:
                    with suppress(StorageError):
                        self._sweep()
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
                    self._store_lock.release(ending=self._is_owner())

    def info(self) -> ShardInfo:
        return replace(super().info(), log_bytes=self._journal.size, restarts=self._restarts)

    def _is_owner(self) -> bool:
        try:
            self._folder.head.check()
        except (ReplacedError, OSError):
            return False
        return True

    def _load(self) -> None:
        folder, spec = self._folder, self._spec
        self._journal.abandon()
        folder.take_over(self._store_lock.check)
        self._restarts = folder.epoch - spec.epochs[self._index] - 1
        self._manifest = self._fenced_manifest() if self._index == 0 else read_manifest(self._root)
        self._unpin()
        self._clear(self._manifest.schema)
        self._journal, self._postponed_to = Journal(folder, spec.sync), 0
        verified = spec.verified_bytes is not None and self._restarts == 0
        self._recovered(self._journal.recover(self._table, self._schema, verified), self._restarts > 0)
        # Above any version of a predecessor, even one whose last writes were not synced.
        self._version = self._restarts << _VERSION_BITS
        with suppress(OSError):
            folder.medium.remove(folder.leftovers())

    def _reload(self) -> None:
        with self._lock:
            if self._failure and not self._stopped and time.monotonic() >= self._next_reload:
                try:
                    with self._errors("reload"):
                        self._load()
                    self._failure = None
                except StoreLockedError:
                    self._stop_as_replaced()
                except (StorageError, MemoryError) as error:
                    self._failure = f"it could not be reloaded, and will try again ({error!r})"
                    self._next_reload = time.monotonic() + _RELOAD_PAUSE_SECONDS

    def _fenced_manifest(self) -> Manifest:
        """Shard 0 alone changes the manifest. After this, its predecessors cannot."""
        folder = self._folder
        if not self._root.is_bucket:
            folder.medium.remove([name for name in folder.leftovers() if name.startswith("manifest-")])
            return read_manifest(self._root)
        while True:
            with suppress(ReplacedError):
                return read_manifest(self._root).save(self._root, check=folder.head.check)
            folder.head.check()

    def _adopt(self, schema: Schema) -> None:
        if self._index == 0 and schema is not self._schema and schema != self._schema:
            root, folder, old = self._root, self._folder, self._manifest
            with self._disk("write to"):
                draft = folder.path / f"manifest-{folder.new_tag()}.json"
                self._manifest = old.with_schema(root, schema).save(root, draft, folder.head.check)
                with suppress(OSError):  # the next opening tries again
                    root.remove(sorted(old.names - self._manifest.names))
        super()._adopt(schema)

    def _apply(self, batch: Batch, ticket: Ticket) -> int:
        pieces = self._journal.encoded(batch, ticket)
        with self._disk("write to", _WRITE_ADVICE):
            self._journal.append(pieces)
        try:
            self._journal.count_work(batch, sum(map(len, pieces)), self._table)
            return super()._apply(batch, ticket)
        except BaseException as error:
            self._failure = self._failure or f"a write stopped halfway ({error!r})"
            # Or a batch that is too large for memory would stop every reopening too.
            with suppress(QirayError), self._disk("write to"):
                self._journal.retract()
            raise

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if self._store_lock.lost and not self._stopped:
            self._stop_as_replaced()
        if self._failure and not self._stopped:
            self._reload()
        with super()._turn():
            yield
            self._call.barrier = self._journal.barrier()

    def _wait(self, barrier: Callable[[], None]) -> None:
        with self._disk("write to", _WRITE_ADVICE):
            barrier()

    def _sweep(self, spare_readers: bool = False) -> None:
        """Not beside a checkpoint, whose files would count as left over."""
        with self._turn(), self._disk("clean up"):
            leftovers = self._folder.leftovers(spare_readers)
        with self._disk("remove old files from"):
            self._folder.medium.remove(leftovers)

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
            self._sweep(spare_readers=True)
        except (QirayError, MemoryError) as error:
            self._postpone(error)

    def _postpone(self, error: Exception) -> None:
        self._postponed_to = self._journal.work + self._log_limit() // 2
        logging.getLogger("qiray").warning(
            "shard %d could not take a checkpoint, and keeps its log instead: %s", self._index, error
        )

    def _pin(self) -> _Moment:
        with self._turn(), self._disk("write to"):
            self._folder.head.check()
            cut, self._source = self._journal.cut(), Source(self._table)
            self._pace.start()
            ledger, tag = self._ledger.copy(), self._folder.new_tag()
            return _Moment(self._source, ledger, self._schema, self._journal, cut, tag)

    def _unpin(self) -> None:
        self._source = None
        self._pace.stop()

    def _write_checkpoint(self, moment: _Moment) -> None:
        writer = CheckpointWriter(self._folder.medium, moment.tag, moment.schema)
        try:
            checkpoint = self._copy_out(moment, writer)
        except BaseException:
            self._unpin()
            writer.discard()
            raise
        with self._turn_of(moment), self._disk("write a checkpoint in"):
            try:
                self._journal.fold(moment.cut, checkpoint)
            except OSError:
                writer.discard()
                raise
            self._postponed_to = 0

    def _copy_out(self, moment: _Moment, writer: CheckpointWriter) -> Checkpoint:
        source = moment.source
        request, pieces = writer.add_columns(source.columns, source.declared_columns), source.pieces()
        while True:
            with self._turn_of(moment):
                if (slots := next(pieces, None)) is None:
                    break
                rows, declared = source.read(slots, request)
            with self._disk("write a checkpoint in"):
                writer.add_rows(rows, declared)
            self._pace.advance(block_weight(rows.values))
        self._unpin()
        with self._disk("write a checkpoint in"):
            return writer.finish(moment.ledger)

    @contextmanager
    def _turn_of(self, moment: _Moment) -> Iterator[None]:
        with super()._turn():
            if moment.journal is not self._journal:
                raise UnavailableError(f"shard {self._index} was reloaded during a checkpoint; try again")
            yield

    @contextmanager
    def _disk(self, doing: str, advice: str = "") -> Iterator[None]:
        """A step that should be short, and that callers wait for."""
        self._waits[wait := object()] = time.monotonic()
        try:
            with self._errors(doing, advice):
                yield
        finally:
            del self._waits[wait]

    @contextmanager
    def _errors(self, doing: str, advice: str = "") -> Iterator[None]:
        """Take the shard out of service if its memory and its files may have parted."""
        if self._inherited:
            raise UnavailableError(
                "a forked process cannot write to its parent's store; write from the parent, "
                "or share the store with " + hint("backend", "ray")
            )
        try:
            with storage_errors(doing, self._folder.path, advice):
                yield
        except ReplacedError:
            self._stop_as_replaced()
            raise UnavailableError(f"shard {self._index} cannot write: {self._failure}") from None
        except InDoubtError as error:
            self._failure = str(error)
            if self._root.is_bucket:
                raise StorageError(f"{error}" + advice) from error
            self._stopped = True  # after a failed sync, what is read back may not be what is on the disk
            raise StorageError(
                f"{error}. The latest writes may not have reached the disk, so shard {self._index} has "
                "stopped; reopen the store"
            ) from error

    def _stop_as_replaced(self) -> None:
        self._stopped, self._failure = True, f"it was replaced, or {str(self._folder.path)!r} was moved"

    def _disown(self) -> None:
        """In a forked child: leave the files to the parent, and wait for none of its threads."""
        if self._lock.locked():
            self._failure = "the process forked in the middle of a call"
        self._lock, self._checkpointing, self._pace = threading.Lock(), threading.Lock(), Pace()
        self._inherited = self._stopped = True


def _disown_after_fork() -> None:
    for shard in list(_open_shards):
        shard._disown()


os.register_at_fork(after_in_child=_disown_after_fork)
