from pathlib import Path
from unittest.mock import Mock

import pytest

from valuation.numerics.exchange import built_once, exchange


@pytest.fixture
def folder(monkeypatch):
    with exchange() as environment:
        ((name, value),) = environment.items()
        monkeypatch.setenv(name, value)
        yield Path(value)
    assert not Path(value).exists()


def test_a_value_is_built_once_for_each_name(folder):
    build = Mock(side_effect=[[1], [2]])
    assert [built_once(name, build) for name in "abab"] == [[1], [2], [1], [2]]
    assert len(list(folder.iterdir())) == 2


def test_without_its_folder_each_builds_its_own(folder):
    folder.rmdir()
    build = Mock(side_effect=[1, 2])
    assert [built_once("a", build) for _ in range(2)] == [1, 2]
