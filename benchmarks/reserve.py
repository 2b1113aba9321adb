"""The eigenfunction paper's example of a hedged reserve, beside true nested simulation."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import valuation
from benchmarks.markdown import columns, duration, heading, megabytes, paragraph, row
from benchmarks.runs import Run, query, time_run
from benchmarks.session import WORKERS, Session
from benchmarks.timing import cpu_time
from valuation.inputs import load_run_file, open_scenarios, plan_inforce, read_partition
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.simulation import Simulation
from valuation.risk.reserves.hedge import Hedge
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.projection import Projection

_POLICIES, _PATHS, _MONTHS, _INNER_PATHS = 1000, 5000, 120, 1000
_DRAWN_PATHS = 1024  # the simulation takes a power of two; its time is scaled down
_SLICE = 32  # pairs of a policy and a path, each nested at every month
_MOVE = 0.01
_RUN_FILE = """\
valuation_date = 2025-12-31
inforce = "inforce.parquet"
scenarios = "../paths.parquet"
funds.equity_fund = { weights = { equity = 1.0 } }
mortality.annuitants = { file = "MORTALITY" }

[market]
zero_rates = { 1 = 0.042, 2 = 0.039, 5 = 0.038, 10 = 0.041 }
volatility = { equity = 0.15 }

[lapse.dynamic]
by_policy_year = [0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.05, 0.22, 0.08]
moneyness = [0.7, 0.9, 1.1, 1.4]
multipliers = [0.3, 0.6, 1.0, 1.3, 1.6]

[products.gmmb]
benefits = ["maturity"]
base_fee = 0.012
rider_fee = 0.006
mortality = "annuitants"
lapse = "dynamic"
"""


def reserve(session: Session) -> None:
    policies, paths = session.scaled(_POLICIES, 4), session.scaled(_PATHS, _SLICE)
    heading(
        "Hedged reserves",
        f"Maturity guarantees with dynamic lapse and deaths, hedged monthly along {paths:,} "
        f"two-regime paths of {_MONTHS} months, on {WORKERS} workers, from process start to exit.",
    )
    book, larger = _book(session, policies), _book(session, 10 * policies)
    valuation.scenarios(book, paths=paths, output=book.parents[1] / "paths.parquet")
    uncompiled = {**session.environment, "NUMBA_CACHE_DIR": str(book.parents[1] / "kernels")}

    def run(run_file: Path, count: int, name: str) -> Run:
        return time_run(run_file, count, f"sqlite:///{book.parent / name}.db", WORKERS, uncompiled)

    first, small = run(book, policies, "first"), run(book, policies, "small")
    large = run(larger, 10 * policies, "large")
    columns("Policies", "Time", "Reserve stage", "A policy-path-month", "Worker memory")
    for each, name in ((first, ", first run ever"), (small, ""), (large, "")):
        busy = query(each.store, "SELECT * FROM stored_partitions WHERE stage = 'reserve'")
        step = busy["price_seconds"].sum() / (each.policies * paths * _MONTHS)
        row(
            *(f"{each.policies:,}{name}", duration(each.seconds), duration(each.stages["reserve"])),
            *(f"{step * 1e9:.1f} ns", megabytes(max(each.worker_memory))),
        )
    paragraph(
        f"The first run compiles the kernels. Ten times the policies take "
        f"{large.stages['reserve'] / small.stages['reserve']:.1f} times as long in the reserve "
        f"stage, and {max(large.worker_memory) / max(small.worker_memory):.2f} times the memory."
    )
    _against_nesting(small, paths)


def _book(session: Session, count: int) -> Path:
    """No two policies share an age, an issue date or a fee, so none shares another's tables."""
    folder, random = session.folder / "reserve" / str(count), np.random.default_rng(0)
    folder.mkdir(parents=True)
    today, day = np.datetime64("2025-12-31"), np.timedelta64(1, "D")
    inforce = {
        "policy_id": [f"P{number}" for number in range(count)],
        "product": "gmmb",
        "sex": random.choice(["M", "F"], count),
        "birth_date": today - day * random.integers(45 * 365, 75 * 365, count),
        "issue_date": today - day * random.integers(10 * 365, size=count),
        "maturity_date": "2035-12-31",
        "benefit_base": 100_000.0,
        "equity_fund": 100_000 * np.exp(random.normal(0, 0.25, count)),
        "base_fee": random.uniform(0.01, 0.02, count),
    }
    pd.DataFrame(inforce).to_parquet(folder / "inforce.parquet")
    mortality = session.book("plain", 1).with_name("mortality.csv")
    (folder / "run.toml").write_text(_RUN_FILE.replace("MORTALITY", mortality.as_posix()))
    return folder / "run.toml"


def _against_nesting(run: Run, paths: int) -> None:
    seconds, gaps = _nested_slice(run.run_file)
    nested = seconds / (len(gaps) / _MONTHS) * run.policies * paths / WORKERS
    paragraph(
        f"True nested simulation values each policy twice at each month of each path, on "
        f"{_INNER_PATHS:,} inner quasi-random paths. It is timed on {len(gaps):,} such deltas, and "
        f"scaled to the whole example on {WORKERS} cores. Its deltas differ from the tables' by "
        f"{1e4 * np.sqrt(np.mean(gaps**2)):.2f} bp of the base, root mean square."
    )
    columns("Nested simulation", "The whole run", "Ratio", "The reserve stage", "Ratio")
    times = run.seconds, run.stages["reserve"]
    row(duration(nested), *(cell for t in times for cell in (duration(t), f"{nested / t:,.0f}")))


def _nested_slice(run_file: Path) -> tuple[float, Floats]:
    """CPU seconds, and each nested delta less the model's, as a share of the base."""
    setup = load_run_file(run_file)
    (batch,) = read_partition(setup, plan_inforce(setup).partitions[0]).batches
    batch, paths = (
        batch.take(np.arange(_SLICE) % len(batch.rows)),
        open_scenarios(setup).read(0, _SLICE),
    )
    policies, factors = batch.policies, paths.factors[..., 0]
    projection = Projection(batch, OuterPaths(paths, setup.market))
    hedge = Hedge(
        projection, batch.product.model.hedge_tables(policies, setup.market), setup.reserve
    )
    inner, account, seconds, gaps = Simulation(_DRAWN_PATHS), policies.account, 0.0, []
    for month in range(_MONTHS):
        then = replace(policies.a_moment_later(month / 12), account=account)
        market, targets = setup.market.rolled(month / 12), []
        if not month:
            inner.value(then, market)  # compiles
        for move in (-_MOVE, _MOVE):
            taken, values = cpu_time(inner.value, then.with_account(account * (1 + move)), market)
            seconds += taken * _INNER_PATHS / _DRAWN_PATHS
            targets.append(values.hedge_target)
        slope = np.diag(hedge.standing()[1] / projection.states.weights)
        projection.advance()
        gaps.append(((targets[1] - targets[0]) / 2 - _MOVE * slope) / then.benefit_base)
        account = account * factors[:, month] * np.exp(-policies.schedule.charge / 12)
    return seconds, np.concatenate(gaps)
