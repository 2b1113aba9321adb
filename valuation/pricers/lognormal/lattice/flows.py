"""A period's lapses and cash flows at each node, and their sums over the density."""

import math

from valuation.contracts.events import kept_pro_rata
from valuation.numerics.arrays import Floats, Record, Records
from valuation.numerics.compiled import subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    get,
    greatest,
    if_above,
    lane,
    lanes_of,
    larger,
    put,
    repeat,
    total,
)
from valuation.pricers.lognormal.lattice.layout import (
    AMOUNT,
    AT_SPREAD,
    BASE_FEE_MOMENTS,
    BASE_FEES,
    CLAIM_MOMENTS,
    CLAIMS,
    DEATH_ACCOUNT,
    DEATH_LEVEL,
    EDGE_NODES,
    EDGE_REACHES,
    FEE_MOMENTS,
    FEES,
    FUNDED,
    LAG,
    LAG_SQUARED,
    LATE_AMOUNT,
    LATE_VALUE,
    LOGS,
    OVERDRAFT,
    VALUE,
)
from valuation.pricers.lognormal.lattice.smoothing import INDEX, REACH, inverse_reach, share_above
from valuation.pricers.results import YEARLY

_ROOT_12 = math.sqrt(12.0)
_PRESENT_VALUES = YEARLY.index("death_claims_value")


@subroutine
def _to_nodes(cells: Floats, at: int, count: int, stage: Record) -> None:
    """Turn values of Y into fractional nodes."""
    for first in range(at, at + count, LANES):
        logs = log(larger(get(cells, first), 1e-300))
        put(cells, first, (logs - stage.log_first) * (1 / stage.spacing))


@subroutine
def _lags(cells: Floats, moments: int) -> tuple[float, float]:
    """A flow's mean lag behind the period's middle, and half its mean square."""
    scale = 1 / (cells[moments + VALUE] + 1e-300)
    return cells[moments + LAG] * scale, max(cells[moments + LAG_SQUARED] * scale, 1 / 12) / 2


