"""What the model refuses, and what it says."""

import numpy as np
import pytest
from pydantic import ValidationError

from tests.builders import make_policies
from tests.pricers.three_factor.cases import make_model
from valuation.contracts import Terms
from valuation.pricers.registry import MODELS
from valuation.pricers.three_factor.moments import log_survival

GMAB = Terms(benefits=("maturity",), renewal_years=5, roll_up=0.02, rider_fee=0.01)


def rejected(model, policies):
    return {reason: list(rows) for rows, reason in model.rejections(policies) if rows.any()}


def test_it_is_registered_and_takes_a_renewing_guarantee():
    assert isinstance(make_model(), MODELS["three_factor"])
    assert make_model().refusals(GMAB, has_mortality=False, dynamic_lapse=None) == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"correlation": {"interest_mortality": 0.9, "interest_lapse": 0.9}},
            "not positive semi-definite.*mortality_lapse must lie between 0.62 and 1",
        ),
        ({"interest": {"level": None}}, "both initial and level, or neither"),
        ({"interest": {"initial": 4.5}}, "interest.initial"),
        ({"interest": {"reversion": -0.1}}, "interest.reversion"),
        ({"mortality": {"initial": -0.006}}, "mortality.initial"),
        ({"lapse": {"speed": 0.1}}, "lapse.speed"),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(ValidationError, match=message):
        make_model(**changes)


@pytest.mark.parametrize(
    ("terms", "dynamic_lapse", "message"),
    [
        (Terms(benefits=("maturity", "death")), None, "cannot price the benefit death"),
        (Terms(benefits=("maturity",), ratchet=True), None, "cannot price ratchet"),
        (GMAB, False, "name no lapse basis"),
        (GMAB, True, "name no lapse basis"),
    ],
)
def test_products_it_cannot_price(terms, dynamic_lapse, message):
    (reason,) = make_model().refusals(terms, has_mortality=True, dynamic_lapse=dynamic_lapse)
    assert message in reason


def test_it_needs_a_table_or_an_initial_force():
    model = make_model(mortality={"initial": None})
    assert model.refusals(GMAB, has_mortality=True, dynamic_lapse=None) == []
    (reason,) = model.refusals(GMAB, has_mortality=False, dynamic_lapse=None)
    assert "mortality.initial" in reason


def test_policies_it_cannot_price():
    policies = make_policies(years_left=np.array([60, 60, 90, 8000]), premium=np.eye(4)[1])
    premium, too_long, survival = rejected(make_model(), policies).items()
    assert premium[0].startswith("premium") and premium[1] == [False, True, False, False]
    assert "120 years" in too_long[0] and too_long[1] == [False, False, False, True]
    assert "survival above 1" in survival[0] and survival[1] == [False, False, True, False]


@pytest.mark.parametrize(("force", "years"), [(0.006, 79), (0.0003, 49)])
def test_when_expected_survival_passes_one(force, years):
    times = years + np.array([-0.5, 0.5])
    before, after = log_survival(make_model().mortality, np.full(2, force), times)
    assert before < 0 < after
