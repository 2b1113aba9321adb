"""What the figures were measured on."""

import platform
import re
import sqlite3
from importlib.metadata import version
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

from benchmarks.markdown import columns, heading, row

MILLION = 1_000_000


def describe_machine(policies: int) -> None:
    heading("Hardware", f"`python -m benchmarks`, on books of {policies:,} policies.")
    columns("Part", "Description")
    row("Processor", f"{_processor()}, {CPU_COUNT} cores")
    row("Memory", f"{psutil.virtual_memory().total / 1e9:.0f} GB")
    row("Load at the start", f"{psutil.getloadavg()[0]:.1f}")
    row("System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}")
    packages = (f"{name} {version(name)}" for name in ("valuation", "numpy", "numba", "dask"))
    row("Software", f"{', '.join(packages)}, SQLite {sqlite3.sqlite_version}")


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    found = described.exists() and re.search(r"model name\s*: (.+)", described.read_text())
    return found[1] if found else platform.processor() or platform.machine()
