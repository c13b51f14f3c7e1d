import json
import os
from pathlib import Path

import pytest
from clusters import free_port, output_of, python
from ray._private import node, ray_constants

from qiray.backends.ray._internals import private_ray_settings


@pytest.mark.slow
def test_a_ray_that_qiray_starts_is_private_and_quiet(ray_cluster, tmp_path):
    """Even when ray was imported with its usual settings, and `ray start` has left an address."""
    code = """
        import json, os, sys, warnings
        import ray, psutil, qiray
        from ray._private import ray_constants, services

        def leave_loopback(*_):
            raise AssertionError("Ray looked for this machine's outward address")

        services.node_ip_address_from_perspective = leave_loopback
        ray_constants.ENABLE_RAY_CLUSTER = True
        del os.environ["RAY_AUTH_MODE"]
        environment = dict(os.environ)

        store = qiray.Store(backend="ray", shards=1)
        store.set(1, 1, 2)
        assert store.mass == 4
        assert ray.get_runtime_context().gcs_address != sys.argv[1]
        assert ray._raylet.get_authentication_mode() == ray._raylet.AuthenticationMode.TOKEN
        assert ray_constants.ENABLE_RAY_CLUSTER and environment.items() <= os.environ.items()

        hosts, commands = set(), []
        for process in psutil.Process(), *psutil.Process().children(recursive=True):
            try:
                hosts |= {connection.laddr.ip for connection in process.net_connections()}
                commands += process.cmdline()
            except psutil.NoSuchProcess:
                pass

        def refusal(**options):
            try:
                qiray.Store(backend="ray", **options)
            except (qiray.QirayError, RuntimeWarning) as error:
                return str(error)

        warnings.simplefilter("error", RuntimeWarning)
        said = [refusal(name="ratings"), refusal(shards=2, shard_options={"resources": {"ssd": 1}})]
        ray.shutdown()
        try:
            store.mass
        except qiray.UnavailableError as error:
            said.append(str(error))
        store.close()
        assert not ray.is_initialized()
        print(json.dumps([sorted(hosts), commands, said]))
    """
    left_by_ray_start = Path(os.environ["RAY_TMPDIR"], "ray", "ray_current_cluster")
    left_by_ray_start.write_text(ray_cluster.address)
    try:
        process = python(code, ray_cluster.address)
        output, errors = process.communicate(timeout=300)
    finally:
        left_by_ray_start.unlink(missing_ok=True)
    assert (process.returncode, errors) == (0, "")
    hosts, commands, (named, too_large, disconnected) = json.loads(output)
    assert "127.0.0.1" in hosts
    assert set(hosts) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert any(word.endswith("gcs_server") for word in commands)
    assert not any(word.endswith("dashboard.py") for word in commands)  # the one that queries cloud metadata
    assert "will end with this process" in named
    assert "each of the 2 needs 1 ssd, and the cluster's nodes have room for 0" in too_large
    assert "disconnected from Ray" in disconnected


@pytest.mark.parametrize(
    ("owner", "hook"), [(ray_constants, "ENABLE_RAY_CLUSTER"), (node.Node, "start_api_server")]
)
def test_a_ray_that_lacks_a_hook_is_reported_before_it_starts(monkeypatch, owner, hook):
    monkeypatch.delattr(owner, hook)
    with (
        pytest.warns(RuntimeWarning, match=f"lacks {hook}.*connections from other machines"),
        private_ray_settings(),
    ):
        pass


def test_a_search_for_a_cluster_that_is_not_there_says_what_to_do():
    code = """
        import sys, qiray
        qiray.Store().set(1, 1, 1)
        assert "ray" not in sys.modules
        for address in None, sys.argv[1]:
            try:
                qiray.connect("ratings", address=address)
            except qiray.UnavailableError as error:
                print(error)
        assert not sys.modules["ray"].is_initialized()
    """
    none, dead = output_of(python(code, f"127.0.0.1:{free_port()}")).splitlines()
    assert "no Ray cluster is running on this machine; start one with `ray start --head`" in none
    assert "no Ray cluster answers at '127.0.0.1:" in dead
