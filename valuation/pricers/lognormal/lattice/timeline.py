"""A contract through time: its base and decrements, and when it ends."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.lognormal.lattice.layout import Basis, Record

# Survivors are taken to die when the integrated force of mortality reaches this: one in a million.
LAST_HAZARD = 14.0
_SHORTEST_CONTRACT = 10 * SAME_DATE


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
        if hazard + force * (birthday - time) > LAST_HAZARD:
            last = time if force > LAST_HAZARD else time + (LAST_HAZARD - hazard) / force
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
