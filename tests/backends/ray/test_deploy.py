"""The deployment, for real: the script's head, two workers, and the manifests' jobs on an S3 server."""

import contextlib
import os
import re
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import ray
import s3
import yaml
from clusters import eventually, free_port, living_actors, output_of, python
from ray._private.node import Node
from ray._private.parameter import RayParams

import qiray
from qiray.storage import locate, open_file, replacing

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[3] / "deploy"
MEMORY = 150 << 20


def run_ray(*arguments):
    command = [sys.executable, "-m", "ray.scripts.scripts", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def fetch(url, token):
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    ray.shutdown()
    token = run_ray("get-auth-token", "--generate").stdout.split()[-1]
    port, api_port, log = free_port(), free_port(), tmp_path_factory.mktemp("head") / "log"
    ports = {"port": port, "dashboard-port": api_port, "min-worker-port": 0, "max-worker-port": 0}
    ports |= {"ray-client-server-port": free_port(), "dashboard-agent-listen-port": free_port()}
    options = [f"--{name}={value}" for name, value in ports.items()] + [f"--object-store-memory={MEMORY}"]
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.setenv("PYTHONUNBUFFERED", "1")
        patch.setenv("RAY_metrics_report_interval_ms", "1000")
        stack.callback(Path(os.environ["RAY_TMPDIR"], "ray", "ray_current_cluster").unlink, missing_ok=True)
        # As in the image, jobs start in the folder that holds jobs/.
        head = subprocess.Popen(
            ["bash", DEPLOY / "start-node.sh", "head", *options],
            env=os.environ | s3.server().variables,  # the workers have none of them
            cwd=DEPLOY,
            stdout=stack.enter_context(log.open("w")),
            stderr=subprocess.STDOUT,
        )
        stack.callback(head.wait, 120)
        stack.callback(head.terminate)
        eventually(lambda: head.poll() is not None or "Ray runtime started" in log.read_text(), 180)
        assert head.poll() is None, log.read_text()

        # `ray start` refuses to join a cluster that is kept on loopback, so the workers start from here.
        address, workers = f"127.0.0.1:{port}", []
        for _ in range(2):
            sizes = {"num_cpus": 1, "object_store_memory": MEMORY, "min_worker_port": 0, "max_worker_port": 0}
            settings = RayParams(gcs_address=address, node_manager_port=0, include_log_monitor=False, **sizes)
            settings.dashboard_agent_listen_port = None
            workers.append(Node(settings, head=False))
            stack.callback(workers[-1].kill_all_processes, check_alive=False, wait=True)
        stack.callback(ray.shutdown)
        yield SimpleNamespace(
            address=address,
            api=f"http://127.0.0.1:{api_port}",
            agent=f"http://127.0.0.1:{ports['dashboard-agent-listen-port']}",
            token=token,
            workers=workers,
        )


@pytest.fixture(scope="module")
def bucket(cluster):
    """The bucket, after both jobs have run. A user rates all but ten of their own genre's items."""
    bucket = locate(s3.server().url(), s3.server().options)
    users, items = np.divmod(np.arange(200 * 40), 40)
    rated = (items - users // 10) % 40 >= 10
    ratings = {"user": users, "item": users % 10 * 100 + items, "rating": 1.0 + users % 5}
    with replacing(bucket / "ratings.csv") as file:
        pyarrow.csv.write_csv(pa.table(ratings).filter(rated), file)
    for name in "ingest", "recommend":
        manifest = yaml.safe_load((DEPLOY / "kuberay" / f"rayjob-{name}.yaml").read_text())
        entry_point = manifest["spec"]["entrypoint"].replace("s3://my-bucket", str(bucket))
        job = run_ray("job", "submit", "--address", cluster.api, "--", *entry_point.split())
        assert job.returncode == 0, job.stdout + job.stderr
    return bucket


def test_one_job_ingests_and_a_later_one_recommends(bucket):
    with open_file(bucket / "recommendations.parquet") as file:
        results = pq.read_table(file).to_pandas()
    for user in 1, 2:
        assert sorted(results.key[results["query"] == user]) == list(range(100 * user, 100 * user + 10))


def test_the_store_stays_on_the_workers_and_publishes_metrics_until_it_is_shut_down(cluster, bucket):
    store = qiray.connect("ratings")  # finds the cluster of `ray start`
    info = store.info()
    assert (info.nnz, str(info.path)) == (6000, f"{bucket}/ratings.qiray")
    assert sorted(shard.node for shard in info.shards) == sorted(
        2 * [node.node_id for node in cluster.workers]
    )

    ports = [node["MetricsExportPort"] for node in ray.nodes()]
    expected = {
        "entries": [shard.nnz for shard in info.shards],
        "records_written_total": [shard.nnz for shard in info.shards],
        "bytes": [shard.bytes for shard in info.shards],
        "log_bytes": [shard.log_bytes for shard in info.shards],
        "restarts": [0] * 4,
    }

    def scraped():
        text = "".join(fetch(f"http://127.0.0.1:{port}/metrics", cluster.token) for port in ports)
        found = re.findall(r'^ray_qiray_shard_(\w+)\{.*shard="(\d)".*store="ratings".*\} (\S+)$', text, re.M)
        return {name: [float(v) for n, _, v in sorted(found) if n == name] for name in expected}

    assert min(expected["log_bytes"]) > 0
    eventually(lambda: scraped() == expected)

    store.shutdown()
    assert qiray.list_stores() == []
    eventually(lambda: not any(actor["Name"].startswith("qiray") for actor in living_actors().values()))


def test_kuberay_s_probe_is_answered_over_http_without_the_token(cluster):
    assert "success" in fetch(f"{cluster.agent}/api/healthz", None)


def test_a_wrong_or_missing_token_is_refused(cluster, tmp_path):
    assert fetch(f"{cluster.api}/api/jobs/", cluster.token).startswith("[")
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(f"{cluster.api}/api/jobs/", "0" * 64)
    code = """
        import sys, qiray
        try:
            qiray.connect("ratings", address=sys.argv[1])
        except qiray.UnavailableError as error:
            print(error)
    """
    clients = [
        python(code, cluster.address, **lack)
        for lack in ({"RAY_AUTH_TOKEN": "0" * 64}, {"HOME": str(tmp_path)})
    ]
    for client in clients:
        assert "its token is missing or wrong. Run `ray get-auth-token`" in output_of(client)
