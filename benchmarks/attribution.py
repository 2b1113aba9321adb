"""`valuation attribute` over a month in which every step has something to show."""

import uuid
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import valuation
from benchmarks.markdown import columns, duration, heading, megabytes, row
from benchmarks.session import WORKERS, Session
from benchmarks.timing import time_python
from valuation.inputs import load_run_file

_MIXES = ("plain",)
_LEAVING, _SURRENDERING = 0.005, 0.01  # shares of the book


def attribution(session: Session) -> None:
    heading(
        "Attribution",
        "A month later, with other index levels, rates, volatilities and lapses, and with exits "
        "and partial surrenders. The ratio is to the opening run; both are whole commands.",
    )
    columns("Book", "Options", "Run", "Attribute", "Ratio", "Client", "Worker")
    for mix in (each for each in _MIXES if each in session.mixes):
        run = session.run(mix)
        store = session.rerun(run).store  # its own, as other sections read the latest run
        returns = _next_month(run.run_file, store)
        command = ["-m", "valuation", "attribute", "--store", store, "--workers", WORKERS]
        listing = session.folder / f"{uuid.uuid4().hex}.parquet"
        for name, options in {
            "none": [],
            "returns, by product and region": [
                "--index-returns",
                returns,
                "--by",
                "product,region",
            ],
            "every policy's `index_moves`": ["--policies", "index_moves", "--output", listing],
        }.items():
            done = time_python([*command, *options], session.folder, session.environment)
            row(
                *(f"{mix}, {run.policies:,}", name, duration(run.seconds), duration(done.seconds)),
                f"{done.seconds / run.seconds:.2f}",
                *map(megabytes, (done.memory, max(done.child_memory))),
            )


def _next_month(run_file: Path, store: str) -> str:
    """Values the later book into `store`, and returns the index returns as their flag."""
    setup, random = load_run_file(run_file), np.random.default_rng(0)
    indices, funds = setup.market.indices, list(setup.funds.names)
    returns = -0.2 * np.array([curve.implied[0] for curve in setup.market.volatilities])
    book = pd.read_parquet(run_file.with_name("inforce.parquet"))
    book = book[random.random(len(book)) > _LEAVING]
    book[funds] *= 1 + setup.funds.weights @ returns
    amounts = book.columns.intersection([*funds, "benefit_base", "death_benefit_base"])
    book.loc[random.random(len(book)) < _SURRENDERING, amounts] *= 0.8

    later = setup.configuration
    later["valuation_date"] = setup.valuation_date + timedelta(31)
    curve = setup.market.curve
    later["market"]["zero_rates"] = dict(zip(curve.tenors, curve.rates + 0.001, strict=True))
    later["market"]["volatility"][indices[0]] = 0.22
    for basis in later["lapse"].values():
        basis["by_policy_year"] = [0.95 * rate for rate in basis["by_policy_year"]]
    valuation.value(later, inforce=book, store=store, workers=WORKERS)
    return ",".join(f"{name}={each}" for name, each in zip(indices, returns, strict=True))
