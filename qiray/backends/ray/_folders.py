"""Making sure that a path names the same folder on every node that may run a shard."""

import os
import time
import uuid
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from qiray._errors import StorageError, UnavailableError
from qiray._hints import hint


def check_shared(folder: Path, nodes: list[dict[str, Any]], timeout: float) -> None:
    """Leave a file with a new name in the folder, and have each node look for it."""

    # Defined here so that it travels as code, and the worker imports nothing.
    @ray.remote(num_cpus=0)
    def fault(marker: str) -> str | None:
        for _ in range(10):  # a network file system may show it late
            if os.path.exists(marker):
                return None if os.access(os.path.dirname(marker), os.W_OK) else "cannot write to"
            time.sleep(0.1)
        return "does not see"

    marker = folder / f".probe-{uuid.uuid4().hex}"
    try:
        marker.touch()
    except OSError as error:
        raise StorageError(
            f"cannot write to {str(folder)!r}: {error.strerror}; check its permissions"
        ) from None
    try:
        pinned = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
        probes = [fault.options(scheduling_strategy=place).remote(str(marker)) for place in pinned]
        deadline = time.monotonic() + timeout
        for node, probe in zip(nodes, probes, strict=True):
            where = f"the node {node['NodeManagerHostname']} ({node['NodeID'][:8]})"
            try:
                found = ray.get(probe, timeout=max(deadline - time.monotonic(), 0.01))
            except TimeoutError:
                raise UnavailableError(
                    f"{where} did not say within {timeout:g} s whether it sees {str(folder)!r}; "
                    "see `ray status`, or give a longer " + hint("timeout")
                ) from None
            except RayError:
                continue  # the node has just left; a shard checks its own folder as it starts
            if found:
                raise StorageError(
                    f"{where} {found} the folder {str(folder)!r} that this process sees. Use a file system "
                    "that every node mounts at that path, or choose the nodes with shard_options"
                )
    finally:
        marker.unlink(missing_ok=True)
