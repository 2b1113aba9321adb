"""Bekker's tables, and the reference book of seasoned policies."""

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE, make_market, make_policies
from tests.pricers.lower_bound.books import MODEL
from valuation.assumptions import MortalityTable
from valuation.contracts.dates import position, span
from valuation.pricers.lower_bound.risk_premium import yearly_risk_premium

# Ages 30 to 39 of the CMI's PMA92 (C = 2010), table 2366 at mort.soa.org.
PMA92 = np.array([184, 186, 187, 190, 193, 198, 203, 211, 219, 231]) / 1e6


def by_market(name):
    table = pd.read_csv(REFERENCE / "published" / f"bekker_{name}.csv")
    return [
        pytest.param(make_market(rate, volatility), rows, id=f"rate {rate} volatility {volatility}")
        for (rate, volatility), rows in table.groupby(["rate", "volatility"])
    ]


def savings_plan(guaranteed_share, benefits=("maturity",), **given):
    """Ten yearly premiums of 100, the first just paid."""
    share = np.asarray(guaranteed_share)
    return make_policies(
        benefits, account=100, premium=100, benefit_base=100 * share, premium_credit=share, **given
    )


@pytest.mark.parametrize(("market", "rows"), by_market("tables_2_1_2_2"))
def test_tables_2_1_and_2_2(market, rows):
    values = MODEL.value(savings_plan(rows.guarantee / 1000), market)
    np.testing.assert_allclose(values.guarantee_cost, rows.lower_bound, rtol=0, atol=5e-5)

    gap = values.optional["upper_bound"] - values.guarantee_cost
    true_gap = rows.monte_carlo - rows.lower_bound
    assert np.all((2.2 * true_gap < gap) & (gap < 3.5 * true_gap))


def test_the_largest_shortfalls_under_the_papers_simulated_prices():
    table = pd.read_csv(REFERENCE / "published/bekker_tables_2_1_2_2.csv")
    shortfall = table.monte_carlo - table.lower_bound
    assert round(100 * (shortfall / table.monte_carlo).max()) == 18
    assert round(1e4 * (shortfall / table.guarantee).max()) == 21


@pytest.mark.parametrize(
    ("rate", "volatility", "documented"),
    [
        (0.05, 0.2, {500: 0.3584, 1000: 39.7930, 1500: 198.7764}),
        (0.05, 0.3, {1000: 86.0044}),
        (0.05, 0.4, {500: 17.9700, 1000: 134.3546}),
        (0.01, 0.2, {1000: 121.2183}),
        (0.10, 0.2, {500: 0.0283, 1000: 7.3043}),
    ],
)
def test_the_documented_upper_bounds(rate, volatility, documented):
    plans = savings_plan(np.array(list(documented)) / 1000)
    found = MODEL.value(plans, make_market(rate, volatility)).optional["upper_bound"]
    assert found == pytest.approx(list(documented.values()), abs=5e-5)


def test_longer_terms_widen_the_gap():
    years = np.array([5.0, 10.0, 20.0, 30.0])
    values = MODEL.value(savings_plan(1.0, years_left=years), make_market(0.05, 0.2))
    assert np.all(np.diff(values.optional["upper_bound"] / values.guarantee_cost) > 0)


@pytest.mark.parametrize(("market", "rows"), by_market("tables_2_1_2_2"))
def test_simulation_gives_the_papers_simulated_prices(market, rows):
    found = MODEL.simulate(savings_plan(rows.guarantee / 1000), market, paths=100_000, seed=1)
    error = np.hypot(found.guarantee_cost_error, rows.monte_carlo_se)
    assert np.all(np.abs(found.guarantee_cost - rows.monte_carlo) < 4 * error)


@pytest.mark.parametrize(("market", "rows"), by_market("table_2_3"))
def test_table_2_3_fair_charges(market, rows):
    """Cost less fees changes sign within the last printed digit of the yearly charge."""
    for offset in (-6e-5, 6e-5):
        fee = -np.log1p(-(rows.charge_per_mille.to_numpy() + offset) / 1000)
        target = MODEL.value(
            savings_plan(rows.guarantee / 1000, rider_fee=fee), market
        ).hedge_target
        assert np.all(target * offset < 0)


@pytest.mark.parametrize(("market", "rows"), by_market("table_3_1"))
def test_table_3_1_risk_premiums(market, rows):
    policies = make_policies(
        ("death",),
        account=rows.account.to_numpy(),
        benefit_base=4,
        premium=1,
        allocation_cost=0.05,
        bid_offer_spread=0.04,
        base_fee=-np.log(0.99),
    )
    found = yearly_risk_premium(policies, market, 0.16)
    np.testing.assert_allclose(found, rows.risk_premium, rtol=0, atol=1e-6)


def test_a_risk_premium_that_cannot_be_paid_is_nan():
    policies = make_policies(("death",), account=0.1, benefit_base=4)
    assert np.isnan(yearly_risk_premium(policies, make_market(), 0.16)).all()


@pytest.mark.parametrize("benefit", ["maturity", "death"])
@pytest.mark.parametrize(("market", "rows"), by_market("tables_3_2_3_3"))
def test_tables_3_2_and_3_3(market, rows, benefit):
    mortality = MortalityTable(30, PMA92, PMA92)
    policies = savings_plan(rows.guarantee_percent / 100, (benefit,), mortality=mortality, age=30)
    found = MODEL.value(policies, market).guarantee_cost
    tolerance = {"maturity": 5e-5, "death": 1.5e-4}[benefit]
    np.testing.assert_allclose(found, rows[f"{benefit}_put"], rtol=0, atol=tolerance)


def test_reference_book():
    book = pd.read_csv(REFERENCE / "regular_premium/inforce.csv")
    expected = pd.read_csv(REFERENCE / "regular_premium/expected.csv")
    today = position("2025-12-31")
    policies = make_policies(
        duration=span(position(book.issue_date.tolist()), today),
        years_left=span(today, position(book.maturity_date.tolist())),
        account=book.equity_fund.to_numpy(),
        **{n: book[n].to_numpy() for n in ("benefit_base", "premium", "premium_frequency")},
    )
    found = MODEL.value(policies, make_market(0.05, 0.2)).guarantee_cost
    np.testing.assert_allclose(found, expected.guarantee_cost, rtol=1e-7)
