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
_ON_BASE = {"rider_fee_on": "benefit_base", "rider_fee_frequency": "quarterly"}
_YEARLY = {"roll_up": 0.05, "roll_up_frequency": "yearly"}
_GREATER_OF = _YEARLY | {"greater_of": True, "ratchet": True}
_STEPS_UP = WITHDRAWAL | {"ratchet": True, "balance_steps_up": True}
_BANDS = {35: 0.04, 65: 0.0555, 70: 0.0575, 75: 0.0595}
# The contracts that insurers sold, and more with a second state variable.
SOLD = {
    "sold_glwb": (
        ("lifetime_withdrawal", "death"),
        _ON_BASE
        | _YEARLY
        | {"roll_up_years": 10, "ratchet": True, "ratchet_stop_age": 90}
        | {"withdrawal_frequency": "monthly", "withdrawal_rate": _BANDS}
        | {"withdrawal_start_age": {65: 0.3, 72: 0.5, 85: 0.2}}
        | {"death_base": {"ends_when_empty": True}},
    ),
    "sold_two_rates": (
        ("lifetime_withdrawal",),
        {"rider_fee_on": "greater", "rider_fee_frequency": "quarterly"}
        | {"ratchet": True, "ratchet_frequency": "quarterly", "ratchet_stop_age": 85}
        | {"withdrawal_frequency": "quarterly", "withdrawal_start_age": 67}
        | {"withdrawal_rate": 0.075, "empty_withdrawal_rate": 0.04},
    ),
    "sold_gmwb": (
        ("withdrawal",),
        _ON_BASE | _STEPS_UP | {"balance_at_maturity": True, "withdrawal_frequency": "yearly"},
    ),
    "sold_gmdb": (("death",), _ON_BASE | {"ratchet": True, "ratchet_stop_age": 81}),
    "sold_greater_of": (
        ("death",),
        _ON_BASE | _GREATER_OF | {"roll_up_stop_age": 81, "ratchet_stop_age": 81},
    ),
    "sold_gmib": (
        ("income",),
        _GREATER_OF
        | {"rider_fee_on": "benefit_base", "rider_fee_frequency": "yearly", "roll_up_stop_age": 85}
        | {"purchase_basis": {"interest": 0.02, "setback": 5}}
        | {"exercise_from_year": 10, "exercise_rate": 0.15},
    ),
    "sold_gmab": (
        ("maturity", "death"),
        _ON_BASE | {"base_fee_frequency": "yearly", "renewal_years": 10, "death_base": {}},
    ),
    "two_gmmb_greater_of": (
        ("maturity", "death"),
        {"roll_up": 0.04, "greater_of": True, "ratchet": True},
    ),
    "two_gmwb_ratchet": (("withdrawal", "death"), WITHDRAWAL | {"ratchet": True}),
    "two_gmwb_monthly": (("withdrawal",), _STEPS_UP | {"withdrawal_frequency": "monthly"}),
    "two_gmwb_yearly": (("withdrawal", "death"), _STEPS_UP | {"withdrawal_frequency": "yearly"}),
    "two_own_death_base": (("maturity", "death"), {"ratchet": True, "roll_up": 0.02}),
    "two_death_ratchet": (
        ("lifetime_withdrawal", "death"),
        FOR_LIFE
        | {"death_base": {"ratchet": True, "withdrawals": "dollar_for_dollar", "fee": 0.003}},
    ),
    "two_bonus": (
        ("lifetime_withdrawal",),
        DEFERRED
        | _YEARLY
        | {"roll_up_kind": "simple", "ratchet": True, "rider_fee_on": "benefit_base"},
    ),
}
LINEAR_LAPSE = LapseBasis(
    (0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.04, 0.2, 0.08),
    (0.6, 0.9, 1.3),
    (0.4, 1.0, 1.3),
    "linear",
    0.6,
    0.02,
)
HARD_LAPSE = LapseBasis(
    (0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.05, 0.35, 0.1),
    (0.5, 0.7, 0.9, 1.1, 1.4),
    (0.2, 0.4, 0.7, 1.0, 1.6, 2.5),
)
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
    "linear": (four_indices(SLOPED_RATES, {1: 0.21, 5: 0.19, 20: 0.18}, 0.24), LINEAR_LAPSE),
    "hard": (
        four_indices({1: -0.005, 5: 0.005, 10: 0.015, 30: 0.025}, {1: 0.3, 10: 0.25}, 0.3),
        HARD_LAPSE,
    ),
    "harsh": (four_indices({1: -0.01, 5: 0.0, 20: 0.01}, {0.5: 0.5, 5: 0.3}, 0.45), HARSH_LAPSE),
    "spike": (four_indices(-0.005, 0.25, 0.08), SPIKED_LAPSE),
    "no_lapse": (four_indices(0.0, 0.3, 0.0), LapseBasis()),
    "high_rates": (four_indices({2: 0.1, 10: 0.07}, 0.12, {1: 0.1, 10: 0.2}), DYNAMIC_LAPSE),
}


def random_policies(contract, lapse, count, seed):
    """A third are in one index, and a tenth within months of maturity."""
    benefits, terms = (CONTRACTS | SOLD)[contract]
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(4, 0.7), count)
    single = random.random(count) < 1 / 3
    weights[single] = np.eye(4)[random.integers(4, size=single.sum())]
    age = random.uniform(40, 100, count)
    years_left = np.where(random.random(count) < 0.1, 0.5, 30) * random.uniform(0.005, 1, count)
    if "lifetime_withdrawal" in benefits:
        years_left = 120 - age
    resets = terms.get("ratchet") or terms.get("renewal_years")
    tied = resets and "death_base" not in terms and contract != "two_own_death_base"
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
        death_benefit_base=1.0 if tied else random.choice([1.0, 0.8, 1.25], count),
        withdrawal_balance=random.uniform(0.02, 1, count) * ("withdrawal" in benefits),
        fund_fee=random.uniform(0.001, 0.008, count),
        roll_up_base=np.minimum(random.uniform(0.7, 1.2, count), 1.0),
        bonus_base=random.uniform(0.6, 1.0, count),
        base_fee=0.012,
        rider_fee=0.009,
        **terms,
    )
