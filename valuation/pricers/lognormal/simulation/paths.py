"""The compiled projection of each policy along its own paths, in several variants side by side."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.contracts.events import base_fee_share, on_date, with_account
from valuation.contracts.records import ACCOUNT, BASE_FEE, EXERCISE, LAST_DEATH, MATURITY
from valuation.numerics.arrays import Bools, Floats, Ints, Record, Records
from valuation.numerics.compiled import inlined, kernel, subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import LANES, Lanes, greatest, larger, load, repeat, store, total
from valuation.pricers.lognormal.simulation import draws
from valuation.pricers.lognormal.simulation.drivers import DEVIATION, INTEREST
from valuation.pricers.stepping.flow import flow, opening, scaled

# Over a step the short rate's factor x becomes DECAY x + RATE_SHOCK z, and the interest earned
# beyond the forward rate is CONVEXITY + DURATION x + INTEGRAL_SHOCK z.
RATE_COLUMNS = 5
DECAY, RATE_SHOCK, CONVEXITY, DURATION, INTEGRAL_SHOCK = range(RATE_COLUMNS)

# A step's mean flows: present values within it and then at its stop, and the chance of being in
# force either side of that stop.
FLOW_COLUMNS = 10
DEATHS, LIVING, FEES, BASE_FEES = range(4)
WITHIN, AT_STOP, IN_FORCE_BEFORE, IN_FORCE_AFTER = 0, 4, 8, 9

_NEGLIGIBLE_WEIGHT = 1e-7


class Book(NamedTuple):
    """Arrays by policy, but for `edges`."""

    contracts: Records
    steps: Records
    counts: Ints
    edges: Floats  # of lapse
    drivers: Floats  # see `Drivers`
    rate_steps: Floats
    powers: int
    seeds: NDArray[np.uint64]
    points: Ints  # of the Sobol sequence, each of which is a path in every lane


class Variants(NamedTuple):
    """Changes to value on the same draws. Arrays have shape (variants, policies), or as said."""

    wanted: Bools
    account: Floats  # what the opening account is multiplied by
    amounts: Floats  # and then every opening amount
    change: Ints  # (variants,): which of `changes` moves the drivers; -1 for none
    changes: Floats  # (any, policies, drivers)
    signs: Floats  # (variants, LANES): how much of it in each lane


@inlined
def _driver(drivers: Floats, change: Floats, signs: Lanes, at: int) -> Lanes:
    return drivers[at] + signs * change[at]


@inlined
def _add(table: Floats, row: int, column: int, amounts: Lanes) -> None:
    store(table, row, column * LANES, load(table, row, column * LANES) + amounts)


@subroutine
def _walk(
    book: Book, row: int, variants: Variants, variant: int, normals: Floats, flows: Floats
) -> tuple[Lanes, Lanes]:
    """One path's cost and fees in each lane. Adds to `flows` by step, unless that has no rows."""
    contract, steps, rates = book.contracts[row], book.steps[row], book.rate_steps[row]
    drivers, moved = book.drivers[row], variants.change[variant]
    change = variants.changes[moved, row] if moved >= 0 else drivers
    signs = load(variants.signs, variant, 0) * (1.0 if moved >= 0 else 0.0)
    each = 3 if len(rates) else 2

    state, weight = opening(contract)
    state = with_account(state, state[ACCOUNT] * variants.account[variant, row])
    state = scaled(state, variants.amounts[variant, row])
    cost = fees = x = repeat(0.0)
    compounded, exercises = repeat(1.0), 0
    for at in range(book.counts[row]):
        step = steps[at]
        interest = _driver(drivers, change, signs, each * at + INTEREST)
        deviation = _driver(drivers, change, signs, each * at + DEVIATION)
        variance, shock = deviation * deviation, deviation * load(normals, at, 0)
        if len(rates):
            z, shared = load(normals, at, LANES), _driver(drivers, change, signs, 3 * at + 2)
            variance, shock = variance + shared * shared, shock + shared * z
            interest += rates[at, CONVEXITY] + rates[at, DURATION] * x
            interest += rates[at, INTEGRAL_SHOCK] * z
            x = rates[at, DECAY] * x + rates[at, RATE_SHOCK] * z
        state, weight, within = flow(
            contract, step, book.edges, state, weight, interest, variance, shock
        )
        cost, fees = cost + (within.death_claims + within.living_claims), fees + within.fees

        before, account = weight, state[ACCOUNT]
        claim = fee = guaranteed = repeat(0.0)
        if step.events & (EXERCISE | MATURITY):
            exercises = 0 if step.events & MATURITY else exercises + 1
            first = each * len(steps) + exercises * book.powers
            for power in range(first, first + book.powers):
                guaranteed = guaranteed * x + _driver(drivers, change, signs, power)
        if step.events:
            state, claim, fee, lasts = on_date(contract, step.events, state, guaranteed)
            claim, fee, weight = claim * weight, fee * weight, weight * lasts
            cost, fees = cost + claim, fees + fee

        if len(flows):
            compounded *= small_exp(interest)
            continuous = 0.0 if contract.base_fee_years else contract.base_fee
            dated = base_fee_share(contract) if step.events & BASE_FEE else 0.0
            _add(flows, at, WITHIN + DEATHS, within.death_claims)
            _add(flows, at, WITHIN + LIVING, within.living_claims)
            _add(flows, at, WITHIN + FEES, within.fees)
            _add(flows, at, WITHIN + BASE_FEES, continuous * within.account)
            _add(flows, at, AT_STOP + (DEATHS if step.events & LAST_DEATH else LIVING), claim)
            _add(flows, at, AT_STOP + FEES, fee)
            _add(flows, at, AT_STOP + BASE_FEES, dated * before * larger(account, 0.0))
            _add(flows, at, IN_FORCE_BEFORE, before * compounded)
            _add(flows, at, IN_FORCE_AFTER, weight * compounded)
        if at % 8 == 7 and greatest(weight) < _NEGLIGIBLE_WEIGHT:
            break
    return cost, fees


