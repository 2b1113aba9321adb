"""Cut a stage into periods, and work out what is paid in each."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.lognormal.lattice.layout import Basis, Record, Records
from valuation.pricers.lognormal.lattice.timeline import (
    LAST_HAZARD,
    force_of_lapse,
    force_of_mortality,
)

_MOST_DECREMENT = 0.3  # force × period, which keeps the series for exp accurate


@subroutine
def _exp(x: float) -> float:
    """exp(x), within 1e-7 for |x| up to a half."""
    square = x * x
    high = (1 / 24 + x / 120) + square * (1 / 720 + x / 5040)
    return (1 + x) + square * ((0.5 + x / 6) + square * high)


@subroutine
def _accrue(
    starts: Floats, forwards: Floats, variances: Floats, piece: int, start: float, stop: float
) -> tuple[int, float, float]:
    """The market piece at `stop`, and the interest and variance since `start`, in `piece`."""
    interest, variance = 0.0, 0.0
    while starts[piece + 1] < stop:
        interest += forwards[piece] * (starts[piece + 1] - start)
        variance += variances[piece] * (starts[piece + 1] - start)
        piece += 1
        start = starts[piece]
    interest += forwards[piece] * (stop - start)
    return piece, interest, variance + variances[piece] * (stop - start)


@subroutine
def _leg(rate: float, tilt: float) -> tuple[float, float]:
    """Mean of exp(rate × s) and its tilt, over times s in [0, 1] whose own tilt is given."""
    return _exp(rate * (0.5 + tilt) + rate * rate / 24), tilt + rate / 12


@subroutine
def fill_stage(
    contract: Record,
    basis: Basis,
    variances: Floats,
    stage: Record,
    steps: Records,
    state: Record,
    stop: float,
    longest: float,
    lapse_budget: float,
) -> bool:
    """Write the steps from `state.time` to `stop`, and move the state and the stage on to `stop`.

    No period is above `longest`, nor its square times the force of lapse above `lapse_budget`, and
    none spans a change of lapse rate or of roll-up. False if the steps do not fit.
    """
    starts, forwards, mortality = basis.starts, basis.forwards, basis.mortality
    time, piece, index = state.time, state.piece, stage.first_step
    stage.growth, stage.zero, stage.variance = 1.0, stage.shift, 0.0
    last_middle, early_variance, change, lapse, limit, roll_up = time, 0.0, time, 0.0, 0.0, 0.0
    while time < stop:
        if index + 2 >= len(steps):
            return False
        if time >= change:
            year = int(contract.duration + time + SAME_DATE)
            lapse = force_of_lapse(contract, basis, year)
            change = stop if year + 1 >= len(basis.lapse_forces) else year + 1 - contract.duration
            roll_up = contract.growth if time < contract.growth_until - SAME_DATE else 0.0
            change = min(change, contract.growth_until) if roll_up > 0 else change
            change = stop if change > stop - SAME_DATE else change
            limit = min(longest, math.sqrt(lapse_budget / lapse))
            limit = min(limit, _MOST_DECREMENT / (lapse * state.top_multiplier))
        age = int(contract.life_position + time + SAME_DATE)
        force = force_of_mortality(contract, mortality, age)
        next_force = force_of_mortality(contract, mortality, age + 1)
        highest, most = max(force, next_force if next_force < LAST_HAZARD else 0.0), _MOST_DECREMENT
        if contract.death_strike > 0:  # few may die in any one period, until few are left
            most = min(0.05 + 0.05 * state.hazard, most)
        allowed = limit if limit * highest < most else most / highest
        count = math.ceil((change - time) / allowed - 1e-9)
        period = (change - time) / count
        middle, later = time + period / 2, change if count <= 1 else time + period

        step = steps[index]
        piece, early, late_variance = _accrue(starts, forwards, variances, piece, time, middle)
        step.start, step.stop, step.lapse = last_middle, middle, lapse * period
        step.early_variance, step.variance = early_variance, early_variance + late_variance
        piece, late, early_variance = _accrue(starts, forwards, variances, piece, middle, later)
        stage.variance += late_variance + early_variance

        # At most one birthday falls in a period; this share of the period comes after it.
        after = 1 - (age + 1 - contract.life_position - time) / period
        extra = (next_force - force) * after if after > 1e-4 else 0.0
        tilt = extra * (1 - after) / (2 * (force + extra)) if force + extra > 0 else 0.0
        hazard = (force + extra) * period
        _pass_period(
            contract, stage, step, state, period, early, late, roll_up * period, hazard, tilt
        )
        time, last_middle, index = later, middle, index + 1

    step = steps[index]
    step.start, step.stop, step.zero = last_middle, stop, stage.zero
    step.variance = step.early_variance = early_variance
    stage.last_step, stage.base, stage.weight = index, state.base, state.weight
    state.time, state.piece = stop, piece
    return True


@subroutine
def _pass_period(
    contract: Record,
    stage: Record,
    step: Record,
    state: Record,
    period: float,
    early_interest: float,
    late_interest: float,
    rolled: float,
    hazard: float,
    hazard_tilt: float,
) -> None:
    """Write the step's levels and flows, and move the stage and the state past its period.

    The interest of each half, the roll-up and the hazard are integrals of forces over the period.
    """
    base, weight, growth = state.base, state.weight, stage.growth
    interest, charge = early_interest + late_interest, contract.charge * period
    drawing, survival = contract.draw_rate * stage.flowing * period, _exp(-hazard)
    state.base, stage.growth = base * _exp(rolled), growth * _exp(interest - charge)
    state.weight = weight * survival * _exp(-interest)
    state.hazard += hazard
    state.lapsed += step.lapse

    # The base, in Y, at the start, middle and end of the period.
    first, last = base / growth, state.base / stage.growth
    centre = first * _exp((rolled + charge) / 2 - early_interest)
    drawn = drawing * (first + 4 * centre + last) / 6
    step.zero, step.zero_move = stage.zero + drawn / 2 - drawing * (last - first) / 12, drawn
    stage.zero += drawn
    step.base, step.base_move = centre, last - first
    step.death = contract.death_strike * centre
    step.death_move = contract.death_strike * (last - first)
    if state.balance < math.inf:  # lapse then looks at the balance
        balance = state.balance
        state.balance -= drawing * base * _leg(rolled, 0.0)[0]
        step.base = (balance + state.balance) / 2 * _exp((charge - interest) / 2) / growth
        step.base_move = state.balance / stage.growth - balance / growth

    # The account's present value, for each unit of Y, falls only by charges and deaths.
    worth, deaths, death_tilt = weight * growth, weight * (1 - survival), hazard_tilt - hazard / 12
    mean, step.fee_tilt = _leg(-charge - hazard, 0.0)
    step.fee = contract.fee * period * worth * mean * (1 + hazard * hazard_tilt)
    step.fee_zero = step.zero + drawn * step.fee_tilt
    mean, step.death_slope_tilt = _leg(-charge, death_tilt)
    dying, dying_zero = deaths * growth * mean, step.zero + drawn * step.death_slope_tilt
    mean, step.death_level_tilt = _leg(rolled - interest, death_tilt)
    insured = step.death_slope = dying * (contract.death_strike > 0)
    step.death_level = deaths * base * contract.death_strike * mean + insured * dying_zero
    # Claims are booked as a negative account, settled as charges and deaths would shrink it.
    charged = worth * (1 - survival * _exp(-charge)) - dying
    step.debt = charged + dying - insured
    step.debt_level = charged * step.fee_zero + (dying - insured) * dying_zero
