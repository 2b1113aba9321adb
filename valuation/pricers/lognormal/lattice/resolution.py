"""How short the stages and periods must be, and how close the nodes, for the accuracy limits.

Every error is in proportion to the *exposure*: the present value of the bases of those still in
force, as a share of the policy's size. It is measured on the density at each stage's start. Errors
are of second order in the period, so periods lengthen as 1 / √exposure. There are four rules.

1. **Spread.** A density that starts from a point needs some periods to cross its width, and more
   where it then meets a kink. So stages lengthen geometrically from the valuation date, and again
   from each ratchet or renewal.
2. **Splitting.** Lapses and cash flows are taken in the middle of a period. The error grows with
   the differences in the force of lapse, with mortality, and with how far an edge drifts in a
   period.
3. **Spacing** follows from the period, at the ratio where the diffusion step is most accurate.
4. **Windows** cover the nodes and levels whose mass matters, and what they can diffuse to.
"""

import math
from typing import NamedTuple

import numpy as np

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import BALANCE, DEATH_BASE, MATURITY, PRO_RATA, RENEWAL
from valuation.numerics.arrays import Floats, Record, Records, record_type
from valuation.numerics.compiled import subroutine
from valuation.pricers.lognormal.lattice.layout import Setting, Workspace


class Rules(NamedTuple):
    """At an exposure of 1. `python -m benchmarks.resolution` shows what each costs and buys."""

    # Spread: periods from a point to a stage's end. The last two are for a log deviation of 1.
    start_periods: float = 7.0
    fewest_reset_periods: float = 2.5
    reset_periods: float = 12.0
    kink_periods: float = 30.0
    # The first stage ends by when (jump in lapse)² × time / variance is this, if an edge is near,
    edge_reach: float = 0.013
    # and by when mortality × volatility × time^1.5 is this.
    death_reach: float = 0.01
    # Splitting: years, and while withdrawals are made.
    longest_period: float = 0.55
    withdrawing_period: float = 0.2
    lapse_error: float = 2.5e-4  # period² × range of the force of lapse / time since the start
    gathered_lapse_error: float = 2e-3  # period × jump in lapse, after a ratchet or renewal
    death_error: float = 7e-4  # period² × mortality × volatility / √time
    gathered_death_error: float = 1.5e-4  # period^1.5 × mortality × volatility, after one
    sweep: float = 0.3  # deviations of the density that an edge may cross in a period,
    swept_lapse_error: float = 2e-3  # unless period × jump in lapse is below this
    pro_rata_error: float = 5e-5  # stage² × mortality × variance × withdrawal rate
    # Spacing, in ln Y.
    step_ratio: float = 1.0  # of a step's variance to the spacing squared
    widest_spacing: float = 0.18
    withdrawing_spacing: float = 0.08
    enough_nodes: float = 96.0  # for a density without a recent point
    shift: float = 0.35  # of the mean account: where the grid turns from logarithmic to even
    shift_withdrawals: float = 5.0  # or of these, if they are more
    # Between levels, in deviations of the account from one ratchet to the next.
    death_level_spacing: float = 1.0
    level_spacing: float = 0.5
    usual_mortality: float = 0.05  # above which they close in, under a death benefit
    # Windows: present values, as shares of the policy's size, that are not followed.
    node_tail: float = 1e-5
    level_tail: float = 3e-5
    exact_level_tail: float = 2e-3
    last_exposure: float = 3e-6
    refinement: float = 1.0  # divides every period, and tightens the rest to match

    def record(self) -> Records:
        return np.array([tuple(self)], record_type(" ".join(self._fields)))


STAGE_GROWTH = 4.0  # in time, so that the spacing doubles
STABLE_RATIO = 1.25  # of a step's variance to h²: see `diffusion`
MOST_DECREMENT = 0.3  # force × period, which keeps the series for exp accurate
LONGEST_SEGMENT = 4.0  # years for which the exposure is trusted, and the spacing near ruin
TINY = 1e-30


@subroutine
def force_of_mortality(contract: Record, mortality: Floats, time: float) -> float:
    """The first life's, or with two a bound on that of the second death."""
    last = mortality.shape[1] - 1
    force = mortality[contract.life_row, min(max(int(contract.life_position + time), 0), last)]
    if contract.second_row >= 0:
        year = min(max(int(contract.second_position + time), 0), last)
        force = min(force, mortality[contract.second_row, year])
    return force


