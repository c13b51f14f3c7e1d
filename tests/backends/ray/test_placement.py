import os
from collections import Counter

import pytest
import ray
from clusters import eventually, living_actors, running_cluster

import qiray
from qiray.backends.ray._placement import Placement

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    """A head without CPUs, and two workers of which the second has a label and a resource."""
    with running_cluster(workers=1) as cluster:
        cluster.add_worker(labels={"disk": "ssd"}, resources={"slot": 2})
        yield cluster
        assert eventually(lambda: not living_actors())


def nodes_of(store):
    return Counter(shard.node for shard in store.info().shards)


def test_shards_spread_over_the_workers_and_leave_every_cpu_free(cluster):
    with qiray.Store(backend="ray") as store:
        assert nodes_of(store) == dict.fromkeys(cluster.workers, 1)
        assert ray.available_resources()["CPU"] == 2


def test_shards_go_where_their_options_say(cluster):
    _, special = cluster.workers
    options = {"resources": {"slot": 1}, "label_selector": {"disk": "ssd"}}
    with qiray.Store(backend="ray", shards=2, shard_options=options) as store:
        assert nodes_of(store) == {special: 2}
        eventually(lambda: "slot" not in ray.available_resources())


@pytest.mark.parametrize(("rule", "worker"), [("ssd", 1), ("!ssd", 0), ("in(a, ssd)", 1), ("!in(ssd,b)", 0)])
def test_label_rules_are_read_as_ray_reads_them(cluster, rule, worker):
    nodes = Placement({"label_selector": {"disk": rule}}).nodes
    assert [node["NodeID"] for node in nodes] == [list(cluster.workers)[worker]]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"num_cpus": 1}, "each of the 3 needs 1 CPU, and the cluster's nodes have room for 2"),
        ({"label_selector": {"disk": "tape"}}, "no worker has the labels {'disk': 'tape'}"),
    ],
)
def test_a_request_that_cannot_be_met_fails_by_the_deadline_with_the_reason(cluster, options, reason):
    with pytest.raises(qiray.UnavailableError, match=f"did not start within 1 s: {reason}"):
        qiray.Store(backend="ray", shards=3, shard_options=options, name="large", timeout=1)
    assert qiray.list_stores() == []
    eventually(lambda: not living_actors())


def test_shards_that_would_take_every_cpu_are_warned_of(cluster):
    with pytest.warns(RuntimeWarning, match="no Ray task can run beside them"):
        Placement({"num_cpus": 1}).check(2)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux's /proc")
def test_a_folder_that_a_node_does_not_see_is_refused_at_creation(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # so the path below means another folder in every other process
    with pytest.raises(
        qiray.StorageError, match=r"the node .* does not see the folder '/proc/self/cwd/data'"
    ):
        qiray.Store("/proc/self/cwd/data", backend="ray")
    assert not living_actors()
    with qiray.Store("data") as store:
        assert store.nnz == 0
    assert not list(tmp_path.glob("data/.probe*"))