@subroutine
def set_rows(
    contract: Record,
    cells: Floats,
    stage: Record,
    period: Record,
    kinks: Records,
    edges: Floats,
    visit: Record,
    lowest_multiplier: float,
    lasts: float,
) -> float:
    """Write the visit's `stays` and `flows`, and the scratch rows.

    Lapse is a force x over the period, so a flow at a lag l is cut by exp(-x (1/2 + l)). Returns
    the share of the fees that does not move with the account.
    """
    empties = kinks[period.kinks - 1].zero > cells[stage.y]
    kink_count, edge_count = period.kinks * empties, len(edges) * (period.lapse > 0)
    for at in range(kink_count):
        cells[LOGS + at] = kinks[at].zero
    for at in range(edge_count):
        level = cells[EDGE_NODES + at] = edges[at, 0] * period.lapse_base + period.zero
        move = edges[at, 0] * period.lapse_base_move + period.zero_slope
        cells[EDGE_REACHES + at] = inverse_reach(move / (level * stage.spacing + 1e-300))
    _to_nodes(cells, LOGS, kink_count, stage)
    _to_nodes(cells, EDGE_NODES, edge_count, stage)

    highest_kink = cells[LOGS + kink_count - 1] + REACH if kink_count else -1.0
    lowest = period.lapse * lowest_multiplier + period.partial
    lapse, zero, per_base = period.lapse, period.zero, 1 / (period.lapse_base + 1e-300)
    claim_lag, claim_square = _lags(cells, CLAIM_MOMENTS)
    fee_lag, fee_square = _lags(cells, FEE_MOMENTS)
    death_lag = period.death_slope_lag / (period.death_slope + 1e-300)
    base_fee_lag, _ = _lags(cells, BASE_FEE_MOMENTS)
    for node in range(0, stage.nodes, LANES):
        index, y = lanes_of(INDEX) + float(node), get(cells, stage.y + node)
        claims, funded, fees = repeat(0.0), repeat(1.0), period.fee_slope * y + period.fee_level
        overdraft = repeat(0.0)
        for at in range(kink_count if node < highest_kink else 0):
            kink = kinks[at]
            below, depth = share_above((cells[LOGS + at] - index) * (1 / REACH)), kink.zero - y
            claims += below * (kink.claim_slope * depth + kink.claim_step)
            funded -= below * (kink.empty_slope * depth + kink.empty_step)
            fees += below * (kink.fee_slope * depth)
            overdraft += below * (kink.death_slope * depth)
        multiplier, moneyness = repeat(0.0), (y - zero) * per_base
        for at in range(edge_count):
            edge, scale = cells[EDGE_NODES + at], cells[EDGE_REACHES + at]
            if (node + LANES - 1 - edge) * scale > -1:
                added = edges[at, 1] + edges[at, 2] * (moneyness - edges[at, 0])
                multiplier += (
                    added
                    if (node - edge) * scale >= 1
                    else added * share_above((index - edge) * scale)
                )
        x = lapse * multiplier + (lowest * funded if contract.withdraws else repeat(lowest))
        square = x * x
        half = (1.0 - 0.5 * x) + square * ((1 / 8 - x * (1 / 48)) + square * (1 / 384))
        claims *= half * (1.0 - x * claim_lag + square * claim_square)
        fees *= half * (1.0 - x * fee_lag + square * fee_square)
        put(cells, visit.stays + node, half * half * lasts)
        put(cells, visit.flows + node, claims - fees)
        put(cells, CLAIMS + node, claims)
        put(cells, FEES + node, fees)
        put(cells, FUNDED + node, funded)
        mean = 1.0 + square * (1 / 24)
        base_fees = funded * (period.base_fee_slope * y + period.base_fee_level)
        put(cells, BASE_FEES + node, half * base_fees * (mean - x * base_fee_lag))
        if contract.pays_death:
            level = period.death_level * mean - x * period.death_level_lag
            account = (period.death_slope * y - period.death_zero) * mean
            account -= x * (period.death_slope_lag * y - period.death_zero_lag)
            put(cells, DEATH_LEVEL + node, half * level)
            put(cells, DEATH_ACCOUNT + node, half * account)
            put(cells, OVERDRAFT + node, overdraft * half * (mean - x * death_lag))
    return period.fixed_fee_share / (cells[FEE_MOMENTS + VALUE] + 1e-300)


@subroutine
def cut_death_base(cells: Floats, stage: Record, period: Record, kinks: Records, row: int) -> None:
    """Scale `row` by the period's pro rata withdrawals, and the death row by its mean."""
    per_death = 1 / (period.death_level + 1e-300)
    for node in range(0, stage.nodes, LANES):
        y, left, mean, counted = (
            get(cells, stage.y + node),
            get(cells, row + node),
            repeat(0.0),
            0.0,
        )
        for at in range(period.kinks - 1):
            kink = kinks[at]
            if kink.withdrawn > 0:
                mean += left * (kink.deaths * per_death - counted)
                # A continuous fee is taken half before the withdrawal.
                held = y - (kink.zero + kinks[at + 1].zero - kink.withdrawn) / 2
                left, counted = left * kept_pro_rata(held, kink.withdrawn), kink.deaths * per_death
        put(cells, row + node, left)
        put(
            cells,
            DEATH_LEVEL + node,
            get(cells, DEATH_LEVEL + node) * (mean + left * (1 - counted)),
        )


@subroutine
def _pro_rata_strike(cells: Floats, nodes: int, death_base: float) -> float:
    """The fractional node above which the account exceeds the death base."""
    highest = repeat(-1.0)
    for node in range(0, nodes, LANES):
        gap = death_base * get(cells, DEATH_LEVEL + node) - get(cells, DEATH_ACCOUNT + node)
        highest = if_above(gap, 0.0, lanes_of(INDEX) + float(node), highest)
    last = int(greatest(highest))
    if last < 0 or last == nodes - 1:
        return -1e9 if last < 0 else 1e9
    inside = death_base * cells[DEATH_LEVEL + last] - cells[DEATH_ACCOUNT + last]
    outside = death_base * cells[DEATH_LEVEL + last + 1] - cells[DEATH_ACCOUNT + last + 1]
    return last + inside / (inside - outside)


