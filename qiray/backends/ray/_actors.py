"""`Shard` and `Coordinator` as Ray actors."""

import contextlib
import dataclasses
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import ray

from qiray._errors import QirayError, UnavailableError
from qiray.backends._coordinator import Coordinator
from qiray.backends.ray._metrics import ShardMetrics
from qiray.backends.ray._registry import Entry, leave_if_abandoned
from qiray.backends.ray._wire import Packet, pack, unpack
from qiray.shard._shard import Shard, ShardInfo
from qiray.shard.durable import DurableShard, FolderSpec

_PUBLISH_SECONDS = 2.0
_RECOVERY_PAUSE_SECONDS = 5.0


def _answer(request: Packet, run: Callable[[Callable[..., Any], tuple[Any, ...]], Any]) -> Packet:
    """A refusal travels as a value, so that Ray does not wrap it in a traceback."""
    try:
        return pack(run(*unpack(request, keep=False)))
    except QirayError as error:
        return pack(error)


def _restart_later() -> None:
    """The fault may pass, as when a file server is down for a while. Until then callers are told of it."""
    timer = threading.Timer(_RECOVERY_PAUSE_SECONDS, os._exit, [1])
    timer.daemon = True
    timer.start()


# Passes and pings have threads of their own: many fits cannot starve a writer, nor make a shard look dead.
_THREADS: dict[str, Any] = {"max_concurrency": 8, "concurrency_groups": {"passes": 4, "pings": 1}}


@ray.remote(num_cpus=0, **_THREADS)
class ShardActor:
    """A durable shard recovers from `spec` at every start. One in memory waits for `create`."""

    def __init__(self, index: int, store: str, entry: Entry | None, spec: FolderSpec | None) -> None:
        leave_if_abandoned(entry)
        self._index = index
        self._node = ray.get_runtime_context().get_node_id()
        self._shard: Shard | None = None
        self._failure: QirayError = UnavailableError(f"shard {index} has not been created yet")
        self._metrics = metrics = ShardMetrics(store, index)
        if spec is not None:
            try:
                self._shard = DurableShard(index, spec)
            except QirayError as error:
                self._failure = error
                if ray.get_runtime_context().was_current_actor_reconstructed:
                    _restart_later()
        threading.Thread(target=self._publish, args=(metrics,), daemon=True, name="qiray-metrics").start()

    def create(self, schema: Packet) -> None:
        # A dense store's columns can be too many for a constructor's arguments.
        if self._shard is None:
            self._shard = Shard(self._index, unpack(schema, keep=True))

    def call(self, request: Packet) -> Packet:
        return _answer(request, self._run)

    @ray.method(concurrency_group="passes")
    def scan(self, request: Packet) -> Packet:
        return _answer(request, self._run)

    @ray.method(concurrency_group="pings")
    def ping(self) -> None:
        pass

    def _run(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if self._shard is None and method is Shard.close:
            return None
        if self._shard is None:
            raise self._failure.with_traceback(None)
        if method is Shard.info:
            return self._info(self._shard)
        result = self._shard.run(method, arguments)
        if method is Shard.write and result.applied:
            self._metrics.count_write(len(getattr(arguments[0], "rows", ())))
        return result

    def _info(self, shard: Shard) -> ShardInfo:
        return dataclasses.replace(shard.info(), node=self._node)

    def _publish(self, metrics: ShardMetrics) -> None:
        """Taking the shard's turn also drops the pins of readers that died."""
        while metrics is self._metrics:
            if self._shard is not None:
                with contextlib.suppress(QirayError):
                    metrics.publish(self._info(self._shard))
            time.sleep(_PUBLISH_SECONDS)


@ray.remote(num_cpus=0, max_restarts=-1)
class CoordinatorActor:
    """It restarts empty, and the next draw fills it from the shards."""

    def __init__(self, shards: int, entry: Entry | None) -> None:
        leave_if_abandoned(entry)
        self._coordinator = Coordinator(shards)

    def call(self, request: Packet) -> Packet:
        return _answer(request, lambda method, arguments: method(self._coordinator, *arguments))

    def ping(self) -> None:
        pass
