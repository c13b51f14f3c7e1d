"""What travels with each part of a write, and is logged with it. docs/writes.md explains the protocol."""

from typing import Literal, NamedTuple

FINISHED = 1 << 62
"""The step of a batch id that has nothing more to come."""


class Note(NamedTuple):
    """A change to a ledger alone. It rides on an empty batch, and may be repeated."""

    kind: Literal["reserve", "keep", "release", "dismiss"]
    name: str
    numbers: tuple[int, ...]


class Ticket(NamedTuple):
    """A writer sends one batch at a time, and sends no other after one that failed.

    So a shard needs only the last `sequence` of each. A writer's name is its handle's, a dot and a number.
    """

    batch_id: str | None = None
    writer: str | None = None
    sequence: int = 0
    shards: int = 0  # a bit for each shard that gets a part, or 0 if there is only this part
    step: int | None = None  # which piece of an ingest; None finishes the batch id
    epoch: int = 0  # how many of the handle's writes have failed
    note: Note | None = None
    insists: bool = False  # that it be applied even while a reader holds back new batches. Not logged
    follows: int = 0  # a batch of the writer that was not yet durable when this was sent. Not logged

    @property
    def handle(self) -> str:
        return (self.writer or "").partition(".")[0]


def piece_step(piece: int, part: int = 0) -> int:
    """The step of one of the writes that an ingest makes of a piece. Part of the stored format."""
    return (piece << 16) + part


def root_of(batch_id: str) -> str:
    """The user's id, from which qiray derives others by appending NUL and more."""
    return batch_id.partition("\0")[0]


def first_row_id(batch_id: str, first: int | Literal[""] = "") -> str:
    """The id by which every shard remembers where an ingest's numbered rows begin."""
    return f"{batch_id}\0first\0{first}"
