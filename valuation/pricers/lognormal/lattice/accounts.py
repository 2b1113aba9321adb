"""Entering cash flows in a policy's results: in all, by year, and at a credit spread."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import LAST_DEATH
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, get, repeat, total
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice.flows import Sums
from valuation.pricers.lognormal.lattice.layout import frame_at, slice_at
from valuation.pricers.lognormal.lattice.periods import alive
from valuation.pricers.lognormal.totals import (
    COST,
    FEE_VALUE,
    SPREAD_BASE_FEES,
    SPREAD_CLAIMS,
    SPREAD_FEES,
)
from valuation.pricers.results import YEARLY

_DEATHS, _LIVING, _FEES, _VALUES, _IN_FORCE = map(
    YEARLY.index, ("death_claims", "living_claims", "fees", "death_claims_value", "in_force")
)
_COLUMNS = len(YEARLY)


@subroutine
def _book(
    work: Record,
    start: float,
    stop: float,
    discounts: tuple[float, float],
    values: tuple[float, float, float, float],
) -> None:
    """Present values, as in `Sums`, paid evenly over a time; with the two discount factors."""
    totals, (living, deaths, fees, base_fees) = floats(work.totals), values
    totals[SPREAD_CLAIMS] += (living + deaths) * discounts[1]
    totals[SPREAD_FEES] += fees * discounts[1]
    totals[SPREAD_BASE_FEES] += base_fees * discounts[1]
    year = max(math.ceil(stop - SAME_DATE) - 1, 0)
    earlier = (year - start) / (stop - start) if start < year else 0.0
    for share in (1 - earlier, earlier):
        if share > 0 and work.years:
            row = floats(work.by_year + 8 * _COLUMNS * min(year, work.years - 1))
            for column, value in ((_LIVING, living), (_DEATHS, deaths), (_FEES, fees)):
                row[column] += share * value / discounts[0]
                row[column + _VALUES] += share * value
        year -= 1


@subroutine
def _book_slices(work: Record, living: float, deaths: float, fees: float, base_fees: float) -> None:
    """A period's flows, divided as they would be at a typical account."""
    period, dying = work.period, 1e-300
    for number in range(period.slices):
        dying += slice_at(work.slices, number).deaths
    living, deaths, fees = (
        living / (period.claims + 1e-300),
        deaths / dying,
        fees / (period.fees + 1e-300),
    )
    base_fees /= period.base_fee_slope + 1e-300
    for number in range(period.slices):
        part = slice_at(work.slices, number)
        values = (
            living * part.claims,
            deaths * part.deaths,
            fees * part.fees,
            base_fees * part.base_fees,
        )
        _book(
            work, part.start, part.start + part.years, (part.discount, part.spread_discount), values
        )


@inlined
def enter_period(work: Record, sums: Sums) -> None:
    totals, period = floats(work.totals), work.period
    living, deaths, fees = total(sums[0]), total(sums[1]), total(sums[2])
    totals[COST] += living + deaths
    totals[FEE_VALUE] += fees
    work.paid += living + deaths - fees
    if work.greeks:  # the backward pass takes fixed amounts as paid in the period's middle
        late = living * period.claims_lag - fees * period.fees_lag * period.fixed_fees / (
            period.fees + 1e-300
        )
        floats(work.by_rate)[work.piece] -= late * period.length
    if work.books:
        _book_slices(work, living, deaths, fees, total(sums[3]))


@subroutine
def enter_date(work: Record, date: int) -> None:
    """The cash flows of the date that ends a stage."""
    outcome, totals, weight = work.outcome, floats(work.totals), alive(work) * work.discount
    claims, fees = weight * outcome.claims, weight * outcome.fees
    totals[COST] += claims
    totals[FEE_VALUE] += fees
    work.paid += claims - fees
    if work.books:
        deaths = claims if integers(work.events)[date] & LAST_DEATH else 0.0
        values = claims - deaths, deaths, fees, weight * outcome.base_fees
        _book(work, work.time, work.time, (work.discount, work.spread_discount), values)


@subroutine
def count_in_force(work: Record, stage: Record) -> None:
    """If a year ends now."""
    year, cells, mass = int(work.time + SAME_DATE), floats(work.cells), repeat(0.0)
    if 0 < year <= work.years and work.time < year + SAME_DATE:
        for level in range(1 if work.moments else stage.levels):
            frame = frame_at(work.frames, level)
            for node in range(frame.mass, frame.mass + stage.nodes, LANES):
                mass += get(cells, node) * frame.lasts
        floats(work.by_year)[(year - 1) * _COLUMNS + _IN_FORCE] = max(
            total(mass) * alive(work), 0.0
        )
