"""Each policy's time grid, and what its contract does on each step."""

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.lognormal.simulation.records import CONTRACT, STEP, Records

# All paths start from one point, so the first steps are short: these shares of the first half year.
_FIRST_TIMES = np.array([1, 4, 9]) / 16
# Where the mortality table ends, one short step pays the survivors' death benefits.
_LAST_STEP = 1.5e-3
_MOST_HALVINGS = 3
# The forces a year that unhalved steps can bear, found by comparison with a fine-grid solver.
_BEARABLE_MORTALITY, _BEARABLE_LAPSE, _BEARABLE_LAPSE_JUMP = 0.04, 0.45, 0.05
# Not the market's, so that a shocked market meets the same grid and the same paths.
_USUAL_VOLATILITY = 0.25


def time_grid(policies: Policies, steps_a_year: int) -> tuple[Floats, Ints]:
    """The end of each step (policies, steps), padded with the last, and each policy's count."""
    horizon = last_payment(policies)
    frequencies = []
    if policies.terms.withdrawals_a_year:
        frequencies.append(np.full(len(policies), float(policies.terms.withdrawals_a_year)))
    if policies.premium.any():
        frequencies.append(np.where(policies.premium > 0, policies.premium_frequency, 1.0))
    times = np.column_stack(
        [
            horizon,
            policies.roll_up_years,
            policies.deferral_years,
            policies.lives.years_to_end,
            np.minimum(horizon, 0.5)[:, None] * _FIRST_TIMES,
            _regular_times(policies, steps_a_year, horizon),
            *(recurring_dates(policies.duration, each, horizon) for each in frequencies),
        ]
    )
    return distinct_times(times, horizon)


def distinct_times(times: Floats, horizon: Floats) -> tuple[Floats, Ints]:
    """Each row's different times up to its horizon, rising and padded, and how many there are."""
    times = np.sort(np.minimum(times, horizon[:, None]), axis=1)
    distinct = np.diff(times, axis=1, prepend=0.0) > SAME_DATE
    counts = distinct.sum(axis=1)
    times = np.sort(np.where(distinct, times, horizon[:, None]), axis=1)
    return times[:, : max(counts.max(), 1)], counts


def last_payment(policies: Policies) -> Floats:
    """Years after which nothing more can be paid."""
    last_death = policies.lives.years_to_end
    horizon = np.minimum(policies.years_left, last_death + _LAST_STEP)
    if "lifetime_withdrawal" in policies.terms.benefits:
        return np.where(horizon >= last_death - SAME_DATE, last_death + _LAST_STEP, horizon)
    if "withdrawal" in policies.terms.benefits:
        # The base never falls, so withdrawals last no longer than they would at today's.
        yearly = np.maximum(policies.term("withdrawal_rate") * policies.benefit_base, 1e-100)
        wait = 1 / (policies.terms.withdrawals_a_year or 365)
        used_up = policies.deferral_years + policies.withdrawal_balance / yearly + wait
        return np.minimum(horizon, used_up)
    return horizon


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


def recurring_dates(duration: Floats, frequency: Floats, horizon: Floats) -> Floats:
    """Years to the dates that recur from issue, at least up to the horizon."""
    later = np.arange(np.ceil((horizon * frequency).max())) / frequency[:, None]
    return years_to_next(duration, 1 / frequency)[:, None] + later


def falls_due(since_issue: Floats, interval: Floats | float) -> Bools:
    return np.abs(since_issue - np.round(since_issue / interval) * interval) < SAME_DATE


def policy_size(policies: Policies) -> Floats:
    """The unit of money in which a policy is projected."""
    size = np.maximum(np.maximum(policies.account, policies.benefit_base), policies.premium)
    return np.where(size > 0, size, 1.0)


def contract_table(policies: Policies) -> Records:
    """The opening state, shape (policies,)."""
    benefits, size = policies.terms.benefits, policy_size(policies)
    table = np.zeros(len(policies), CONTRACT)
    table["account"] = policies.account / size
    table["base"] = policies.benefit_base / size
    table["death_base"] = policies.death_benefit_base / size
    table["balance"] = policies.withdrawal_balance / size
    table["has_death"] = "death" in benefits
    table["has_balance"] = "withdrawal" in benefits
    table["withdraws"] = policies.terms.withdraws
    return table


def step_table(policies: Policies, times: Floats) -> Records:
    """Everything about each step that the market does not affect, shaped as `times`."""
    knots = np.pad(times, ((0, 0), (1, 0)))
    length = np.diff(knots)
    rolled = np.minimum(knots, policies.roll_up_years[:, None]) * policies.roll_up_force[:, None]
    survival = np.maximum(policies.lives.survival(knots), 1e-300)
    table = np.zeros(times.shape, STEP)
    table["time"] = times
    table["charge"] = length * policies.charge[:, None]
    table["rider_fee"] = length * policies.term("rider_fee")[:, None]
    table["mortality"] = -np.diff(np.log(survival))
    table["lapse"] = np.diff(policies.lapse.base_force.integral(policies.duration[:, None] + knots))
    table["roll_up"] = np.exp(np.diff(rolled))
    if policies.terms.withdraws:
        _add_withdrawals(table, policies, length)
    _add_dated_events(table, policies)
    return table


def _add_withdrawals(table: Records, policies: Policies, length: Floats) -> None:
    rate, start = policies.term("withdrawal_rate")[:, None], policies.deferral_years[:, None]
    times, frequency = table["time"], policies.terms.withdrawals_a_year
    if frequency:
        due = falls_due(policies.duration[:, None] + times, 1 / frequency)
        table["withdrawal"] = rate / frequency * (due & (times > start - SAME_DATE))
    else:
        growth = table["roll_up"]
        mean_growth = (1 + 4 * np.sqrt(growth) + growth) / 6
        table["drawing"] = rate * length * mean_growth * (times - length / 2 > start)


def _add_dated_events(table: Records, policies: Policies) -> None:
    times = table["time"]
    since_issue = policies.duration[:, None] + times
    early = times < policies.years_left[:, None] - SAME_DATE
    if policies.premium.any():
        due = early & falls_due(since_issue, 1 / policies.premium_frequency[:, None])
        credited = policies.premium * policies.term("premium_credit")
        table["premium"] = due * (policies.invested_premium / policy_size(policies))[:, None]
        table["credit"] = due * (credited / policy_size(policies))[:, None]
    if (years := policies.term("renewal_years")[:, None]).any():
        table["renewal"] = early & (years > 0) & falls_due(since_issue, np.maximum(years, 1))
    if policies.terms.ratchet:
        stop = (policies.term("ratchet_stop_age") - policies.age)[:, None]
        table["ratchet"] = early & (times < stop - SAME_DATE) & falls_due(since_issue, 1.0)
