"""What a shard knows of the writers and readers that are at work now. None of it is durable."""

import math
import time
from typing import NamedTuple

from qiray.shard._open_batches import OpenBatch, Standing

_REMEMBERED_PINS = 1024
_LONG_AGO = 1e9  # the silence about a batch whose writer has gone on to later ones


class Hold(NamedTuple):
    """A reader's request that no new batch for several shards begin, for a while."""

    name: str
    seconds: float


class Question(NamedTuple):
    """The writers and batch ids that a survey must speak of, beside the writers with open batches."""

    writers: frozenset[str] = frozenset()
    batch_ids: frozenset[str] = frozenset()
    hold: Hold | None = None


class Survey(NamedTuple):
    edition: str
    standing: Standing
    silences: dict[OpenBatch, float]
    """Each open batch, with the seconds since its writer spoke of it; infinite if it has been given up."""
    left_out: frozenset[str]


class Traffic:
    """Thread-safe, so that signals need not wait for the shard's turn."""

    def __init__(self) -> None:
        self._restarted = -math.inf
        self._heard: dict[str, tuple[int, float]] = {}
        self._abandoned: dict[str, set[int]] = {}
        self._holds: dict[str, float] = {}
        self._attempts: dict[str, int] = {}

    def expect_earlier_writers(self) -> None:
        """Writers outlive the restart of a shard, but not the opening of the store that they wrote to."""
        self._restarted = time.monotonic()

    def hear(self, writer: str, sequence: int) -> None:
        if sequence >= self._heard.get(writer, (0, 0.0))[0]:
            self._heard[writer] = sequence, time.monotonic()
        if abandoned := self._abandoned.get(writer):
            abandoned.discard(sequence)

    def abandon(self, writer: str, sequence: int) -> None:
        self._abandoned.setdefault(writer, set()).add(sequence)

    def forget(self, writer: str) -> None:
        self._heard.pop(writer, None)
        self._abandoned.pop(writer, None)

    def silence(self, batch: OpenBatch) -> float:
        if batch.sequence in self._abandoned.get(batch.writer, ()):
            return math.inf
        sequence, heard = self._heard.get(batch.writer, (batch.sequence, self._restarted))
        return time.monotonic() - heard if sequence <= batch.sequence else _LONG_AGO

    def is_new_attempt(self, pin: str, attempt: int) -> bool:
        """A call that was sent twice must not replace the version that its reader has begun to read."""
        if attempt <= self._attempts.get(pin, -1):
            return False
        self._attempts[pin] = attempt
        if len(self._attempts) > _REMEMBERED_PINS:
            del self._attempts[next(iter(self._attempts))]
        return True

    def hold(self, hold: Hold) -> None:
        self._holds.setdefault(hold.name, time.monotonic() + hold.seconds)

    def release(self, name: str) -> None:
        self._holds.pop(name, None)

    def holds(self) -> frozenset[str]:
        for name, until in self._holds.copy().items():
            if time.monotonic() > until:
                self.release(name)
        return frozenset(self._holds.copy())
