"""Write sqlite.sql and postgresql.sql: dumps of the stores that release 5e88ca8 makes of this book.

They are never written again by later code. With that release in OLD, and a PostgreSQL database
in which this may create and drop the schema `released`:

    PYTHONPATH=OLD python tests/store/released/write.py postgresql://user@127.0.0.1/database
"""

import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, suppress
from pathlib import Path

import pandas as pd

import valuation

HERE = Path(__file__).resolve().parent


def interrupt(*_):
    raise KeyboardInterrupt


def fill(store):
    """A run of every model, a run with reserves, and a run that did not finish."""
    valuation.value("run.toml", store=store, run_id="models", workers=1)
    run = tomllib.loads(Path("run.toml").read_text(encoding="utf-8"))
    kept = ("gmdb_ratchet", "gmwb", "savings_plan")
    inforce = pd.read_csv("inforce.csv", dtype=str)
    inforce[inforce["product"].isin(kept)].to_csv("reserved.csv", index=False)
    run = {key: run[key] for key in run if key not in ("models", "shocks", "key_rates")}
    run |= {"inforce": "reserved.csv", "products": {name: run["products"][name] for name in kept}}
    valuation.scenarios(run, paths=10, output="paths.parquet")
    run |= {"scenarios": "paths.parquet", "reserve": {"levels": [0.7, 0.9]}}
    valuation.value(run, store=store, run_id="reserves", workers=1)
    with suppress(KeyboardInterrupt):
        valuation.value(run, store=store, run_id="unfinished", workers=1, progress=interrupt)


def sqlite_dump():
    fill("results.db")
    return "\n".join(sqlite3.connect("results.db").iterdump())


def postgresql_dump(url):
    """Without the schema's name, so that it loads into any."""
    subprocess.run(["psql", url, "-qc", "CREATE SCHEMA released"], check=True)
    try:
        fill(f"{url}?options=-csearch_path%3Dreleased")
        options = ["--schema=released", "--inserts", "--no-owner", "--no-privileges"]
        dump = subprocess.check_output(["pg_dump", url, *options], encoding="utf-8")
    finally:
        subprocess.run(["psql", url, "-qc", "DROP SCHEMA released CASCADE"], check=True)
    noise = re.compile(r"--|SET |\\|CREATE SCHEMA|SELECT pg_catalog.set_config|$")
    lines = [line for line in dump.splitlines() if not noise.match(line)]
    return "\n".join(lines).replace("released.", "")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(HERE, folder, dirs_exist_ok=True)
        for name, dump in ("sqlite", sqlite_dump()), ("postgresql", postgresql_dump(sys.argv[1])):
            text = dump.replace(str(Path.cwd()), "/gone")  # the only edit to what was stored
            (HERE / f"{name}.sql").write_text(f"{text}\n", encoding="utf-8")
