import os
import signal

import numpy as np
import pytest
import ray
from clusters import eventually, living_actors, output_of

import qiray


def named_actors():
    return [actor["Name"] for actor in living_actors().values() if actor["Name"].startswith("qiray")]


@pytest.fixture
def cluster(ray_cluster):
    yield ray_cluster
    for name in qiray.list_stores():
        qiray.shutdown_store(name)
    eventually(lambda: not named_actors())


@pytest.mark.slow
def test_two_jobs_that_create_one_name_share_one_store_that_outlives_them(cluster, tmp_path):
    code = """
        import sys, ray, qiray
        ray.init(logging_level="ERROR")
        print(flush=True)
        input()
        with qiray.Store(sys.argv[1], backend="ray", shards=2, name="counts", columns=["a", "b"]) as store:
            for _ in range(20):
                store.add(range(10), ["a", "b"] * 5, 1)
                assert qiray.low_rank(store, rank=1).rank == 1
    """
    jobs = [cluster.job(code, tmp_path / "counts") for _ in range(2)]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        print(file=job.stdin, flush=True)
    for job in jobs:
        output_of(job)

    assert qiray.list_stores() == ["counts"]
    eventually(lambda: len(named_actors()) == 3)
    with qiray.connect("counts") as store:
        assert store.to_matrix().values.tolist() == [[40, 0], [0, 40]] * 5
        assert (store.info().name, store.info().path) == ("counts", tmp_path / "counts")
    with pytest.raises(qiray.StoreLockedError, match="the Ray store 'counts'"):
        qiray.Store(tmp_path / "counts")
    for conflict, message in [
        ({"shards": 3}, "with shards=2, not 3"),
        ({"path": tmp_path / "other"}, "with path=.*counts', not .*other'"),
        ({"sync": False}, "with sync=True, not False"),
        ({"shard_options": {"memory": 1000}}, "with shard_options={}, not"),
        ({"columns": 2}, "columns= does not match"),
        ({"row_type": str}, "row keys are of type int"),
    ]:
        with pytest.raises(qiray.InputError, match=f"'counts' exists already.*{message}"):
            qiray.Store(backend="ray", name="counts", **conflict)

    other = qiray.connect("counts")
    store.shutdown()
    assert qiray.list_stores() == []
    with pytest.raises(qiray.UnavailableError, match="was shut down"):
        other.get(0, "a")
    with qiray.Store(tmp_path / "counts") as store:
        assert store.mass == 10 * 40**2


def test_names_are_kept_by_namespace_and_a_broken_store_can_be_shut_down(cluster):
    store = qiray.Store(backend="ray", shards=1, name="a/b", namespace="team")
    assert (qiray.list_stores(), qiray.list_stores(namespace="team")) == ([], ["a/b"])
    with pytest.raises(qiray.InputError, match=r"no store named 'a/b'.*give namespace='team'"):
        qiray.connect("a/b")
    with pytest.raises(qiray.InputError, match=r"It has 'a/b'\. Create it with qiray\.Store"):
        qiray.connect("a", namespace="team")

    os.kill(store.info().shards[0].pid, signal.SIGKILL)
    for reopen in (
        lambda: qiray.connect("a/b", namespace="team").get(1, 1),
        lambda: qiray.Store(backend="ray", name="a/b", namespace="team"),
    ):
        with pytest.raises(qiray.UnavailableError, match="shard 0 of the store 'a/b' is gone"):
            reopen()
    qiray.connect("a/b", namespace="team").shutdown()
    assert qiray.list_stores(namespace="team") == []


def test_handles_follow_a_durable_store_that_is_started_again_unless_it_has_changed(cluster, tmp_path):
    def create(folder="store"):
        return qiray.Store(tmp_path / folder, backend="ray", shards=1, name="again")

    first = create()
    first.set(1, 1, 3)
    writing, drawing, stale = (qiray.connect("again") for _ in range(3))
    model = qiray.low_rank(qiray.connect("again"), rank=1)
    for name in named_actors():
        if "/again/" in name:
            ray.kill(ray.get_actor(name, "qiray"))
    eventually(lambda: not named_actors())
    with pytest.raises(qiray.UnavailableError, match="is gone"):
        writing.get(1, 1)

    second = create()
    first.shutdown()  # of another life of the name
    assert qiray.list_stores() == ["again"]
    writing.add(1, 1, 1)
    assert drawing.sample_rows(1).keys.tolist() == [1]
    np.testing.assert_allclose(abs(model.transform(1)), [4])

    second.shutdown()
    create("other")
    for handle in writing, stale:
        with pytest.raises(qiray.UnavailableError, match="started with other contents; connect to it again"):
            handle.get(1, 1)


@pytest.mark.slow
def test_a_creator_that_dies_halfway_leaves_no_actor(cluster):
    job = cluster.job("""
        import os, qiray
        from qiray.backends.ray import _registry
        _registry.publish = lambda record: os._exit(0)
        qiray.Store(backend="ray", shards=1, name="half")
        raise SystemExit("it was never published")
    """)
    output_of(job)
    eventually(lambda: not named_actors())
    assert qiray.list_stores() == []
