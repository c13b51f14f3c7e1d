"""What a live model keeps between refreshes."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic, Self, TypeVar

from qiray.client._snapshot import Baseline, Changes, Snapshot

State = TypeVar("State")


class Chain(Generic[State]):
    """Shared by a live model and all that were refreshed from it: sums, and the version that they are of.

    A refresh of any model of the chain goes on from the newest sums:

        with chain.refreshing():
            changes = chain.changes(snapshot)
            state = updated(chain.state, changes) if changes else from_a_pass(snapshot)
            chain.advance(snapshot, state)

    A state is never changed in place, so a refresh that fails leaves the chain as it was.
    """

    def __init__(self) -> None:
        self.state: State | None = None
        self._baseline: Baseline | None = None
        self._lock = threading.RLock()
        self._newest: weakref.ref[Hold[State]] | None = None

    @contextmanager
    def refreshing(self) -> Iterator[None]:
        with self._lock:
            yield

    def changes(self, snapshot: Snapshot, *, keys: bool = False, targets: bool = False) -> Changes | None:
        """What has changed since `state`. None if the shards no longer know."""
        baseline = self._baseline
        return None if baseline is None else snapshot.changes_since(baseline, keys=keys, targets=targets)

    def advance(self, snapshot: Snapshot, state: State | None) -> "Hold[State]":
        """Follow the changes from this snapshot on, or with no state none. The new model keeps the result."""
        hold = Hold(self)
        self._newest = weakref.ref(hold)
        old, self._baseline, self.state = self._baseline, None if state is None else snapshot.keep(), state
        if self._baseline is not None:
            weakref.finalize(hold, self._baseline.abandon).atexit = False
        if old is not None:
            old.release()
        return hold

    def release(self, hold: "Hold[State]") -> None:
        with self._lock:
            if self._newest is not None and self._newest() is hold:
                old, self._baseline, self.state = self._baseline, None, None
                if old is not None:
                    old.release()


class Hold(Generic[State]):
    """One model's part in a chain. The shards follow the changes until the newest is closed or dropped."""

    def __init__(self, chain: Chain[State]) -> None:
        self.chain = chain


class Closeable:
    """`close` and the context manager, for a model that may be live."""

    _hold: "Hold[Any] | None" = None

    @property
    def live(self) -> bool:
        """Whether `refresh` works from the changed rows. A loaded model is live from its first refresh."""
        return self._hold is not None

    def close(self) -> None:
        """Free what the shards keep for this live model, unless a newer one has been refreshed from it.

        The model still serves, and its next `refresh` reads the store afresh. Dropping a model does the same.
        """
        if self._hold is not None:
            self._hold.chain.release(self._hold)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
