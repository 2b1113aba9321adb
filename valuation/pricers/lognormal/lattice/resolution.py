"""How short the stages and periods must be, and how close the nodes, for the accuracy limits.

Every error is in proportion to the *exposure*: the present value of the bases of those still in
force with an account, as a share of the policy's size. It is measured on the density at each
stage's start. Errors are of second order in the period, so periods lengthen as 1 / √exposure. There
are four rules, whose constants are in `rules`.

1. **Spread.** A density that starts from a point needs some periods to cross its width, and more
   where it then meets a kink. So stages lengthen geometrically from the valuation date, and again
   from each ratchet or renewal.
2. **Splitting.** Lapses and cash flows are taken in the middle of a period. The error grows with
   the differences in the force of lapse, with mortality, and with how far an edge drifts.
3. **Spacing** follows from the period, near the ratio at which the diffusion step is stable.
4. **Windows** cover the nodes and levels whose mass matters, and what they can diffuse to.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import (
    BALANCE,
    DEATH_BASE,
    DEATH_RATCHET,
    MATURITY,
    PRO_RATA,
    RATCHET,
    RENEWAL,
    column_of,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice.periods import force_in_year
from valuation.pricers.lognormal.lattice.short_rate import duration, rate_variance

STAGE_GROWTH = 4.0  # in time, so that the spacing doubles
MOST_DECREMENT = 0.3  # force × period, which keeps the series for exp accurate
LONGEST_SEGMENT = 4.0  # years for which the exposure is trusted, and the spacing near ruin
TINY = 1e-30
_RATCHETS, _DEATH_RATCHETS = column_of(RATCHET), column_of(DEATH_RATCHET)
_MOST_SLACK = 4.0  # by which a small exposure lengthens the period that sets the spacing
_LONGEST_AGE = 8.0  # years, beyond which a density gets no smoother beside the bands of lapse


@inlined
def force_of_mortality(contract: Record, work: Record, time: float) -> float:
    """The first life's, or with two a bound on that of the second death."""
    force = force_in_year(work, contract.life_row, int(contract.life_position + time))
    if contract.second_row >= 0:
        force = min(
            force, force_in_year(work, contract.second_row, int(contract.second_position + time))
        )
    return force


@inlined
def force_of_lapse(contract: Record, work: Record, time: float) -> float:
    """Just after `time`, before the multiplier for moneyness."""
    year = min(int(contract.duration + time + SAME_DATE), work.lapse_years - 1)
    withdrawing = time > contract.withdrawals_from - SAME_DATE
    return floats(work.lapse_forces)[year] * (work.lapse.while_withdrawing if withdrawing else 1.0)


@inlined
def has_drawn_ridge(contract: Record, work: Record) -> bool:
    """Whether a death benefit's second state both steps up and is drawn on.

    Withdrawals then carry it across the levels between ratchets, and the errors of doing so add up.
    """
    own_ratchet = work.second == DEATH_BASE and contract.months_apart[_DEATH_RATCHETS] > 0
    steps_up = own_ratchet or (work.second == BALANCE and contract.balance_steps_up > 0)
    return bool(steps_up and contract.pays_death and contract.withdraws)


@inlined
def near_cash(contract: Record, work: Record, refinement: float) -> float:
    """The refinement for a policy, which a low volatility changes.

    The rules resolve each deviation alike, though a kink's error falls with the deviation. That is
    worth undoing only where there are many rows. Vega at the end of a term needs the opposite.
    """
    rules, volatility = work.rules, math.sqrt(floats(work.variances)[0])
    if contract.has_term:
        more = min(refinement, 1.0)  # doubling a high one would exhaust the tables
        return refinement + more if volatility < rules.cash_volatility else refinement
    if has_drawn_ridge(contract, work):
        return refinement
    living_ratchet = contract.months_apart[_RATCHETS] and not contract.pays_death
    if work.second == DEATH_BASE or (work.moments and living_ratchet):
        share = max(math.sqrt(volatility / rules.low_volatility), rules.least_refinement)
        return refinement * min(share, 1.0)
    return refinement


@subroutine
def largest_jump(contract: Record, work: Record, time: float) -> float:
    """In the force of lapse across an edge, from `time` on."""
    lapse = 0.0
    for year in range(min(int(contract.duration + time), work.lapse_years - 1), work.lapse_years):
        lapse = max(lapse, floats(work.lapse_forces)[year])
    return lapse * work.lapse.jump + TINY


