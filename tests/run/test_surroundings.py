"""Local workers run the client's own code, wherever it is started; and broken code fails a run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import valuation
from tests.inputs.cases import run_file
from tests.risk.books import Put
from tests.run.gated import load_with_put
from valuation.run.cluster import driver

PACKAGE = Path(valuation.__file__).parent
TRAP = "import pathlib; pathlib.Path('executed').touch()\n"
SCRIPT = """
import os, sys
from importlib import import_module
{first}
from valuation.run.cluster.driver import open_cluster

if __name__ == "__main__":
    {then}
    with open_cluster(client=None, scheduler=None, workers=1, timeout=60) as cluster:
        [(_, file)] = cluster.completed(lambda name: import_module(name).__file__, ["valuation"])
        print(file)
    assert os.environ.get("PYTHONPATH") == {path!r} and "PYTHONSAFEPATH" not in os.environ
"""


def workers_package(tmp_path, folder, first="", then="", **environment):
    """As from the installed command, whose own folder is on the path and the current one is not."""
    script = tmp_path / "bin" / "script.py"
    script.parent.mkdir()
    script.write_text(SCRIPT.format(first=first, then=then, path=os.environ.get("PYTHONPATH")))
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert not (folder / "executed").exists()
    return Path(done.stdout.strip()).parent


@pytest.fixture
def folder(tmp_path):
    """A user's files, named like our package, a library, and a part of Python."""
    (tmp_path / "work").mkdir()
    for name in ("valuation", "pandas", "random"):
        (tmp_path / "work" / f"{name}.py").write_text(TRAP)
    return tmp_path / "work"


def test_nothing_is_imported_from_the_current_folder(tmp_path, folder):
    assert workers_package(tmp_path, folder) == PACKAGE


def test_a_long_tmpdir_leaves_workers_to_be_spawned_as_on_windows(tmp_path, folder):
    long = tmp_path / ("long" * 40)
    long.mkdir()
    assert workers_package(tmp_path, folder, TMPDIR=str(long)) == PACKAGE


def test_a_notebook_that_imported_a_checkout_and_then_left_its_folder(tmp_path, folder):
    checkout = tmp_path / "checkout"
    shutil.copytree(PACKAGE, checkout / "valuation", ignore=shutil.ignore_patterns("__pycache__"))
    first, then = "sys.path.insert(0, '')", f"os.chdir({str(tmp_path)!r})"
    assert workers_package(tmp_path, checkout, first, then) == checkout / "valuation"


def test_a_worker_with_other_code_of_the_same_version_does_nothing(client, monkeypatch, tmp_path):
    monkeypatch.setattr(driver, "CODE_DIGEST", "of another checkout")
    with pytest.raises(valuation.RunError, match="which is not this client's"):
        driver.Cluster(client, 20).map(Path.touch, [tmp_path / "done"])
    assert not (tmp_path / "done").exists()


@pytest.mark.parametrize("error", [EOFError, TypeError, RuntimeError, KeyError, ValueError, None])
def test_a_broken_pricer_fails_the_run_which_resumes(client, monkeypatch, tmp_path, error):
    sound, store = Put.value, tmp_path / "results.db"

    def broken(self, policies, market):
        if error is None:
            return sound(self, policies.with_account(policies.account * np.nan), market)
        # An error that a policy could cause fails the run only if no policy escapes it.
        if error is ValueError or (policies.years_left > 10).any():
            raise error("broken")
        return sound(self, policies, market)

    def value(run_id):
        return valuation.value(run_file(shocks=None), store=store, run_id=run_id, client=client)

    monkeypatch.setattr("valuation.api.valuing.load_run_file", load_with_put)
    may = value("may")
    with monkeypatch.context() as patch:
        patch.setattr(Put, "value", broken)
        with pytest.raises(valuation.RunError, match="broken" if error else "not a finite number"):
            value("june")
    assert set(valuation.results(store=store)["run_id"]) == {"may"}
    assert value("june").policies_valued == may.policies_valued > 20
