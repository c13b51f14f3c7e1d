"""The backend whose shards are Ray actors."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, NamedTuple

from ray.actor import ActorHandle

from qiray import __version__
from qiray._errors import StorageError, UnavailableError
from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Arguments, Own, Receiver, Reply, Result, Shared
from qiray.backends.ray import _folding as folding
from qiray.backends.ray import _internals as internals
from qiray.backends.ray import _registry as registry
from qiray.backends.ray._calls import ActorGoneError, Call, EntryWrite, Peer, request, stop
from qiray.backends.ray._coordination import RemoteCoordinator
from qiray.backends.ray._single import plain_write
from qiray.shard._passes import Total
from qiray.shard._pinned import PinnedReads
from qiray.shard._shard import Shard
from qiray.storage import Location


class Actors(NamedTuple):
    """One life of a store. A handle is None if its actor was gone when it was looked up."""

    shards: Sequence[ActorHandle | None]
    coordinator: ActorHandle | None
    entry: registry.Entry | None = None
    contents: str | None = None
    """What a durable store's lives have in common, if it is writable."""

    @classmethod
    def named(cls, record: registry.Registration) -> "Actors":
        entry = record.entry
        shards = [entry.actor(f"shard-{index}") for index in range(record.shards)]
        return cls(shards, entry.actor("coordinator"), entry, record.contents)


class RayBackend:
    """Thread-safe. The handle that made an unnamed store owns its actors; a pickled copy never does."""

    remote = True

    def __init__(self, actors: Actors, path: Location | None, timeout: float, owner: bool = False) -> None:
        self.shards, self.path = len(actors.shards), path
        self.name = actors.entry.name if actors.entry else None
        self._timeout, self._owner = timeout, owner
        self._connection = internals.connection()
        self._closed = self._stopped = False
        self._reconnecting = threading.Lock()
        self._adopt(actors)

    @property
    def contents(self) -> str | None:
        return self._actors.contents

    def submit(
        self,
        shard: int,
        method: Callable[Concatenate[Receiver, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Reply[Result]:
        self._check_open()
        if method is Shard.write and (plain := plain_write(*arguments)):  # type: ignore[arg-type]
            return EntryWrite(self._shards[shard], plain)
        return Call(self._shards[shard], request(method, arguments))

    def coordinate(
        self,
        method: Callable[Concatenate[Coordinator, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        self._check_open()
        return getattr(self._coordinator, method.__name__)(*arguments)

    def fold(
        self,
        method: Callable[[PinnedReads, str, Shared, Own], Total],
        pin: str,
        job: Shared,
        own: Sequence[Own],
    ) -> Total:
        self._check_open()
        return folding.fold(self._shards, method, pin, job, own)

    def close(self) -> None:
        self._closed = True
        if self._owner:
            self.shutdown()

    def shutdown(self) -> None:
        self._closed = True
        if self._stopped or internals.connection() != self._connection:
            return
        try:
            if self.path is not None:
                self._close_logs()
        finally:
            stop([*self._actors.shards, self._actors.coordinator])
            if self._actors.entry:
                registry.withdraw(self._actors.entry)
            self._stopped = True

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a closed handle is open: a task may close its handle and return a model that holds it.
        self._check_connection()
        return RayBackend, (self._actors, self.path, self._timeout)

    def _adopt(self, actors: Actors) -> None:
        store = f"the store {self.name!r}" if self.name else "the store"
        shards = [
            Peer(handle, f"shard {index} of {store}", self._if_gone(), self._timeout)
            for index, handle in enumerate(actors.shards)
        ]
        if actors.entry:
            for index, peer in enumerate(shards):
                peer.successor = functools.partial(self._successor, actors.entry, index)
        self._coordinator = RemoteCoordinator(actors.coordinator, shards)
        self._actors, self._shards = actors, shards

    def _successor(self, ended: registry.Entry, shard: int) -> Peer | None:
        """The shard in a later life of the name, provided that it has the same rows."""
        with self._reconnecting:
            if self._actors.entry == ended:
                record = registry.wait_for(ended.namespace, ended.name, self._timeout)
                if record is None or record.entry == ended or self._closed:
                    return None
                if change := self._change_in(record):
                    raise ActorGoneError(
                        f"the store {ended.name!r} was shut down and started {change}; connect to it again"
                    )
                self._adopt(Actors.named(record))
            return self._shards[shard]

    def _change_in(self, record: registry.Registration) -> str | None:
        if record.version != __version__:
            return f"with qiray {record.version}"
        if record.contents is None or record.contents != self._actors.contents:
            return "with other contents"
        return (
            None if record.shards == self.shards else f"with {record.shards} shards in place of {self.shards}"
        )

    def _if_gone(self) -> str:
        ended = (
            "was shut down"
            if self.name
            else "was closed by the handle that made it, or that handle's job ended"
        )
        afresh = "Shut the store down and create it again" if self.name else "Create the store again"
        if self.path is None:
            return (
                f"is gone, and with it rows that were only in memory: its actor died, or the store {ended}. "
                f"{afresh} and reload it; with a path, shards restart and recover by themselves"
            )
        return (
            f"is gone: the store {ended}, or the actor was stopped for good. "
            f"{afresh} from {str(self.path)!r}, which has every acknowledged write"
        )

    def _close_logs(self) -> None:
        """A shard that does not answer is left to recover from its log, as after a crash."""
        failure = None
        for call in [Call(peer, request(Shard.close, ())) for peer in self._shards]:
            try:
                call.result(retry=False)
            except StorageError as error:
                failure = failure or error
            except UnavailableError:
                continue
        if failure:
            raise failure

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError("the store is closed; open it again")
        self._check_connection()

    def _check_connection(self) -> None:
        if internals.connection() != self._connection:
            raise UnavailableError(
                "the store is closed, because this process has disconnected from Ray; open it again"
            )