@subroutine
def first_reach(contract: Record, work: Record, low: float, high: float) -> float:
    """How long the first stage may be, in years, for the slope at accounts from `low` to `high`."""
    rules, variance = work.rules, floats(work.variances)[0]
    lapse = max(force_of_lapse(contract, work, 0.0), force_of_lapse(contract, work, 1.0))
    jump, dying = lapse * work.lapse.jump + TINY, force_of_mortality(contract, work, 0.0)
    reach = (rules.death_reach / (dying * contract.pays_death * math.sqrt(variance) + TINY)) ** (
        2 / 3
    )
    if contract.death_cut == PRO_RATA:  # the first stage has a single level
        reach = min(reach, contract.withdrawals_from + 1 / STAGE_GROWTH)
    base = contract.withdrawal_balance if contract.has_term else 1.0
    distance, speed = (
        math.inf,
        abs(floats(work.forwards)[0] - contract.charge) + contract.roll_up_force,
    )
    if contract.withdrawals_from < 1 and low > 0:  # an empty account is an edge too
        distance, speed = 1.0, speed + contract.withdrawal_rate * (1 / low + 1 / base)
    for edge in range(work.edge_count):
        distance = min(distance, abs(math.log(max(low, TINY) / (floats(work.edges)[edge] * base))))
    unseen = min(distance * distance / (6 * variance), distance / (speed + TINY))
    resolved = min(rules.edge_reach * variance / (jump * jump), 10 * rules.swept_lapse_error / jump)
    if high > low:  # shocks, whose values matter more than their slopes
        unseen, resolved = 0.0, 5 * rules.swept_lapse_error / jump
    return max(min(reach, max(resolved, unseen), LONGEST_SEGMENT), 1e-4) / max(work.refinement, 1.0)


@subroutine
def longest_period(
    contract: Record, work: Record, stage: Record, lapse: float, time: float
) -> float:
    """The splitting rule, for this force of lapse and the mortality at `time`."""
    rules, basis = work.rules, work.lapse
    slack, age = 1 / math.sqrt(work.exposure + TINY), stage.stop - work.origin
    spread = lapse * (basis.top - (0.0 if stage.withdrawing else basis.bottom)) + TINY
    jump = lapse * max(basis.jump, basis.first * stage.withdrawing) + TINY
    dying, volatility = (
        force_of_mortality(contract, work, time - SAME_DATE),
        math.sqrt(stage.peak_variance),
    )
    deviation = volatility * math.sqrt(age)
    square = (rules.withdrawing_period if stage.withdrawing else rules.longest_period) ** 2
    square = min(square, rules.lapse_error * min(age, _LONGEST_AGE) / spread)
    if contract.pays_death:
        square = min(square, rules.death_error * age / (dying * deviation + TINY))
    period = math.sqrt(square) * slack
    if jump > TINY or contract.pays_death or stage.withdrawing:
        at_ruin = dying * contract.pays_death * stage.withdrawing  # a death benefit can end there
        unswept = min(rules.swept_lapse_error / (jump + at_ruin), rules.longest_period / 2) * slack
        period = min(period, max(rules.sweep * deviation / (stage.speed + TINY), unswept))
    if stage.start == work.reset:
        gathered = work.exposure * work.reset_share
        period = min(period, rules.gathered_lapse_error / (lapse * basis.jump * gathered + TINY))
        at_the_money = dying * volatility * gathered * contract.pays_death * (work.reset > 0)
        if at_the_money * period * math.sqrt(period) > rules.gathered_death_error:
            period = (rules.gathered_death_error / at_the_money) ** (2 / 3)
    fastest = max(
        lapse * basis.top + basis.partial_force, dying, work.reversion * (work.moments > 0)
    )
    fastest = max(fastest, stage.speed * (not stage.withdrawing))
    return min(period / work.refinement, 1.0, MOST_DECREMENT / (fastest + TINY))


@subroutine
def _set_stop(contract: Record, work: Record, stage: Record) -> None:
    """At the next event that a frame cannot follow, or sooner by the rule of spread."""
    start, date, times = work.time, work.date, floats(work.times)
    while not (integers(work.events)[date] & ~work.in_frame or floats(work.fee_years)[date]):
        date += 1
    stop, origin = times[date], max(work.origin, work.reset)
    reach = max(STAGE_GROWTH * (start - origin), work.first_reach if origin == work.origin else 1.0)
    while stop - origin > reach * (1 + 1e-9):
        stop = origin + (stop - origin) / STAGE_GROWTH
    if stop < times[date] and stop - origin < 1.5 * (start - origin):  # not a sliver
        stop = min(origin + 2 * (stop - origin), times[date])
    stage.withdrawing = stop > contract.withdrawals_from + SAME_DATE
    stage.pro_rata = (
        stage.withdrawing and work.second == DEATH_BASE and contract.death_cut == PRO_RATA
    )
    if stage.withdrawing:
        longest = LONGEST_SEGMENT
        if stage.pro_rata:
            risk = min(force_of_mortality(contract, work, start + 0.5), 1.0) * work.exposure
            risk *= floats(work.variances)[work.piece] * contract.withdrawal_rate
            longest = (
                min(math.sqrt(work.rules.pro_rata_error / (risk + TINY)), 1.0) / work.refinement
            )
        parts = math.ceil((stop - start) / longest - 1e-6)
        stop = stop if parts <= 1 else start + (stop - start) / parts
    stage.start, stage.stop, stage.date = start, stop, date if stop == times[date] else -1


