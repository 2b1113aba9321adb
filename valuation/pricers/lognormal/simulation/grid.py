"""Where a policy's steps stop, beside its own dates: even parts of each policy year."""

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats

TICKS_A_YEAR = 96
# Steps a year. Each divides the next, so a finer grid refines the same Brownian path.
_STEPS_A_YEAR = np.array([4, 12, 24, 48, TICKS_A_YEAR])
# The forces a year that quarterly steps can bear, tuned on `benchmarks.simulation`.
_BEARABLE_MORTALITY, _BEARABLE_LAPSE, _BEARABLE_LAPSE_JUMP = 0.3, 0.6, 0.03
_FADING = 0.1  # a year
# Not the market's, so that a shocked market meets the same grid and the same paths.
_USUAL_VOLATILITY = 0.25


def regular_times(policies: Policies, refinement: int) -> Floats:
    """Shape (policies, any), rising but for zeros. `refinement` counts moves to a finer grid."""
    contracts = policies.schedule.records
    years = np.floor(policies.duration)[:, None] + np.arange(np.ceil(contracts["end"].max()) + 1)
    # A step's error grows as its length squared.
    needed = _STEPS_A_YEAR[0] * np.sqrt(_strain(policies, years))
    level = np.minimum(np.searchsorted(_STEPS_A_YEAR, needed) + refinement, len(_STEPS_A_YEAR) - 1)
    a_year = _STEPS_A_YEAR[level][:, :, None]
    places = np.arange(a_year.max())
    times = (years - policies.duration[:, None])[:, :, None] + places / a_year
    return np.where(places < a_year, times, 0.0).reshape(len(years), -1)


def _strain(policies: Policies, years: Floats) -> Floats:
    """The fastest decrement in each of these policy years, relative to what a step can bear.

    Later years count for less, as fewer policies are left and their accounts are spread thinly.
    """
    lapse, contracts = policies.lapse, policies.schedule.records
    force = lapse.base_force.at(years) * max(lapse.while_withdrawing, 1.0)
    # Volatility and withdrawals both carry the account across the edges of the lapse bands.
    speed = 1 + contracts["withdrawal_rate"][:, None] / _USUAL_VOLATILITY
    _, jumps, slopes = np.abs(lapse.edges.T)
    # A change of slope does as much harm as a jump of its rise over about a day's move.
    steepest = min(slopes.max(initial=0.0) * _USUAL_VOLATILITY / 12, np.ptp(lapse.multipliers))
    jump = max(jumps.max(initial=0.0), steepest) * speed / _BEARABLE_LAPSE_JUMP
    strain = force * np.maximum(jump, max(lapse.multipliers) / _BEARABLE_LAPSE)
    starts = np.maximum(years, policies.duration[:, None])
    alive = policies.lives.survival(starts - policies.duration[:, None])
    if contracts["pays_death"].any():
        dying = 1 - policies.lives.survival(years + 1 - policies.duration[:, None]) / (
            alive + 1e-300
        )
        strain = np.maximum(strain, dying / _BEARABLE_MORTALITY)
    lapsed = lapse.base_force.integral(starts)
    return (
        strain
        * alive
        * np.exp(
            min(lapse.multipliers) * (lapsed[:, :1] - lapsed) - _FADING * (starts - starts[:, :1])
        )
    )
