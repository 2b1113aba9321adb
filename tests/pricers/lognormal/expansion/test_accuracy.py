"""The expansion against the reference book and the fine grid, at a quarter of the limits."""

from itertools import count

import numpy as np
import pandas as pd
import pytest

from tests.builders import (
    DYNAMIC_LAPSE,
    REFERENCE,
    SLOPED_RATES,
    annuitants,
    make_market,
    make_policies,
)
from tests.fine_grid import Measures, solve, solve_with_greeks
from valuation.assumptions import LapseBasis, MortalityTable
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.market import Bump, ZeroCurve
from valuation.pricers.lognormal.expansion import Expansion

BUMPS = [Bump(volatility=0.01), Bump(rates=ZeroCurve.of(1e-4))]
MARKET = make_market(SLOPED_RATES, {1: 0.21, 5: 0.19, 20: 0.18})


def assert_within_limits(expansion, policies, market, expected):
    prices = expansion.price(policies, market, BUMPS)
    values = prices.values
    found = np.array([values.guarantee_cost, values.fee_value, prices.slope / 100, *prices.bumps.T])
    basis_point = 1e-4 * np.maximum(policies.account, policies.benefit_base)[:, None]
    limits = basis_point * [1, 1, 0.2, 0.2, 0.02] + np.abs(expected) * [0, 0, 0.01, 0.01, 0.01]
    np.testing.assert_array_less(np.abs(found.T - expected), limits / 4)


def test_the_reference_policies_that_it_accepts():
    setup = load_run_file(REFERENCE / "lognormal/run.toml")
    expected = pd.read_csv(REFERENCE / "lognormal/expected.csv", index_col="policy_id")
    priced = 0
    for batch in read_partition(setup, *plan_inforce(setup).partitions).batches:
        batch = batch.take(np.flatnonzero(Expansion().accepts(batch.policies, setup.market)))
        wanted = expected.loc[batch.ids.to_pylist(), list(Measures._fields)].to_numpy()
        assert_within_limits(Expansion(), batch.policies, setup.market, wanted)
        priced += len(wanted)
    assert priced >= 15


def random_case(random):
    """Rates of -2% to 10%, volatilities of 2% to 60%, and lapse bases well beyond practice."""
    tenors = np.sort(random.choice([1 / 12, 0.5, 1, 2, 5, 10, 30], 3, replace=False))
    shares = np.tril(np.diff(tenors, prepend=0) / tenors[:, None])
    rates = shares @ (random.uniform(-0.02, 0.1) + random.normal(0, 0.01, 3))
    forward_volatility = 0.02 * 30 ** random.random() * random.lognormal(0, 0.3, 3)
    market = make_market(
        dict(zip(tenors, rates, strict=True)),
        dict(zip(tenors, np.sqrt(shares @ forward_volatility**2), strict=True)),
    )
    edges = np.sort(random.lognormal(0, 0.4, random.choice([0, 1, 4, 9])))
    lapse = LapseBasis(
        tuple(random.uniform(0, 0.3, 3)), tuple(edges), tuple(random.uniform(0, 5, len(edges) + 1))
    )
    age = random.uniform(40, 100)
    policy = make_policies(
        [("maturity",), ("death",), ("maturity", "death")][random.integers(3)],
        mortality=annuitants(),
        lapse=lapse,
        age=age,
        duration=random.uniform(0, 4),
        years_left=50 * random.random() ** 2,
        account=random.lognormal(0, 0.6),
        death_benefit_base=random.choice([1, random.lognormal(0, 0.3)]),
        base_fee=random.uniform(0, 0.03),
        rider_fee=random.uniform(0, 0.03),
        roll_up=random.choice([0, random.uniform(0, 0.08)]),
        roll_up_stop_age=age + random.uniform(0, 30),
    )
    return policy, market


@pytest.mark.parametrize("seed", range(9))
def test_whatever_it_accepts_matches_the_fine_grid(seed):
    random = np.random.default_rng(seed)
    expansion = Expansion("dirichlet" if seed % 3 == 0 else "neumann")
    cases = (random_case(random) for _ in count())
    policy, market = next(case for case in cases if expansion.accepts(*case)[0])
    assert_within_limits(expansion, policy, market, solve_with_greeks(policy, market))


def test_a_term_beyond_the_end_of_the_mortality_table():
    short_table = MortalityTable(60, np.full(5, 0.02), np.full(5, 0.02))
    policy = make_policies(
        ("maturity", "death"), mortality=short_table, lapse=DYNAMIC_LAPSE, age=61.3, duration=9
    )
    assert_within_limits(Expansion(), policy, MARKET, solve_with_greeks(policy, MARKET))


@pytest.mark.parametrize("lapse", [DYNAMIC_LAPSE, LapseBasis((0.02, 0.2, 0.05), (), (1.5,))])
@pytest.mark.parametrize("account", [0.8, 1.02])
def test_gamma_and_theta_match_the_fine_grid(lapse, account):
    policy = make_policies(
        ("maturity", "death"),
        mortality=annuitants(),
        lapse=lapse,
        age=80.4,
        duration=1.3,
        years_left=6.2,
        account=account,
        rider_fee=0.01,
        roll_up=0.03,
    )

    def target(policy, market=MARKET):
        return np.subtract(*solve(policy, market))

    down, middle, up = (target(policy.with_account(policy.account * f)) for f in (0.99, 1, 1.01))
    later = target(policy.a_moment_later(0.005), MARKET.rolled(0.005))
    prices = Expansion().price(policy, MARKET, [])
    assert prices.curvature[0] == pytest.approx((up - 2 * middle + down) / 0.01**2, rel=0.01)
    assert prices.decay[0] == pytest.approx((later - middle) / 0.005, rel=0.01, abs=2e-5)