@kernel
def project(
    book: Book, variants: Variants, directions: draws.Words, values: Floats, flows: Floats
) -> None:
    """Add up `values` (policies, variants, 2 × LANES): each lane's mean cost, and then its fees.

    `flows` (policies, steps, FLOW_COLUMNS) gets the first variant's, unless it has no policies.
    """
    width, factors = book.steps.shape[1], 2 if book.rate_steps.shape[1] else 1
    bridge, normals = np.empty(width, draws.BRIDGE), np.empty((width + 1, factors * LANES))
    words = np.empty((draws.DIRECTIONS + len(directions), width * factors * LANES), np.uint32)
    room, sums = np.empty((1, words.shape[1])), np.zeros((width, FLOW_COLUMNS * LANES))
    for row in range(len(book.contracts)):
        steps, duration = book.steps[row, : book.counts[row]], book.contracts[row].duration
        draws.plan_bridge(steps, duration, bridge)
        draws.start_sequence(book.seeds[row], steps, duration, bridge, factors, directions, words)
        share = 1 / book.points[row]
        for number in range(book.points[row]):
            draws.next_normals(number, steps, bridge, factors, words, room, normals)
            for variant in range(len(variants.change)):
                if variants.wanted[variant, row]:
                    kept = sums[: width if len(flows) and variant == 0 else 0]
                    cost, fees = _walk(book, row, variants, variant, normals, kept)
                    _add(values[row], variant, 0, share * cost)
                    _add(values[row], variant, 1, share * fees)
        for at in range(len(steps) if len(flows) else 0):
            for column in range(FLOW_COLUMNS):
                flows[row, at, column] = total(load(sums, at, column * LANES)) * (share / LANES)
                store(sums, at, column * LANES, repeat(0.0))


@subroutine
def _instant(
    contract: Record, step: Record, edges: Floats, interest: float, variance: float
) -> tuple[float, float, float]:
    state, weight = opening(contract)
    account, spread = state[ACCOUNT], repeat(variance)
    state, staying, paid = flow(
        contract, step, edges, state, repeat(1.0), repeat(interest), spread, 0.5 * spread
    )
    outgo = weight * (paid.death_claims + paid.living_claims - paid.fees)
    growth = state[ACCOUNT] / larger(account, 1e-300)
    return total(outgo) / LANES, total(staying) / LANES, total(growth) / LANES


@kernel
def first_instant(
    contracts: Records,
    steps: Records,
    edges: Floats,
    interest: float,
    variances: Floats,
    out: Floats,
) -> None:
    """Over one step a policy in which the funds earn only interest: the claims less the fees, the
    closing weight and the account's growth. A variance serves only to smooth kinks and edges."""
    for row in range(len(contracts)):
        found = _instant(contracts[row], steps[row], edges, interest, variances[row])
        out[0, row], out[1, row], out[2, row] = found
