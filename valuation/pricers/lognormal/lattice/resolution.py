"""How short the stages and steps must be for the accuracy limits.

The constants were set by comparing random policies and markets with a much finer mesh, so that the
worst error is about half the limit. `Basis.refinement` divides every step.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.lognormal.lattice.layout import Basis, Record
from valuation.pricers.lognormal.lattice.timeline import force_of_lapse, force_of_mortality

_STEPS = 8.0  # from a fresh start to the end of a stage, at least
_KINK_STEPS = 58.0  # the same up to a kink, for a total volatility and a stake of 1
_RATCHET_STEPS = 10.0
_STEP = 0.55  # years, at a stake of 1
_DRAWING_STEP = 0.27
_DEATH_BUDGET = 7e-4  # bounds step² × force of mortality × volatility × stake / √time
_LAPSE_BUDGET = 6e-4  # bounds step² × spread of lapse forces × stake / time since the start
_TINY = 1e-30


@subroutine
def _at_the_money_step(dying: float, variance: float) -> float:
    """A death benefit at the money grows as the root of time, which the first step must resolve."""
    return (4e-4 / (dying * math.sqrt(variance) + _TINY)) ** (2 / 3)


@subroutine
def _widest_spacing(contract: Record, drawing: bool) -> float:
    """At a stake of 1."""
    if not drawing:
        return 0.18
    if 0 < contract.draw_every < 0.25:  # each date adds an error of interpolation
        return 0.04
    return 0.065 if contract.balance < math.inf else 0.078  # a term ends on a sharp kink


@subroutine
def most_nodes(contract: Record, stage: Record, time: float, kink: bool, stake: float) -> float:
    """Under withdrawals the window widens much more than the density does, and needs few nodes."""
    if time < contract.draw_from - SAME_DATE:
        return 1500.0
    if time < contract.ratchet_until and contract.ratchet_from < math.inf:
        return 400.0  # each ratchet gathers the density again
    if 0 < contract.draw_every < 0.25:
        return 192.0 * stake**0.33
    return (384.0 if kink and stage.flowing else 96.0) * math.sqrt(max(stake, 1.0))


@subroutine
def first_reach(
    contract: Record, basis: Basis, state: Record, variance: float, low: float, high: float
) -> float:
    """How far the first stage may reach, in years. Delta near a band's edge needs it short."""
    year = int(contract.duration)
    lapse = max(force_of_lapse(contract, basis, year), force_of_lapse(contract, basis, year + 1))
    jump = lapse * state.multiplier_spread + _TINY
    dying = force_of_mortality(contract, basis.mortality, int(contract.life_position))
    dying = dying * contract.death_strike / state.size + _TINY
    reach = min(_STEPS * _at_the_money_step(dying, variance), 0.1 / dying)
    reach = max(min(reach, 4.0), 0.01)
    if high > low:  # a ladder: its values matter more than its slopes
        return min(reach, max(0.01 / jump, 0.01))
    needed = min(_STEPS * 0.04**2 * variance / (jump * jump), 0.02 / jump)
    moneyness = math.log(low / (contract.balance if contract.balance < math.inf else 1.0))
    distance = 1.0 if contract.draw_from < 1 else math.inf
    for edge in basis.log_edges:
        distance = min(distance, abs(moneyness - edge))
    speed = abs(basis.forwards[0] - contract.charge - contract.growth)
    if contract.draw_from < 1:
        speed += contract.draw_rate / low + contract.draw_rate / contract.balance
    unseen = min(distance * distance / (6 * variance + _TINY), distance / (speed + _TINY))
    return min(reach, max(needed, unseen, 1e-4))


