"""Sample books, and their variants."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from valuation.inputs import Setup, load_run_file, plan_inforce, read_partition
from valuation.market import Bump, ZeroCurve
from valuation.risk.book import Batch
from valuation.risk.measures import BASIS_POINT, VOLATILITY_POINT
from valuation.samples import on_hard_market

KEY_RATES = [1, 5, 10, 30]
SHOCKS = 100
VEGA_AND_RHO = (Bump(volatility=VOLATILITY_POINT), Bump(rates=ZeroCurve.of(BASIS_POINT)))


def batches(setup: Setup) -> Iterator[Batch]:
    """The book's policies, a product of a partition at a time."""
    for partition in plan_inforce(setup).partitions:
        yield from read_partition(setup, partition).batches


def with_hard_market(run_file: Path) -> Path:
    """Rates from -0.5% to 2.5%, volatilities up to 30%, a year of 35% lapse, six multipliers."""
    path = run_file.with_stem(f"{run_file.stem}_hard")
    path.write_text(on_hard_market(run_file.read_text("utf-8")), "utf-8")
    return path


def with_key_rates(run_file: Path) -> Path:
    return _variant(run_file, "key_rates", str(KEY_RATES))


def with_cash_flows(run_file: Path) -> Path:
    return _variant(run_file, "cash_flows", "true")


def with_risk_benefit(run_file: Path) -> Path:
    return _variant(run_file, "market_risk_benefit", "{ credit_spread = 0.01 }")


def with_index_shocks(run_file: Path) -> Path:
    """Equities from -40% to +40%, while the less volatile indices move in proportion."""
    market = load_run_file(run_file).market
    volatility = np.array([curve.implied[0] for curve in market.volatilities])
    returns = np.outer(np.linspace(-0.4, 0.4, SHOCKS), volatility / volatility.max())
    shocks = pd.DataFrame(returns, columns=list(market.indices)).rename("move_{}".format)
    shocks.to_csv(run_file.with_name("grid.csv"), index_label="scenario")
    return _variant(run_file, "shocks", '"grid.csv"')


def with_fund_mix(run_file: Path, fund_mix: str) -> Path:
    return _variant(run_file, "fund_mix", f'"{fund_mix}"')


def _variant(run_file: Path, key: str, toml: str) -> Path:
    path = run_file.with_stem(key)
    rest = re.sub(rf"(?m)^{key} =.*\n", "", run_file.read_text("utf-8"))
    path.write_text(f"{key} = {toml}\n{rest}", "utf-8")
    return path
