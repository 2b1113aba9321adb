import re
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
DECLARED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


def test_every_library_that_is_imported_is_declared():
    statement = re.compile(
        r"^\s*(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?$)", re.M
    )
    imported = {
        "".join(names)
        for file in (ROOT / "valuation").rglob("*.py")
        for names in statement.findall(file.read_text(encoding="utf-8"))
    }
    assert {"numpy", "llvmlite"} <= imported
    assert imported - sys.stdlib_module_names - DECLARED.keys() == {"valuation"}


def test_versions_that_do_not_work_are_excluded():
    for name, version in {"distributed": "2024.8", "typer": "0.17.5", "numba": "1.0"}.items():
        assert version not in DECLARED[name], name
