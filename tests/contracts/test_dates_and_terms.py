import numpy as np
import pytest
from pydantic import ValidationError

from valuation.contracts import Terms
from valuation.contracts.dates import position, span, years_to_next


def test_month_ends_are_a_twelfth_apart():
    ends = position(["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"])
    assert ends == pytest.approx(2024 + np.arange(4) / 12, abs=1e-12)


def test_an_anniversary_today_has_happened():
    duration = span(position(["2019-03-15", "2020-02-29"]), position(["2025-03-15", "2025-02-28"]))
    assert duration.tolist() == [6.0, 5.0]
    assert years_to_next(duration).tolist() == [1.0, 1.0]
    assert years_to_next(duration, 5.0).tolist() == [4.0, 5.0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"benefits": ["maturity", "income"]}, "cannot be combined"),
        ({"benefits": ["death"], "renewal_years": 5}, "renewal_years needs the benefit maturity"),
        ({"benefits": ["maturity"], "withdrawal_rate": 0.05}, "withdrawal_rate needs"),
    ],
)
def test_terms_that_do_not_fit_together_are_refused(given, message):
    with pytest.raises(ValidationError, match=message):
        Terms(**given)
