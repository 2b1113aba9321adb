"""A contract through time: when it ends, and what is paid in each period."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.lognormal.lattice.layout import Basis, Record

# Survivors are taken to die when the integrated force of mortality reaches this: one in a million.
_LAST_HAZARD = 14.0
_SHORTEST_CONTRACT = 10 * SAME_DATE


@subroutine
def small_exp(x: float) -> float:
    """exp(x), within 1e-7 for |x| up to a half."""
    square = x * x
    high = (1 / 24 + x / 120) + square * (1 / 720 + x / 5040)
    return (1 + x) + square * ((0.5 + x / 6) + square * high)


@subroutine
def base_at(contract: Record, time: float) -> float:
    return math.exp(contract.growth * min(time, contract.growth_until))


@subroutine
def force_of_mortality(contract: Record, mortality: Floats, year: int) -> float:
    return mortality[contract.life_row, min(year, mortality.shape[1] - 1)]


@subroutine
def force_of_lapse(contract: Record, basis: Basis, year: int) -> float:
    return contract.lapses * basis.lapse_forces[min(year, len(basis.lapse_forces) - 1)]


@subroutine
def contract_end(contract: Record, mortality: Floats) -> tuple[float, float]:
    """When the contract ends at the latest, and the strike of the put that is paid then."""
    end, strike = contract.maturity, contract.maturity_strike
    time, hazard, year = 0.0, 0.0, int(contract.life_position + SAME_DATE)
    while time < end + SAME_DATE:
        force = force_of_mortality(contract, mortality, year)
        year += 1
        birthday = year - contract.life_position
        if hazard + force * (birthday - time) > _LAST_HAZARD:
            last = time if force > _LAST_HAZARD else time + (_LAST_HAZARD - hazard) / force
            # Lifetime withdrawals mature just as the table ends, and those left then die.
            if last < end - SAME_DATE or (last < end + SAME_DATE and strike == 0):
                end, strike = last, contract.death_strike
            break
        hazard += force * (birthday - time)
        time = birthday
    strike *= base_at(contract, end)

    balance, time = contract.balance, contract.draw_from
    if balance <= 0:
        end, strike = 0.0, 0.0
    elif contract.draw_every > 0:
        while time < end + SAME_DATE:
            draw = min(contract.draw_rate * contract.draw_every * base_at(contract, time), balance)
            balance -= draw
            if time > end - SAME_DATE:
                strike += draw
            elif balance < 1e-9 * draw:
                end, strike = time, draw
            time += contract.draw_every
    elif time < end and balance < math.inf:
        used_up = time + _years_to_draw(contract, balance)
        if used_up < end:
            end, strike = used_up, 0.0
    return max(end, _SHORTEST_CONTRACT), strike


@subroutine
def _years_to_draw(contract: Record, balance: float) -> float:
    """How long continuous withdrawals take to use up the balance, while the base may roll up."""
    years = balance / (contract.draw_rate * base_at(contract, contract.draw_from))
    growth, growing = contract.growth, contract.growth_until - contract.draw_from
    if growth == 0 or growing <= 0:
        return years
    rolled = math.log1p(growth * years) / growth
    if rolled <= growing:
        return rolled
    return growing + (years - math.expm1(growth * growing) / growth) * math.exp(-growth * growing)


@subroutine
def accrue(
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
    return small_exp(rate * (0.5 + tilt) + rate * rate / 24), tilt + rate / 12


@subroutine
def fill_stage(
    contract: Record,
    basis: Basis,
    variances: Floats,
    stage: Record,
    steps: Record,
    state: Record,
    stop: float,
    longest: float,
    lapse_budget: float,
) -> bool:
    """Cut the time from `state.time` to `stop` into steps, and move the state on to `stop`.

    No period is above `longest`, nor its square times the force of lapse above `lapse_budget`.
    False if the steps do not fit.
    """
    starts, forwards, mortality = basis.starts, basis.forwards, basis.mortality
    time, piece, index = state.time, state.piece, stage.first_step
    base, balance, weight = state.base, state.balance, state.weight
    growth, zero, variance = 1.0, stage.shift, 0.0
    draw_rate = contract.draw_rate * stage.flowing
    last_middle, early_variance, change, lapse, limit, roll_up = time, 0.0, time, 0.0, 0.0, 0.0
    while time < stop:
        if index + 2 >= len(steps):
            return False
        if time >= change:
            year = int(contract.duration + time + SAME_DATE)
            ultimate = year + 1 >= len(basis.lapse_forces)
            lapse = force_of_lapse(contract, basis, year)
            change = stop if ultimate else year + 1 - contract.duration
            rolling = contract.growth > 0 and time < contract.growth_until - SAME_DATE
            roll_up = contract.growth if rolling else 0.0
            change = min(change, contract.growth_until) if rolling else change
            change = stop if change > stop - SAME_DATE else change
            limit = min(
                longest, math.sqrt(lapse_budget / lapse), 0.3 / (lapse * state.top_multiplier)
            )
        position = contract.life_position + time + SAME_DATE
        force = force_of_mortality(contract, mortality, int(position))
        next_force = force_of_mortality(contract, mortality, int(position) + 1)
        # Where deaths are paid for, few die in any one period until few are left.
        most_hazard = min(0.05 + 0.05 * state.hazard, 0.3) if contract.death_strike > 0 else 0.3
        highest = max(force, next_force if next_force < _LAST_HAZARD else 0.0)
        allowed = limit if limit * highest < most_hazard else most_hazard / highest
        count = math.ceil((change - time) / allowed - 1e-9)
        period = (change - time) / count
        middle, later = time + period / 2, change if count <= 1 else time + period

        piece, early_interest, late_variance = accrue(
            starts, forwards, variances, piece, time, middle
        )
        step = steps[index]
        step.start, step.stop = last_middle, middle
        step.early_variance, step.variance = early_variance, early_variance + late_variance
        piece, interest, early_variance = accrue(starts, forwards, variances, piece, middle, later)
        interest += early_interest
        variance += late_variance + early_variance

        # At most one birthday falls in a period.
        after = max(1 - (int(position) + 1 + SAME_DATE - position) / period, 0.0)
        extra = (next_force - force) * after if after > 1e-4 else 0.0
        hazard = (force + extra) * period
        hazard_tilt = extra * (1 - after) / (2 * (force + extra)) if hazard > 0 else 0.0
        death_tilt = hazard_tilt - hazard / 12
        survival, charge = small_exp(-hazard), contract.charge * period
        deaths = weight * (1 - survival)
        rolled, drift = roll_up * period, interest - charge

        # The base, in Y, at the middle and at the end of the period.
        middle_base = small_exp(rolled / 2 - early_interest + charge / 2) / growth
        later_growth = growth * small_exp(drift)
        later_base = base * small_exp(rolled)
        first, centre, last = base / growth, base * middle_base, later_base / later_growth
        drawn = draw_rate * period * (first + 4 * centre + last) / 6
        bend = draw_rate * period * (last - first) / 12  # how far its mean falls short of a line
        step.lapse = lapse * period
        step.zero, step.zero_move = zero + drawn / 2 - bend, drawn
        step.base, step.base_move = centre, last - first
        step.death = contract.death_strike * centre
        step.death_move = contract.death_strike * (last - first)
        if balance < math.inf:
            later_balance = balance - draw_rate * period * base * _leg(rolled, 0.0)[0]
            step.base = (balance + later_balance) / 2 * small_exp(-drift / 2) / growth
            step.base_move = later_balance / later_growth - balance / growth
            balance = later_balance

        # The account's present value, for each unit of Y, falls only by charges and deaths.
        worth = weight * growth
        mean, step.fee_tilt = _leg(-charge - hazard, 0.0)
        step.fee = contract.fee * period * worth * mean * (1 + hazard * hazard_tilt)
        step.fee_zero = step.zero + drawn * step.fee_tilt
        mean, step.death_slope_tilt = _leg(-charge, death_tilt)
        dying = deaths * growth * mean
        dying_zero = step.zero + drawn * step.death_slope_tilt
        mean, step.death_level_tilt = _leg(rolled - interest, death_tilt)
        insured = dying * (contract.death_strike > 0)
        step.death_slope = insured
        step.death_level = deaths * base * contract.death_strike * mean + insured * dying_zero
        # Claims are booked as a negative account, settled as charges and deaths would shrink it.
        charged = worth * (1 - survival * small_exp(-charge)) - dying
        step.debt = charged + dying - insured
        step.debt_level = charged * step.fee_zero + (dying - insured) * dying_zero

        state.hazard += hazard
        state.lapsed += step.lapse
        weight *= survival * small_exp(-interest)
        growth, base, zero = later_growth, later_base, zero + drawn
        time, last_middle, index = later, middle, index + 1

    step = steps[index]
    step.start, step.stop, step.zero = last_middle, stop, zero
    step.variance = step.early_variance = early_variance
    stage.last_step, stage.growth, stage.zero = index, growth, zero
    stage.base, stage.weight, stage.variance = base, weight, variance
    state.time, state.piece = stop, piece
    state.base, state.balance, state.weight = base, balance, weight
    return True
