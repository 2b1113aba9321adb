"""The net amount at risk, against sums written out by hand."""

import numpy as np
import pytest
from scipy.integrate import quad

from tests.builders import SLOPED_RATES, annuitants, make_policies
from valuation.contracts.at_risk import net_amount_at_risk
from valuation.market import ZeroCurve

CURVE = ZeroCurve.of(SLOPED_RATES)
LIFE = {"mortality": annuitants(), "age": 65.0, "benefit_base": 100.0, "rider_fee": 0.01}


def at_risk(*benefits, **given):
    return net_amount_at_risk(make_policies(benefits, **LIFE | given), CURVE)


def worth(times, age=65.0, second_age=np.nan):
    """Of 1 at each time, if alive."""
    times = np.atleast_1d(times).astype(float)
    lives = make_policies(mortality=annuitants(), age=age, second_age=second_age).lives
    return CURVE.discount(times) * lives.survival(times[None])[0]


def test_death():
    assert list(at_risk("death", account=[70, 130], death_benefit_base=110)) == [40, 0]
    ending = {"death_base": {"ends_when_empty": True}}
    assert list(at_risk("death", account=[0, 70], **ending)) == [0, 30]


def test_maturity_rolls_up_but_takes_no_ratchet_or_premium():
    found = at_risk("maturity", account=[40, 500], roll_up=0.05, ratchet=True, premium=5.0)
    assert found == pytest.approx([100 * 1.05**10 * worth(10)[0] - 40, 0])


def test_a_renewing_guarantee_is_due_at_its_next_renewal():
    found = at_risk("maturity", account=40.0, duration=2.0, years_left=13.0, renewal_years=5)
    assert found == pytest.approx(100 * worth(3) - 40)


def test_the_greater_of_two_benefits_counts():
    found = at_risk("maturity", "death", account=20.0, death_benefit_base=[30, 90])
    assert found == pytest.approx([100 * worth(10)[0] - 20, 70])


def test_term_withdrawals_stop_with_the_balance():
    terms = {"account": 5.0, "withdrawal_balance": 24.0, "withdrawal_rate": 0.07}
    found = at_risk("withdrawal", withdrawal_frequency="yearly", **terms)
    assert found == pytest.approx(worth([1, 2, 3, 4]) @ [7, 7, 7, 3] - 5)
    early = {"years_left": 2.5, "balance_at_maturity": True, "withdrawal_frequency": "yearly"}
    found = at_risk("withdrawal", **early, **terms)
    assert found == pytest.approx(worth([1, 2, 2.5]) @ [7, 7, 10] - 5)
    flowing = quad(lambda time: 7 * worth(time)[0], 0, 24 / 7, points=[1, 2, 3])[0]
    assert at_risk("withdrawal", **terms) == pytest.approx(flowing - 5, abs=1e-4)


def lifetime(**given):
    terms = {"years_left": 70.0, "withdrawal_rate": 0.06, "withdrawal_frequency": "yearly"}
    return at_risk("lifetime_withdrawal", **terms | given)


def test_lifetime_withdrawals_start_late_and_last_until_the_second_death():
    terms = {"age": 64.5, "second_age": 68.0, "account": 30.0, "roll_up": 0.05}
    each = [
        6 * 1.05 ** (start - 64.5) * worth(np.arange(start - 64, 70), 64.5, 68.0).sum() - 30
        for start in (67, 72)
    ]
    assert lifetime(withdrawal_start_age=67, **terms) == pytest.approx(each[0])
    found = lifetime(withdrawal_start_age={67: 0.25, 72: 0.75}, **terms)
    assert found == pytest.approx(np.dot([0.25, 0.75], each))


def test_the_rate_falls_once_the_account_is_empty():
    found = lifetime(age=64.5, account=10.0, empty_withdrawal_rate=0.04)
    assert found == pytest.approx(worth(np.arange(1, 70), 64.5) @ ([6, 6] + [4] * 67) - 10)


def test_an_income_is_taken_on_the_first_date_that_it_can_be():
    terms = {"account": 10.0, "guaranteed_annuity_rate": 0.06, "exercise_from_year": 4}
    found = at_risk("income", exercise_rate=[0.0, 0.1], **terms)
    assert found == pytest.approx([6 * worth(np.arange(n, 70)).sum() - 10 for n in (10, 4)])
