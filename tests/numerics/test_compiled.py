"""The cache of compiled kernels, on a small package that is edited between imports."""

import importlib
import pickle
import sys
from pathlib import Path

import pytest

from valuation.numerics import sources

FILES = {
    "__init__.py": "",
    "report.py": "from toy.engine.kernels import price\n",
    "engine/__init__.py": "",
    "engine/kernels.py": """
from valuation.numerics.compiled import kernel
from toy.steps import (  # a comment (with brackets)
    grow as step,
)

@kernel
def price(x):
    return step(x)
""",
    "steps/__init__.py": "from .growth import grow\n",
    "steps/growth.py": """
import toy.fees.charge
from valuation.numerics.compiled import subroutine
from ..terms import rates

@subroutine
def grow(x):
    return toy.fees.charge.net(x * rates.RATE)
""",
    "fees/__init__.py": "",
    "fees/charge.py": """
from valuation.numerics.compiled import subroutine

@subroutine
def net(x):
    return x - 1
""",
    "terms/__init__.py": "",
    "terms/rates.py": "from toy.units import UNIT\nRATE = 2 * UNIT\n",
    "units.py": "UNIT = 1\n",
}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "toy" / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path / "toy"
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    sources.source_digest.cache_clear()
    sources._read.cache_clear()


def fresh_kernel():
    """As a new process would find it."""
    forget()
    return importlib.import_module("toy.engine.kernels").price


def priced(x=10):
    kernel = fresh_kernel()
    return kernel(x), "cached" if kernel.stats.cache_hits else "compiled"


def cached(pattern):
    return sorted(Path(fresh_kernel().stats.cache_path).glob(pattern))


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def test_an_edit_to_any_module_that_is_reached_compiles_again(toy):
    assert priced() == (19, "compiled")
    edit(toy / "units.py", "1", "3")  # a constant, four imports away
    assert priced() == (59, "compiled")
    edit(toy / "fees/charge.py", "- 1", "- 2")  # a subroutine's subroutine
    assert priced() == (58, "compiled")
    assert priced() == (58, "cached")


def test_other_edits_and_new_times_on_files_keep_the_cache(toy):
    priced()
    edit(toy / "report.py", "\n", "  # edited\n")
    (toy / "engine/neighbour.py").write_text("")
    for file in toy.rglob("*.py"):
        file.touch()
    assert priced() == (19, "cached")


def test_no_kernel_of_ours_reaches_the_layers_that_present_results(monkeypatch):
    root, reached, read = Path(sources.__file__).parents[2], set(), sources._read
    monkeypatch.setattr(sources, "_read", lambda *given: reached.add(given[1]) or read(*given))
    for file in (root / "valuation").rglob("*.py"):
        if "@kernel" in file.read_text(encoding="utf-8"):
            module = ".".join(file.relative_to(root).with_suffix("").parts)
            sources.source_digest.__wrapped__(module, str(file))
    layers = {name.split(".")[1] for name in reached}
    assert "contracts" in layers
    assert not layers & {"cli", "api", "report", "run", "store", "inputs"}


def flip_a_bit(data):
    middle = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-40], lambda data: bytes(len(data)), flip_a_bit],
    ids=["empty", "cut", "zeroed", "flipped"],
)
def test_a_damaged_file_is_replaced(toy, pattern, damage):
    priced()
    [file] = cached(pattern)
    file.write_bytes(damage(file.read_bytes()))
    value, how = priced()
    assert value == 19
    assert how == "compiled" or (pattern, damage) == ("*.nbi", flip_a_bit)  # which may be harmless
    assert priced() == (19, "cached")


def test_an_index_that_names_a_class_since_renamed_is_replaced(toy):
    priced()
    [index] = cached("*.nbi")
    version = pickle.dumps(pickle.loads(index.read_bytes()))
    index.write_bytes(version + b"ctoy.units\nGone\n.")
    assert priced() == (19, "compiled")


def test_old_code_under_a_new_index_is_not_run(toy):
    """Numba writes the index first, so a process that is killed can leave just this."""
    priced()
    [code] = cached("*.nbc")
    old = code.read_bytes()
    edit(toy / "units.py", "1", "3")
    priced()
    code.write_bytes(old)
    assert priced() == (59, "compiled")


def test_code_for_other_types_is_not_run(toy):
    priced(10), priced(0.25)
    for_integers, for_floats = cached("*.nbc")
    for_floats.write_bytes(for_integers.read_bytes())
    assert priced(0.25) == (-0.5, "compiled")


def test_a_cache_that_cannot_be_written_is_done_without(toy):
    priced()
    [index] = cached("*.nbi")
    index.unlink()
    index.mkdir()
    assert priced() == (19, "compiled")
