"""The backend whose shards are Ray actors."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Concatenate, cast

from ray.actor import ActorHandle

from qiray._errors import StorageError, UnavailableError
from qiray.backends._coordinator import Coordinator
from qiray.backends._protocol import Arguments, Receiver, Reply, Result
from qiray.backends.ray import _internals as internals
from qiray.backends.ray import _registry as registry
from qiray.backends.ray._calls import Call, Peer, stop
from qiray.shard._shard import Shard


class RayBackend:
    """Thread-safe. The handle that made an unnamed store owns its actors; a pickled copy never does."""

    remote = True

    def __init__(
        self,
        shards: Sequence[ActorHandle | None],
        coordinator: ActorHandle | None,
        path: Path | None,
        entry: registry.Entry | None,
        timeout: float,
        owner: bool = False,
    ) -> None:
        self.shards, self.path, self.name = len(shards), path, entry.name if entry else None
        self._entry, self._timeout, self._owner = entry, timeout, owner
        self._connection = internals.connection()
        self._closed = self._stopped = False
        store = f"the store {entry.name!r}" if entry else "the store"
        ended = (
            "was shut down" if entry else "was closed by the handle that made it, or that handle's job ended"
        )
        afresh = "Shut the store down and create it again" if entry else "Create the store again"
        lost = (
            f"is gone: the store {ended}, or the actor was stopped for good. "
            f"{afresh} from {str(path)!r}, which has every acknowledged write"
            if path
            else f"is gone, and with it rows that were only in memory: its actor died, or the store {ended}. "
            f"{afresh} and reload it; with a path, shards restart and recover by themselves"
        )
        self._shards = [Peer(handle, f"shard {i} of {store}", lost) for i, handle in enumerate(shards)]
        self._coordinator = Peer(
            coordinator,
            f"the coordinator of {store}",
            f"is gone: the store {ended}, or the actor was stopped for good. {afresh}",
        )

    def submit(
        self,
        shard: int,
        method: Callable[Concatenate[Receiver, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Reply[Result]:
        self._check_open()
        return Call(self._shards[shard], method, arguments, self._timeout)

    def coordinate(
        self,
        method: Callable[Concatenate[Coordinator, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        self._check_open()
        call = Call(self._coordinator, method, arguments, self._timeout)
        if method is not Coordinator.report:
            return call.result()
        # The shards have the write, and the next draw tells the coordinator whatever it missed.
        with contextlib.suppress(UnavailableError):
            call.result(retry=False)
        return cast(Result, None)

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
            stop(peer.handle for peer in [*self._shards, self._coordinator])
            if self._entry:
                registry.withdraw(self._entry)
            self._stopped = True

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a closed handle is open: a task may close its handle and return a model that holds it.
        self._check_connection()
        shards = [peer.handle for peer in self._shards]
        return RayBackend, (shards, self._coordinator.handle, self.path, self._entry, self._timeout)

    def _close_logs(self) -> None:
        """A shard that does not answer is left to recover from its log, as after a crash."""
        failure = None
        for call in [Call(peer, Shard.close, (), self._timeout) for peer in self._shards]:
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
