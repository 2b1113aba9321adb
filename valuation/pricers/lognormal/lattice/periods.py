"""The market and mortality through one period, cut into slices at the contract's dates."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice.layout import slice_at

_ABRUPT = 0.1  # the hazard that a birthday adds to a slice
_LONGEST_SLICE = 0.34  # years over which a continuous flow is valued at its middle


@inlined
def alive(work: Record) -> float:
    return work.first_alive + work.second_alive - work.first_alive * work.second_alive


@inlined
def force_in_year(work: Record, row: int, year: int) -> float:
    return floats(work.mortality)[row * work.table_years + min(max(year, 0), work.table_years - 1)]


@inlined
def _survive(
    work: Record, row: int, position: float, years: float, now: float
) -> tuple[float, float]:
    """The chances alive at the middle and the end of up to a year, from a position in the table.

    The first is raised by what a birthday adds to the mean over the time.
    """
    year = int(position + SAME_DATE)
    after, bulge = position + years - year - 1, 1.0
    hazard = force_in_year(work, row, year) * years
    if after > SAME_DATE:
        more = (force_in_year(work, row, year + 1) - force_in_year(work, row, year)) * after
        hazard, bulge = hazard + more, 1 + more * (1 - after / years) / 2
        if more > _ABRUPT:  # as where one life's table ends and the other goes on
            force = force_in_year(work, row, year)
            before, later = force * (years - after), more + force * after
            mean = (years - after) * math.exp(-before / 2) - after * math.exp(-before) * math.expm1(
                -later
            ) / later
            return now * mean / years, now * math.exp(-hazard)
    half = small_exp(-hazard / 2) if hazard < 1 else math.exp(-hazard / 2)
    return now * half * bulge, now * half * half


@inlined
def _new_slice(work: Record, events: int, years: float, per_year: float) -> Record:
    period = work.period
    part = slice_at(work.slices, period.slices)
    period.slices += 1
    part.events, part.start, part.years, part.share = events, work.time, years, years * per_year
    part.lag = (work.time + years / 2 - period.start) * per_year - 0.5
    return part


@inlined
def _pass_time(contract: Record, work: Record, part: Record) -> None:
    """Move the market and the lives through a slice without a date."""
    starts, period, start = floats(work.starts), work.period, part.start
    stop, time, piece, interest, spread, variance = (
        start + part.years,
        start,
        work.piece,
        0.0,
        0.0,
        0.0,
    )
    while True:
        end = min(starts[piece + 1], stop)
        interest += floats(work.forwards)[piece] * (end - time)
        spread += floats(work.spreads)[piece] * (end - time)
        variance += floats(work.variances)[piece] * (end - time)
        if end == stop:
            break
        piece, time = piece + 1, end
    work.time, work.piece = stop, piece
    early = min(max(0.5 - part.lag / part.share, 0.0), 1.0)
    period.early_variance += variance * early
    period.late_variance += variance * (1 - early)

    opening, part.rising = alive(work), interest - contract.charge * part.years
    discount, growth = small_exp(-interest / 2), small_exp(part.rising / 2)
    part.discount, part.growth = work.discount * discount, work.growth * growth
    work.discount, work.growth = part.discount * discount, part.growth * growth
    if work.books:
        part.spread_discount = work.spread_discount * small_exp(-spread / 2)
        work.spread_discount *= small_exp(-spread)
    position, second = contract.life_position + start, 0.0
    first, work.first_alive = _survive(
        work, contract.life_row, position, part.years, work.first_alive
    )
    if contract.second_row >= 0:
        row, position = contract.second_row, contract.second_position + start
        second, work.second_alive = _survive(work, row, position, part.years, work.second_alive)
    middle = first + second - first * second
    dying = (opening - alive(work)) / (middle + 1e-300)
    part.fading = interest + dying
    mean = 1 + part.fading * part.fading * (1 / 24)
    part.value, part.dying = middle * part.discount * mean, dying * (2 - mean)


@subroutine
def pass_period(contract: Record, work: Record, stop: float) -> None:
    """Move on to `stop`, listing the slices. A date at the period's start is in it."""
    period, times = work.period, floats(work.times)
    period.start, period.length, period.opening_growth = work.time, stop - work.time, work.growth
    period.slices, period.early_variance, period.late_variance = 0, 0.0, 0.0
    per_year, per_slice = 1 / period.length, min(work.refinement, 8.0) / _LONGEST_SLICE
    # A balance can run out within a slice, whose deaths are then taken as even.
    by_birthday = contract.has_term and contract.pays_death
    while work.time < stop - SAME_DATE / 2:
        if times[work.date] < work.time + SAME_DATE / 2:
            part = _new_slice(work, integers(work.events)[work.date], 0.0, per_year)
            part.value, part.growth = alive(work) * work.discount, work.growth
            part.discount, part.spread_discount = work.discount, work.spread_discount
            work.date += 1
        left = min(times[work.date], stop) - work.time
        if by_birthday:
            age = contract.life_position + work.time
            left = min(left, math.floor(age + SAME_DATE) + 1 - age)
        years = left if left * per_slice <= 1 else left / math.ceil(left * per_slice)
        _pass_time(contract, work, _new_slice(work, 0, years, per_year))
    work.time = stop
