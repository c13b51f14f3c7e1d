"""Real Ray clusters on loopback, with token authentication.

A process is connected to one cluster at a time. Tests that need only some Ray take the fixture `ray_cluster`;
tests that need several nodes, or that break the cluster, start their own:

    with running_cluster(workers=2) as cluster:
        store = qiray.Store(path, backend="ray", shards=2)
        cluster.crash(store.info().shards[0].node)
"""

import atexit
import contextlib
import functools
import logging
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

# A dead node is noticed in about five seconds. Any quicker, and a busy machine loses living ones.
QUICK_HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 1000,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 10_000,
    "health_check_failure_threshold": 5,
}
NO_SPARE_WORKERS = {"enable_worker_prestart": False, "prestart_worker_first_driver": False}


@functools.cache  # a second HOME would lack the token that Ray has read from the first
def keep_ray_on_loopback():
    """Call before ray is imported. Child processes inherit it, and no cluster of the user's is found."""
    scratch = Path(tempfile.mkdtemp(prefix="qiray", dir="/tmp"))  # short: it will hold sockets
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")  # in HOME, it stops cloud metadata queries
    for name in "RAY_ADDRESS", "RAY_API_SERVER_ADDRESS", "RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH":
        os.environ.pop(name, None)
    os.environ.update(
        HOME=str(scratch),
        RAY_TMPDIR=str(scratch),
        RAY_AUTH_MODE="token",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
    )


class Cluster:
    """A head, and workers of one CPU each. With workers the head has no CPUs, so it takes no shards."""

    def __init__(self, workers=0, **head_options):
        import ray
        from ray import cluster_utils

        ray.shutdown()
        self._connection = None
        self._nodes = cluster_utils.Cluster()
        head = {
            "num_cpus": 0 if workers else 2,
            "include_dashboard": False,
            "no_monitor": True,
            "_system_config": QUICK_HEALTH_CHECKS | NO_SPARE_WORKERS,
        }
        try:
            self.head = self._nodes.add_node(**head | head_options)
            # Ray leaves its address for any later process to join.
            Path(os.environ["RAY_TMPDIR"], "ray", "ray_current_cluster").unlink()
            self.workers = {}
            for _ in range(workers):
                self.add_worker()
        except BaseException:
            self._nodes.shutdown()
            raise
        self.address = self._nodes.address

    def add_worker(self, **options):
        """Returns the node's id, as in `ShardInfo.node`."""
        node = self._nodes.add_node(**options)
        self.workers[node.node_id] = node
        return node.node_id

    def crash(self, node_id):
        self._nodes.remove_node(self.workers.pop(node_id), allow_graceful=False)

    def connect(self):
        """Connect this process, unless it still is."""
        import ray

        from qiray.backends.ray._internals import connection

        if self._connection is None or connection() != self._connection:
            ray.shutdown()
            ray.init(address=self.address, logging_level=logging.ERROR, log_to_driver=False)
            self._connection = connection()

    def job(self, code, *arguments, **environment):
        """Start a program in a process of its own, with RAY_ADDRESS set. See `output_of`."""
        return python(code, *arguments, **{"RAY_ADDRESS": self.address} | environment)

    def shutdown(self):
        import ray

        ray.shutdown()
        self._nodes.shutdown()


@contextlib.contextmanager
def running_cluster(workers=2, **head_options):
    """A new cluster, with this process connected to it."""
    cluster = Cluster(workers, **head_options)
    try:
        cluster.connect()
        yield cluster
    finally:
        cluster.shutdown()


def python(code, *arguments, **environment):
    """Start a script, given as a path or as text."""
    script = [str(code)] if isinstance(code, Path) else ["-c", textwrap.dedent(code)]
    return subprocess.Popen(
        [sys.executable, *script, *map(str, arguments)],
        env=os.environ | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process, timeout=300):
    """The standard output of a process that must succeed."""
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, timeout=90):
    """Wait until `condition()` is true, and return it."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not true after {timeout} s"
        time.sleep(0.1)
    return result


def living_actors():
    """Ray's record of each actor that has not ended for good, by id."""
    from ray._private import state

    return {key: actor for key, actor in state.actors().items() if actor["State"] != "DEAD"}


def coordinator_pid(store):
    import ray

    handle = store._client.backend._coordinator.handle

    def answer():
        with contextlib.suppress(ray.exceptions.ActorUnavailableError):  # it is restarting
            return ray.get(handle.__ray_call__.remote(lambda _: os.getpid()))

    return eventually(answer)
