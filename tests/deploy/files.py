"""The files of deploy/, and the tools that read them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
EXTRA = "needs the deploy-test extra"


def tool(name, reason=EXTRA):
    """A program of this environment, which need not be active, or else of the machine."""
    found = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}")
    return found or pytest.skip(f"{name} is missing: {reason}")


def call(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make_secrets(folder, **environment):
    name, version, *_ = call(tool("openssl", "install OpenSSL 3"), "version").split()
    if sys.platform != "linux" or name != "OpenSSL" or int(version.partition(".")[0]) < 3:
        pytest.skip("needs Linux and OpenSSL 3")
    call(DEPLOY / "make-secrets.sh", folder, env=os.environ | environment)
    return folder


def compose_services():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def kubernetes_objects():
    """By kind."""
    files = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    return {each["kind"]: each for file in files for each in yaml.safe_load_all(file.read_text())}


def kubernetes_pods():
    """The specification of each role's pod."""
    objects = kubernetes_objects()
    pods = {role: part["spec"] for role, part in objects["DaskCluster"]["spec"].items()}
    return pods | {"client": objects["Job"]["spec"]["template"]["spec"]}
