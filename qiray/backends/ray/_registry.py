"""The named stores of a cluster.

A store exists once its record is in the head's key-value table. Until then its creator holds the name's lock,
an actor that dies with it; actors that find neither lock nor record were abandoned, and end themselves.
"""

import contextlib
import dataclasses
import json
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray
from ray.actor import ActorHandle
from ray.exceptions import RayError

from qiray._errors import InputError, UnavailableError
from qiray._hints import hint
from qiray.backends.ray import _internals as internals

DEFAULT_NAMESPACE = "qiray"

_MAX_NAME = 200
_WATCH_SECONDS = 1.0


@dataclass(frozen=True)
class Entry:
    """One life of a name. Another store of the same name has another `id`."""

    namespace: str
    name: str
    id: str

    def actor_name(self, role: str) -> str:
        return f"qiray/{self.name}/{self.id}/{role}"

    def actor(self, role: str) -> ActorHandle | None:
        return _find_actor(self.actor_name(role), self.namespace)


@dataclass(frozen=True)
class Registration:
    """What a named store was created with."""

    entry: Entry
    version: str
    shards: int
    path: str | None
    sync: bool
    shard_options: dict[str, Any]
    contents: str | None = None  # as in `Actors`
    read_only: bool = False


@ray.remote(num_cpus=0)
class NameLock:
    """Only its name matters: Ray gives a name to one actor, and frees it when the actor's owner dies."""


def check_name(value: Any, what: str) -> str:
    if not (isinstance(value, str) and 0 < len(value) <= _MAX_NAME and value.isprintable()):
        raise InputError(f"{what} must be 1 to {_MAX_NAME} printable characters, not {value!r:.80}")
    return value


def check_namespace(namespace: Any) -> str:
    return DEFAULT_NAMESPACE if namespace is None else check_name(namespace, "namespace")


def find(namespace: str, name: str) -> Registration | None:
    return _read(_key(namespace, name))


def wait_for(namespace: str, name: str, timeout: float) -> Registration | None:
    """`find`, but if the store is being created, wait for that."""
    deadline = time.monotonic() + timeout
    while not find(namespace, name) and is_being_created(namespace, name) and time.monotonic() < deadline:
        time.sleep(0.1)
    return find(namespace, name)


def records() -> list[Registration]:
    """Those of every namespace."""
    return [record for key in sorted(internals.list_keys("store\n")) if (record := _read(key))]


def publish(record: Registration) -> None:
    entry = record.entry
    if not internals.write_value(_key(entry.namespace, entry.name), json.dumps(dataclasses.asdict(record))):
        raise UnavailableError(f"another job created the store {entry.name!r} meanwhile; try again")


def withdraw(entry: Entry) -> None:
    if _is_published(entry):
        internals.delete_value(_key(entry.namespace, entry.name))


@contextlib.contextmanager
def locked(namespace: str, name: str, timeout: float) -> Iterator[None]:
    """Be the only creator of a name."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            lock = NameLock.options(name=_lock_name(name), namespace=namespace).remote()  # type: ignore[attr-defined]
            break
        except ValueError:
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"another job has been creating the store {name!r} for {timeout:g} s; "
                    "try again, or give a longer " + hint("timeout")
                ) from None
            time.sleep(0.1)
    try:
        yield
    finally:
        ray.kill(lock)


def is_being_created(namespace: str, name: str) -> bool:
    return _find_actor(_lock_name(name), namespace) is not None


def actors_named_for(namespace: str, name: str) -> list[ActorHandle | None]:
    """The living actors of every life of a name, published or not."""
    ours = re.compile(rf"qiray/{re.escape(name)}/[0-9a-f]+/(coordinator|shard-\d+)")
    return [
        _find_actor(actor["name"], namespace)
        for actor in ray.util.list_named_actors(all_namespaces=True)
        if actor["namespace"] == namespace and ours.fullmatch(actor["name"])
    ]


def leave_if_abandoned(entry: Entry | None) -> None:
    """Called in a detached actor: end it if its creator dies before the store is published."""
    if entry is None:
        return
    this_actor = ray.get_runtime_context().current_actor

    def watch() -> None:
        while True:
            with contextlib.suppress(RayError):
                # In this order: the creator publishes first and unlocks second.
                creating = is_being_created(entry.namespace, entry.name)
                if _is_published(entry):
                    return
                if not creating:
                    ray.kill(this_actor)
            time.sleep(_WATCH_SECONDS)

    threading.Thread(target=watch, daemon=True, name="qiray-creation").start()


def _is_published(entry: Entry) -> bool:
    record = find(entry.namespace, entry.name)
    return record is not None and record.entry == entry


def _read(key: str) -> Registration | None:
    text = internals.read_value(key)
    if text is None:
        return None
    # Later releases may add fields, and their stores must still be listed and shut down.
    stored = json.loads(text)
    known = {
        field.name: stored[field.name] for field in dataclasses.fields(Registration) if field.name in stored
    }
    known["entry"] = Entry(**stored["entry"])
    return Registration(**known)


def _key(namespace: str, name: str) -> str:
    return f"store\n{namespace}\n{name}"


def _lock_name(name: str) -> str:
    return f"qiray-lock/{name}"


def _find_actor(name: str, namespace: str) -> ActorHandle | None:
    try:
        return ray.get_actor(name, namespace)
    except ValueError:
        return None
