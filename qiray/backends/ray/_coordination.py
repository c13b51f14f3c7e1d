"""A handle's dealings with the coordinator's actor. `_board` explains them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import ray
from ray.actor import ActorHandle
from ray.exceptions import RayError

from qiray.backends._coordinator import Allocation, Coordinator
from qiray.backends._protocol import collect
from qiray.backends.ray._board import PROMISE_SECONDS, Board, Reading
from qiray.backends.ray._calls import Call, Peer, request
from qiray.backends.ray._wire import pack, unpack
from qiray.data._status import Status
from qiray.shard._shard import Shard

_BYPASS_SECONDS = 5.0


class RemoteCoordinator:
    """Stands in for `Coordinator`. Neither writes nor draws fail when the actor does. Thread-safe."""

    def __init__(self, handle: ActorHandle | None, shards: list[Peer]) -> None:
        self.handle, self._shards = handle, shards
        self._struck = [0] * len(shards)  # the last promise of each shard that the board has given up
        self._bypassed_until = 0.0

    def report(self, statuses: list[Status]) -> None:
        """Returns when the next draw will see these shards as they are. Free unless someone has drawn."""
        numbers, until = {}, 0.0
        for status in statuses:
            number, lapses = self._shards[status.shard].promise
            if number > self._struck[status.shard]:
                numbers[status.shard], until = number, max(until, lapses)
        if (seconds := until - time.monotonic()) <= 0:
            return
        try:
            self._ask(seconds, Board.strike, numbers)
        except (RayError, TimeoutError):
            time.sleep(max(until - time.monotonic(), 0))
            return
        for shard, number in numbers.items():
            self._struck[shard] = number

    def allocate(self, draws: int, seed: int) -> Allocation:
        """Asks only the shards that were written to, or whose promises have lapsed."""
        if (reading := self._read()) is None:
            calls = [Call(peer, request(Shard.status, ())) for peer in self._shards]
            return Coordinator.of(np.array([status.mass for status in collect(calls)])).allocate(draws, seed)
        calls = [Call(self._shards[shard], lambda actor: actor.promise.remote()) for shard in reading.unknown]
        promised = dict(zip(reading.unknown, collect(calls), strict=True))
        if promised and self.handle is not None:
            self.handle.call.remote(pack((Board.post, (reading.stamp, promised))))
        for shard, (_, mass) in promised.items():
            reading.masses[shard] = mass
        return Coordinator.of(reading.masses).allocate(draws, seed)

    def _read(self) -> Reading | None:
        if time.monotonic() < self._bypassed_until:
            return None
        try:
            return self._ask(PROMISE_SECONDS, Board.read)
        except (RayError, TimeoutError):
            self._bypassed_until = time.monotonic() + _BYPASS_SECONDS
            return None

    def _ask(self, seconds: float, method: Callable[..., Any], *arguments: Any) -> Any:
        if self.handle is None:
            raise TimeoutError
        answer: Any = ray.get(self.handle.call.remote(pack((method, arguments))), timeout=seconds)
        return unpack(answer, keep=True)
