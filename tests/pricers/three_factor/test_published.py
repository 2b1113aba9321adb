"""Huang (2019), chapter 5, and the reference run."""

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.pricers.three_factor.cases import PAPER_MARKET, RUN, make_model, paper_policy
from valuation.contracts.dates import position, span
from valuation.market import Bump

TABLES = list(pd.read_csv(REFERENCE / "published/huang_tables_5_2_5_3.csv").itertuples())
MISPRINTED = (0.81, -0.9, -0.9)  # Table 5.2's formula column is over 12 standard errors off here
UNCORRELATED = {"interest_mortality": 0, "interest_lapse": 0, "mortality_lapse": 0}
GMMB_AND_GMAB = np.array([0.0, 5.0])


def costs(market=PAPER_MARKET, policy=None, **changes):
    policies = paper_policy(**{"renewal_years": GMMB_AND_GMAB} | (policy or {}))
    model = make_model(**{"correlation": UNCORRELATED} | changes)
    return model.value(policies, market).guarantee_cost


@pytest.mark.parametrize("row", TABLES, ids=lambda row: f"{row.rho12},{row.rho13},{row.rho23}")
def test_tables_5_2_and_5_3(row):
    correlations = (row.rho12, row.rho13, row.rho23)
    gmmb, gmab = costs(correlation=dict(zip(UNCORRELATED, correlations, strict=True)))
    assert 0 < gmmb - row.gmmb_formula < 4e-5  # the paper takes Euler steps
    assert gmmb == pytest.approx(row.gmmb_recomputed, abs=1e-6)
    assert gmab == pytest.approx(row.gmab_recomputed, abs=1e-6)
    assert gmab == pytest.approx(row.gmab_direct, abs=3 * row.gmab_direct_se)
    errors = abs(gmab - row.gmab_formula) / row.gmab_formula_se
    assert errors > 12 if correlations == MISPRINTED else errors < 3


@pytest.mark.parametrize(
    ("factor", "key", "values", "direction"),
    [
        ("interest", "level", (0.02, 0.045, 0.07), -1),
        ("interest", "volatility", (0.01, 0.03, 0.05), 1),
        ("lapse", "level", (0.01, 0.02, 0.05), -1),
        ("lapse", "volatility", (0.005, 0.01, 0.03), 1),
    ],
)
def test_figure_5_1(factor, key, values, direction):
    prices = [costs(**{factor: {key: value}}) for value in values]
    assert (direction * np.diff(prices, axis=0) > 0).all()


def test_figure_5_2_prices_rise_with_roll_up_and_fund_volatility():
    assert (costs(policy={"roll_up": 0.06}) > costs()).all()
    assert (costs(PAPER_MARKET.bumped(Bump(volatility=0.05))) > costs()).all()


def test_figure_5_3_gmmb_rises_and_then_falls_with_maturity():
    rises = np.diff(costs(policy={"years_left": np.arange(1.0, 51), "renewal_years": 0})) > 0
    assert rises[0] and not rises[-1]
    assert np.count_nonzero(np.diff(rises)) == 1


def test_reference_run():
    book = pd.read_csv(REFERENCE / "three_factor/inforce.csv")
    expected = pd.read_csv(REFERENCE / "three_factor/expected.csv").guarantee_cost
    today = position(RUN["valuation_date"])
    policies = paper_policy(
        duration=span(position(list(book.issue_date)), today),
        years_left=span(today, position(list(book.maturity_date))),
        account=book.equity_fund.to_numpy(),
        benefit_base=book.benefit_base.to_numpy(),
        renewal_years=np.where(book["product"] == "gmab", 5.0, 0.0),
    )
    error = make_model().value(policies, PAPER_MARKET).guarantee_cost - expected
    assert (abs(error) < 0.01e-4 * np.maximum(policies.account, policies.benefit_base)).all()
