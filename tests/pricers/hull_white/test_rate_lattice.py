"""The lattice under Hull-White rates, against Black's formula and against simulation."""

from dataclasses import replace

import numpy as np
import pytest

from tests.builders import DYNAMIC_LAPSE, a_moment_later, make_market, make_policies
from tests.closed_forms import put
from tests.pricers.lognormal.lattice.test_lattice import (
    BUMPS,
    MARKET,
    assert_within_limits,
    measures,
)
from tests.random_books import random_policies
from valuation.market import ShortRate
from valuation.numerics.steps import Steps
from valuation.pricers.hull_white.model import HullWhite
from valuation.pricers.lognormal.lattice import Lattice

MODEL = HullWhite(reversion=0.05, volatility=0.01, correlation=0.2)


@pytest.mark.parametrize("volatility", [0.02, 0.06, 0.25])
@pytest.mark.parametrize("rate", [ShortRate(0.05, 0.01, -0.7), ShortRate(0.5, 0.025, 0.4)])
def test_a_plain_put_is_blacks_formula(volatility, rate):
    years = np.repeat([0.5, 8.0, 25.0], 3)
    shared = rate.integral_covariance(Steps(np.zeros(1), np.array([rate.correlation])), years)
    implied = np.sqrt(
        volatility**2 + (2 * volatility * shared + rate.integral_variance(years)) / years
    )
    account = np.exp(-0.02 * years + np.tile([-1, 0, 1], 3) * implied * np.sqrt(years))
    policies = make_policies(account=account, years_left=years, base_fee=0.01)
    cost = Lattice(rate=rate).value(policies, make_market(0.03, volatility)).guarantee_cost
    assert np.all(abs(cost - put(account, years, 0.03, 0.01, implied)) < 1e-4 * policies.size)


@pytest.mark.parametrize("contract", ["gmib", "gmdb_ratchet", "gmwb_monthly", "glwb"])
def test_values_and_greeks_match_simulation(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 2, seed=4)
    assert set(MODEL.methods(policies, MARKET)) == {"lattice"}
    simulation = replace(MODEL.simulation(policies, MARKET), paths=2**15, refinement=2)
    found, simulated = (each.price(policies, MARKET, BUMPS) for each in (MODEL, simulation))
    noise = 3 * simulated.values.optional["standard_error"][:, None] * [1, 1, 0, 0, 0]
    found, exact = measures(found), measures(simulated)
    assert_within_limits(policies, found, np.clip(found, exact - noise, exact + noise))


@pytest.mark.parametrize("contract", ["gmmb_gmdb", "gmib", "glwb"])
def test_theta_matches_revaluation(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 10, seed=5)
    market, fine = MARKET, MODEL.model_copy(update={"refinement": 4.0})
    later = fine.value(a_moment_later(policies, 2e-3), market.rolled(2e-3)).hedge_target
    change = (later - fine.value(policies, market).hedge_target).sum() / 2e-3
    assert MODEL.price(policies, market, []).decay.sum() == pytest.approx(
        change, rel=0.03, abs=2e-3
    )


def test_a_second_state_is_simulated():
    policies = random_policies("sold_glwb", DYNAMIC_LAPSE, 5, seed=0)
    assert "simulation" in MODEL.methods(policies, MARKET)
