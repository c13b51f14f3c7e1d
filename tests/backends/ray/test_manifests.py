import functools
import json
import os
import re
import subprocess
import warnings
from pathlib import Path

import jsonschema
import pytest
import yaml

import qiray

DEPLOY = Path(__file__).parents[3] / "deploy"
MANIFESTS = {path.stem: yaml.safe_load(path.read_text()) for path in (DEPLOY / "kuberay").glob("*.yaml")}
CLUSTER = MANIFESTS["raycluster"]["spec"]
GROUPS = [CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"]]
JOBS = [MANIFESTS[f"rayjob-{name}"]["spec"] for name in ("ingest", "recommend")]


def strict(schema):
    """The schema, refusing every field that it does not name."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: strict(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    for key in "items", "additionalProperties":
        if isinstance(schema.get(key), dict):
            schema[key] = strict(schema[key])
    return schema


def patched(manifest, patch):
    """By the two operations of a JSON patch that the volume's uses."""
    manifest = json.loads(json.dumps(manifest))
    for step in patch:
        *parents, last = (int(key) if key.isdecimal() else key for key in step["path"].split("/")[1:])
        parent = functools.reduce(lambda node, key: node[key], parents, manifest)
        if step["op"] == "add":
            parent[last] = step["value"]
        else:
            del parent[last]
    return manifest


MANIFESTS["raycluster-volume"] = patched(MANIFESTS["raycluster"], MANIFESTS["volume-patch"])


def parsed_by_ray_start(arguments):
    with warnings.catch_warnings(action="ignore"):
        from ray.scripts.scripts import start

    return start.make_context("start", list(arguments)).params


@pytest.mark.parametrize("name", ["raycluster", "raycluster-volume", "rayjob-ingest", "rayjob-recommend"])
def test_a_manifest_fits_kuberay_s_schema_and_a_misspelt_one_does_not(data, name):
    manifest = MANIFESTS[name]
    schema = json.loads((data / "kuberay" / f"{manifest['kind'].lower()}s.schema.json").read_text())
    validator = jsonschema.Draft4Validator(strict(schema))
    assert manifest["apiVersion"] == "ray.io/v1"
    validator.validate(manifest)
    assert not validator.is_valid(json.loads(json.dumps(manifest).replace("runAsNonRoot", "runAsNonroot")))


def test_the_manifests_and_the_image_agree():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert CLUSTER["authOptions"] == {"mode": "token"}
    assert f"RAY_VERSION={CLUSTER['rayVersion']}\n" in dockerfile
    assert GROUPS[0]["rayStartParams"]["num-cpus"] == "0"
    assert (
        dockerfile.index("USER ") < dockerfile.index("NUMBA_CPU_NAME") < dockerfile.index("RUN qiray compile")
    )
    for sources in re.findall(r"^COPY (.*) \S+$", dockerfile, re.MULTILINE):
        assert all((DEPLOY.parent / source).exists() for source in sources.split())
    for group in GROUPS:
        (container,) = group["template"]["spec"]["containers"]
        assert container["envFrom"] == [{"secretRef": {"name": MANIFESTS["secret"]["metadata"]["name"]}}]
        parsed_by_ray_start(f"--{name}={value}" for name, value in group["rayStartParams"].items())
    for job in JOBS:
        assert job["clusterSelector"] == {"ray.io/cluster": MANIFESTS["raycluster"]["metadata"]["name"]}
    for template in [group["template"] for group in GROUPS] + [job["submitterPodTemplate"] for job in JOBS]:
        security = template["spec"]["securityContext"]
        assert security["runAsNonRoot"] is True
        assert f"USER {security['runAsUser']}:{security['runAsGroup']}\n" in dockerfile
        assert template["spec"]["containers"][0]["image"] == f"qiray:{qiray.__version__}"


def test_the_patch_gives_every_pod_the_volume_and_needs_no_secret():
    cluster, volume = MANIFESTS["raycluster-volume"]["spec"], MANIFESTS["volume"]
    assert volume["spec"]["accessModes"] == ["ReadWriteMany"]
    assert "secretRef" not in json.dumps(cluster)
    for group in cluster["headGroupSpec"], *cluster["workerGroupSpecs"]:
        pod = group["template"]["spec"]
        assert pod["volumes"][0]["persistentVolumeClaim"]["claimName"] == volume["metadata"]["name"]
        assert pod["containers"][0]["volumeMounts"] == [
            {"name": pod["volumes"][0]["name"], "mountPath": "/data"}
        ]


def test_the_script_gives_ray_start_a_worker_s_options(tmp_path):
    (tmp_path / "ray").write_text('#!/bin/sh\necho "$RAY_AUTH_MODE" "$@"\n')
    (tmp_path / "ray").chmod(0o755)

    def run(*arguments):
        environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        command = ["bash", DEPLOY / "start-node.sh", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    mode, command, *arguments = run("worker", "127.0.0.1:9", "--num-cpus=3").stdout.split()
    options = parsed_by_ray_start(arguments)
    assert (mode, command) == ("token", "start")
    assert (options["address"], options["num_cpus"], options["head"]) == ("127.0.0.1:9", 3, False)
    assert run("worker").returncode == 2
