"""Folders that hold a run file and everything it names."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq

from valuation.errors import InputError
from valuation.inputs.names import suggestion
from valuation.samples.catalogue import MIXES, STARTER, run_file_text
from valuation.samples.policies import make_policies

_POLICIES_AT_ONCE = 200_000
_ROW_GROUP = 50_000  # the default partition
_STARTER_POLICIES = 24
_SHOCKS = """\
scenario,large_cap,small_cap,bonds,money,rate,volatility
equity_down_30,-0.3,-0.35,0,0,0,0
equity_down_10,-0.1,-0.12,0,0,0,0
equity_up_10,0.1,0.12,0,0,0,0
rates_down_100,0,0,0.05,0,-0.01,0
crisis,-0.4,-0.45,-0.02,0,-0.015,0.08
"""


def write_book(
    folder: str | os.PathLike[str],
    policies: int,
    *,
    seed: int = 0,
    mix: str = "demo",
    shocks: bool = True,
    key_rates: bool = False,
) -> Path:
    """Writes a book in Parquet, over any earlier one, and returns the path of its run file.

    `mix` is a key of MIXES. Without `shocks`, the run file does not name the shocks file.
    With `key_rates`, it asks for bucketed Greeks.
    """
    if mix not in MIXES:
        raise InputError(f"there is no mix {mix!r}; {suggestion(mix, MIXES)}")
    if policies < 1:
        raise InputError(f"a book needs at least one policy, not {policies}")
    text = run_file_text(MIXES[mix], "inforce.parquet")
    if not shocks:
        text = text.replace("\nshocks =", "\n# shocks =")
    if key_rates:
        text = text.replace("\n# key_rates =", "\nkey_rates =")
    run, shares = tomllib.loads(text), MIXES[mix].shares
    tables = (
        make_policies(run, shares, start, min(_POLICIES_AT_ONCE, policies - start), seed)
        for start in range(0, policies, _POLICIES_AT_ONCE)
    )
    with _writing(Path(folder)) as path:
        first = next(tables)
        repeating = ["product", "region", "sex"]
        with pq.ParquetWriter(
            path / "inforce.parquet", first.schema, use_dictionary=repeating
        ) as out:
            out.write_table(first, _ROW_GROUP)
            for table in tables:
                out.write_table(table, _ROW_GROUP)
        _write(path, _small_files(text))
    return path / "run.toml"


def write_starter(folder: str | os.PathLike[str]) -> Path:
    """Writes a commented run file with small CSV inputs, and returns its path."""
    text = run_file_text(STARTER, "inforce.csv")
    table = make_policies(tomllib.loads(text), STARTER.shares, 0, _STARTER_POLICIES, seed=0)
    rows = pyarrow.BufferOutputStream()
    pyarrow.csv.write_csv(table, rows)
    inforce = rows.getvalue().to_pybytes().decode().replace('"', "")
    contents = _small_files(text) | {"inforce.csv": inforce}
    with _writing(Path(folder)) as path:
        if existing := [name for name in contents if os.path.lexists(path / name)]:
            raise InputError(f"{path} already has {', '.join(existing)}; choose another folder")
        _write(path, contents)
    return path / "run.toml"


@contextmanager
def _writing(folder: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {folder}: {error.strerror or error}"
        ) from None


def _write(folder: Path, contents: Mapping[str, str]) -> None:
    for name, text in contents.items():
        (folder / name).write_text(text, encoding="utf-8")


def _small_files(run_file: str) -> dict[str, str]:
    return {"run.toml": run_file, "mortality.csv": _mortality(), "shocks.csv": _SHOCKS}


def _mortality() -> str:
    """A Makeham law with made-up parameters, women three years younger, closed at 120."""
    ages = np.arange(120)
    male, female = (-np.expm1(-4e-4 - 1.6e-5 * 1.103 ** (ages - back)) for back in (0, 3))
    rows = [f"{age},{male[age]:.8f},{female[age]:.8f}" for age in ages]
    return "\n".join(["age,male,female", *rows, "120,1,1", ""])
