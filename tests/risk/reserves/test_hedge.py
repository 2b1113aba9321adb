"""The hedge, its costs, the tails and the backtest."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from tests.builders import make_market, make_policies
from tests.pricers.lower_bound.books import MODEL
from tests.risk.reserves.cases import batch_of, drawn_paths, losses, paths_of
from valuation.risk.reserves.backtest import crashed, follow
from valuation.risk.reserves.ledger import ledger_of, losses_of
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.tails import tail_expectation

MARKET = make_market(0.05, 0.2)


def black_scholes_hedge(factors, every, share, cost):
    """The hedged loss of a one-year put at the money, from a cash account and units of index."""
    level, units, cash = np.ones(len(factors)), 0.0, 0.0
    for month in range(12):
        if month % every == 0:
            left = 1 - month / 12
            wanted = -share * ndtr(-(np.log(level) + 0.07 * left) / (0.2 * left**0.5))
            cash -= (wanted - units) * level + cost * np.abs(wanted - units) * level
            units = wanted
        level, cash = level * factors[:, month], cash * np.exp(0.05 / 12)
    cash += units * level - cost * np.abs(units) * level
    return (np.maximum(1 - level, 0) - cash) * np.exp(-0.05)


@pytest.mark.parametrize(
    ("every", "share", "cost"), [(1, 1, 0), (3, 1, 0.01), (1, 0.6, 0.02), (100, 1, 0), (1, 0, 0.1)]
)
def test_the_hedge_is_black_and_scholes(every, share, cost):
    paths = drawn_paths(MARKET, 300, 12, "two-regime")
    settings = {"rebalance_months": every, "hedged_share": share, "transaction_cost": cost}
    found = losses(batch_of(make_policies(years_left=1.0)), paths, MARKET, **settings)
    expected = black_scholes_hedge(paths.factors[..., 0], every, share, cost)
    np.testing.assert_allclose(found.hedged_loss, expected, atol=2e-4)


def test_opposite_trades_cost_nothing_and_greatest_losses_are_of_the_sum():
    settings = ReserveSettings(transaction_cost=0.1)
    outer = OuterPaths(paths_of(np.ones((1, 2))), make_market(0.0))
    early, late = np.array([[[5.0, 0, 1], [0, 4, 2]], [[0, 3, -1], [3, 0, -2]]])[..., None]
    found = losses_of(sum(ledger_of(each, outer, settings) for each in (early, late)), settings)
    assert (found.hedged_loss, found.hedged_greatest_loss) == (1, 2)
    assert losses_of(ledger_of(late, outer, settings), settings).unhedged_greatest_loss == 0


@pytest.mark.parametrize(("level", "mean"), [(0, 5.5), (0.7, 9), (0.75, 9.2), (0.99, 10)])
def test_the_scenario_on_the_edge_of_the_tail_counts_in_part(level, mean):
    found, error = tail_expectation(np.arange(1.0, 11), level)
    assert found == pytest.approx(mean)
    assert (error is None) == (level == 0.99)


@pytest.mark.parametrize("level", [0.7, 0.95])
def test_the_standard_error_is_the_spread_of_repeated_estimates(level):
    samples = np.random.default_rng(0).standard_normal((2000, 1000))
    means, errors = np.array([tail_expectation(each, level) for each in samples]).T
    exact = np.exp(-(ndtri(level) ** 2) / 2) / (2 * np.pi) ** 0.5 / (1 - level)
    assert means.mean() == pytest.approx(exact, rel=0.005)
    assert errors.mean() == pytest.approx(means.std(), rel=0.05)


def bekker(paths):
    """His example: sixty monthly premiums of 1, all guaranteed."""
    plan = make_policies(premium=1.0, premium_frequency=12.0, years_left=5.0)
    return follow(batch_of(plan, MODEL), OuterPaths(paths, MARKET), ReserveSettings())


def drifting(yearly):
    """A path with the priced volatility, up and down in turn."""
    return paths_of([np.exp(yearly / 12 + 0.2 / 12**0.5 * (-1.0) ** np.arange(60))])


def test_the_hedge_meets_the_claim_in_a_weak_market():
    found = bekker(drifting(-0.1))
    assert found["benefit_base"][-1] == pytest.approx(60)
    assert found["liability"][-1] == pytest.approx(60 - found["account_value"][-1])
    assert found["self_financing"][-1] == pytest.approx(found["liability"][-1], rel=0.03)
    assert found["constrained"][-1] == pytest.approx(found["liability"][-1], rel=0.05)


def test_the_constrained_portfolio_follows_bekkers_recursion():
    paths = drawn_paths(MARKET, 1, 60, seed=3)
    found, held = bekker(paths), 0.0
    for month, factor in enumerate(paths.factors[0, :, 0]):
        target, stock = found["hedge_target"][month], 100 * found["delta"][month]
        bond = (min(target, held) if month else target) - stock
        held = max(stock * factor + np.exp(0.05 / 12) * bond, 0.0)
        assert found["constrained"][month + 1] == pytest.approx(held, abs=1e-4)
    assert found["released"].max() > 0


def test_the_hedge_lags_a_crash():
    calm = drifting(0.15)
    assert bekker(calm)["liability"][-1] == 0
    found = bekker(crashed(calm, 55, 0.15))
    assert 0 < found["constrained"][-1] < 0.9 * found["liability"][-1]