@subroutine
def force_of_lapse(contract: Record, setting: Setting, time: float) -> float:
    """Just after `time`, before the multiplier for moneyness."""
    year = min(int(contract.duration + time + SAME_DATE), len(setting.lapse_forces) - 1)
    withdrawing = time > contract.withdrawals_from - SAME_DATE
    return setting.lapse_forces[year] * (setting.lapse[0].while_withdrawing if withdrawing else 1.0)


@subroutine
def first_reach(
    contract: Record, setting: Setting, variance: float, low: float, high: float
) -> float:
    """How long the first stage may be, in years, for the slope at accounts from `low` to `high`."""
    rules, jump = setting.rules[0], setting.lapse[0].jump
    jump *= max(force_of_lapse(contract, setting, 0.0), force_of_lapse(contract, setting, 1.0))
    dying = force_of_mortality(contract, setting.mortality, 0.0) * contract.pays_death
    reach = (rules.death_reach / (dying * math.sqrt(variance) + TINY)) ** (2 / 3)
    if contract.death_cut == PRO_RATA:  # the first stage has a single level
        reach = min(reach, contract.withdrawals_from + 1 / STAGE_GROWTH)
    base = contract.withdrawal_balance if contract.has_term else 1.0
    distance, speed = math.inf, abs(setting.forwards[0] - contract.charge) + contract.roll_up_force
    if contract.withdrawals_from < 1 and low > 0:  # an empty account is an edge too
        distance, speed = 1.0, speed + contract.withdrawal_rate * (1 / low + 1 / base)
    for edge in setting.edges[:, 0]:
        distance = min(distance, abs(math.log(max(low, TINY) / (edge * base))))
    unseen = min(distance * distance / (6 * variance), distance / (speed + TINY))
    resolved = min(rules.edge_reach * variance / (jump * jump + TINY), 0.02 / (jump + TINY))
    if high > low:  # shocks, whose values matter more than their slopes
        unseen, resolved = 0.0, 0.01 / (jump + TINY)
    return max(min(reach, max(resolved, unseen), LONGEST_SEGMENT), 1e-4) / max(
        rules.refinement, 1.0
    )


@subroutine
def longest_period(
    contract: Record, setting: Setting, now: Record, stage: Record, lapse: float, time: float
) -> float:
    """The splitting rule, for this force of lapse and the mortality at `time`."""
    rules, basis = setting.rules[0], setting.lapse[0]
    exposure, age = now.exposure + TINY, stage.stop - now.origin
    spread = lapse * (basis.top - (0.0 if stage.withdrawing else basis.bottom)) + TINY
    jump = lapse * max(basis.jump, basis.first * stage.withdrawing) + TINY
    dying = force_of_mortality(contract, setting.mortality, time - SAME_DATE)
    deviation = math.sqrt(stage.peak_variance * age)
    square = (rules.withdrawing_period if stage.withdrawing else rules.longest_period) ** 2
    square = min(square, rules.lapse_error * min(age, 8.0) / spread)
    if contract.pays_death:
        square = min(square, rules.death_error * age / (dying * deviation + TINY))
        if stage.start == now.reset and now.reset > 0:  # at the money, it grows as the root of time
            at_point = dying * math.sqrt(stage.peak_variance) * now.reset_share * exposure + TINY
            square = min(square, exposure * (rules.gathered_death_error / at_point) ** (4 / 3))
    period = math.sqrt(square / exposure)
    if jump > TINY or contract.pays_death or stage.withdrawing:
        unswept = min(rules.swept_lapse_error / jump, rules.longest_period / 2) / math.sqrt(
            exposure
        )
        period = min(period, max(rules.sweep * deviation / (stage.speed + TINY), unswept))
    if stage.start == now.reset and len(setting.edges):
        gathered = lapse * basis.jump * exposure * now.reset_share + TINY
        period = min(period, rules.gathered_lapse_error / gathered)
    fastest = max(
        lapse * basis.top + basis.partial_force, dying, stage.speed * (not stage.withdrawing)
    )
    return min(period / rules.refinement, 1.0, MOST_DECREMENT / (fastest + TINY))


