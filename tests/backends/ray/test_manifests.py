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


def parsed_by_ray_start(arguments):
    with warnings.catch_warnings(action="ignore"):
        from ray.scripts.scripts import start

    return start.make_context("start", list(arguments)).params


@pytest.mark.parametrize("name", ["raycluster", "rayjob-ingest", "rayjob-recommend"])
def test_a_manifest_fits_kuberay_s_schema_and_a_misspelt_one_does_not(data, name):
    manifest = MANIFESTS[name]
    schema = json.loads((data / "kuberay" / f"{manifest['kind'].lower()}s.schema.json").read_text())
    validator = jsonschema.Draft4Validator(strict(schema))
    assert manifest["apiVersion"] == "ray.io/v1"
    validator.validate(manifest)
    assert not validator.is_valid(json.loads(json.dumps(manifest).replace("runAsNonRoot", "runAsNonroot")))


def test_the_manifests_and_the_image_agree():
    dockerfile, volume = (DEPLOY / "Dockerfile").read_text(), MANIFESTS["volume"]
    assert CLUSTER["authOptions"] == {"mode": "token"}
    assert f"RAY_VERSION={CLUSTER['rayVersion']}\n" in dockerfile
    assert GROUPS[0]["rayStartParams"]["num-cpus"] == "0"
    assert volume["spec"]["accessModes"] == ["ReadWriteMany"]
    for sources in re.findall(r"^COPY (.*) \S+$", dockerfile, re.MULTILINE):
        assert all((DEPLOY.parent / source).exists() for source in sources.split())
    for group in GROUPS:
        pod = group["template"]["spec"]
        assert pod["volumes"][0]["persistentVolumeClaim"]["claimName"] == volume["metadata"]["name"]
        assert pod["containers"][0]["volumeMounts"] == [
            {"name": pod["volumes"][0]["name"], "mountPath": "/data"}
        ]
        parsed_by_ray_start(f"--{name}={value}" for name, value in group["rayStartParams"].items())
    for job in JOBS:
        assert job["clusterSelector"] == {"ray.io/cluster": MANIFESTS["raycluster"]["metadata"]["name"]}
    for template in [group["template"] for group in GROUPS] + [job["submitterPodTemplate"] for job in JOBS]:
        security = template["spec"]["securityContext"]
        assert security["runAsNonRoot"] is True
        assert f"USER {security['runAsUser']}:{security['runAsGroup']}\n" in dockerfile
        assert template["spec"]["containers"][0]["image"] == f"qiray:{qiray.__version__}"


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
