"""Choosing one version of a store from its files, beside a live writer and without altering any."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from qiray._errors import InputError, SnapshotLostError, StorageError
from qiray._hints import hint
from qiray.data._schema import Schema
from qiray.shard._ledger import Ledger
from qiray.shard._ledger_merge import whole_records
from qiray.shard._tickets import Ticket
from qiray.shard.durable._checkpoint import load_ledger
from qiray.shard.durable._claim import Options
from qiray.shard.durable._faults import storage_errors, well_formed
from qiray.shard.durable._folder import ShardFolder, State
from qiray.shard.durable._log import read_records
from qiray.shard.durable._manifest import read_manifest
from qiray.shard.durable._media import medium_at
from qiray.shard.durable._medium import Medium
from qiray.shard.durable._records import decode_ticket
from qiray.shard.durable._root import holds_store
from qiray.shard.durable._threads import each
from qiray.storage import Location

Result = TypeVar("Result")

PATIENCE_SECONDS = 2.0
"""How long a batch that is in part is given to become whole, before its writer counts as dead."""
_STILL_SECONDS = 0.3
_PAUSE_SECONDS = 0.02


class Part(NamedTuple):
    """One shard of a view."""

    medium: Medium
    state: State  # with every log sealed where the view ends
    skipped: frozenset[int]  # the places, after the checkpoint, of the records of batches that are in part
    abandoned: tuple[Ticket, ...]  # those of them that nobody completed


@dataclass(frozen=True)
class View:
    """What the shards of a read-only opening load."""

    path: Location
    store_id: str
    schema: Schema
    parts: tuple[Part, ...]

    @property
    def shards(self) -> int:
        return len(self.parts)


def load_view(options: Options, load: Callable[[View], Result]) -> Result:
    """Call `load` with a view of the store, and again with a newer one if a file has gone meanwhile."""
    assert options.path is not None
    root = medium_at(options.path)
    with storage_errors("read", root.path):
        if not holds_store(root):
            raise _no_store(root)
    deadline, last_problem = time.monotonic() + options.timeout, None
    while True:
        folders: list[ShardFolder] = []
        try:
            with storage_errors("read", root.path):
                view = _view(root, options, folders)
            return load(view)
        except (StorageError, SnapshotLostError) as error:
            # No file's name is used twice, so a writer's doing never gives the same problem again.
            if str(error) == last_problem or (last_problem and time.monotonic() > deadline):
                raise
            last_problem = str(error)
        finally:
            for folder in folders:
                folder.medium.let_go()


def _view(root: Medium, options: Options, folders: list[ShardFolder]) -> View:
    manifest = read_manifest(root)
    if not manifest.shards:
        raise _no_store(root)
    if options.shards not in (None, manifest.shards):
        raise InputError(
            f"the store has {manifest.shards} shards, and a read-only opening cannot reshard it; leave out "
            + hint("shards")
        )
    folders.extend(ShardFolder.all_of(root, manifest))
    parts = _parts([_Tail(folder) for folder in folders], root.at_once)
    # Again, because the schema is settled before the writes that need it.
    latest = read_manifest(root)
    if (latest.store_id, latest.generation) != (manifest.store_id, manifest.generation):
        raise SnapshotLostError(f"the store was resharded or replaced, as generation {latest.generation}")
    return View(root.path, latest.store_id, latest.schema.merged(options.schema), parts)


def _parts(tails: list["_Tail"], at_once: int) -> tuple[Part, ...]:
    def advance() -> tuple[list[list[bool]], bool]:
        _look_until_still(tails, at_once)
        each(_Tail.read_on, tails, min(at_once, 4))
        return whole_records([tail.base for tail in tails], [tail.tickets for tail in tails])

    def in_part(keep: list[list[bool]]) -> list[dict[int, Ticket]]:
        return [
            {place: ticket for place, ticket in enumerate(tail.tickets) if not kept[place]}
            for tail, kept in zip(tails, keep, strict=True)
        ]

    keep, is_whole = advance()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not is_whole and time.monotonic() < deadline:  # a part in a checkpoint cannot be skipped
        time.sleep(_PAUSE_SECONDS)
        keep, is_whole = advance()
    states, skipped = [tail.sealed() for tail in tails], in_part(keep)
    abandoned = {ticket for tickets in skipped for ticket in tickets.values()}
    while abandoned and any(tail.may_grow for tail in tails) and time.monotonic() < deadline:
        time.sleep(_PAUSE_SECONDS)
        abandoned &= {ticket for tickets in in_part(advance()[0]) for ticket in tickets.values()}
    return tuple(
        Part(tail.medium, state, frozenset(tickets), tuple(abandoned.intersection(tickets.values())))
        for tail, state, tickets in zip(tails, states, skipped, strict=True)
    )


def _look_until_still(tails: list["_Tail"], at_once: int) -> None:
    """If two looks in a row agree, all shards were so at one moment, and no write is in without its past."""
    deadline, earlier = time.monotonic() + _STILL_SECONDS, None
    while True:
        each(_Tail.read_state, tails, at_once)
        found = each(_Tail.measure, tails, at_once)
        if len(tails) == 1 or found == earlier or time.monotonic() > deadline:
            return
        earlier = found


def _no_store(root: Medium) -> StorageError:
    return StorageError(f"there is no qiray store at {str(root.path)!r} to read")


class _Tail:
    """The tickets of a shard's records since its checkpoint, kept up with as its logs grow."""

    def __init__(self, folder: ShardFolder) -> None:
        self.medium = folder.medium
        self.base = Ledger()
        self._folder = folder
        self._state = State()
        self._sizes: list[int] = []
        self._read: dict[
            str, tuple[int, list[Ticket]]
        ] = {}  # how far each log has been read, and its tickets
        self.tickets: list[Ticket] = []

    @property
    def may_grow(self) -> bool:
        return any(log.size is None for log in self._state.logs)

    def read_state(self) -> None:
        self._folder.read()
        self.medium.hold(self._folder.state.names)

    def measure(self) -> tuple[State, list[int]]:
        self._sizes = self.medium.log_sizes([log.name for log in self._folder.state.logs])
        return self._folder.state, self._sizes

    def read_on(self) -> None:
        state = self._folder.state
        if state.checkpoint != self._state.checkpoint:
            self.base = load_ledger(self.medium, state.checkpoint)
        self._state, number = state, state.records + 1
        for log, size in zip(state.logs, self._sizes, strict=True):
            end, tickets = self._read.get(log.name, (0, []))
            if log.size is not None and log.size < end:  # a record was taken back
                end, tickets = 0, []
            for record in read_records(self.medium, log, size, number + len(tickets), end, report=not end):
                with well_formed(self.medium.path / log.name):
                    tickets.append(decode_ticket(record.payload))
                end = record.end
            self._read[log.name], number = (end, tickets), number + len(tickets)
        self.tickets = list(itertools.chain.from_iterable(self._read[log.name][1] for log in state.logs))

    def sealed(self) -> State:
        logs = (log._replace(size=self._read[log.name][0], last=None) for log in self._state.logs)
        return replace(self._state, logs=tuple(logs))
