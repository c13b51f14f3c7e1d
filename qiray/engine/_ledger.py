"""Which writes a shard has applied, so that one sent again has no further effect."""

from collections import OrderedDict
from typing import NamedTuple

REMEMBERED_IDS = 100_000
REMEMBERED_WRITERS = 65_536


class Ticket(NamedTuple):
    """What identifies a write: the user's id, or else its place in one writer's sequence.

    A writer has one batch in flight per shard, so a shard needs only the last number of each.
    """

    batch_id: str | None = None
    writer: str | None = None
    sequence: int = 0


class Ledger:
    """The latest batch ids, and the last sequence number of the latest writers."""

    def __init__(self) -> None:
        self._ids: OrderedDict[str, None] = OrderedDict()
        self._writers: OrderedDict[str, int] = OrderedDict()

    def applied(self, ticket: Ticket) -> bool:
        if ticket.batch_id is not None:
            return ticket.batch_id in self._ids
        return ticket.writer is not None and ticket.sequence <= self._writers.get(ticket.writer, -1)

    def record(self, ticket: Ticket) -> None:
        if ticket.batch_id is not None:
            self._ids[ticket.batch_id] = None
            if len(self._ids) > REMEMBERED_IDS:
                self._ids.popitem(last=False)
        elif ticket.writer is not None:
            self._writers[ticket.writer] = ticket.sequence
            self._writers.move_to_end(ticket.writer)
            if len(self._writers) > REMEMBERED_WRITERS:
                self._writers.popitem(last=False)

    def ids(self, prefix: str) -> dict[str, bool]:
        """The remembered ids with a prefix, and whether this shard has applied all of its part of each."""
        return {batch_id: True for batch_id in self._ids if batch_id.startswith(prefix)}
