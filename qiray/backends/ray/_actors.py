"""A shard and the coordinator as Ray actors."""

import contextlib
import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import ray

from qiray._errors import QirayError, UnavailableError
from qiray.backends._memory import keep_freed_memory, ran_out
from qiray.backends.ray._board import Board, Promises
from qiray.backends.ray._metrics import ShardMetrics
from qiray.backends.ray._registry import Entry, leave_if_abandoned
from qiray.backends.ray._single import plain_receipt, restored_write
from qiray.backends.ray._wire import Packet, is_small, pack, unpack
from qiray.shard._shard import Shard, ShardInfo
from qiray.shard.durable import DurableShard, ShardSpec

_PUBLISH_SECONDS = 2.0
_RECOVERY_PAUSE_SECONDS = 5.0

# Passes and pings have threads of their own: many fits cannot starve a writer, nor make a shard look dead.
_THREADS: dict[str, Any] = {"max_concurrency": 8, "concurrency_groups": {"passes": 4, "pings": 1}}


def _restart_later() -> None:
    """The fault may pass, as when a file server is down for a while. Until then callers are told of it."""
    timer = threading.Timer(_RECOVERY_PAUSE_SECONDS, os._exit, [1])
    timer.daemon = True
    try:
        timer.start()
    except (RuntimeError, MemoryError):  # no room even for a thread
        os._exit(1)


@ray.remote(num_cpus=0, **_THREADS)
class ShardActor:
    """A durable shard recovers from `spec` at every start. Any other waits for `create`."""

    def __init__(self, index: int, store: str, entry: Entry | None, spec: ShardSpec | None) -> None:
        leave_if_abandoned(entry)
        keep_freed_memory()
        self._index, self._durable = index, spec is not None
        self._node = ray.get_runtime_context().get_node_id()
        self._shard: Shard | None = None
        self._failure: QirayError = UnavailableError(f"shard {index} has not been created yet")
        self._metrics = metrics = ShardMetrics(store, index)
        self._promises = Promises(0)
        if spec is not None:
            self._recover(spec)
        threading.Thread(target=self._publish, args=(metrics,), daemon=True, name="qiray-metrics").start()

    def create(self, recipe: Packet) -> Packet:
        """Not in the constructor, for whose arguments a dense store's columns can be too many."""

        def make() -> None:
            kind, argument = unpack(recipe, keep=True)
            self._shard = None  # its memory is needed
            self._shard = kind(self._index, argument)

        return self._answer(make)

    def call(self, request: Packet) -> Packet:
        return self._answer(lambda: self._run(*unpack(request, keep=False)))

    def write_entry(self, request: bytes) -> Packet:
        return self._answer(
            lambda: plain_receipt(self._run(Shard.write, restored_write(unpack(request, keep=False))))
        )

    def promise(self) -> Packet:
        return self._answer(lambda: (self._promises.make(), self._run(Shard.status, ()).mass))

    @ray.method(concurrency_group="passes")
    def scan(self, request: Packet) -> Packet:
        return self.call(request)

    @ray.method(concurrency_group="passes", num_returns=2)
    def fold(self, job: Packet, request: Packet) -> tuple[Packet, Packet | None]:
        def total() -> Any:
            method, pin, own = unpack(request, keep=False)
            return self._run(method, (pin, unpack(job, keep=False), own))

        return self._answer_apart(total)

    @ray.method(concurrency_group="passes", num_returns=2)
    def merge(self, job: Packet, *totals: Packet) -> tuple[Packet, Packet | None]:
        unpacked = (unpack(total, keep=True) for total in totals)
        return self._answer_apart(lambda: functools.reduce(unpack(job, keep=False).merge, unpacked))

    @ray.method(concurrency_group="pings")
    def signal(self, request: Packet) -> Packet:
        return self.call(request)

    @ray.method(concurrency_group="pings")
    def ping(self) -> float:
        """For how many seconds the shard has been waiting for its storage."""
        return self._shard.stalled_for() if isinstance(self._shard, DurableShard) else 0.0

    def _recover(self, spec: ShardSpec) -> None:
        """Raises nothing, because Ray never restarts an actor whose constructor has failed."""
        try:
            shard = DurableShard(self._index, spec)
            self._promises, self._shard = Promises(shard.info().restarts), shard
            return
        except MemoryError:
            self._failure = ran_out(self._index, durable=True)
        except QirayError as error:
            self._failure = error.with_traceback(None)
        except Exception as error:
            self._failure = UnavailableError(f"shard {self._index} could not recover: {error!r}")
        if ray.get_runtime_context().was_current_actor_reconstructed:
            _restart_later()

    def _answer(self, work: Callable[[], Any]) -> Packet:
        """A refusal travels as a value, so that Ray does not wrap it in a traceback."""
        try:
            outcome = work()
            promise = self._promises.standing()
            return pack((outcome, promise and tuple(promise)))
        except MemoryError:
            return pack((ran_out(self._index, self._durable), None))
        except QirayError as error:
            return pack((error, None))

    def _answer_apart(self, work: Callable[[], Any]) -> tuple[Packet, Packet | None]:
        """An answer with the packed result in it; or, if that is large, one without it and the result."""
        large = None

        def small() -> Packet | None:
            nonlocal large
            if is_small(packet := pack(work())):
                return packet
            large = packet
            return None

        return self._answer(small), large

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
                with contextlib.suppress(QirayError, MemoryError):
                    metrics.publish(self._info(self._shard))
            time.sleep(_PUBLISH_SECONDS)


@ray.remote(num_cpus=0, max_restarts=-1)
class CoordinatorActor:
    """It restarts empty, and the next draw fills it from the shards."""

    def __init__(self, shards: int, entry: Entry | None) -> None:
        leave_if_abandoned(entry)
        self._board = Board(shards)

    def call(self, request: bytes) -> Packet:
        method, arguments = unpack(request, keep=False)
        return pack(method(self._board, *arguments))

    def ping(self) -> None:
        pass
