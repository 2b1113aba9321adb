import numpy as np
import pytest

from tests.builders import make_market, make_policies
from valuation.assumptions import MortalityTable
from valuation.pricers.lognormal.model import Lognormal
from valuation.risk.fair_fee import fair_fee

BP = 1e-4


@pytest.mark.parametrize(("rate", "expected"), [(0.05, 28.6), (0.07, 53.9), (0.10, 97.1)])
def test_continuous_term_withdrawals(rate, expected):
    policy = make_policies(
        ("withdrawal",), withdrawal_rate=rate, withdrawal_balance=1, years_left=30
    )
    fee = fair_fee(Lognormal(), policy, make_market(0.05, 0.2))
    assert fee / BP == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("volatility", "expected"), [(0.075, 30.6), (0.125, 60.8), (0.175, 96.6), (0.25, 154.9)]
)
def test_continuous_lifetime_withdrawals(volatility, expected):
    """Fung, Ignatieva and Sherris: ages 65 to 110, with dμ = (0.001 + 0.087 μ) dt from 0.01147."""
    years, level = np.arange(46), 0.001 / 0.087
    hazard = (0.01147 + level) * np.expm1(0.087 * years) / 0.087 - level * years
    rates = -np.expm1(-np.diff(hazard))
    policy = make_policies(
        ("lifetime_withdrawal",),
        withdrawal_rate=0.06,
        mortality=MortalityTable(65, rates, rates),
        age=65,
        years_left=45,
    )
    fee = fair_fee(Lognormal(), policy, make_market(0.04, volatility))
    assert fee / BP == pytest.approx(expected, abs=0.3)


def test_the_fee_drags_the_account_and_so_pays_for_more_than_the_cost_without_it():
    model, policy, market = Lognormal(), make_policies(rider_fee=0.05), make_market()
    values = model.value(policy.with_term("rider_fee", fair_fee(model, policy, market)), market)
    assert values.fee_value == pytest.approx(values.guarantee_cost, abs=0.01 * BP)
    free = model.value(policy.with_term("rider_fee", 0), market)
    assert values.guarantee_cost > 1.3 * free.guarantee_cost


@pytest.mark.parametrize("account", [0.0, 0.7])
def test_no_fee_pays_for_a_guarantee_that_is_worth_more_than_the_account(account):
    assert fair_fee(Lognormal(), make_policies(account=account), make_market()) is None


def test_a_worthless_guarantee_needs_no_fee():
    assert fair_fee(Lognormal(), make_policies(benefit_base=0), make_market()) == 0
