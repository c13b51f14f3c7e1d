"""The backend that runs shards in the caller's process."""

import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Concatenate, NamedTuple, NoReturn, cast

import numpy as np

from qiray._errors import InputError, UnavailableError
from qiray._hints import hint
from qiray.backends._coordinator import Coordinator
from qiray.backends._memory import ran_out
from qiray.backends._protocol import (
    Arguments,
    Receiver,
    Reply,
    Result,
    StoreOptions,
    call_all,
    fold_in_turn,
)
from qiray.shard._shard import Shard
from qiray.storage import Location, shown


class _Done(NamedTuple):
    value: Any

    def result(self) -> Any:
        return self.value


class LocalBackend:
    remote = False
    name = None

    def __init__(self, shards: list[Shard], path: Location | None = None) -> None:
        self.shards = len(shards)
        self.path = path
        self._shards = shards
        self._finalizer = None if path is None else weakref.finalize(self, _close_forgotten, shards)

    def submit(
        self,
        shard: int,
        method: Callable[Concatenate[Receiver, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Reply[Result]:
        receiver = self._open_shards()[shard]
        try:
            # A durable shard waits for its storage in `result`, so the waits of several overlap.
            if start := getattr(receiver, "start", None):
                return start(method, arguments)
            return _Done(receiver.run(method, arguments))
        except MemoryError as error:
            raise ran_out(shard, self.path is not None) from error

    def coordinate(
        self,
        method: Callable[Concatenate[Coordinator, Arguments], Result],
        /,
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Result:
        # Here it is as cheap to ask the shards at each draw as to keep track of them at each write.
        if method is Coordinator.report:
            return cast(Result, None)
        masses = np.array([status.mass for status in call_all(self, Shard.status)])
        return method(Coordinator.of(masses), *arguments, **_)

    fold = fold_in_turn

    def close(self) -> None:
        shards, self._shards = self._shards, []
        if self._finalizer:
            self._finalizer.detach()
        _close_all(shards)

    def shutdown(self) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise InputError(
            "a local store cannot leave its process; to pass it on, make it with " + hint("backend", "ray")
        )

    def _open_shards(self) -> list[Shard]:
        shards = self._shards
        if not shards:
            raise UnavailableError("the store is closed; open it again")
        return shards


def open_local(options: StoreOptions) -> LocalBackend:
    if options.path is None:
        return LocalBackend([Shard(index, options.schema) for index in range(options.shards or 1)])
    from qiray.shard.durable import open_shards

    return LocalBackend(list(open_shards(options)), shown(options.path))


def _close_all(shards: list[Shard]) -> None:
    """Every one, even if some fail."""
    with ExitStack() as stack:
        for shard in shards:
            stack.callback(shard.close)


def _close_forgotten(shards: list[Shard]) -> None:
    # Garbage may be collected in one of a shard's own threads, which closing waits for.
    if threading.current_thread().name.startswith("qiray-"):
        threading.Thread(target=_close_all, args=(shards,), daemon=True).start()
    else:
        _close_all(shards)
