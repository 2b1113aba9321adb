"""The benchmarks still run. No timing is asserted."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.__main__ import SECTIONS


def test_every_section_exists():
    for target in SECTIONS.values():
        module, function = target.split(":")
        assert callable(getattr(import_module(f"benchmarks.{module}"), function))


def test_a_tiny_book_is_timed_and_checked_and_nothing_is_left(tmp_path):
    arguments = "--policies 100 --mixes three_factor --only books costs accuracy"
    # An empty NUMBA_CACHE_DIR keeps the kernels that other tests have compiled.
    environment = {"NUMBA_CACHE_DIR": "", **os.environ, "TMPDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", *arguments.split()],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines() if line[:2] == "| "]
    names = {"Processor", "floor", "three_factor", "three_factor, 100, reference market"}
    assert names <= {row[0] for row in rows}
    checked = " ".join(cell for row in rows if row[1] == "rate grid" for cell in row)
    shares = [int(share) for share in re.findall(r"\((\d+)%\)", checked)]
    assert len(shares) == 10
    assert max(shares) <= 100
    assert not re.search(r"\b(Target|met|missed)\b", done.stdout)
    assert not list(tmp_path.glob("valuation-benchmarks-*"))
