"""Starting a store's actors."""

import contextlib
import time
import uuid
from collections.abc import Iterator
from typing import Any

import ray
from ray.actor import ActorHandle
from ray.exceptions import ActorUnavailableError, RayError

from qiray._errors import UnavailableError
from qiray.backends._protocol import StoreOptions, call_all
from qiray.backends.ray._actors import CoordinatorActor, ShardActor
from qiray.backends.ray._calls import stop
from qiray.backends.ray._folders import check_shared
from qiray.backends.ray._handle import Actors, RayBackend
from qiray.backends.ray._placement import Placement, preferably_on
from qiray.backends.ray._registry import Entry
from qiray.backends.ray._wire import pack
from qiray.shard._shard import Shard
from qiray.shard.durable import FolderSpec, claim


@contextlib.contextmanager
def launched(
    options: StoreOptions, shard_options: dict[str, Any], entry: Entry | None
) -> Iterator[RayBackend]:
    """A store whose shards are ready. If it or the block fails, no actor is left."""
    placement = Placement(shard_options)
    with _claimed(options, placement, entry) as spec:
        count = spec.shards if spec else options.shards or placement.default_shards()
        placement.check(count)
        label = entry.name if entry else str(options.path or f"unnamed-{uuid.uuid4().hex[:8]}")
        # A shard in memory must not come back, because it would come back empty.
        restarts = {"max_restarts": -1 if spec else 0}
        here = preferably_on(ray.get_runtime_context().get_node_id())
        actors: list[ActorHandle] = []
        try:
            for index in range(count):
                settings = placement.actor_options(index) | restarts | _naming(entry, f"shard-{index}")
                actors.append(start_actor(ShardActor, settings, index, label, entry, spec))
            actors.append(start_actor(CoordinatorActor, here | _naming(entry, "coordinator"), count, entry))
            if not _started(actors, options.timeout):
                raise UnavailableError(
                    f"the shards did not start within {options.timeout:g} s: "
                    + Placement(shard_options).obstacle(count)
                )
            contents = f"{spec.store_id} {options.path}" if spec else None
            life = Actors(actors[:-1], actors[-1], entry, contents)
            backend = RayBackend(life, options.path, options.timeout, owner=entry is None)
            if spec is None:
                _create(actors[:-1], options)
            call_all(backend, Shard.status)  # a shard that could not recover says why
            yield backend
        except BaseException:
            stop(actors)
            raise


def _create(actors: list[ActorHandle], options: StoreOptions) -> None:
    schema = pack(options.schema)
    try:
        ray.get([actor.create.remote(schema) for actor in actors], timeout=options.timeout)
    except RayError as error:
        raise UnavailableError(f"a shard could not be created. Ray says: {str(error)[-600:]}") from error


def start_actor(kind: Any, settings: dict[str, Any], *arguments: Any) -> ActorHandle:
    return kind.options(**settings).remote(*arguments)


@contextlib.contextmanager
def _claimed(options: StoreOptions, placement: Placement, entry: Entry | None) -> Iterator[FolderSpec | None]:
    """What a durable store's shards recover from, with other openers kept out; None in memory."""
    if options.path is None:
        yield None
        return
    store = f"the Ray store {entry.name!r}" if entry else "a Ray store"
    held = claim(options, f"{store} at {ray.get_runtime_context().gcs_address}", placement.default_shards())
    try:
        check_shared(held.spec.path, placement.nodes, options.timeout)
        yield held.spec
    finally:
        held.release()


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