@subroutine
def plan_stage(
    contract: Record, setting: Setting, variances: Floats, work: Workspace, stage: Record
) -> tuple[float, float]:
    """Set where the stage from now ends, and the market over it.

    Returns its usual period, and the longest that would resolve a point gathered by a reset.
    """
    now, rules = work.progress[0], setting.rules[0]
    start, date = now.time, now.date
    while not (work.events[date] & ~now.in_frame or work.slices[date]):
        date += 1
    stop, origin = work.times[date], max(now.origin, now.reset)
    reach = max(STAGE_GROWTH * (start - origin), now.first_reach if origin == now.origin else 1.0)
    while stop - origin > reach * (1 + 1e-9):
        stop = origin + (stop - origin) / STAGE_GROWTH
    if stop < work.times[date] and stop - origin < 1.5 * (start - origin):  # not a sliver
        stop = min(origin + 2 * (stop - origin), work.times[date])
    stage.withdrawing = stop > contract.withdrawals_from + SAME_DATE
    stage.pro_rata = (
        stage.withdrawing and now.second == DEATH_BASE and contract.death_cut == PRO_RATA
    )
    if stage.withdrawing:
        longest = LONGEST_SEGMENT
        if stage.pro_rata:
            dying = min(force_of_mortality(contract, setting.mortality, start + 0.5), 1.0)
            risk = dying * variances[now.piece] * contract.withdrawal_rate * now.exposure
            longest = min(math.sqrt(rules.pro_rata_error / (risk + TINY)), 1.0) / rules.refinement
        parts = math.ceil((stop - start) / longest - 1e-6)
        stop = stop if parts <= 1 else start + (stop - start) / parts
    stage.start, stage.stop, stage.date = start, stop, date if stop == work.times[date] else -1

    piece, rolling = now.piece, contract.roll_up_force * (start < contract.roll_up_until)
    stage.variance = stage.peak_variance = stage.speed = 0.0
    while setting.starts[piece] < stop:
        years = min(setting.starts[piece + 1], stop) - max(setting.starts[piece], start)
        if years > 0:
            stage.variance += variances[piece] * years
            stage.peak_variance = max(stage.peak_variance, variances[piece])
            stage.speed = max(stage.speed, abs(setting.forwards[piece] - contract.charge - rolling))
        piece += 1
    stage.speed += contract.withdrawal_rate * stage.withdrawing

    age, volatility = stop - now.origin, math.sqrt(stage.peak_variance)
    periods = rules.start_periods
    pays = work.events[date] & RENEWAL or (work.events[date] & MATURITY and now.guaranteed > 0)
    if (stage.date >= 0 and pays) or (contract.has_term and stage.withdrawing):
        at_kink = now.exposure * volatility * math.sqrt(age)
        periods = max(periods, rules.kink_periods * math.sqrt(at_kink))
    stage.longest_period, gathered = age / (periods * rules.refinement), math.inf
    if now.reset > now.origin:
        age = stop - now.reset
        at_point = now.exposure * now.reset_share * volatility * math.sqrt(age)
        periods = (
            rules.kink_periods if stage.date >= 0 and pays else rules.reset_periods
        ) * math.sqrt(at_point)
        least = rules.fewest_reset_periods * min(
            math.sqrt(now.exposure * now.reset_share / rules.exact_level_tail), 1.0
        )
        gathered = age / (max(periods, least, TINY) * rules.refinement)
        stage.longest_period = min(stage.longest_period, gathered)
    lapse = max(
        force_of_lapse(contract, setting, start),
        force_of_lapse(contract, setting, stop - 2 * SAME_DATE),
    )
    splitting = longest_period(contract, setting, now, stage, lapse, (start + stop) / 2)
    widest = rules.withdrawing_spacing if stage.withdrawing else rules.widest_spacing
    slack = min(1 / math.sqrt(now.exposure + TINY), 4.0) / rules.refinement
    coarsest = rules.step_ratio * widest * widest * slack / stage.peak_variance
    return min(stage.longest_period, splitting, coarsest), gathered


@subroutine
def level_spacing(contract: Record, setting: Setting, now: Record, deviation: float) -> float:
    """Between even levels, where the account has this deviation between resets.

    The error of a cubic goes as the spacing⁴ over the cube of the deviation by the time of payment,
    which for a death benefit comes sooner as mortality rises.
    """
    rules = setting.rules[0]
    smooth = now.second == DEATH_BASE or (now.second == BALANCE and not contract.has_term)
    spacing = (rules.death_level_spacing if smooth else rules.level_spacing) * min(deviation, 0.25)
    if contract.pays_death:
        dying = min(force_of_mortality(contract, setting.mortality, now.time + 2), 1.0)
        spacing *= min((rules.usual_mortality / (dying + TINY)) ** 0.375, 1.0)
    slack = min((now.exposure + TINY) ** -0.25, 3.0) / math.sqrt(rules.refinement)
    return max(spacing * slack, 1e-4)