@subroutine
def step_limits(
    contract: Record,
    basis: Basis,
    variances: Floats,
    stage: Record,
    state: Record,
    stop: float,
    ends_on_kink: bool,
) -> tuple[float, float, float, float]:
    """For the stage up to `stop`: its longest step, the bound on step² × force of lapse, its
    highest variance a year, and its stake.

    The stake is the present value of the base among those still in force. Errors are in proportion
    to it, so steps lengthen as it falls.
    """
    time, piece = state.time, state.piece
    peak, speed, interest = 0.0, 0.0, 0.0
    grown, headroom = min(contract.growth_until, contract.maturity), 0.0
    while basis.starts[piece] < max(stop, grown if contract.growth > 0 else 0.0):
        rolling = min(basis.starts[piece + 1], grown) - max(basis.starts[piece], stop)
        headroom += (contract.growth - basis.forwards[piece]) * max(rolling, 0.0)
        overlap = min(basis.starts[piece + 1], stop) - max(basis.starts[piece], time)
        if overlap > SAME_DATE / 2:
            peak = max(peak, variances[piece])
            speed = max(speed, abs(basis.forwards[piece] - contract.charge - contract.growth))
            interest += basis.forwards[piece] * overlap
        piece += 1
    first, last = (
        int(contract.duration + time + SAME_DATE),
        int(contract.duration + stop - SAME_DATE),
    )
    lapse, highest = 0.0, 0.0
    for year in range(first, last + 1):
        lapse += force_of_lapse(contract, basis, year) / (last + 1 - first)
        highest = max(highest, force_of_lapse(contract, basis, year))
    lapse = max(lapse, highest / 3)
    jump = lapse * state.multiplier_spread + _TINY

    # Fees, and bases that follow the account, are not worn down by interest.
    follows = contract.ratchet_from < math.inf or contract.renewal_from < math.inf
    floor = math.exp(-state.hazard - contract.charge * time) * (
        1 + 0.5 * math.sqrt(peak * stop) if follows else 0.2
    )
    strike = max(1.0, contract.death_strike, contract.maturity_strike) / (
        1.0 if follows else state.size
    )
    size = state.weight * state.base * strike
    rolling = max(min(stop, contract.growth_until) - time, 0.0)
    later = size * math.exp(contract.growth * rolling - interest)
    staying = math.exp(-state.lapsed * state.bottom_multiplier)
    # A base that goes on outgrowing interest puts more at stake than it is worth today.
    headroom -= (0.02 + lapse * state.bottom_multiplier) * max(grown - stop, 0.0)
    stake = max(staying * max(size, later * math.exp(max(headroom, 0.0)), floor), 1e-3)
    slack = 1 / math.sqrt(stake)

    span, steps = stop - state.reset, _STEPS
    if ends_on_kink:
        at_end = staying * max(later, floor * follows)
        steps = max(1.5 * _STEPS, _KINK_STEPS * math.sqrt(at_end * math.sqrt(peak * span)))
    elif stage.ratchets:
        steps = max(4.0, _RATCHET_STEPS * math.sqrt(stake * max(1.0, peak / 0.25**2)))
        for edge in range(len(basis.edges)):
            if basis.log_edges[edge] ** 2 < 6 * peak * span:  # each ratchet gathers density there
                gap = lapse * abs(basis.multipliers[edge + 1] - basis.multipliers[edge])
                needed = gap * max(300 * stake * span, 12 * math.sqrt(stake / peak))
                steps = max(steps, min(needed, 400.0))
    drawing = time > contract.draw_from - 1
    budget = _LAPSE_BUDGET * min(span, 8.0) / (state.multiplier_spread * stake + _TINY)
    longest = min(
        span / steps,
        min((_DRAWING_STEP if drawing else _STEP) * slack, 0.6 if drawing else 1.0),
        _widest_spacing(contract, drawing) ** 2 / (peak + _TINY) * min(slack, 4.0),
        math.sqrt(budget / (lapse + _TINY)),
    )
    if contract.death_strike > 0:
        year = int(contract.life_position + (time + stop) / 2)
        dying = min(force_of_mortality(contract, basis.mortality, year), 0.5 / (stop - time))
        risk = dying * math.sqrt(peak / span) * stake
        longest = min(longest, math.sqrt(_DEATH_BUDGET / (risk + _TINY)))
        if time == state.reset and time > 0:
            longest = min(longest, _at_the_money_step(dying * stake, peak))
    if drawing and contract.draw_every > 0:
        longest = min(longest, contract.draw_every * (1 + 1e-6))
    if jump > _TINY or contract.death_strike > 0 or drawing:
        # An edge must not sweep through the whole density within a step.
        speed += contract.draw_rate * drawing
        sweeping = 0.3 * math.sqrt(peak * span) / (speed + _TINY)
        longest = min(longest, max(sweeping, min(0.002 / jump, 0.08 if drawing else 0.25) * slack))
    # Where the stake does not fall, the errors of many years add up.
    finer = basis.refinement * math.sqrt(max(1.0, stake * math.sqrt(stop / 10)))
    return longest / finer, budget / (finer * finer), peak, stake
