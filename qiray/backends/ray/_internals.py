"""Everything that qiray needs of Ray and that Ray has no stable interface for."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray
from ray._private import node, ray_constants, worker
from ray.experimental import internal_kv

_NAMESPACE = b"qiray"

_PRIVATE_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_worker_niceness": "0",  # or shards wait behind the idle, spinning BLAS threads of their caller
}


@contextlib.contextmanager
def private_ray_settings() -> Iterator[None]:
    """A Ray that starts inside this block listens on loopback and contacts nobody."""
    replacements: list[tuple[Any, str, Any]] = [
        # Ray read these two from the environment when it was imported.
        (ray_constants, "ENABLE_RAY_CLUSTER", False),
        (ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        # Without a dashboard this process only reports usage, and it queries cloud metadata even when off.
        (node.Node, "start_api_server", lambda *_, **__: None),
    ]
    if missing := [name for owner, name, _ in replacements if not hasattr(owner, name)]:
        warn_not_private(f"lacks {' and '.join(missing)}, with which qiray keeps it to this machine")
    with contextlib.ExitStack() as undo:
        for owner, name, value in replacements:
            if hasattr(owner, name):
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        for name, value in _PRIVATE_ENVIRONMENT.items():
            if name in os.environ:
                undo.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                undo.callback(os.environ.pop, name, None)
            os.environ[name] = value
        yield


def warn_not_private(reason: str) -> None:
    warnings.warn(
        f"Ray {ray.__version__} {reason}. So the Ray that qiray starts may accept connections from other "
        "machines, or contact other hosts. Upgrade qiray, install an older Ray, or call ray.init first",
        RuntimeWarning,
        stacklevel=2,
    )


def address_of_ray_start() -> str | None:
    """The address that `ray start` left on this machine. That cluster may have ended since."""
    usual = os.environ.get("TMPDIR", "/tmp") if sys.platform.startswith("linux") else "/tmp"
    try:
        return (
            Path(os.environ.get("RAY_TMPDIR", usual), "ray", "ray_current_cluster").read_text().strip()
            or None
        )
    except OSError:
        return None


def connection() -> object | None:
    """What tells this connection to Ray from an earlier or later one, in which actor handles mean nothing."""
    return worker.global_worker.node if worker.global_worker.connected else None


def ray_ends_with_this_process() -> bool:
    return bool(getattr(getattr(worker, "_global_node", None), "head", False))


# The head's key-value table, which lives as long as the cluster.


def read_value(key: str) -> str | None:
    value = internal_kv._internal_kv_get(key, namespace=_NAMESPACE)
    return None if value is None else value.decode()


def write_value(key: str, value: str) -> bool:
    """Write a key unless it exists. Returns whether it was written."""
    return not internal_kv._internal_kv_put(key, value, overwrite=False, namespace=_NAMESPACE)


def delete_value(key: str, *, as_prefix: bool = False) -> None:
    internal_kv._internal_kv_del(key, del_by_prefix=as_prefix, namespace=_NAMESPACE)


def list_keys(prefix: str) -> list[str]:
    return [key.decode() for key in internal_kv._internal_kv_list(prefix, namespace=_NAMESPACE)]
