"""Starting a store's actors."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ray
from ray.actor import ActorHandle
from ray.exceptions import ActorUnavailableError, RayError

from qiray._errors import UnavailableError
from qiray.backends._protocol import StoreOptions, call_all
from qiray.backends.ray._actors import CoordinatorActor, ShardActor
from qiray.backends.ray._calls import Call, Peer, stop
from qiray.backends.ray._folders import check_shared
from qiray.backends.ray._handle import Actors, RayBackend
from qiray.backends.ray._placement import Placement, preferably_on
from qiray.backends.ray._registry import Entry
from qiray.backends.ray._wire import pack
from qiray.shard import durable
from qiray.shard._shard import Shard
from qiray.storage import shown


@contextlib.contextmanager
def launched(
    options: StoreOptions, shard_options: dict[str, Any], entry: Entry | None
) -> Iterator[RayBackend]:
    """A store whose shards are ready. If it or the block fails, no actor is left."""
    launch, contents = _Launch(options, shard_options, entry), None
    with contextlib.ExitStack() as claims:
        try:
            if options.path is None:
                launch.create(options.shards or launch.placement.default_shards(), Shard, options.schema)
            elif options.read_only:
                durable.load_view(
                    options, lambda view: launch.create(view.shards, durable.ReadOnlyShard, view)
                )
            else:
                spec = claims.enter_context(_claim(options, launch.placement, entry))
                if isinstance(options.path, Path):
                    check_shared(options.path, launch.placement.nodes, options.timeout)
                launch.start(spec.shards, spec)
                contents = f"{spec.store_id} {options.path}"
            actors = Actors(launch.actors[:-1], launch.actors[-1], entry, contents)
            backend = RayBackend(actors, shown(options.path), options.timeout, owner=entry is None)
            call_all(backend, Shard.status)  # a shard that could not recover says why
            yield backend
        except BaseException:
            stop(launch.actors)
            raise


class _Launch:
    def __init__(self, options: StoreOptions, shard_options: dict[str, Any], entry: Entry | None) -> None:
        self.placement = Placement(shard_options)
        self.actors: list[ActorHandle] = []  # the coordinator is the last
        self._shard_options, self._entry, self._timeout = shard_options, entry, options.timeout
        self._label = entry.name if entry else str(options.path or f"unnamed-{uuid.uuid4().hex[:8]}")

    def start(self, count: int, spec: durable.ShardSpec | None) -> None:
        """Ray keeps `spec`, with the keys of its bucket, for the shards' restarts on any node."""
        entry = self._entry
        self.placement.check(count)
        # Any other shard must not come back, because it would come back empty.
        restarts = {"max_restarts": -1 if spec else 0}
        for index in range(count):
            settings = self.placement.actor_options(index) | restarts | _naming(entry, f"shard-{index}")
            self.actors.append(start_actor(ShardActor, settings, index, self._label, entry, spec))
        here = preferably_on(ray.get_runtime_context().get_node_id())
        self.actors.append(start_actor(CoordinatorActor, here | _naming(entry, "coordinator"), count, entry))
        if not _started(self.actors, self._timeout):
            obstacle = Placement(self._shard_options).obstacle(count)
            raise UnavailableError(f"the shards did not start within {self._timeout:g} s: " + obstacle)

    def create(self, count: int, kind: Callable[[int, Any], Shard], argument: object) -> None:
        """Give each actor the shard `kind(index, argument)`, in place of any that it has."""
        if len(self.actors) != count + 1:
            stop(self.actors)
            self.actors.clear()
            self.start(count, None)
        recipe = pack((kind, argument))
        peers = [Peer(actor, "a shard", "died as it was made", self._timeout) for actor in self.actors[:-1]]
        for call in [Call(peer, lambda actor: actor.create.remote(recipe)) for peer in peers]:
            call.result(retry=False)  # a repeat that came late would undo writes


def start_actor(kind: Any, settings: dict[str, Any], *arguments: Any) -> ActorHandle:
    return kind.options(**settings).remote(*arguments)


def _claim(options: StoreOptions, placement: Placement, entry: Entry | None) -> durable.Claim:
    store = f"the Ray store {entry.name!r}" if entry else "a Ray store"
    holder = f"{store} at {ray.get_runtime_context().gcs_address}"
    return durable.claim(options, holder, placement.default_shards(), remote=True)


def _naming(entry: Entry | None, role: str) -> dict[str, Any]:
    if entry is None:
        return {}
    return {"name": entry.actor_name(role), "namespace": entry.namespace, "lifetime": "detached"}


def _started(actors: list[ActorHandle], timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    waiting: dict[Any, ActorHandle] = {actor.ping.remote(): actor for actor in actors}
    while waiting:
        left = deadline - time.monotonic()
        done, _ = ray.wait(list(waiting), timeout=max(left, 0))
        if not done or left < 0:
            return False
        actor = waiting.pop(done[0])
        try:
            ray.get(done[0])
        except ActorUnavailableError:
            time.sleep(0.05)
            waiting[actor.ping.remote()] = actor
        except RayError as error:
            raise UnavailableError(
                f"an actor of the store could not start; every node needs the same version of qiray. "
                f"Ray says: {str(error).strip()[-600:]}"
            ) from error
    return True
