"""The desk's daily job: python daily.py

It values run.toml, and writes the day's files to output/RUN_ID. Exit statuses are the commands'.
"""

import sys
from pathlib import Path
from typing import Any

from distributed import Client

import valuation


def daily(folder: Path, client: Client | None = None) -> int:
    """`client` is an existing Dask client; without one, each step starts local workers."""
    run = valuation.value(folder / "run.toml", client=client)
    output = folder / "output" / run.run_id
    today: dict[str, Any] = {"run_id": run.run_id}

    print(valuation.greeks("product", **today).round().to_string(index=False))
    valuation.export(output / "buckets.xlsx", "segment_greeks", **today)
    valuation.export(output / "grid.csv", "segment_shocks", **today)
    valuation.export(output / "policies.parquet", **today)

    if since := previous_day(run):
        steps = valuation.attribute(since, client=client, **today)
        print(steps.round().to_string(index=False), *steps.attrs["notes"], sep="\n")
        steps.to_csv(output / "attribution.csv", index=False)
    valuation.write_report(output / "report.html", since=since, client=client, **today)

    print(f"Wrote {output}. Rejected policies: {run.policies_rejected:,}", file=sys.stderr)
    return 3 if run.policies_rejected else 0


def previous_day(run: valuation.RunSummary) -> str | None:
    """The last run of an earlier date, so that a rerun of today still shows the day's change."""
    runs = valuation.runs()
    earlier = runs[(runs["status"] == "complete") & (runs["valuation_date"] < run.valuation_date)]
    ids = earlier.sort_values(["valuation_date", "finished_at"])["run_id"]
    return str(ids.iloc[-1]) if len(ids) else None


if __name__ == "__main__":
    try:
        sys.exit(daily(Path(__file__).parent))
    except valuation.ValuationError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, valuation.InputError) else 1)