@subroutine
def set_deaths(
    contract: Record, cells: Floats, stage: Record, period: Record, row: int, death_base: float
) -> bool:
    """The death benefit at each node, on so many times the frame's death base; False if none."""
    if not death_base * period.death_level > 0:
        return False
    if stage.pro_rata:
        upper = lower = _pro_rata_strike(cells, stage.nodes, death_base)
        spread, scale = 0.0, inverse_reach(period.death_move / stage.spacing)
    else:  # withdrawals spread the strike over the period, which two points stand for
        level = death_base * period.death_level / period.death_slope
        strike, spread = (
            level + period.death_zero / period.death_slope,
            abs(period.zero_slope) / _ROOT_12,
        )
        scale = inverse_reach(
            (period.death_move * level + period.zero_slope) / (strike * stage.spacing)
        )
        upper = lower = (math.log(strike + spread) - stage.log_first) / stage.spacing
        if spread > 0:
            lower = (math.log(max(strike - spread, 1e-300)) - stage.log_first) / stage.spacing
    if upper * scale < -1:
        return False
    apart = spread * period.death_slope
    for node in range(0, stage.nodes, LANES):
        claims, index = repeat(0.0), lanes_of(INDEX) + float(node)
        if (node - upper) * scale < 1:
            insured = death_base * get(cells, DEATH_LEVEL + node)
            gap = insured - get(cells, DEATH_ACCOUNT + node)
            claims = gap
            if (node + LANES - 1 - lower) * scale > -1:
                claims = (gap + apart) * share_above((upper - index) * scale)
                if spread > 0:
                    claims = 0.5 * (claims + (gap - apart) * share_above((lower - index) * scale))
            claims -= get(cells, OVERDRAFT + node)
            if contract.ends_when_empty:
                claims -= insured * (1.0 - get(cells, FUNDED + node))
        put(cells, row + node, claims)
    return True


Sums = tuple[Lanes, Lanes, Lanes, Lanes]  # living claims, death claims, fees and base fees


@subroutine
def settle(cells: Floats, nodes: int, row: int, visit: Record, sums: Sums) -> Sums:
    """Add the density's cash flows to `sums`, and take the lapses out of it."""
    living, deaths, fees, base_fees = sums
    stays, on_death = visit.stays, visit.deaths
    for node in range(0, nodes, LANES):
        mass = get(cells, row + node)
        living += mass * get(cells, CLAIMS + node)
        fees += mass * get(cells, FEES + node)
        base_fees += mass * get(cells, BASE_FEES + node)
        if on_death:
            deaths += mass * get(cells, on_death + node)
        put(cells, row + node, mass * get(cells, stays + node))
    return living, deaths, fees, base_fees


@subroutine
def book(by_year: Floats, year: int, column: int, value: float, moments: Lanes) -> float:
    """Enter a present value in its year and the next, as its moments divide it.

    Returns its value at the spread.
    """
    scaled = moments * (value / (lane(moments, VALUE) + 1e-300))
    if year < len(by_year):
        late_value, late_amount = lane(scaled, LATE_VALUE), lane(scaled, LATE_AMOUNT)
        by_year[year, column] += lane(scaled, AMOUNT) - late_amount
        by_year[year, column + _PRESENT_VALUES] += value - late_value
        following = min(year + 1, len(by_year) - 1)
        by_year[following, column] += late_amount
        by_year[following, column + _PRESENT_VALUES] += late_value
    return lane(scaled, AT_SPREAD)


@subroutine
def row_total(cells: Floats, row: int, nodes: int) -> float:
    mass = repeat(0.0)
    for node in range(0, nodes, LANES):
        mass += get(cells, row + node)
    return total(mass)
