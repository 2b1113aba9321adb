"""The deployment's files, read by their own tools and schemas. No container is built or run."""

import json
import os
import stat
import tomllib
from importlib import metadata, util
from pathlib import Path

import pytest
import yaml
from distributed.cli import dask_scheduler
from jsonschema import Draft202012Validator
from typer.main import get_command

from tests.deploy.files import (
    DEPLOY,
    EXTRA,
    call,
    compose_services,
    kubernetes_objects,
    kubernetes_pods,
    make_secrets,
    tool,
)
from valuation.cli import app

DOCKERFILE = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "").splitlines()


def instructions(name):
    return [line.split()[1:] for line in DOCKERFILE if line.startswith(f"{name} ")]


def test_the_dockerfile_and_the_script_pass_their_linters():
    assert call(tool("hadolint"), DEPLOY / "Dockerfile") == ""
    assert call(tool("shellcheck"), DEPLOY / "make-secrets.sh") == ""


def test_the_image_is_built_from_files_and_extras_that_exist():
    sources = [words[:-1] for words in instructions("COPY") if "--from=build" not in words]
    sources = {word for words in sources for word in words if not word.startswith("--")}
    ignored = (DEPLOY / "Dockerfile.dockerignore").read_text().splitlines()
    assert sources == {line[1:] for line in ignored if line.startswith("!")}
    assert all((DEPLOY.parent / each).exists() for each in sources if "*" not in each)
    project = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]
    extras = instructions("RUN")[0][-1].strip('".[]').split(",")
    assert set(extras) <= set(project["optional-dependencies"])


def test_nothing_runs_as_root():
    ((user,),) = instructions("USER")
    assert user == "10001:10001"
    assert {each.get("user") for each in compose_services().values()} == {None, "postgres"}
    for pod in kubernetes_pods().values():
        context = pod["securityContext"]
        assert f"{context['runAsUser']}:{context['runAsGroup']}" == user
        assert context["runAsNonRoot"]


def test_compose_accepts_its_file_and_publishes_only_on_loopback():
    command = [tool("docker-compose"), "--file", DEPLOY / "compose.yaml", "--profile", "client"]
    command += ["--env-file", os.devnull, "config", "--format", "json"]
    services = json.loads(call(*command, env={}))["services"]
    ports = [port for each in services.values() for port in each.get("ports", [])]
    assert [(port["host_ip"], port["target"]) for port in ports] == [("127.0.0.1", 5432)]
    assert services["worker"]["deploy"]["replicas"] == 2
    for role, service in services.items():
        mounts = {each["target"]: each.get("source") for each in service["volumes"]}
        assert Path(mounts["/secrets"]) == DEPLOY / "secrets" / role


def without_unknown_fields(schema):
    """Kubernetes drops the fields that a custom resource's schema lacks; here they are errors."""
    if "items" in schema:
        return schema | {"items": without_unknown_fields(schema["items"])}
    if "properties" not in schema:
        return schema
    properties = {name: without_unknown_fields(each) for name, each in schema["properties"].items()}
    return schema | {"properties": properties, "additionalProperties": False}


def test_the_cluster_fits_the_operators_own_definition():
    if not util.find_spec("dask_kubernetes"):
        pytest.skip(EXTRA)
    (file,) = (
        each for each in metadata.files("dask-kubernetes") if each.match("crds/daskcluster*")
    )
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    definition = yaml.load(file.read_text(), loader)["spec"]
    (version,) = definition["versions"]
    schema = without_unknown_fields(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    cluster = kubernetes_objects()["DaskCluster"]
    assert cluster["apiVersion"] == f"{definition['group']}/{version['name']}"
    Draft202012Validator(schema).validate(cluster["spec"])
    cluster["spec"]["worker"]["spec"]["containers"][0]["imagee"] = "misspelt"
    assert not Draft202012Validator(schema).is_valid(cluster["spec"])


@pytest.mark.parametrize("kind", sorted(kubernetes_objects().keys() - {"DaskCluster"}))
def test_the_other_objects_fit_the_schemas_of_kubernetes(kind):
    validator = pytest.importorskip("kubernetes_validate", reason=EXTRA)
    version = validator.utils.latest_version()
    validator.validate(kubernetes_objects()[kind], version, strict=True)
    with pytest.raises(validator.ValidationError):
        validator.validate(kubernetes_objects()[kind] | {"misspelt": 1}, version, strict=True)


def test_kubernetes_has_the_settings_and_commands_that_are_tested_for_compose():
    settings = kubernetes_objects()["ConfigMap"]["data"]
    assert settings == compose_services()["worker"]["environment"]
    assert [settings["DASK_CONFIG"]] == [w[-1] for w in instructions("COPY") if "dask.yaml" in w[1]]
    pods = kubernetes_pods()
    for role, pod in pods.items():
        assert pod["containers"][0]["envFrom"][0] == {"configMapRef": {"name": "valuation"}}
        assert pod["volumes"][0]["secret"] == {"secretName": f"valuation-{role}"}
    assert len({pod["containers"][0]["image"] for pod in pods.values()}) == 1

    arguments = {role: pod["containers"][0]["args"][2:] for role, pod in pods.items()}
    scheduler = dask_scheduler.main.make_context("scheduler", arguments["scheduler"]).params
    run = get_command(app).commands["run"].make_context("run", arguments["client"]).params
    assert run["scheduler"] == f"{scheduler['protocol']}://valuation-scheduler:{scheduler['port']}"
    assert run["run_id"], "without an id, another try would not resume the run"


def test_secrets_are_private_and_kept_and_can_be_renewed(tmp_path):
    def contents():
        return {p.relative_to(folder).as_posix(): p.read_text() for p in folder.glob("*/*")}

    folder = make_secrets(tmp_path / "my secrets")
    first = contents()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    keys = {name: text for name, text in first.items() if "PRIVATE KEY" in text}
    assert all(name.endswith("/identity.pem") for name in keys)
    assert len(set(keys.values())) == len(keys) == 5
    writer = first["postgres/valuation.password"].strip()
    holders = {name.split("/")[0] for name, text in first.items() if writer in text}
    assert holders == {"postgres", "worker", "client"}

    renewed = folder / "postgres/identity.pem"
    renewed.unlink()
    make_secrets(folder, DATABASE_HOST="results.example.com")
    assert {name for name, text in contents().items() if text != first[name]} == {
        "postgres/identity.pem"
    }
    checks = ["-x509_strict", "-verify_hostname", "results.example.com"]
    call("openssl", "verify", *checks, "-CAfile", folder / "desk/database-ca.pem", renewed)
