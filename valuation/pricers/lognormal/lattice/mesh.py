"""Where the stages fall, and the grid of each.

The account's density spreads as the root of time, so stages start short and fine and each reaches
four times as far as the last. A renewal starts that again. Every dated event ends a stage.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.lattice.layout import MAX_NODES, PAD, Basis, Record, Workspace
from valuation.pricers.lognormal.lattice.periods import fill_stage
from valuation.pricers.lognormal.lattice.resolution import first_reach, most_nodes, step_limits
from valuation.pricers.lognormal.lattice.smoothing import REACH
from valuation.pricers.lognormal.lattice.timeline import contract_end, force_of_lapse

_DEVIATIONS = 3.8  # half a stage's width
_LONGEST_DRAWING_STAGE = 2.0  # years, at a stake of 1
_FINEST_SPACING = 1e-5


@subroutine
def plan(
    contract: Record, basis: Basis, variances: Floats, low: float, high: float, work: Workspace
) -> tuple[int, float]:
    """Lay out the stages for accounts from `low` to `high`, with a node on `low`.

    Returns their number, or 0 if they do not fit, and the strike of the put at the end.
    """
    end, strike = contract_end(contract, basis.mortality)
    state = work.state[0]
    _begin(state, contract, basis, low, high, end)
    reach = first_reach(contract, basis, state, variances[0], low, high) / basis.refinement
    ratchet, renewal, draw = contract.ratchet_from, contract.renewal_from, contract.draw_from
    dated, renewed, stake = contract.draw_every > 0, 0.0, 1.0
    count, first_step, cells, links = 0, 0, PAD, 0
    while state.time < end:
        time, stage = state.time, work.stages[count]
        stage.flowing = not dated and time > draw - SAME_DATE
        ratchet = ratchet if ratchet < contract.ratchet_until else math.inf
        event = min(ratchet, renewal, math.inf if stage.flowing else draw)
        stop = _next_stop(time, event if event < end - SAME_DATE else end, renewed, reach)
        if stage.flowing:
            longest = _LONGEST_DRAWING_STAGE * min(1 / math.sqrt(stake), 2.0)
            parts = math.ceil((stop - time) / longest)
            stop = stop if parts <= 1 else time + (stop - time) / parts
        stage.ratchets = ratchet < stop + SAME_DATE and stop < end
        stage.renews = renewal < stop + SAME_DATE and stop < end
        stage.shift = contract.draw_rate * state.base * (stop - time) * stage.flowing
        stage.first_step, stage.fineness, stage.draw = first_step, 1, 0.0

        kink = stage.renews != 0 or (stop == end and (strike > 0 or stage.flowing != 0))
        step, budget, peak, stake = step_limits(
            contract, basis, variances, stage, state, stop, kink
        )
        fits = fill_stage(contract, basis, variances, stage, work.steps, state, stop, step, budget)
        spacing = max(math.sqrt(peak * step), _FINEST_SPACING)
        most = most_nodes(contract, stage, time, kink, stake) * math.sqrt(basis.refinement)
        # Each dated withdrawal interpolates the density, which must then span many nodes.
        widest = 0.22 * (contract.draw_every / stake) ** 0.25 if dated else math.inf
        most += math.log(high / low) / spacing
        _fit_grid(stage, state, spacing, most, widest, step / (stop - time))
        if count == 0:
            start = math.log(low + stage.shift)
            # Not to the nearest: a centred window puts the account exactly between two nodes.
            below = int((start - stage.log_first) / stage.spacing + 0.3)
            stage.log_first = start - below * stage.spacing
        else:
            before = work.stages[count - 1]
            if not before.renews:
                ratio = int(before.spacing / stage.spacing + 0.6)
                before.fineness = max(min(ratio, MAX_NODES // before.nodes), 1)
            before.first_link = links
            links += before.nodes * before.fineness + 1
        stage.first_cell = cells
        cells += stage.nodes * (stage.last_step + 1 - first_step) * (high == low)
        count, first_step = count + 1, stage.last_step + 1
        fits = fits and stage.nodes <= MAX_NODES and count < len(work.stages)
        if not fits or links > len(work.links) or cells + 2 * PAD > work.history.shape[1]:
            return 0, strike

        if dated and draw < stop + SAME_DATE and stop < end:
            _withdraw(contract, basis, stage, state, peak)
            draw += contract.draw_every
        if stage.renews:
            state.low = state.high = state.base
            state.low_variance = state.high_variance = 0.0
            renewal, renewed, state.reset = renewal + contract.renewal_every, stop, stop
            lapse = force_of_lapse(contract, basis, int(contract.duration + stop + SAME_DATE))
            reach = 0.04 / (state.multiplier_spread * lapse * stake + 1e-30) / basis.refinement
        elif stage.ratchets and state.high > state.base:
            lowest = state.base * math.exp(-state.deviations * math.sqrt(state.low_variance))
            state.low, state.high = min(state.low, lowest), state.base
            state.high_variance, state.reset = 0.0, stop
        ratchet += stage.ratchets
    return count, strike


@subroutine
def _begin(
    state: Record, contract: Record, basis: Basis, low: float, high: float, end: float
) -> None:
    state.time = state.reset = state.hazard = state.lapsed = 0.0
    state.base, state.weight, state.balance, state.piece = 1.0, 1.0, contract.balance, 0
    state.low, state.high, state.low_variance, state.high_variance = low, high, 0.0, 0.0
    state.size = max(1.0, low, contract.death_strike / 1.5)
    state.deviations = _DEVIATIONS + 0.5 * math.log(basis.refinement)
    top = bottom = basis.multipliers[0]
    for multiplier in basis.multipliers:
        top, bottom = max(top, multiplier), min(bottom, multiplier)
    if contract.draw_from < end:  # nobody lapses once the account is empty
        bottom = 0.0
    state.top_multiplier, state.bottom_multiplier = top, bottom
    state.multiplier_spread = top - bottom


@subroutine
def _next_stop(time: float, event: float, origin: float, first_reach: float) -> float:
    """The event, or a quarter, a sixteenth... of the way to it from `origin`."""
    stop, reach = event, max(4 * (time - origin), first_reach) * (1 + 1e-9)
    while stop - origin > reach:
        stop = origin + (stop - origin) / 4
    if stop < event and stop - origin < 1.5 * (time - origin):  # not a sliver
        stop = origin + 2 * (stop - origin)
    return stop


@subroutine
def _fit_grid(
    stage: Record, state: Record, spacing: float, most: float, widest: float, sweep: float
) -> None:
    """Cover every account that can plausibly be reached, and move those bounds to the stage's end.

    The spacing widens if that takes over `most` nodes, up to `widest` standard deviations. `sweep`
    is how far in ln Y the level of an empty account moves in a step, at most.
    """
    shift, variance, deviations = stage.shift, stage.variance, state.deviations
    fall = math.sqrt(state.low_variance + variance) - math.sqrt(state.low_variance)
    rise = math.sqrt(state.high_variance + variance) - math.sqrt(state.high_variance)
    low = state.low * math.exp(-deviations * fall) + shift
    high = state.high * math.exp(deviations * rise) + shift
    state.low_variance += variance
    state.high_variance += variance
    state.low = max(stage.growth * (low - stage.zero), 0.0)
    state.high = max(stage.growth * (high - stage.zero), 0.0)

    log_low, log_high = math.log(low), math.log(high)
    empties = stage.flowing and low < stage.zero
    if empties:
        log_low = min(log_low, math.log(shift) - REACH * 0.7 * min(sweep, 1.0))
    width, enough = log_high - log_low, widest * math.sqrt(state.low_variance + 1e-30)
    spacing = max(spacing, min(width / most, max(enough, width / 1500)))
    if empties:  # the lowest nodes must be clear of the smoothing around an empty account
        log_low = min(log_low, math.log(shift) - REACH * spacing) - 3 * spacing
    needed = min((log_high - log_low) / spacing + 4, 2.0 * MAX_NODES)
    stage.nodes, stage.spacing = LANES * max(math.ceil(needed / LANES), 2), spacing
    stage.log_first = (log_low + log_high - (stage.nodes - 1) * spacing) / 2


@subroutine
def _withdraw(contract: Record, basis: Basis, stage: Record, state: Record, peak: float) -> None:
    """A dated withdrawal at the end of the stage."""
    stage.draw = min(contract.draw_rate * contract.draw_every * state.base, state.balance)
    state.balance -= stage.draw
    lowest_edge = min(basis.edges[0], 1.0) if len(basis.edges) else 1.0
    smallest = min(stage.draw, lowest_edge * min(state.balance, state.base))
    # Below this the next withdrawal is sure to empty the account, and values are linear in it.
    floor = 0.6 * smallest * math.exp(-state.deviations * math.sqrt(peak * contract.draw_every))
    state.low = max(state.low - stage.draw, floor)
    state.high = max(state.high - stage.draw, floor)
