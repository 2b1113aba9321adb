"""Random lognormal policies and markets, from the ordinary to the harsh."""

import numpy as np

from tests.builders import DYNAMIC_LAPSE, SLOPED_RATES, annuitants, make_policies
from valuation.assumptions import LapseBasis
from valuation.market import Market, VolatilityCurve, ZeroCurve

WITHDRAWAL = {"withdrawal_rate": 0.07}
FOR_LIFE = {"withdrawal_rate": 0.05}
DEFERRED = FOR_LIFE | {"withdrawal_start_age": 65, "roll_up": 0.05}
# Every kind of contract with one state variable: its benefits and terms.
CONTRACTS = {
    "gmmb": (("maturity",), {}),
    "gmdb_roll_up": (("death",), {"roll_up": 0.05, "roll_up_stop_age": 80}),
    "gmmb_gmdb": (("maturity", "death"), {"roll_up": 0.02}),
    "gmib": (("income", "death"), {"guaranteed_annuity_rate": 0.06, "roll_up": 0.03}),
    "gmdb_ratchet": (("death",), {"ratchet": True}),
    "gmmb_ratchet": (("maturity", "death"), {"ratchet": True}),
    "ratchet_roll_up": (
        ("maturity", "death"),
        {"ratchet": True, "ratchet_stop_age": 75, "roll_up": 0.04, "roll_up_stop_age": 80},
    ),
    "gmab": (("maturity",), {"renewal_years": 5}),
    "gmab_ratchet": (("maturity", "death"), {"renewal_years": 10, "ratchet": True}),
    "gmwb": (("withdrawal",), WITHDRAWAL),
    "gmwb_roll_up": (("withdrawal", "death"), WITHDRAWAL | {"roll_up": 0.03}),
    "gmwb_yearly": (("withdrawal", "death"), WITHDRAWAL | {"withdrawal_frequency": "yearly"}),
    "gmwb_monthly": (("withdrawal",), WITHDRAWAL | {"withdrawal_frequency": "monthly"}),
    "glwb": (("lifetime_withdrawal",), FOR_LIFE),
    "glwb_monthly": (("lifetime_withdrawal",), FOR_LIFE | {"withdrawal_frequency": "monthly"}),
    "glwb_deferred": (("lifetime_withdrawal", "death"), DEFERRED),
    "glwb_ratchet": (("lifetime_withdrawal", "death"), DEFERRED | {"ratchet": True}),
    "glwb_yearly": (
        ("lifetime_withdrawal",),
        DEFERRED | {"ratchet": True, "withdrawal_frequency": "yearly"},
    ),
}
SPIKED_LAPSE = LapseBasis((0.02, 0.05, 0.05, 0.9, 0.1), (0.8, 1.0, 1.3), (0, 0, 1, 3))
HARSH_LAPSE = LapseBasis((0.03, 0.05, 0.35, 0.15), (0.5, 0.8, 1.0, 1.2), (0.1, 0.4, 1, 2, 3))


def four_indices(rates, large_cap, small_cap):
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 0.8
    correlation[0, 2] = correlation[2, 0] = 0.15
    curves = tuple(VolatilityCurve.of(each) for each in (large_cap, small_cap, 0.05, 0.006))
    return Market(ZeroCurve.of(rates), ("large", "small", "bonds", "money"), curves, correlation)


# A market and a lapse basis.
WORLDS = {
    "ordinary": (four_indices(SLOPED_RATES, {1: 0.21, 5: 0.19, 20: 0.18}, 0.24), DYNAMIC_LAPSE),
    "harsh": (four_indices({1: -0.01, 5: 0.0, 20: 0.01}, {0.5: 0.5, 5: 0.3}, 0.45), HARSH_LAPSE),
    "spike": (four_indices(-0.005, 0.25, 0.08), SPIKED_LAPSE),
    "no_lapse": (four_indices(0.0, 0.3, 0.0), LapseBasis()),
    "high_rates": (four_indices({2: 0.1, 10: 0.07}, 0.12, {1: 0.1, 10: 0.2}), DYNAMIC_LAPSE),
}


def random_policies(contract, lapse, count, seed):
    """A third are in one index, and a tenth within months of maturity."""
    benefits, terms = CONTRACTS[contract]
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(4, 0.7), count)
    single = random.random(count) < 1 / 3
    weights[single] = np.eye(4)[random.integers(4, size=single.sum())]
    age = random.uniform(40, 100, count)
    years_left = np.where(random.random(count) < 0.1, 0.5, 30) * random.uniform(0.005, 1, count)
    if "lifetime_withdrawal" in benefits:
        years_left = 120 - age
    resets = terms.get("ratchet") or terms.get("renewal_years")
    return make_policies(
        benefits,
        mortality=annuitants(),
        lapse=lapse,
        weights=weights,
        female=random.random(count) < 0.5,
        age=age,
        duration=random.uniform(0, 15, count),
        years_left=years_left,
        account=np.exp(random.normal(0, np.where(random.random(count) < 0.1, 1.5, 0.35))),
        death_benefit_base=1.0 if resets else random.choice([1.0, 0.8, 1.25], count),
        withdrawal_balance=random.uniform(0.02, 1, count) * ("withdrawal" in benefits),
        fund_fee=random.uniform(0.001, 0.008, count),
        base_fee=0.012,
        rider_fee=0.009,
        **terms,
    )
