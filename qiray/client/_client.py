"""The caller's side of a store: it checks, routes and joins, the same way on either backend."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from qiray._errors import SnapshotLostError
from qiray.backends._protocol import Backend, call_all, collect
from qiray.client import _admission as admission
from qiray.client import _draws as draws
from qiray.client._column_map import ColumnMap, known_edition, updated
from qiray.client._pins import held_pin
from qiray.client._sending import Sender, WriteCounts
from qiray.client._snapshot import Snapshot
from qiray.data._batches import Batch
from qiray.data._catalogue import Catalogue
from qiray.data._keys import Keys, no_keys, take_keys
from qiray.data._row_data import restoring_order, stack
from qiray.data._schema import Schema
from qiray.data._values import Matrix
from qiray.kernels._hashing import split_by_shard
from qiray.shard._shard import Shard

Result = TypeVar("Result")

_SNAPSHOT_ATTEMPTS = 5


class Client:
    """Thread-safe. Keys have been through `as_keys` with the schema's types."""

    def __init__(self, backend: Backend, schema: Schema | None = None) -> None:
        self.backend = backend
        self._schema: Schema = schema or backend.submit(0, Shard.settle, Schema()).result()
        self._column_map: ColumnMap | None = None
        self._idle_senders: list[Sender] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Client, (self.backend, self._schema)

    def schema(self) -> Schema:
        """Asks shard 0 only while a key type is open. `target_shape` may lag other writers until a write."""
        if self._schema.row_type is None or self._schema.col_type is None:
            return self.refreshed_schema()
        return self._schema

    def refreshed_schema(self) -> Schema:
        return self._settle(Schema())

    def check(self, batch: Batch) -> None:
        """Refuse a batch that does not fit the store. Changes nothing."""
        admission.check(batch, self.schema())

    def write(self, batch: Batch, batch_id: str | None = None) -> WriteCounts:
        return self.stream([(batch, batch_id)])

    def stream(self, batches: Iterable[tuple[Batch, str | None]]) -> WriteCounts:
        """Check and write batches in order, keeping all shards busy and two batches in memory."""
        try:
            sender = self._idle_senders.pop()
        except IndexError:
            sender = Sender(self.backend)
        counts = sender.send(self._admit(batch, batch_id) for batch, batch_id in batches)
        self._idle_senders.append(sender)  # not after a failure: a call may still be in flight
        return counts

    def batch_ids(self, prefix: str) -> dict[str, bool]:
        """The remembered ids with a prefix, and whether every shard has applied each."""
        ledgers = call_all(self.backend, Shard.batch_ids, prefix)
        return {name: all(ledger.get(name) for ledger in ledgers) for name in set().union(*ledgers)}

    def largest_row_key(self) -> int | None:
        return max(
            (key for key in call_all(self.backend, Shard.largest_row_key) if key is not None), default=None
        )

    def columns(self) -> Catalogue:
        """All columns: sorted, or in a dense store as they were given."""
        if self._schema.columns is not None:
            return self._schema.columns
        known = self._column_map
        news = collect(
            self.backend.submit(shard, Shard.columns, known_edition(known, shard))
            for shard in range(self.backend.shards)
        )
        self._column_map = column_map = updated(known, news, None)
        return column_map.catalogue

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

    def gather(self, rows: Keys, cols: "Keys | None" = None) -> tuple[np.ndarray, Matrix, Catalogue]:
        """Which rows exist, and all of them (empty if absent) over `cols` or the columns that they touch.

        A dense block keeps -0.0 for a zero that was set.
        """
        groups, wanted = self._groups(rows), None if cols is None else self._for_shards(cols)
        parts = collect(
            self.backend.submit(shard, Shard.gather, take_keys(rows, group), wanted)
            for shard, group in groups.items()
        )
        blocks = [part.values for part in parts]
        if cols is not None:
            columns = Catalogue(cols)
        elif self._schema.columns is not None:
            columns = self._schema.columns
        else:
            columns = Catalogue.union([part.cols for part in parts])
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
        """Pin every shard for the length of the block. With `labels`, fetch the totals for ridge too."""
        known = self._column_map
        with held_pin(self.backend) as (pin, lease):
            parts = collect(
                self.backend.submit(shard, Shard.pin, pin, lease, known_edition(known, shard), labels)
                for shard in range(self.backend.shards)
            )
            schema = self._schema
            for part in parts:
                schema = schema.merged(part.schema)
            self._column_map = column_map = updated(known, [part.columns for part in parts], schema.columns)
            yield Snapshot(self.backend, pin, parts, column_map, schema)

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

    def _admit(self, batch: Batch, batch_id: str | None) -> tuple[Batch, Schema, str | None]:
        known = self.schema()
        schema = admission.check(batch, known)
        if schema != known:
            schema = self._settle(schema.without_columns())
        return admission.for_shards(batch, schema), schema.without_columns(), batch_id

    def _settle(self, proposal: Schema) -> Schema:
        settled = self.backend.submit(0, Shard.settle, proposal).result()
        self._schema = schema = self._schema.merged(settled.without_columns())
        return schema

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
        return cols if self._schema.columns is None else self._schema.columns.positions(cols)

    def _from_shards(self, cols: Keys) -> Keys:
        if self._schema.columns is not None:
            return take_keys(self._schema.columns.keys, cols)
        return cols if len(cols) else no_keys(self.schema().col_type)


def renumbered(block: csr_array, positions: np.ndarray, width: int) -> csr_array:
    """A sparse block with column j moved to `positions[j]`, or left out where that is -1."""
    indices, data, offsets = positions[block.indices], block.data, block.indptr
    if positions.min(initial=0) < 0:
        kept = indices >= 0
        indices, data, offsets = indices[kept], data[kept], np.concatenate([[0], np.cumsum(kept)])[offsets]
    return csr_array((data, indices, offsets), shape=(block.shape[0], width))


def _with_empty_rows(block: Matrix, found: np.ndarray) -> Matrix:
    if found.all():
        return block
    if isinstance(block, np.ndarray):
        padded = np.zeros((len(found), block.shape[1]))
        padded[found] = block
        return padded
    offsets = block.indptr[np.concatenate([[0], np.cumsum(found)])]
    return csr_array((block.data, block.indices, offsets), shape=(len(found), block.shape[1]))
