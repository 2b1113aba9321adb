"""Entering one lane's step in its policy's results: cash flows, and sensitivities by piece."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import LAST_DEATH
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES
from valuation.numerics.pointers import floats, singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.totals import (
    BY_CHARGE,
    COST,
    FEE_VALUE,
    SPREAD_BASE_FEES,
    SPREAD_CLAIMS,
    SPREAD_FEES,
    TOTALS,
)
from valuation.pricers.results import YEARLY

_DEATHS, _LIVING, _FEES, _VALUES, IN_FORCE = map(
    YEARLY.index, ("death_claims", "living_claims", "fees", "death_claims_value", "in_force")
)
COLUMNS, _TOTALS = len(YEARLY), len(TOTALS)
Flows = tuple[float, float, float, float]  # living claims, death claims, fees and base fees


@inlined
def _piece_at(work: Record, piece: int, time: float) -> int:
    starts = floats(work.starts)
    while starts[piece + 1] < time:
        piece += 1
    while piece > 0 and starts[piece] >= time:
        piece -= 1
    return piece


@subroutine
def _book(work: Record, policy: int, time: float, piece: int, flows: Flows) -> None:
    """Present values that are paid at about one time: by year, and at the spread."""
    totals, (living, deaths, fees, base_fees) = floats(work.totals + 8 * _TOTALS * policy), flows
    piece = _piece_at(work, piece, time)
    years, integrals = time - floats(work.starts)[piece], floats(work.integrals + 16 * piece)
    kept = math.exp(-integrals[1] - floats(work.spreads)[piece] * years)
    totals[SPREAD_CLAIMS] += (living + deaths) * kept
    totals[SPREAD_FEES] += fees * kept
    totals[SPREAD_BASE_FEES] += base_fees * kept
    if work.years:
        year = min(max(math.ceil(time - SAME_DATE) - 1, 0), work.years - 1)
        row = floats(work.by_year + 8 * COLUMNS * (policy * work.years + year))
        growth = math.exp(integrals[0] + floats(work.forwards)[piece] * years)
        for column, value in ((_LIVING, living), (_DEATHS, deaths), (_FEES, fees)):
            row[column] += value * growth
            row[column + _VALUES] += value


@inlined
def _part(
    work: Record, cell: int, whole: float, late: float, since: float, until: float
) -> tuple[float, float]:
    """A flow between two shares of the step, and its first moment. Its weight is linear."""
    opening, trend = singles(work.sums)[cell], singles(work.sums)[cell + LANES]
    middle, width, rising = (since + until) / 2, until - since, 12 * late - 6 * whole
    weight, rate = whole + rising * (middle - 0.5), opening + trend * middle
    value = width * (weight * rate + rising * trend * width * width / 12)
    return value, middle * value + width**3 / 12 * (weight * trend + rising * rate)


@inlined
def _continuous(
    contract: Record, work: Record, step: Record, lane: int, since: float, until: float
) -> tuple[Flows, float]:
    """The flows between two shares of the step, and their first moment net of fees."""
    deaths = _part(work, at.DYING + lane, step.deaths, step.late_deaths, since, until)
    accounts = _part(work, at.ACCOUNTS + lane, step.annuity, step.late_annuity, since, until)
    empty = _part(work, at.EMPTY + lane, step.annuity, step.late_annuity, since, until)
    base_fee = contract.base_fee if contract.base_fee_years == 0 and not work.deaths_only else 0.0
    claims, fee = step.empty_claims, step.account_fee
    flows = claims * empty[0], deaths[0], fee * accounts[0], base_fee * accounts[0]
    return flows, claims * empty[1] + deaths[1] - fee * accounts[1]


@subroutine
def _book_step(
    contract: Record, work: Record, step: Record, policy: int, lane: int, piece: int
) -> None:
    start, years = step.start, step.stop - step.start
    while start < step.stop:
        stop = min(math.floor(start + SAME_DATE) + 1.0, step.stop)
        shares = (start - step.start) / years, (stop - step.start) / years
        flows, _ = _continuous(contract, work, step, lane, shares[0], shares[1])
        _book(work, policy, (start + stop) / 2, piece, flows)
        start = stop
    cash = singles(work.values + 4 * (work.cash + lane))
    claims = step.earlier_claim, step.claim, step.later_claim
    fees = step.earlier_fee, step.fee, step.later_fee
    for part, lag in enumerate((-step.earlier_lag, 0.0, step.later_lag)):
        happens, cell = at.events_of(step.code, part), 3 * part * LANES
        if happens:
            claim, fee = claims[part] * cash[cell], fees[part] * cash[cell + LANES]
            deaths = (
                claim if work.deaths_only or (happens & LAST_DEATH and part == at.OWN_DATE) else 0.0
            )
            flows = claim - deaths, deaths, fee, fees[part] * cash[cell + 2 * LANES]
            _book(work, policy, step.stop + lag, piece, flows)


@inlined
def enter_step(contract: Record, work: Record, step: Record, policy: int, lane: int) -> None:
    """After its map. Until `close`, `paid` holds the flows of each piece of the market."""
    totals, starts = floats(work.totals + 8 * _TOTALS * policy), floats(work.starts)
    cash, years = singles(work.values + 4 * (work.cash + lane)), step.stop - step.start
    (living, deaths, fees, _), moment = _continuous(contract, work, step, lane, 0.0, 1.0)
    claims = (
        step.earlier_claim * cash[0],
        step.claim * cash[3 * LANES],
        step.later_claim * cash[6 * LANES],
    )
    due = (
        step.earlier_fee * cash[LANES],
        step.fee * cash[4 * LANES],
        step.later_fee * cash[7 * LANES],
    )
    dated_claims, dated_fees = claims[0] + claims[1] + claims[2], due[0] + due[1] + due[2]
    totals[COST] += living + deaths + dated_claims
    totals[FEE_VALUE] += fees + dated_fees
    if work.books:
        _book_step(contract, work, step, policy, lane, step.piece)
    if not work.backward:
        return
    row, paid = 8 * work.pieces * policy, floats(work.paid + 8 * work.pieces * lane)
    by_rate, piece = floats(work.by_rate + row), _piece_at(work, step.piece, step.stop - years / 2)
    paid[piece] += living + deaths - fees
    by_rate[piece] -= (living + deaths - fees) * (step.start - starts[piece]) + moment * years
    piece = _piece_at(work, piece, step.stop)
    lag = (claims[2] - due[2]) * step.later_lag - (claims[0] - due[0]) * step.earlier_lag
    paid[piece] += dated_claims - dated_fees
    by_rate[piece] -= (dated_claims - dated_fees) * (step.stop - starts[piece]) + lag
    sums, piece = singles(work.sums + 4 * lane), step.piece
    totals[BY_CHARGE] -= sums[at.BY_DRIFT] * years
    while starts[piece] < step.stop:
        years = min(starts[piece + 1], step.stop) - max(starts[piece], step.start)
        by_rate[piece] += sums[at.BY_DRIFT] * years
        floats(work.by_variance + row)[piece] += sums[at.BY_VARIANCE] * years
        if work.moments:
            floats(work.by_covariance + row)[piece] += sums[at.BY_COVARIANCE] * years
        piece += 1


@inlined
def close(work: Record, policy: int, lane: int) -> None:
    """A forward rate discounts all that is paid after its piece."""
    paid, starts, later = floats(work.paid + 8 * work.pieces * lane), floats(work.starts), 0.0
    for piece in range(work.pieces - 1, -1, -1):
        if later:
            floats(work.by_rate + 8 * work.pieces * policy)[piece] -= later * (
                starts[piece + 1] - starts[piece]
            )
        later, paid[piece] = later + paid[piece], 0.0
