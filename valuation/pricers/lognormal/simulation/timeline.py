"""Each policy's time grid: its own dates, and even steps between them."""

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.stepping.dates import (
    distinct_times,
    last_payment,
    payment_frequencies,
    recurring_dates,
)

# All paths start from one point, so the first steps are short: these shares of the first half year.
_FIRST_TIMES = np.array([1, 4, 9]) / 16
_MOST_HALVINGS = 3
# The forces a year that unhalved steps can bear, found by comparison with a fine-grid solver.
_BEARABLE_MORTALITY, _BEARABLE_LAPSE, _BEARABLE_LAPSE_JUMP = 0.04, 0.45, 0.05
# Not the market's, so that a shocked market meets the same grid and the same paths.
_USUAL_VOLATILITY = 0.25


def time_grid(policies: Policies, steps_a_year: int) -> tuple[Floats, Ints]:
    """The end of each step (policies, steps), padded with the last, and each policy's count."""
    horizon, frequencies = last_payment(policies), payment_frequencies(policies)
    times = np.column_stack(
        [
            horizon,
            policies.schedule.roll_up_until,
            policies.schedule.withdrawals_from,
            policies.lives.years_to_end,
            np.minimum(horizon, 0.5)[:, None] * _FIRST_TIMES,
            _regular_times(policies, steps_a_year, horizon),
            *(recurring_dates(policies.duration, each, horizon) for each in frequencies),
        ]
    )
    return distinct_times(times, horizon)


def _regular_times(policies: Policies, steps_a_year: int, horizon: Floats) -> Floats:
    """Even steps from issue, halved in the policy years that need it; 0 marks an unused place."""
    finest = steps_a_year << _MOST_HALVINGS
    years = np.floor(policies.duration)[:, None] + np.arange(np.ceil(horizon.max()) + 1)
    # A step's error grows as its length squared, so each halving bears four times the strain.
    halvings = np.ceil(np.log2(np.maximum(_strain(policies, years), 1.0)) / 2).astype(np.int64)
    stride = 1 << np.maximum(_MOST_HALVINGS - halvings, 0)
    places = np.arange(finest)
    times = (years - policies.duration[:, None])[:, :, None] + places / finest
    return (np.maximum(times, 0.0) * (places % stride[:, :, None] == 0)).reshape(len(years), -1)


def _strain(policies: Policies, years: Floats) -> Floats:
    """The fastest decrement in each of these policy years, relative to what a step can bear."""
    force, multipliers = policies.lapse.base_force.at(years), policies.lapse.multipliers
    # Volatility and withdrawals both carry the account across the edges of the lapse bands.
    speed = 1 + policies.term("withdrawal_rate")[:, None] / _USUAL_VOLATILITY
    jump = np.abs(np.diff(multipliers)).max(initial=0.0) * speed / _BEARABLE_LAPSE_JUMP
    strain = force * np.maximum(jump, max(multipliers) / _BEARABLE_LAPSE)
    if "death" not in policies.terms.benefits:
        return strain
    dying = policies.lives.force(years + 0.5 - policies.duration[:, None])
    return np.maximum(strain, np.minimum(dying / _BEARABLE_MORTALITY, 4.0))
