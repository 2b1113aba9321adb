"""The market and the decrements, integrated over one policy's step.

Mortality, discounting and a continuous roll-up do not depend on the account, so they only weight
the cash flows. Until withdrawals start so does the middle force of lapse, which leaves the steps
half as much to do.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.pointers import floats
from valuation.pricers.lognormal.shared.layout import COUPLING

TINY = 1e-30
_SAME_RATES = 1e-11


@inlined
def decay(x: float) -> tuple[float, float, float]:
    """exp(-x), and the integrals from 0 to 1 of exp(-x s) and of s exp(-x s)."""
    if abs(x) > 0.3:
        left = math.exp(-x)
        return left, (1 - left) / x, (1 - left * (1 + x)) / (x * x)
    square = x * x
    high = (1 / 720 - x * (1 / 5040)) + square * (1 / 40320 - x * (1 / 362880))
    rest = (0.5 - x * (1 / 6)) + square * ((1 / 24 - x * (1 / 120)) + square * high)
    mean = 1 - x * rest
    return 1 - x * mean, mean, mean - rest


@inlined
def force_of_mortality(work: Record, row: int, position: float) -> float:
    year = min(max(int(position + SAME_DATE), 0), work.table_years - 1)
    return floats(work.mortality)[row * work.table_years + year]


@inlined
def force_of_lapse(contract: Record, work: Record, time: float) -> float:
    force = floats(work.lapse_forces)[min(int(contract.duration + time), work.lapse_years - 1)]
    return force * work.while_withdrawing if time > contract.withdrawals_from else force


@inlined
def present_value(work: Record) -> float:
    """Of a base of 1 now, for a density of 1."""
    return work.first_value + work.second_value + work.both_value


@inlined
def _weigh(step: Record, value: float, force: float, dying: float, at: float, span: float) -> float:
    """Add a slice that starts `at` years into the step, and return the value at its end."""
    left, mean, late = decay((force + dying) * span)
    annuity, late = value * span * mean, value * span * (at * mean + span * late)
    step.annuity += annuity
    step.late_annuity += late
    step.deaths += dying * annuity
    step.late_deaths += dying * late
    return value * left


@inlined
def _next_birthday(position: float, time: float) -> float:
    return math.floor(position + time + SAME_DATE) + 1 - position


@subroutine
def integrate(contract: Record, work: Record, step: Record, stop: float) -> None:
    """Fill in a step from now to `stop`, with no map yet, and move on."""
    start, starts, own = work.time, floats(work.starts), floats(work.variances + work.own)
    step.start, step.stop, step.piece, time = start, stop, work.piece, start
    step.annuity = step.late_annuity = step.deaths = step.late_deaths = 0.0
    shift = variance = drift = lapses = partial = covariance = 0.0
    while time < stop:
        end = min(stop, starts[work.piece + 1], _next_birthday(contract.life_position, time))
        if contract.second_row >= 0:
            end = min(end, _next_birthday(contract.second_position, time))
        for change in (contract.withdrawals_from, contract.roll_up_until):
            end = min(end, change) if change > time else end
        years, middle = end - time, (time + end) / 2
        rate, lapse = floats(work.forwards)[work.piece], force_of_lapse(contract, work, middle)
        rolling = contract.roll_up_force if middle < contract.roll_up_until else 0.0
        deferring = middle < contract.withdrawals_from
        taking = work.partial_force if deferring and not work.counting else 0.0
        shifted = lapse * work.middle_multiplier + taking if deferring else 0.0
        shift, lapses = shift + shifted * years, lapses + lapse * years
        variance, partial = variance + own[work.piece] * years, partial + taking * years
        drift += (rate - contract.charge - rolling) * years
        if work.moments:
            covariance += floats(work.covariances + work.own)[work.piece] * years
        interest = 0.0 if work.counting else rate - rolling
        work.interest += interest * years
        work.sure_lapses += (lapse * work.least_multiplier + taking) * years * deferring
        force, at = interest + shifted, time - start
        first = force_of_mortality(work, contract.life_row, contract.life_position + time)
        work.first_value = _weigh(step, work.first_value, force, first, at, years)
        if contract.second_row >= 0:
            second = force_of_mortality(work, contract.second_row, contract.second_position + time)
            work.second_value = _weigh(step, work.second_value, force, second, at, years)
            work.both_value = _weigh(step, work.both_value, force, first + second, at, years)
        work.piece, time = work.piece + (end >= starts[work.piece + 1]), end
    work.time, work.shifted, per_year = stop, work.shifted + shift, 1 / (stop - start + TINY)
    step.late_annuity *= per_year
    step.late_deaths *= per_year
    step.shift, step.variance, step.drift = shift - partial, variance, drift
    step.lapse, step.early_covariance = -lapses, covariance
    step.spared, step.active = partial * contract.withdraws, 1.0
    flowing = contract.withdrawal_years == 0 and start > contract.withdrawals_from - SAME_DATE
    step.outflow = -contract.withdrawal_rate * (stop - start) if flowing else 0.0
    step.empty_claims = contract.empty_withdrawal_rate if flowing else 0.0
    step.account_fee = 0.0 if work.deaths_only else contract.account_fee
    step.claim = present_value(work)
    step.fee = 0.0 if work.deaths_only else step.claim
    step.earlier_claim = step.later_claim = step.earlier_fee = step.later_fee = 0.0
    step.earlier_lag = step.later_lag = 0.0


@inlined
def snap(step: Record, last: Record) -> None:
    """Rates that differ only by rounding are made the same, so that one factorisation serves."""
    gap = abs(step.variance - last.variance) + abs(step.drift - last.drift)
    gap += abs(step.shift - last.shift) + abs(step.lapse - last.lapse)
    if gap + abs(step.spared - last.spared) + abs(step.outflow - last.outflow) < _SAME_RATES:
        step.shift, step.variance, step.drift = last.shift, last.variance, last.drift
        step.lapse, step.spared, step.outflow = last.lapse, last.spared, last.outflow


@inlined
def rate_variance(work: Record, time: float) -> float:
    return work.rate_volatility**2 * time * decay(2 * work.reversion * time)[1]


@subroutine
def set_coupling(work: Record, step: Record, second: Record) -> None:
    """Between two steps. The early integral is the mean of the running one."""
    years, covariance = second.stop - step.start, step.early_covariance + second.early_covariance
    first, last = rate_variance(work, step.start), rate_variance(work, second.stop)
    middle = rate_variance(work, step.stop)
    # Reversion is taken apart, half before and half after. These undo that to second order.
    reverted = work.reversion * years
    spread, order = 1 + reverted * reverted / 24, reverted / 3
    step.code, step.coupled_years, step.decay = COUPLING, years * spread, decay(reverted / 2)[0]
    early, late = years * (first + 2 * middle) / 6, years * (2 * middle + last) / 6
    step.early_covariance = (early + covariance / 2) * spread * (1 - order)
    step.late_covariance = (late + covariance / 2) * spread * (1 + order)
