"""Which solver takes which policy, and that the parts come back in order."""

import numpy as np
import pytest

from tests.builders import annuitants, make_market, make_policies
from valuation.assumptions import LapseBasis
from valuation.market import Bump
from valuation.pricers.lognormal.model import Lognormal

LAPSE = LapseBasis((0.03, 0.06), (0.9, 1.1), (0.5, 1.0, 1.5))


@pytest.mark.parametrize(
    ("benefits", "given", "method"),
    [
        (("maturity",), {}, "shared_tables"),
        (("maturity",), {"years_left": 0.1}, "lattice"),  # its kink is still sharp
        (("maturity",), {"cohort_size": 100}, "lattice"),  # too few to pay for a table
        (("maturity",), {"premium": 0.1}, "simulation"),
        (("maturity", "death"), {"ratchet": True, "duration": 3.5}, "shared_tables"),
        (("maturity", "death"), {"ratchet": True, "death_benefit_base": 1.2}, "lattice"),
        (("maturity", "death"), {"renewal_years": 5, "death_benefit_base": 1.2}, "lattice"),
        (("death",), {"ratchet": True, "ratchet_stop_age": 40, "death_benefit_base": 2}, "lattice"),
        (("withdrawal",), {"withdrawal_rate": 0.07}, "lattice"),
        (("withdrawal",), {"withdrawal_rate": 0.07, "ratchet": True}, "lattice"),
        (
            ("withdrawal", "death"),
            {"withdrawal_rate": 0.07, "ratchet": True, "death_benefit_base": 1.2},
            "simulation",
        ),
        (("lifetime_withdrawal",), {"withdrawal_rate": 0.05, "ratchet": True}, "shared_tables"),
    ],
)
def test_method_by_contract(benefits, given, method):
    policies = make_policies(benefits, lapse=LAPSE, **{"duration": 3.0, "cohort_size": 1e6} | given)
    assert Lognormal().methods(policies, make_market()).tolist() == [method]


def test_the_lattice_stands_in_at_low_volatility():
    policies, model = make_policies(lapse=LAPSE), Lognormal(method="eigenfunction")
    assert model.methods(policies, make_market(0.045, 0.2))[0] == "eigenfunction"
    assert model.methods(policies, make_market(0.045, 0.006))[0] == "lattice"


@pytest.fixture
def mixed():
    return make_policies(
        ("maturity", "death"),
        mortality=annuitants(),
        lapse=LAPSE,
        rider_fee=0.01,
        cohort_size=1e6,
        account=[0.8, 1.0, 1.3, 0.6],
        duration=[3.0, 0.3, 2.0, 4.5],
        years_left=[10.0, 0.05, 10.0, 10.0],
        premium=[0.0, 0.0, 0.1, 0.0],
    )


@pytest.mark.parametrize(
    ("method", "boundary"),
    [("shared_tables", "neumann"), ("eigenfunction", "neumann"), ("eigenfunction", "dirichlet")],
)
def test_a_batch_of_three_methods_agrees_with_the_lattice_alone(mixed, method, boundary):
    market, bumps = make_market(), [Bump(volatility=0.01)]
    model = Lognormal(method=method, boundary=boundary)
    assert set(model.methods(mixed, market)) == {method, "lattice", "simulation"}
    prices, other = (
        each.price(mixed, market, bumps) for each in (model, Lognormal(method="lattice"))
    )
    assert prices.values.hedge_target == pytest.approx(other.values.hedge_target, abs=1e-4)
    assert prices.slope == pytest.approx(other.slope, rel=0.01)
    assert prices.curvature == pytest.approx(other.curvature, rel=0.03)
    assert prices.decay == pytest.approx(other.decay, abs=3e-4)
    assert prices.bumps == pytest.approx(other.bumps, rel=0.01)
    assert np.isfinite(prices.values.optional["standard_error"]).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(
    ("method", "rounding"), [("eigenfunction", 1e-9), ("lattice", 1e-9), ("shared_tables", 1e-6)]
)
def test_a_size_of_one_gives_the_base_value(mixed, method, rounding):
    """The shared tables are in single precision."""
    model = Lognormal(method=method)
    ladder = model.ladder(mixed, make_market(), np.tile([0.7, 1.0, 1.2], (4, 1)))
    base = model.value(mixed, make_market()).hedge_target
    assert ladder.hedge_target[:, 1] == pytest.approx(base, rel=rounding)
    assert (np.diff(ladder.hedge_target) < 0).all()