@subroutine
def _set_market(contract: Record, work: Record, stage: Record) -> None:
    starts, piece = floats(work.starts), work.piece
    rolling = contract.roll_up_force * (stage.start < contract.roll_up_until)
    variance = noise = speed = covariance = 0.0
    while starts[piece] < stage.stop:
        years = min(starts[piece + 1], stage.stop) - max(starts[piece], stage.start)
        if years > 0:
            variance += floats(work.variances)[piece] * years
            noise = max(noise, floats(work.variances)[piece])
            speed = max(speed, abs(floats(work.forwards)[piece] - contract.charge - rolling))
            covariance = max(covariance, floats(work.covariances)[piece] if work.moments else 0.0)
        piece += 1
    added = stage.rate_deviation = 0.0
    if work.moments:  # twice the rate's covariance with the log account
        b, stage.rate_deviation = (
            duration(work, stage.stop),
            math.sqrt(rate_variance(work, stage.stop)),
        )
        added = (work.rate_volatility * b) ** 2 + 2 * covariance * b
    stage.variance, stage.peak_noise = variance + added * (stage.stop - stage.start), noise
    stage.peak_variance = noise + added / 2
    stage.speed = speed + contract.withdrawal_rate * stage.withdrawing + stage.rate_deviation


@subroutine
def plan_stage(contract: Record, work: Record, stage: Record) -> tuple[float, float]:
    """Set where the stage from now ends, and the market over it.

    Returns the variance of its usual step, and the most that would resolve a point which a ratchet
    has gathered.
    """
    _set_stop(contract, work, stage)
    _set_market(contract, work, stage)
    rules, happens = work.rules, integers(work.events)[stage.date] if stage.date >= 0 else 0
    pays = happens & RENEWAL or (happens & MATURITY and work.guaranteed > 0)
    age, periods = stage.stop - work.origin, rules.start_periods
    if pays or (contract.has_term and stage.withdrawing):
        at_kink = work.exposure * math.sqrt(stage.peak_variance * age)
        periods = max(periods, rules.kink_periods * math.sqrt(at_kink))
    stage.longest_period, gathered = age / (periods * work.refinement), math.inf
    if work.reset > work.origin:
        age, at_point = stage.stop - work.reset, work.exposure * work.reset_share
        variance = min(stage.peak_noise + stage.rate_deviation**2 * age / 4, stage.peak_variance)
        periods = rules.kink_periods if pays else rules.reset_periods
        periods *= math.sqrt(at_point * math.sqrt(variance * age))
        fewest = rules.fewest_reset_periods * min(math.sqrt(at_point / rules.exact_level_tail), 1.0)
        period = age / (max(periods, fewest, TINY) * work.refinement)
        stage.longest_period, gathered = min(stage.longest_period, period), variance * period
    last = force_of_lapse(contract, work, stage.stop - 2 * SAME_DATE)
    lapse = max(force_of_lapse(contract, work, stage.start), last)
    splitting = longest_period(contract, work, stage, lapse, (stage.start + stage.stop) / 2)
    widest = rules.withdrawing_spacing if stage.withdrawing else rules.widest_spacing
    slack = min(1 / math.sqrt(work.exposure + TINY), _MOST_SLACK) / work.refinement
    usual = stage.peak_variance * min(stage.longest_period, splitting)
    return min(usual, gathered, rules.step_ratio * widest * widest * slack), gathered


@subroutine
def level_spacing(contract: Record, work: Record, deviation: float) -> float:
    """Between even levels, where the account has this deviation between resets.

    The error of a cubic goes as the spacing⁴ over the cube of the deviation by the time of payment,
    which for a death benefit comes sooner as mortality rises.
    """
    rules = work.rules
    deviation = min(max(deviation, rules.least_deviation), rules.most_deviation)
    smooth = work.second == DEATH_BASE or (work.second == BALANCE and not contract.has_term)
    spacing = (rules.death_level_spacing if smooth else rules.level_spacing) * deviation
    dying = min(force_of_mortality(contract, work, work.time + 2), 1.0) * contract.pays_death
    if dying > rules.usual_mortality:
        spacing *= (rules.usual_mortality / dying) ** 0.375
    if not smooth:  # the level moves the edges of lapse
        spacing *= min(math.sqrt(rules.usual_jump / largest_jump(contract, work, work.time)), 1.0)
    if has_drawn_ridge(contract, work):
        # A term's levels are close already, and refining them too would exhaust the tables.
        spared = 1.0 if smooth else max(math.sqrt(work.refinement / 2), 1.0)
        spacing *= min(rules.drawn_ridge_spacing * spared, 1.0)
    elif smooth and contract.months_apart[_DEATH_RATCHETS]:
        spacing *= rules.ridge_spacing
    slack = 1 / math.sqrt(math.sqrt(work.exposure + TINY) * work.refinement)
    return max(spacing * (slack if smooth else min(slack, 3.0)), 1e-4)
