"""The desk's daily job: python daily.py [--inforce PATH] [--valuation-date YYYY-MM-DD]

It values run.toml, and writes the day's files to output/RUN_ID. Exit statuses are the commands'.
"""

import argparse
import logging
import sys
import tomllib
from pathlib import Path
from typing import Any

from distributed import Client

import valuation
from valuation.cli.options import Format
from valuation.cli.output import say, show
from valuation.outputs import arrow_pages, write_file

PRINTED = ["product", "hedge_target", "delta", "gamma", "vega", "rho", "theta"]


def daily(folder: Path, client: Client | None = None, **day: Any) -> int:
    """`client` is an existing Dask client; without one, each step starts local workers.

    `day` may hold an `inforce` and a `valuation_date`, in place of the run file's.
    """
    run_file = folder / "run.toml"
    run = valuation.value(run_file, client=client, **day)
    output = folder / "output" / run.run_id
    today: dict[str, Any] = {"store": run_file, "run_id": run.run_id}

    show(run.totals[PRINTED], Format.table, total=True)
    valuation.export(output / "buckets.xlsx", "segment_greeks", **today)
    segments = tomllib.loads(run_file.read_text("utf-8-sig")).get("segments", [])
    grid = valuation.shocks(["product", *segments], **today)
    grid.insert(0, "run_id", run.run_id)
    grid.insert(2, "position", grid["scenario"].factorize()[0])
    write_file(arrow_pages(grid), output / "grid.csv")
    by_index = valuation.shocks(["product", *segments], buckets=True, **today)
    write_file(arrow_pages(by_index.assign(run_id=run.run_id)), output / "grid_deltas.csv")
    valuation.export(output / "policies.parquet", **today)

    if since := previous_day(run, run_file):
        steps = valuation.attribute(since, client=client, **today)
        print()
        show(steps, Format.table)
        write_file(arrow_pages(steps), output / "attribution.csv")
    valuation.write_report(output / "report.html", since=since, client=client, **today)

    say(f"Wrote {output}. Rejected policies: {run.policies_rejected:,}")
    return 3 if run.policies_rejected else 0


def previous_day(run: valuation.RunSummary, run_file: Path) -> str | None:
    """The last run of an earlier date, so that a rerun of today still shows the day's change."""
    runs = valuation.runs(store=run_file)
    earlier = runs[(runs["status"] == "complete") & (runs["valuation_date"] < run.valuation_date)]
    ids = earlier.sort_values(["valuation_date", "finished_at"])["run_id"]
    return str(ids.iloc[-1]) if len(ids) else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The desk's daily job.")
    parser.add_argument("--inforce", metavar="PATH")
    parser.add_argument("--valuation-date", metavar="YYYY-MM-DD")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("valuation").setLevel(logging.INFO)  # the run's notes
    try:
        sys.exit(daily(Path(__file__).parent, **vars(parser.parse_args())))
    except valuation.ValuationError as error:
        say(f"Error: {error}")
        sys.exit(2 if isinstance(error, valuation.InputError) else 1)
