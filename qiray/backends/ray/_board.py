"""What the coordinator's actor knows: each shard's mass, for as long as the shard has promised it.

A draw must see every finished write. Were each write reported, it would take two rounds and wait for the
coordinator; were each draw to ask, it would call every shard. So a shard that is asked for its mass
*promises* that, for the next `PROMISE_SECONDS`, no write will finish unless the board has struck that mass
out. Its replies carry the promise, and a writer that gets one has it struck out, or waits until it lapses.
Only lengths of time are compared, never the clocks of two machines.
"""

import threading
import time
import uuid
from typing import NamedTuple

import numpy as np

PROMISE_SECONDS = 1.0

_NUMBER_BITS = 40


class Promise(NamedTuple):
    number: int  # each of a shard's is above all its earlier ones, across restarts too
    seconds: float  # that are left of it


class Promises:
    """A shard's side. It calls `make` before it reads its mass, and `standing` after it has applied a write.

    Then a write either is in the mass that was promised, or hears of the promise. Thread-safe.
    """

    def __init__(self, restarts: int) -> None:
        self._lock = threading.Lock()
        # A predecessor's promise may still stand.
        self._latest = restarts << _NUMBER_BITS, time.monotonic() + PROMISE_SECONDS if restarts else 0.0

    def make(self) -> int:
        with self._lock:
            self._latest = self._latest[0] + 1, time.monotonic() + PROMISE_SECONDS
            return self._latest[0]

    def standing(self) -> Promise | None:
        number, until = self._latest
        seconds = until - time.monotonic()
        return Promise(number, seconds) if seconds > 0 else None


class Stamp(NamedTuple):
    """A moment in one life of the board. A promise made after it lasts `PROMISE_SECONDS` from it."""

    life: str
    time: float


class Reading(NamedTuple):
    masses: np.ndarray
    unknown: list[int]  # the shards that must be asked
    stamp: Stamp


class Board:
    """The coordinator's side. Calls may come late, twice or out of order."""

    def __init__(self, shards: int) -> None:
        self._life = uuid.uuid4().hex
        self._masses, self._until = np.zeros(shards), np.full(shards, -np.inf)
        self._latest = [0] * shards  # the number of the last promise that was posted or struck out

    def read(self) -> Reading:
        now = time.monotonic()
        return Reading(
            self._masses.copy(), np.flatnonzero(self._until <= now).tolist(), Stamp(self._life, now)
        )

    def post(self, stamp: Stamp, promised: dict[int, tuple[int, float]]) -> None:
        """For each shard, the number of a promise that it made after `stamp`, and its mass."""
        for shard, (number, mass) in promised.items():
            if stamp.life == self._life and number > self._latest[shard]:
                self._latest[shard], self._masses[shard] = number, mass
                self._until[shard] = stamp.time + PROMISE_SECONDS

    def strike(self, numbers: dict[int, int]) -> None:
        """For each shard, give up its promises up to a number, even those that are yet to be posted."""
        for shard, number in numbers.items():
            if number >= self._latest[shard]:
                self._latest[shard], self._until[shard] = number, -np.inf
