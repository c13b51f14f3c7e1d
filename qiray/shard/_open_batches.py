"""The batches of which a shard has applied its part without knowing that the other shards have theirs."""

import uuid
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from qiray.shard._tickets import FINISHED, Ticket, root_of


class OpenBatch(NamedTuple):
    writer: str
    sequence: int
    shards: int
    batch_id: str | None
    step: int

    @classmethod
    def of(cls, ticket: Ticket) -> "OpenBatch":
        step = FINISHED if ticket.step is None else ticket.step
        return cls(ticket.writer or "", ticket.sequence, ticket.shards, ticket.batch_id, step)

    @property
    def name(self) -> str:
        """What users call it."""
        return f"unnamed-{self.writer}-{self.sequence}" if self.batch_id is None else root_of(self.batch_id)

    def completes(self, attempt: "OpenBatch") -> bool:
        """Whether a shard that has this batch needs nothing of the other."""
        if attempt.name != self.name:
            return False
        finishes_all = self.step == FINISHED and self.batch_id == self.name
        return finishes_all or (self.batch_id == attempt.batch_id and self.step >= attempt.step)


class OpenBatches:
    """For each writer, enough of its batches to tell whether any of them is missing elsewhere.

    A shard that has a writer's batch has its part of the earlier ones too, so later batches stand in for
    those. The latest stands in for none, because it may stay in part for ever.
    """

    def __init__(self, batches: Iterable[OpenBatch] = (), edition: str = "") -> None:
        self.edition = edition
        """Changes when batches are closed, which hides them from a reader who is halfway through pinning."""
        self.by_writer: dict[str, list[OpenBatch]] = {}
        self.by_name: dict[str, list[OpenBatch]] = {}
        for batch in batches:
            self._insert(batch)

    def __iter__(self) -> Iterator[OpenBatch]:
        return (batch for batches in self.by_writer.values() for batch in batches)

    def add(self, batch: OpenBatch) -> None:
        if batch.batch_id is not None:
            for attempt in self.by_name.get(batch.name, [])[:]:
                if attempt.writer != batch.writer and batch.completes(attempt):
                    self._remove(attempt)
        if not batch.shards:
            return
        covered = 0
        for earlier in self.by_writer.get(batch.writer, [])[::-1]:
            if not earlier.shards & ~covered:
                self._remove(earlier)
            covered |= earlier.shards
        self._insert(batch)

    def close(self, writer: str, sequence: int) -> None:
        for batch in self.by_writer.get(writer, [])[:]:
            if batch.sequence <= sequence:
                self._remove(batch)
                self.edition = uuid.uuid4().hex

    def _insert(self, batch: OpenBatch) -> None:
        self.by_writer.setdefault(batch.writer, []).append(batch)
        self.by_name.setdefault(batch.name, []).append(batch)

    def _remove(self, batch: OpenBatch) -> None:
        for index, key in (self.by_writer, batch.writer), (self.by_name, batch.name):
            index[key].remove(batch)
            if not index[key]:
                del index[key]


class Standing(NamedTuple):
    """How far a shard has got with some writers, and with some batch ids."""

    sequences: dict[str, int]
    steps: dict[str, int]


def is_whole(batch: OpenBatch, standings: list[Standing]) -> bool:
    """Whether every shard is known to have its part, from this attempt or from another with the same id."""
    return all(
        standing.sequences.get(batch.writer, -1) >= batch.sequence
        for shard, standing in enumerate(standings)
        if batch.shards >> shard & 1
    ) or (
        batch.batch_id is not None
        and all(standing.steps.get(batch.batch_id, -1) >= batch.step for standing in standings)
    )
