"""One step of eight policies: the hedge target H backward, and its transpose for the density."""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, Lanes, get, put, single
from valuation.numerics.pointers import Numbers, singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.shared.splines import DEGREE, DIFFUSION, DRIFT, PARTS
from valuation.pricers.lognormal.shared.sweeps import (
    CLOSING,
    LOWER,
    OPENING,
    PAIR,
    ROW,
    TREND,
    UPPER,
    Pair,
    no_pairs,
    pair_at,
    put_pair,
    sweep_down,
    sweep_up,
)

_NORMAL = 1e-18  # added to keep clear of subnormal numbers, which some processors are slow with


@inlined
def _source(fields: Numbers, whole: int, late: int, rate: Lanes) -> Pair:
    """What a flow's inner products are multiplied by."""
    a, b = get(fields, whole) * rate, get(fields, late) * rate
    return OPENING.real * a + TREND.real * b, OPENING.imag * a + TREND.imag * b


@inlined
def _real(factor: complex, value: Pair) -> Lanes:
    return factor.real * value[0] - factor.imag * value[1]


@subroutine
def step_back(work: Record, kept: int) -> None:
    """From the inner products at the step's end to H at its start.

    The complex solution is written from the address `kept` on, for the sensitivities.
    """
    fields, flows, values = singles(work.fields), singles(work.flows), singles(work.values)
    products, history, count = singles(work.products), singles(kept), work.splines
    active = get(fields, at.ACTIVE)
    idle = 1.0 - active
    memory = singles(work.factors), singles(work.sweep)
    for moment in range(max(work.moments, 1)):
        pays = single(0.0 if moment else 1.0)
        deaths = _source(fields, at.DEATHS, at.LATE_DEATHS, pays)
        fees = _source(fields, at.ANNUITY, at.LATE_ANNUITY, pays * get(fields, at.ACCOUNT_FEE))
        empty = _source(fields, at.ANNUITY, at.LATE_ANNUITY, pays * get(fields, at.EMPTY_CLAIMS))
        for level in range(work.levels):
            first, last, more = moment * work.block + level * count * LANES, no_pairs(), empty
            for row in range(count):
                later, flow = get(products, first + row * LANES), 2 * (level * count + row)
                real = more[0] + CLOSING.real * later + deaths[0] * flows[flow]
                imaginary = more[1] + CLOSING.imag * later + deaths[1] * flows[flow]
                given = real - fees[0] * flows[flow + 1], imaginary - fees[1] * flows[flow + 1]
                last, more = (
                    sweep_up(memory, row, LOWER, given, last),
                    (single(0.0), single(_NORMAL)),
                )
            last = no_pairs()
            for row in range(count - 1, -1, -1):
                last, cell = sweep_down(memory, row, UPPER, last), first + row * LANES
                put_pair(history, 2 * cell, last[0])
                put(values, cell, active * last[0][0] + idle * get(values, cell))


@inlined
def _add_derivatives(
    work: Record, kept: int, first: int, sums: tuple[Lanes, Lanes, Lanes], moment: int
) -> tuple[Lanes, Lanes, Lanes]:
    """The step's means of ⟨p, u² ∂²H/∂u²⟩ / 2 and ⟨p, u ∂H/∂u⟩, and of the rate's covariance."""
    history, operators, solved = singles(kept), singles(work.operators), singles(work.solved)
    by_variance, by_drift, by_covariance = sums
    for row in range(work.splines):
        a = b = c = d = single(0.0)
        for away in range(2 * DEGREE + 1):
            value = pair_at(history, 2 * first + (row + away - DEGREE) * PAIR)
            bend, slope = (
                operators[row * ROW + away * PARTS + DIFFUSION],
                operators[row * ROW + away * PARTS + DRIFT],
            )
            a, b, c, d = (
                a + bend * value[0],
                b + bend * value[1],
                c + slope * value[0],
                d + slope * value[1],
            )
        density = pair_at(solved, (moment * work.splines + row) * PAIR)
        by_variance += density[0] * a - density[1] * b
        by_drift += density[0] * c - density[1] * d
        if moment:
            density = pair_at(solved, ((moment - 1) * work.splines + row) * PAIR)
            by_covariance += (density[0] * c - density[1] * d) * float(moment)
    return by_variance, by_drift, by_covariance


@subroutine
def step_forward(work: Record, kept: int) -> None:
    """From the density's inner products at the step's start to its coefficients at the end.

    Leaves each flow's opening rate and trend in `sums`, and with H `kept` the sensitivities.
    """
    flows, values, products = singles(work.flows), singles(work.values), singles(work.products)
    sums, solved, count = singles(work.sums), singles(work.solved), work.splines
    idle, zero = 1.0 - get(singles(work.fields), at.ACTIVE), single(0.0)
    derivatives, (deaths, accounts, empty) = (zero, zero, zero), no_pairs()
    memory = singles(work.factors), singles(work.sweep)
    for moment in range(max(work.moments, 1)):
        for level in range(work.levels):
            first, last = moment * work.block + level * count * LANES, no_pairs()
            for row in range(count):
                given = get(values, first + row * LANES)
                last = sweep_up(memory, row, UPPER, (given, single(_NORMAL)), last)
                put(values, first + row * LANES, idle * given)
            last = no_pairs()
            for row in range(count - 1, -1, -1):
                last, flow = sweep_down(memory, row, LOWER, last), 2 * (level * count + row)
                found = last[0]
                put(products, first + row * LANES, _real(CLOSING, found))
                put_pair(solved, (moment * count + row) * PAIR, found)
                deaths = deaths[0] + found[0] * flows[flow], deaths[1] + found[1] * flows[flow]
                flow += 1
                accounts = (
                    accounts[0] + found[0] * flows[flow],
                    accounts[1] + found[1] * flows[flow],
                )
            empty = empty[0] + last[0][0], empty[1] + last[0][1]
            if kept:
                derivatives = _add_derivatives(work, kept, first, derivatives, moment)
        if moment == 0:
            for cell, each in ((at.DYING, deaths), (at.ACCOUNTS, accounts), (at.EMPTY, empty)):
                put_pair(sums, cell, (_real(OPENING, each), _real(TREND, each)))
    put_pair(sums, at.BY_VARIANCE, (derivatives[0], derivatives[1]))
    put(sums, at.BY_COVARIANCE, derivatives[2])
