"""The caller's side of a store: it checks, routes and joins, the same way on either backend."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import InputError, SnapshotLostError, StorageError
from qiray.backends._protocol import Backend, call_all, collect
from qiray.client import _admission as admission
from qiray.client import _draws as draws
from qiray.client._columns import ColumnCache
from qiray.client._cuts import Cuts
from qiray.client._pins import held_pin
from qiray.client._sending import Parcel, Progress, Sender, Senders, Write, WriteCounts, split
from qiray.client._settled import SettledSchema
from qiray.client._snapshot import Snapshot
from qiray.data._batches import Batch, Declare, DeleteColumns, Entries
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, check_key_type, no_keys, take_keys
from qiray.data._row_data import restoring_order, stack
from qiray.data._schema import Schema
from qiray.data._values import Matrix
from qiray.kernels._csr import unchecked_csr
from qiray.kernels._hashing import split_by_shard
from qiray.shard._columns import ColumnList
from qiray.shard._shard import Backing, Cut, Shard, Terms
from qiray.shard._traffic import Question, Survey

Result = TypeVar("Result")

_SNAPSHOT_ATTEMPTS = 5


class Listener(Protocol):
    """Hears of the columns of each shard that a read goes to, if they are not those that it knows."""

    def known_edition(self, shard: int) -> tuple[str, int] | None: ...

    def hear(self, shard: int, news: ColumnList | None) -> None: ...


class Client:
    """Thread-safe. Keys have been through `as_keys` with the schema's types."""

    def __init__(self, backend: Backend, schema: Schema | None = None) -> None:
        self.backend = backend
        self._settled = SettledSchema(backend, schema)
        self._senders = Senders(backend)
        self._cuts = Cuts(backend)
        self._columns = ColumnCache(backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return Client, (self.backend, self._settled.known)

    def schema(self) -> Schema:
        """Asks shard 0 only while a key type is open. The rest may lag other writers."""
        known = self._settled.known
        return self.refreshed_schema() if known.row_type is None or known.col_type is None else known

    def refreshed_schema(self) -> Schema:
        return self._settled.refreshed()

    def add_columns(self, keys: Keys) -> None:
        """Append those that a dense store lacks. In a sparse store, make them exist without entries."""
        schema = self._schema_for_columns(keys)
        if schema.columns is None:
            self.write(Declare(no_keys(schema.row_type), keys))
        else:
            self._settled.amend(keys, None)

    def swap_encoding(self, expected: str | None, new: str | None, columns: "Keys | None" = None) -> bool:
        """Replace the encoding if it is still as expected. Returns whether the store now has the new one.

        A dense store gains the `columns` in the same step.
        """
        if columns is not None:
            self._schema_for_columns(columns)
        return self._settled.amend(columns, (expected, new))

    def write(self, batch: Batch, batch_id: str | None = None, step: int | None = None) -> WriteCounts:
        parcel, sender = self._parcel(Write(batch, batch_id, step)), self._senders.take()
        (counts := WriteCounts()).add(sender.send(parcel))
        return self._sent(sender, counts)

    def stream(self, writes: Iterable[Write | tuple[Batch, str | None]]) -> WriteCounts:
        """Check and write batches in order, keeping all shards busy and two batches in memory."""
        sender = self._senders.take()
        return self._sent(
            sender, sender.stream(self._parcel(Write(*write), must_copy=True) for write in writes)
        )

    def repeatable_writes(self) -> Callable[[Batch], None]:
        """A function that writes batches, for one thread. After a failure it must get the same one again.

        It then applies only what is missing, and needs no batch ids, which would push users' own out.
        """
        sender = self._senders.new()

        def write(batch: Batch) -> None:
            if any(receipt.crowded for receipt in sender.send(self._parcel(Write(batch)))):
                self._cuts.tidy()

        return write

    def incomplete(self) -> tuple[str, ...]:
        """The batches that failed writers left in part: their ids, or names made for them."""
        return self._cuts.incomplete()

    def dismiss(self, name: str) -> None:
        """Take a batch off that list, and leave its data as it is."""
        self._cuts.dismiss(name)

    def progress(self, batch_id: str) -> Progress:
        marks = call_all(self.backend, Shard.mark, batch_id)
        steps = [step for mark in marks for step in (mark.step, *(step for _, _, step in mark.ahead))]
        return Progress(min(steps), max(steps))

    def batch_ids(self, prefix: str) -> dict[str, bool]:
        """The known ids with a prefix, and whether every shard has finished each."""
        ledgers = call_all(self.backend, Shard.batch_ids, prefix)
        return {name: all(ledger.get(name) for ledger in ledgers) for name in set().union(*ledgers)}

    def columns(self) -> Catalogue:
        """All columns: sorted, or in a dense store as they were given."""
        if self._settled.known.columns is not None and (fixed := self.refreshed_schema().columns) is not None:
            return fixed
        return self._columns.now()

    def get(self, rows: Keys, cols: Keys) -> np.ndarray:
        cols, values = self._for_shards(cols), np.zeros(len(rows))
        groups = self._groups(rows)
        replies = collect(
            self.backend.submit(shard, Shard.get, take_keys(rows, group), take_keys(cols, group))
            for shard, group in groups.items()
        )
        for group, reply in zip(groups.values(), replies, strict=True):
            values[group] = reply
        return values

    def gather(
        self,
        rows: Keys,
        cols: "Keys | None" = None,
        *,
        onto: Catalogue | None = None,
        listener: Listener | None = None,
    ) -> tuple[np.ndarray, Matrix, Catalogue]:
        """Which rows exist, and all of them (empty if absent) over `cols` or the columns that they touch.

        A sparse store's rows come over `onto` if it is given, less the entries that it lacks. A dense block
        keeps -0.0 for a zero that was set.
        """
        groups, wanted = self._groups(rows), None if cols is None else self._for_shards(cols)
        parts = collect(
            self.backend.submit(
                shard,
                Shard.gather,
                take_keys(rows, group),
                wanted,
                listener is not None,
                listener.known_edition(shard) if listener else None,
            )
            for shard, group in groups.items()
        )
        for shard, part in zip(groups, parts, strict=True):
            if listener:
                listener.hear(shard, part.news)
        blocks = [part.values for part in parts]
        if cols is not None:
            columns = Catalogue(cols)
        elif (fixed := self._settled.with_width(max(block.shape[1] for block in blocks)).columns) is not None:
            columns, blocks = fixed, [admission.widened(block, len(fixed)) for block in blocks]
        else:
            columns = Catalogue.union([part.cols for part in parts]) if onto is None else onto
            blocks = [renumbered(part.values, columns.positions(part.cols), len(columns)) for part in parts]
        found = np.concatenate([part.found for part in parts])
        block, order = _with_empty_rows(stack(blocks), found), restoring_order(list(groups.values()))
        return (found, block, columns) if order is None else (found[order], block[order], columns)

    def draw_rows(self, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
        return draws.draw_rows(self.backend, count, rng)

    def draw_columns(self, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
        cols, probabilities = draws.draw_columns(self.backend, count, rng)
        return self._from_shards(cols), probabilities

    def draw_entries(self, row: Keys, count: int, rng: np.random.Generator) -> tuple[Keys, np.ndarray]:
        (shard,), (seed,) = self._groups(row), draws.new_seeds(rng, 1)
        cols, probabilities = self.backend.submit(shard, Shard.draw_entries, row, count, seed).result()
        return self._from_shards(cols), probabilities

    @contextmanager
    def snapshot(self, labels: bool = False) -> Iterator[Snapshot]:
        """Pin every shard for the length of the block, with each batch of a living writer whole or absent.

        With `labels`, fetch the totals for ridge too.
        """
        with held_pin(self.backend) as (pin, lease):
            yield self._pin(pin, lease, labels)[0]

    @contextmanager
    def snapshot_for_copy(self) -> Iterator[tuple[Snapshot, list[Backing]]]:
        """With each shard's ledger and declared columns as of that version."""
        with held_pin(self.backend) as (pin, lease):
            snapshot, cuts = self._pin(pin, lease, labels=False, with_backing=True)
            yield snapshot, [cut.backing for cut in cuts if cut.backing]

    def on_snapshot(self, work: Callable[[Snapshot], Result], labels: bool = False) -> Result:
        """Run `work` on a snapshot, and start it again on a new one if a shard restarts under it."""
        for _ in range(_SNAPSHOT_ATTEMPTS - 1):
            try:
                with self.snapshot(labels) as snapshot:
                    return work(snapshot)
            except SnapshotLostError:
                continue
        with self.snapshot(labels) as snapshot:
            return work(snapshot)

    def _pin(
        self, pin: str, lease: float | None, labels: bool, with_backing: bool = False
    ) -> tuple[Snapshot, list[Cut]]:
        known, attempts = self._columns.known, itertools.count()

        def pin_all(question: Question) -> tuple[tuple[Schema, list[Cut]], list[Survey]]:
            while True:
                schema = self._settled.known
                terms = Terms(next(attempts), question, schema.grown_width, with_backing)
                replies = collect(
                    self.backend.submit(
                        shard, Shard.pin, pin, lease, known.name if known else None, labels, terms
                    )
                    for shard in range(self.backend.shards)
                )
                if len(cuts := [cut for cut in replies if cut is not None]) < len(replies):
                    continue
                width = None if schema.columns is None else len(schema.columns)
                if all(cut.width == width and cut.pinned.schema.revision <= schema.revision for cut in cuts):
                    return (schema, cuts), [cut.survey for cut in cuts]
                if self.refreshed_schema().revision == schema.revision:
                    raise StorageError("a shard has more columns than the manifest lists; restore a backup")

        schema, cuts = self._cuts.at_one_cut(pin_all)
        parts = [cut.pinned for cut in cuts]
        for part in parts:
            schema = schema.merged(part.schema)
        columns = self._columns.pinned(pin, parts, known) if schema.columns is None else schema.columns
        return Snapshot(self.backend, pin, parts, columns, schema), cuts

    def _schema_for_columns(self, keys: Keys) -> Schema:
        schema = self.schema()
        check_key_type(keys, "keys", schema.col_type)
        Catalogue.checked(keys, "keys")
        return schema

    def _checked(self, batch: Batch) -> tuple[Schema, Schema]:
        """The schema as it is known, and as it would be after the batch."""
        known = self.schema()
        if type(batch) is DeleteColumns or (type(batch) is Entries and batch.op == "delete"):
            known = self._settled.with_all(batch.cols)  # these take an unknown column for an empty one
        try:
            return known, admission.check(batch, known)
        except InputError:
            if known.columns is None or (latest := self.refreshed_schema()).revision == known.revision:
                raise
        return latest, admission.check(batch, latest)

    def _parcel(self, write: Write, must_copy: bool = False) -> Parcel:
        known, schema = self._checked(write.batch)
        if schema is not known:
            schema = self._settled.settle(schema)
        batch = admission.for_shards(write.batch, schema)
        return Parcel(write, split(batch, self.backend, write.batch_id is not None, must_copy), schema)

    def _sent(self, sender: Sender, counts: WriteCounts) -> WriteCounts:
        self._senders.put_back(sender)
        if counts.crowded:
            self._cuts.tidy()
        return counts

    def _groups(self, rows: Keys) -> dict[int, np.ndarray]:
        """The positions of each shard's rows, for the shards that have any; never no shard at all."""
        if self.backend.shards == 1 or len(rows) == 0:
            return {0: np.arange(len(rows))}
        return {
            shard: group
            for shard, group in enumerate(split_by_shard(rows, self.backend.shards))
            if len(group)
        }

    def _for_shards(self, cols: Keys) -> Keys:
        columns = self._settled.with_all(cols).columns
        return cols if columns is None else columns.positions(cols)

    def _from_shards(self, cols: Keys) -> Keys:
        if (columns := self._settled.known.columns) is not None:
            latest = self._settled.with_width(cols.max(initial=0) + 1).columns or columns
            return take_keys(latest.keys, cols)
        return cols if len(cols) else no_keys(self.schema().col_type)


def renumbered(block: csr_array, positions: np.ndarray, width: int) -> csr_array:
    """A sparse block with column j moved to `positions[j]`, or left out where that is -1."""
    indices, data, offsets = positions[block.indices], block.data, block.indptr
    if positions.min(initial=0) < 0:
        kept = indices >= 0
        indices, data, offsets = indices[kept], data[kept], np.concatenate([[0], np.cumsum(kept)])[offsets]
    return unchecked_csr(data, indices, offsets, width)


def _with_empty_rows(block: Matrix, found: np.ndarray) -> Matrix:
    if found.all():
        return block
    if isinstance(block, np.ndarray):
        padded = np.zeros((len(found), block.shape[1]))
        padded[found] = block
        return padded
    offsets = block.indptr[np.concatenate([[0], np.cumsum(found)])]
    return csr_array((block.data, block.indices, offsets), shape=(len(found), block.shape[1]))
