"""Sending checked batches to the shards that own their rows."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass

from qiray._errors import InputError
from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Backend, Reply, collect
from qiray.data._batches import Batch, Declare, DeleteColumns
from qiray.data._keys import brief
from qiray.data._schema import Schema
from qiray.kernels._hashing import split_by_shard
from qiray.kernels._interrupts import uninterrupted
from qiray.shard._ledger import Ticket
from qiray.shard._shard import Receipt, Shard

MAX_BATCH_ID = 1024


@dataclass
class WriteCounts:
    batches: int = 0
    skipped: int = 0
    """Batches whose id every shard had applied before."""
    overwritten: int = 0
    """Entries set where there was one already, from an earlier batch or from earlier in their own."""


def check_batch_id(batch_id: object) -> None:
    """A user's id. Ids that qiray derives from it contain NUL, so the two never collide."""
    valid = isinstance(batch_id, str) and 0 < len(batch_id) <= MAX_BATCH_ID and "\0" not in batch_id
    if batch_id is not None and not (valid and str(batch_id).encode(errors="replace").decode() == batch_id):
        raise InputError(
            f"batch_id must be a string of 1 to {MAX_BATCH_ID:,} characters without NUL, "
            f"not {brief(batch_id)}"
        )


class Sender:
    """One writer's sequence of batches. Not thread-safe.

    Retried calls can overtake each other, so a batch goes out only when the one before has been
    acknowledged. The next one is read, checked and split in the meantime.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._name = uuid.uuid4().hex if backend.remote else None
        self._sequence = 0

    def send(self, batches: Iterable[tuple[Batch, Schema, str | None]]) -> WriteCounts:
        counts = WriteCounts()
        in_flight: list[Reply[Receipt]] = []
        try:
            for batch, schema, batch_id in batches:
                parts = self._split(batch, everywhere=batch_id is not None)
                self._acknowledge(in_flight, counts)
                self._sequence += 1
                ticket = Ticket(batch_id, self._name, self._sequence)
                with uninterrupted():
                    for shard, part in parts:
                        in_flight.append(self._backend.submit(shard, Shard.write, part, schema, ticket))
        finally:
            self._acknowledge(in_flight, counts)
        return counts

    def _acknowledge(self, in_flight: list[Reply[Receipt]], counts: WriteCounts) -> None:
        replies, in_flight[:] = in_flight[:], []
        if not replies:
            return
        receipts = collect(replies)
        self._backend.coordinate(Coordinator.report, [receipt.status for receipt in receipts])
        counts.batches += 1
        counts.skipped += not any(receipt.applied for receipt in receipts)
        counts.overwritten += sum(receipt.overwritten for receipt in receipts)

    def _split(self, batch: Batch, everywhere: bool) -> list[tuple[int, Batch]]:
        """Every shard hears of a batch with an id, so that all of them refuse that id later."""
        shards = self._backend.shards
        if isinstance(batch, DeleteColumns) or (shards == 1 and not self._backend.remote):
            return [(shard, batch) for shard in range(shards)]
        everywhere |= isinstance(batch, Declare)
        groups = enumerate(split_by_shard(batch.rows, shards))
        return [(shard, batch.take(group)) for shard, group in groups if len(group) or everywhere]
