"""Opening, finding and stopping stores on Ray."""

import uuid
import warnings
from typing import Any

from qiray import __version__
from qiray._errors import InputError, UnavailableError
from qiray._hints import advice, hint
from qiray.backends._protocol import Backend, StoreOptions
from qiray.backends.ray import _internals as internals
from qiray.backends.ray import _registry as registry
from qiray.backends.ray import _session as session
from qiray.backends.ray._calls import stop
from qiray.backends.ray._handle import Actors, RayBackend
from qiray.backends.ray._launch import launched
from qiray.backends.ray._placement import check_shard_options
from qiray.backends.ray._registry import Entry, Registration
from qiray.shard._shard import Shard
from qiray.storage import Location, same_place, shown


def open_ray(options: StoreOptions) -> Backend:
    """A new store; or with a name, the store that has it, if it was made with the same options."""
    name, address = options.cluster.get("name"), options.cluster.get("address")
    shard_options = check_shard_options(options.cluster.get("shard_options", {}))
    if name is None:
        if "namespace" in options.cluster:
            raise InputError(
                hint("namespace") + " is for named stores; give " + hint("name") + " too, or leave it out"
            )
        session.join(address, options.timeout, "private")
        with launched(options, shard_options, None) as backend:
            return backend
    name = registry.check_name(name, "name")
    namespace = registry.check_namespace(options.cluster.get("namespace"))
    session.join(address, options.timeout, "publish")
    if internals.ray_ends_with_this_process():
        warnings.warn(
            f"the store {name!r} will end with this process, and so will the Ray that it runs on. For it to "
            "outlive this job, run `ray start --head` first, or give the "
            + hint("address", "head:6379")
            + " of a cluster",
            RuntimeWarning,
            stacklevel=4,
        )
    if (record := _current(namespace, name, options)) is None:
        with registry.locked(namespace, name, options.timeout):
            if (record := _current(namespace, name, options)) is None:
                return _create(Entry(namespace, name, uuid.uuid4().hex[:12]), options, shard_options)
    _check_version(record)
    _check_agreement(record, options, shard_options)
    backend = _attach(record, options.timeout)
    try:
        backend.submit(0, Shard.settle, options.schema).result()
    except InputError as error:
        raise InputError(f"the store {name!r} exists already, and " + str(error)) from None
    return backend


def find_ray(name: Any, address: str | None, namespace: Any, timeout: float) -> RayBackend:
    """The store that has a name. Its actors are not asked anything."""
    record = _require(name, address, namespace, timeout)
    _check_version(record)
    return _attach(record, timeout)


def shut_down(name: Any, address: str | None, namespace: Any, timeout: float) -> None:
    """Works whatever state the store's actors are in."""
    record = _require(name, address, namespace, timeout)
    _attach(record, timeout).shutdown()


def list_names(address: str | None, namespace: Any, timeout: float) -> list[str]:
    namespace = registry.check_namespace(namespace)
    session.join(address, timeout, "find")
    return sorted(record.entry.name for record in registry.records() if record.entry.namespace == namespace)


def _create(entry: Entry, options: StoreOptions, shard_options: dict[str, Any]) -> RayBackend:
    if stale := registry.find(entry.namespace, entry.name):
        registry.withdraw(stale.entry)
    stop(registry.actors_named_for(entry.namespace, entry.name))  # those of a creator that died
    with launched(options, shard_options, entry) as backend:
        path = str(options.path) if options.path else None
        settings = path, options.sync, shard_options, backend.contents, options.read_only
        registry.publish(Registration(entry, __version__, backend.shards, *settings))
        return backend


def _current(namespace: str, name: str, options: StoreOptions) -> Registration | None:
    """None also for a durable store that is asked for again after all its shards were stopped."""
    record = registry.find(namespace, name)
    if record and options.path and _same_path(record, options.path):
        return record if any(record.entry.actor(f"shard-{i}") for i in range(record.shards)) else None
    return record


def _require(name: Any, address: str | None, namespace: Any, timeout: float) -> Registration:
    name, namespace = registry.check_name(name, "name"), registry.check_namespace(namespace)
    session.join(address, timeout, "find")
    if record := registry.wait_for(namespace, name, timeout):
        return record
    entries = [record.entry for record in registry.records()]
    if elsewhere := [entry.namespace for entry in entries if entry.name == name]:
        known = f"There is one in the namespace {elsewhere[0]!r}: give " + hint(
            "namespace", elsewhere[0], repr(elsewhere[0])
        )
    else:
        names = [repr(entry.name) for entry in entries if entry.namespace == namespace]
        known = f"It has {', '.join(names[:20])}. " if names else ""
        known += "Create it with " + advice(
            f'qiray.Store(path, backend="ray", name={name!r})', shell="`qiray start NAME`"
        )
    raise InputError(f"there is no store named {name!r} in this cluster's namespace {namespace!r}. " + known)


def _attach(record: Registration, timeout: float) -> RayBackend:
    return RayBackend(Actors.named(record), shown(record.path), timeout)


def _same_path(record: Registration, path: Location) -> bool:
    return record.path is not None and same_place(record.path, path)


def _check_version(record: Registration) -> None:
    if record.version != __version__:
        raise UnavailableError(
            f"the store {record.entry.name!r} runs qiray {record.version}, and this is {__version__}; "
            "use the same version, or shut the store down and create it again"
        )


def _check_agreement(record: Registration, options: StoreOptions, shard_options: dict[str, Any]) -> None:
    """An option that was left out agrees with anything, but for the promises `sync` and `read_only`."""
    conflicts = [
        ("path", record.path, str(options.path), options.path and not _same_path(record, options.path)),
        ("shards", record.shards, options.shards, options.shards not in (None, record.shards)),
        ("read_only", record.read_only, options.read_only, record.read_only != options.read_only),
        ("sync", record.sync, options.sync, record.path and options.sync != record.sync),
        (
            "shard_options",
            record.shard_options,
            shard_options,
            shard_options not in ({}, record.shard_options),
        ),
    ]
    for option, existing, asked, differs in conflicts:
        if differs:
            raise InputError(
                f"the store {record.entry.name!r} exists already with "
                + hint(option, existing, repr(existing))
                + f", not {asked!r}; "
                + advice(
                    "use qiray.connect to take it as it is, shut it down first",
                    shell="leave that out, `qiray stop` it first",
                )
                + ", or choose another name"
            )
