"""Which of a model's columns have left its store."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiray._errors import QirayError, UnavailableError
from qiray.backends._protocol import Reply
from qiray.client._client import Client
from qiray.data._catalogue import Catalogue
from qiray.shard._columns import ColumnList
from qiray.shard._shard import Shard

PATIENCE_SECONDS = 2.0
"""How long calls that accept an older list of columns wait for a silent shard's."""


@dataclass
class _Known:
    """What a shard last said, and when it was asked."""

    edition: tuple[str, int] | None = None
    held: np.ndarray | None = None  # of the model's columns; until it answers, all of them
    as_of: float = -math.inf
    asking: threading.Thread | None = None
    asking_since: float = -math.inf


class Departures:
    """Thread-safe. A shard that cannot answer takes no writes either, so its last list stands."""

    def __init__(self, client: Client, columns: Catalogue) -> None:
        self._backend, self._columns = client.backend, columns
        self._lock = threading.Lock()
        self.gone = np.zeros(0, np.int64)
        """Positions among the model's columns."""
        self._shards = [_Known() for _ in range(self._backend.shards)]
        with contextlib.suppress(UnavailableError):
            if (fixed := client.schema().columns) is not None:  # a dense store never loses a column
                self._shards, self.gone = [], np.flatnonzero(fixed.positions(columns.keys) < 0)

    @contextlib.contextmanager
    def updating(self, max_age: float) -> Iterator[None]:
        """Bring `gone` up to date, by calls that are in flight together with those of the block."""
        now = time.monotonic()
        if max_age and self._backend.remote:
            self._ask_ahead(now - max_age / 2, now)
            yield
            for known in self._shards:
                if known.as_of < now - max_age and (thread := known.asking):
                    thread.join(max(0, known.asking_since + PATIENCE_SECONDS - time.monotonic()))
            return
        due = [
            shard for shard, known in enumerate(self._shards) if not max_age or known.as_of < now - max_age
        ]
        replies = [self._ask(shard) for shard in due]
        yield
        for shard, reply in zip(due, replies, strict=True):
            self._hear(shard, reply, now)

    def inquiry(self) -> "Inquiry | None":
        """A way to spare shards a call, while none of the columns is known to have left."""
        return Inquiry(self) if self._shards and len(self.gone) == 0 else None

    def _ask_ahead(self, oldest: float, now: float) -> None:
        """Renew lists in the background before they are too old, so that a busy server never waits."""
        with self._lock:
            for shard, known in enumerate(self._shards):
                if known.as_of <= oldest and not (known.asking and known.asking.is_alive()):
                    thread = threading.Thread(
                        target=self._renew, args=(shard, now), daemon=True, name="qiray-columns"
                    )
                    thread.start()
                    known.asking, known.asking_since = thread, now

    def _renew(self, shard: int, now: float) -> None:
        with contextlib.suppress(QirayError):
            self._hear(shard, self._ask(shard), now)

    def _ask(self, shard: int) -> Reply[ColumnList | None] | None:
        try:
            return self._backend.submit(shard, Shard.columns, self._shards[shard].edition)
        except UnavailableError:
            return None

    def _hear(self, shard: int, reply: Reply[ColumnList | None] | None, asked: float) -> None:
        try:
            listing = None if reply is None else reply.result()
        except UnavailableError:
            listing = None
        self._learn(shard, listing, asked)

    def _learn(self, shard: int, listing: ColumnList | None, asked: float) -> None:
        held = None if listing is None else self._held(listing)
        with self._lock:
            known = self._shards[shard]
            if asked < known.as_of:
                return
            known.as_of = asked
            if listing is not None:
                known.edition, known.held = listing.edition, held
                masks = [other.held for other in self._shards if other.held is not None]
                if len(masks) == len(self._shards):
                    self.gone = np.flatnonzero(~np.logical_or.reduce(masks))

    def _held(self, listing: ColumnList) -> np.ndarray:
        held = np.zeros(len(self._columns) + 1, bool)  # the last place takes the columns that are new
        held[self._columns.positions(listing.keys)] = True
        return held[:-1]


class Inquiry:
    """One call's check that the columns which it offers are in the store.

    The shards that are asked for its rows tell their columns as well. The others are asked only if an offered
    column is in none of those, which is rare, as what is offered tends to be popular.
    """

    def __init__(self, departures: Departures) -> None:
        self._departures, self._began = departures, time.monotonic()
        self._heard: set[int] = set()

    def known_edition(self, shard: int) -> tuple[str, int] | None:
        return self._departures._shards[shard].edition

    def hear(self, shard: int, news: ColumnList | None) -> None:
        self._departures._learn(shard, news, self._began)
        self._heard.add(shard)

    def confirms(self, positions: np.ndarray) -> bool:
        """Whether all are there. If not, the departures are now up to date."""
        departures, doubtful = self._departures, positions
        for shard in self._heard:
            if (held := departures._shards[shard].held) is not None:
                doubtful = doubtful[~held[doubtful]]
        if len(doubtful) == 0:
            return True
        others = [shard for shard in range(len(departures._shards)) if shard not in self._heard]
        for shard, reply in [(shard, departures._ask(shard)) for shard in others]:
            departures._hear(shard, reply, self._began)
        return not np.isin(doubtful, departures.gone).any()
