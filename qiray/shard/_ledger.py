"""Which writes a shard has applied, so that one sent again has no further effect."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qiray.data._batches import Batch, DeleteColumns
from qiray.data._keys import Keys
from qiray.kernels._hashing import key_hashes
from qiray.shard._table import Table

REMEMBERED_IDS = 100_000
REMEMBERED_WRITERS = 65_536

Coverage = tuple[int, ...]
"""Disjoint ranges of the top 32 bits of a row's hash, in order: start, stop, start, stop..."""


class Ticket(NamedTuple):
    """What identifies a write: the user's id, or else its place in one writer's sequence.

    A writer has one batch in flight per shard, so a shard needs only the last number of each.
    """

    batch_id: str | None = None
    writer: str | None = None
    sequence: int = 0


class Ledger:
    """The latest batch ids, and the last sequence number of the latest writers; both oldest first.

    An id maps to None, unless resharding joined shards that had applied its batch with shards that had not.
    Then it maps to the rows that are done.
    """

    def __init__(
        self, batches: Iterable[tuple[str, Coverage | None]] = (), writers: Iterable[tuple[str, int]] = ()
    ) -> None:
        self.batches = OrderedDict(batches)
        self.writers = OrderedDict(writers)

    def copy(self) -> "Ledger":
        return Ledger(self.batches.items(), self.writers.items())

    def applied(self, ticket: Ticket) -> bool:
        if ticket.batch_id is not None:
            return self.batches.get(ticket.batch_id, ()) is None
        return ticket.writer is not None and ticket.sequence <= self.writers.get(ticket.writer, -1)

    def record(self, ticket: Ticket) -> None:
        if ticket.batch_id is not None:
            self.batches[ticket.batch_id] = None
            self.batches.move_to_end(ticket.batch_id)
            if len(self.batches) > REMEMBERED_IDS:
                self.batches.popitem(last=False)
        elif ticket.writer is not None:
            self.writers[ticket.writer] = ticket.sequence
            self.writers.move_to_end(ticket.writer)
            if len(self.writers) > REMEMBERED_WRITERS:
                self.writers.popitem(last=False)

    def ids(self, prefix: str) -> dict[str, bool]:
        """The remembered ids with a prefix, and whether this shard has applied all of its part of each."""
        return {name: done is None for name, done in self.batches.items() if name.startswith(prefix)}


def apply_once(table: Table, ledger: Ledger, batch: Batch, ticket: Ticket) -> int:
    """Apply what is left of a write that is not yet `applied`, and record it. Returns as `Table.apply`."""
    done = None if ticket.batch_id is None else ledger.batches.get(ticket.batch_id)
    overwritten = 0
    if done is None:
        overwritten = table.apply(batch)
    elif isinstance(batch, DeleteColumns):
        slots = np.flatnonzero(table.rows.used)
        table.delete_columns(batch.cols, within=slots[_outside(done, table.rows.codes(slots))])
    else:
        overwritten = table.apply(batch.take(_outside(done, batch.rows)))
    ledger.record(ticket)
    return overwritten


def _outside(coverage: Coverage, keys: Keys) -> np.ndarray:
    hashes = (key_hashes(keys) >> np.uint64(32)).astype(np.int64)
    return np.flatnonzero(np.searchsorted(coverage, hashes, side="right") % 2 == 0)
