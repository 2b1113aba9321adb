import shutil
from pathlib import Path

import pytest

PIPELINES = Path(__file__).parents[2] / "pipelines"


@pytest.fixture
def enter(tmp_path, monkeypatch, runs_on_client):
    """Works in a copy of a pipeline's folder, on workers that have already started."""

    def enter(name):
        left_by_users = shutil.ignore_patterns("data", "output", "*.db")
        folder = shutil.copytree(PIPELINES / name, tmp_path / name, ignore=left_by_users)
        monkeypatch.chdir(folder)
        return folder

    return enter
