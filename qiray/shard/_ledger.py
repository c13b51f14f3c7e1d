"""Which writes a shard has applied, so that one sent again has no further effect."""

import itertools
from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qiray.data._batches import Batch, DeleteColumns
from qiray.data._keys import Keys
from qiray.kernels._hashing import key_hashes
from qiray.shard._open_batches import OpenBatch, OpenBatches, Standing
from qiray.shard._reservations import Claims
from qiray.shard._table import Table
from qiray.shard._tickets import FINISHED, Note, Ticket, root_of

REMEMBERED_IDS = 100_000
REMEMBERED_WRITERS = 65_536


class Mark(NamedTuple):
    """How far a batch id has got: the last step that the shard has applied.

    Resharding may join shards that had got unequally far. Then `ahead` has the ranges of the top 32 bits of a
    row's hash that are further, each as start, stop and step.
    """

    step: int = -1
    ahead: tuple[tuple[int, int, int], ...] = ()


_UNKNOWN, _DONE = Mark(), Mark(FINISHED)


class Ledger:
    """Everything that a shard remembers about writes, apart from their data.

    `batches`, `writers` and `epochs` keep only the latest, oldest first. A mark stays until its id finishes.
    """

    def __init__(self) -> None:
        self.batches: OrderedDict[str, None] = OrderedDict()
        self.writers: OrderedDict[str, int] = OrderedDict()
        self.epochs: OrderedDict[str, int] = OrderedDict()
        self.open = OpenBatches()
        self.claims = Claims()
        self.left_out: set[str] = set()  # the batches in part that a read-only opening has not replayed
        self._marks: dict[str, dict[str, Mark]] = {}  # by the user's id that they derive from

    def copy(self) -> "Ledger":
        ledger = Ledger()
        ledger.batches, ledger.writers = self.batches.copy(), self.writers.copy()
        ledger.epochs, ledger.claims = self.epochs.copy(), self.claims.copy()
        ledger.open = OpenBatches(self.open, self.open.edition)
        ledger._marks = {root: dict(marks) for root, marks in self._marks.items()}
        return ledger

    def has_seen(self, ticket: Ticket) -> bool:
        """Whether this very call has been answered before."""
        return ticket.writer is not None and ticket.sequence <= self.writers.get(ticket.writer, -1)

    def is_overtaken(self, ticket: Ticket) -> bool:
        """Whether the handle has since given up on a write, perhaps this one, and written here again."""
        return bool(self.epochs) and ticket.epoch < self.epochs.get(ticket.handle, 0)

    def has_reached(self, ticket: Ticket) -> bool:
        """Whether an earlier attempt with the same batch id has done this one's work."""
        if ticket.batch_id is None:
            return False
        if ticket.step is None:
            return ticket.batch_id in self.batches
        return self.mark(ticket.batch_id).step >= ticket.step

    def mark(self, batch_id: str) -> Mark:
        """When a user's id finishes, so do those derived from it."""
        root = root_of(batch_id)
        if batch_id in self.batches or root in self.batches:
            return _DONE
        return self._marks.get(root, {}).get(batch_id, _UNKNOWN)

    def marks(self) -> Iterator[tuple[str, Mark]]:
        return (item for marks in self._marks.values() for item in marks.items())

    def set_mark(self, batch_id: str, mark: Mark) -> None:
        self._marks.setdefault(root_of(batch_id), {})[batch_id] = mark

    def ids(self, prefix: str) -> dict[str, bool]:
        """The known ids with a prefix, and whether each has finished here."""
        unfinished = {name: False for name, _ in self.marks() if name.startswith(prefix)}
        return unfinished | {name: True for name in self.batches if name.startswith(prefix)}

    def standing(self, writers: Iterable[str], batch_ids: Iterable[str]) -> Standing:
        sequences = {writer: self.writers.get(writer, -1) for writer in writers}
        return Standing(sequences, {batch_id: self.mark(batch_id).step for batch_id in batch_ids})

    def record(self, ticket: Ticket) -> None:
        if ticket.note is not None:
            self._take_note(ticket.note)
        if ticket.shards or ticket.batch_id is not None:
            self.open.add(OpenBatch.of(ticket))
        if ticket.writer is not None:
            _remember(self.writers, ticket.writer, ticket.sequence, REMEMBERED_WRITERS, self.open.by_writer)
        if ticket.epoch:
            _remember(self.epochs, ticket.handle, ticket.epoch, REMEMBERED_WRITERS)
        if ticket.batch_id is None:
            return
        if ticket.step is None:
            self._finish(ticket.batch_id)
        elif ticket.step > (mark := self.mark(ticket.batch_id)).step:
            ahead = tuple(part for part in mark.ahead if part[2] > ticket.step)
            self.set_mark(ticket.batch_id, Mark(ticket.step, ahead))

    def leave_out(self, ticket: Ticket) -> None:
        """List a logged batch as incomplete, although it is not replayed."""
        if ticket.shards:
            self.left_out.add(OpenBatch.of(ticket).name)

    def _finish(self, batch_id: str) -> None:
        _remember(self.batches, batch_id, None, REMEMBERED_IDS, self.open.by_name)
        self._marks.pop(batch_id, None)
        self._marks.get(root_of(batch_id), {}).pop(batch_id, None)
        self.claims.release(batch_id)

    def _take_note(self, note: Note) -> None:
        if note.kind == "dismiss":
            self.open.close(note.name, *note.numbers)
        elif note.kind == "release":
            self.claims.release(note.name, *note.numbers)
        elif note.kind == "reserve":
            self.claims.reserve(note.name, *note.numbers)
        elif note.name not in self.batches:
            self.claims.keep(note.name, *note.numbers)


def apply_once(table: Table, ledger: Ledger, batch: Batch, ticket: Ticket) -> int:
    """Apply a write to the rows that do not have it yet, and record it. Returns as `Table.apply`."""
    ahead = () if ticket.batch_id is None else ledger.mark(ticket.batch_id).ahead
    done = [(start, stop) for start, stop, step in ahead if step >= OpenBatch.of(ticket).step]
    overwritten = 0
    if not done:
        overwritten = table.apply(batch)
    elif isinstance(batch, DeleteColumns):
        slots = np.flatnonzero(table.rows.used)
        table.delete_columns(batch.cols, within=slots[_outside(done, table.rows.codes(slots))])
    else:
        overwritten = table.apply(batch.take(_outside(done, batch.rows)))
    ledger.record(ticket)
    return overwritten


def _outside(ranges: list[tuple[int, int]], keys: Keys) -> np.ndarray:
    hashes = (key_hashes(keys) >> np.uint64(32)).astype(np.int64)
    return np.flatnonzero(~np.any([(start <= hashes) & (hashes < stop) for start, stop in ranges], axis=0))


def _remember(
    latest: OrderedDict[str, Any], name: str, value: Any, limit: int, needed: Container[str] = ()
) -> None:
    """Keep the latest `limit` names, and older ones while they are `needed`."""
    latest[name] = value
    latest.move_to_end(name)
    if len(latest) > limit:
        for old in list(itertools.islice(latest, len(latest) - limit)):
            if old not in needed:
                del latest[old]
