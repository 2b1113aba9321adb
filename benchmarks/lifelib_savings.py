"""lifelib's savings model and ours, on a contract that both can value."""

from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.accuracy.errors import figures
from benchmarks.books import batches
from benchmarks.machine import MILLION
from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.session import Session
from benchmarks.timing import cpu_time
from valuation.inputs import load_run_file
from valuation.numerics.arrays import Floats

_TITLE = "lifelib's savings model"
_MODEL = "CashValue_ME_EX4"
# As written in that model's formulas and tables.
_RATE, _VOLATILITY, _YEARS, _GUARANTEE = 0.02, 0.03, 10, 500_000.0


def lifelib_savings(session: Session) -> None:
    if not (find_spec("lifelib") and find_spec("modelx")):
        heading(_TITLE, "Skipped: lifelib is not installed. It comes with the `benchmark` extra.")
        return
    heading(
        _TITLE,
        f"lifelib {version('lifelib')}'s `{_MODEL}` with its formulas unchanged: a {_YEARS}-year "
        f"maturity guarantee on a single premium, at a rate of {_RATE:.0%} and a volatility of "
        f"{_VOLATILITY:.0%}, with no charges or decrements, on 1,000 monthly scenarios. Premiums "
        "are from 60% to 100% of the guarantee. lifelib is timed for the guarantee's cost alone, "
        "and ours with all five Greeks; neither reads or stores anything in that time. The exact "
        "value is the Black-Scholes put. The last column is **extrapolated**, not measured.",
    )
    columns("Model", "Policies", "CPU a policy", "Worst error, bp", "CPU a million, extrapolated")
    accounts = _GUARANTEE * np.random.default_rng(0).uniform(0.6, 1, session.scaled(50_000, 100))
    few, basis_point = session.scaled(50, least=5), 1e-4 * _GUARANTEE

    def show(name: str, seconds: float, costs: Floats) -> None:
        error = np.abs(costs - _black_scholes(accounts[: len(costs)])).max() / basis_point
        each = seconds / len(costs)
        row(name, f"{len(costs):,}", duration(each), f"{error:.3f}", duration(each * MILLION))

    seconds, by_scenario = _theirs(accounts[:few])
    theirs = by_scenario.mean(axis=1)
    show("lifelib", seconds, theirs)
    seconds, ours = _ours(accounts)
    show("Ours", seconds, ours)
    error = by_scenario.std(axis=1, ddof=1) / np.sqrt(by_scenario.shape[1])
    paragraph(
        f"On the {few} policies that both valued, the mean cost is "
        f"{theirs.mean() / basis_point:.1f} bp by lifelib, with a mean standard error of "
        f"{error.mean() / basis_point:.1f} bp, and {ours[:few].mean() / basis_point:.1f} bp "
        "by ours."
    )


def _theirs(accounts: Floats) -> tuple[float, Floats]:
    """Seconds, and each policy's cost in each scenario."""
    import lifelib
    import modelx

    model = modelx.read_model(Path(lifelib.__file__).parent / "libraries" / "savings" / _MODEL)
    try:
        space = model.Projection
        points = space.model_point_table.iloc[[0] * len(accounts)]
        points.index = pd.RangeIndex(1, len(accounts) + 1, name=points.index.name)
        space.model_point_table = points.assign(
            premium_pp=accounts, sum_assured=_GUARANTEE, policy_term=_YEARS, policy_count=1
        )
        seconds, costs = cpu_time(space.pv_claims_over_av, "MATURITY")
    finally:
        model.close()
    return seconds, np.asarray(costs, dtype=float).reshape(len(accounts), -1)


def _ours(accounts: Floats) -> tuple[float, Floats]:
    run = {
        "valuation_date": "2025-12-31",
        "market": {"zero_rates": _RATE, "volatility": {"index": _VOLATILITY}},
        "funds": {"account": {"weights": {"index": 1.0}}},
        "products": {"gmmb": {"benefits": ["maturity"]}},
        "partition_size": len(accounts),
    }
    inforce = pd.DataFrame({"policy_id": np.arange(len(accounts)).astype(str)}).assign(
        product="gmmb",
        sex="M",
        birth_date="2005-12-31",
        issue_date="2025-12-31",
        maturity_date=f"{2025 + _YEARS}-12-31",
        benefit_base=_GUARANTEE,
        account=accounts,
    )
    setup = load_run_file(run, inforce=inforce)
    (batch,) = batches(setup)
    model, policies = batch.product.model, batch.policies
    figures(model, policies.take(slice(100)).with_term("base_fee", 0.001), setup.market)  # compiles
    seconds, found = cpu_time(figures, model, policies, setup.market)
    return seconds, found[:, 0]


def _black_scholes(accounts: Floats) -> Floats:
    strike, deviation = _GUARANTEE * np.exp(-_RATE * _YEARS), _VOLATILITY * np.sqrt(_YEARS)
    score = np.log(strike / accounts) / deviation + deviation / 2
    return strike * ndtr(score) - accounts * ndtr(score - deviation)
