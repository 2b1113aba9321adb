"""The compiled projection of each policy along its own paths, in several variants side by side."""

from math import exp
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.contracts.records import EXERCISE, MATURITY
from valuation.numerics.arrays import Bools, Floats, Ints, Records
from valuation.numerics.compiled import inlined, kernel, subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import LANES, Lanes, greatest, if_above, load, repeat, store, total
from valuation.pricers.lognormal.simulation import draws
from valuation.pricers.lognormal.simulation.drivers import DEVIATION, INTEREST
from valuation.pricers.stepping import paths as p
from valuation.pricers.stepping.flow import flow
from valuation.pricers.stepping.paths import add

# Over a step the short rate's factor x becomes DECAY x + RATE_SHOCK z, and the interest earned
# beyond the forward rate is CONVEXITY + DURATION x + INTEGRAL_SHOCK z.
RATE_COLUMNS = 5
DECAY, RATE_SHOCK, CONVEXITY, DURATION, INTEGRAL_SHOCK = range(RATE_COLUMNS)

# A step's mean flows: present values within it and then at its stop, and the chance of being in
# force either side of that stop.
FLOW_COLUMNS = 10
DEATHS, LIVING, FEES, BASE_FEES = range(4)
WITHIN, AT_STOP, IN_FORCE_BEFORE, IN_FORCE_AFTER = 0, 4, 8, 9

_SURPRISE = (
    FLOW_COLUMNS * LANES
)  # in a step's sums: a path's discount factor over the curve's, less 1
# A fall in rates also slows the account, so claims rise by more than their discount factor.
_CONTROL = 1.5

_NEGLIGIBLE_WEIGHT = 1e-7
_ROWS = 8  # of paths, at least, to take through a step together
# Two more fields of a path: x, and what money has grown to.
_RATE, _COMPOUNDED, _WIDTH = range(p.WIDTH, p.WIDTH + 3 * LANES, LANES)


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
    compared: Ints  # of those, the first so many take every variant, and the rest only the first


class Variants(NamedTuple):
    """Changes to value on the same draws. Arrays have shape (variants, policies), or as said."""

    wanted: Bools
    account: Floats  # what the opening account is multiplied by
    amounts: Floats  # and then every opening amount
    change: Ints  # (variants,): which of `changes` moves the drivers; -1 for none
    changes: Floats  # (any, policies, drivers)
    signs: Floats  # (variants, LANES): how much of that, and of the account's move, in each lane


@inlined
def _driver(book: Book, policy: int, variants: Variants, variant: int, at: int) -> Lanes:
    change, today = variants.change[variant], repeat(book.drivers[policy, at])
    if change < 0:
        return today
    return today + load(variants.signs, variant, 0) * variants.changes[change, policy, at]


@inlined
def _draw_returns(
    book: Book, policy: int, variants: Variants, own: Ints, at: int, normals: Floats, paths: Floats
) -> None:
    rates, row = book.rate_steps[policy], 0
    first = at * (3 if len(rates) else 2)
    for variant in own:
        forward = _driver(book, policy, variants, variant, first + INTEREST)
        deviation = _driver(book, policy, variants, variant, first + DEVIATION)
        shared = _driver(book, policy, variants, variant, first + 2) if len(rates) else repeat(0.0)
        for point in range(len(normals)):
            interest, shock = forward, deviation * load(normals[point], at, 0)
            if len(rates):
                x, z = load(paths, row, _RATE), load(normals[point], at, LANES)
                interest += rates[at, CONVEXITY] + rates[at, DURATION] * x
                interest, shock = interest + rates[at, INTEGRAL_SHOCK] * z, shock + shared * z
                store(paths, row, _RATE, rates[at, DECAY] * x + rates[at, RATE_SHOCK] * z)
            store(paths, row, p.INTEREST, interest)
            store(paths, row, p.VARIANCE, deviation * deviation + shared * shared)
            store(paths, row, p.SHOCK, shock)
            row += 1


@inlined
def _value_guarantee(
    book: Book, policy: int, variants: Variants, own: Ints, date: int, paths: Floats
) -> None:
    first = book.steps.shape[1] * (3 if book.rate_steps.shape[1] else 2) + date * book.powers
    for row in range(len(paths)):
        variant, value = own[row // (len(paths) // len(own))], repeat(0.0)
        for at in range(first, first + book.powers):
            value = value * load(paths, row, _RATE) + _driver(book, policy, variants, variant, at)
        store(paths, row, p.GUARANTEED, value)


@inlined
def _settle(paths: Floats, row: int, values: Floats, variant: int) -> None:
    """Move a row's payments to the variant's cost and fees."""
    add(values, variant, 0, load(paths, row, p.DEATH_CLAIMS) + load(paths, row, p.LIVING_CLAIMS))
    add(values, variant, LANES, load(paths, row, p.FEES))
    p.clear_payments(paths, row)


@subroutine
def _record(paths: Floats, values: Floats, flows: Floats, at: int, within: bool) -> None:
    """Of the first variant, whose rows these are."""
    first, in_force = (WITHIN, IN_FORCE_BEFORE) if within else (AT_STOP, IN_FORCE_AFTER)
    for row in range(len(paths)):
        for kind in range(4):
            add(flows, at, (first + kind) * LANES, load(paths, row, p.DEATH_CLAIMS + kind * LANES))
        _settle(paths, row, values, 0)
        compounded = load(paths, row, _COMPOUNDED)
        if within:
            compounded *= small_exp(load(paths, row, p.INTEREST))
            store(paths, row, _COMPOUNDED, compounded)
        add(flows, at, in_force * LANES, load(paths, row, p.WEIGHT) * compounded)


@subroutine
def _control(sums: Floats, points: int, compared: int, values: Floats) -> None:
    """Take from each claim its part of the discount factor's surprise, whose mean is known to be 0.

    A lane's part is sized on the other lanes' claims, so there is no bias. All variants share it.
    """
    taken = repeat(0.0)
    for at in range(len(sums)):
        surprise = load(sums, at, _SURPRISE) * (_CONTROL / points / (LANES - 1))
        for kind in (WITHIN + DEATHS, WITHIN + LIVING, AT_STOP + DEATHS, AT_STOP + LIVING):
            claims = load(sums, at, kind * LANES)
            part = (total(claims) - claims) * surprise
            store(sums, at, kind * LANES, claims - part)
            taken += part
    for variant in range(len(values)):
        add(values, variant, 0, taken * (-compared / points if variant else -1.0))


@inlined
def _all_ended(paths: Floats) -> bool:
    most = repeat(0.0)
    for row in range(len(paths)):
        weight = load(paths, row, p.WEIGHT)
        weight = if_above(_NEGLIGIBLE_WEIGHT, weight, 0.0, weight)
        store(paths, row, p.WEIGHT, weight)
        most += weight
    return greatest(most) == 0


@subroutine
def _walk(
    book: Book,
    policy: int,
    variants: Variants,
    own: Ints,
    normals: Floats,
    paths: Floats,
    values: Floats,
    flows: Floats,
) -> None:
    """Take the variants `own` along each of the points `normals`, and add up what they pay."""
    contract, points, exercises = book.contracts[policy], len(normals), 0
    for row in range(len(paths)):
        at = own[row // points], policy
        account = 1.0 + load(variants.signs, at[0], 0) * (variants.account[at] - 1)
        p.open_paths(contract, paths, row, account, variants.amounts[at])
        store(paths, row, _RATE, repeat(0.0))
        store(paths, row, _COMPOUNDED, repeat(1.0))
    random_rates, ended, forward = book.rate_steps.shape[1] > 0, False, 0.0
    for number in range(book.counts[policy]):
        step = book.steps[policy, number]
        _draw_returns(book, policy, variants, own, number, normals, paths)
        if not ended:
            flow(contract, step, book.edges, paths)
        if len(flows):
            _record(paths[:points], values, flows, number, True)
        if random_rates:
            forward += book.drivers[policy, 3 * number + INTEREST]
            for row in range(points):
                add(flows, number, _SURPRISE, exp(forward) / load(paths, row, _COMPOUNDED) - 1.0)
        if ended:
            continue
        if step.events & (EXERCISE | MATURITY):
            exercises = 0 if step.events & MATURITY else exercises + 1
            _value_guarantee(book, policy, variants, own, exercises, paths)
        if step.events:
            p.pass_date(contract, step.events, paths)
        if len(flows):
            _record(paths[:points], values, flows, number, False)
        ended = number % 8 == 7 and _all_ended(paths)
        if ended and not random_rates:
            break
    for row in range(len(paths)):
        _settle(paths, row, values, own[row // points])


@inlined
def _together(variants: int) -> int:
    """Points to take through a step at once."""
    points = 1
    while points * variants < _ROWS:
        points *= 2
    return points


@kernel
def project(
    book: Book,
    variants: Variants,
    directions: draws.Words,
    room: Floats,
    values: Floats,
    flows: Floats,
) -> None:
    """Add up `values` (policies, variants + 1, 2 × LANES): each lane's costs, and then its fees.

    The last is the first variant again, on the points that are compared.
    `flows` (policies, steps, FLOW_COLUMNS) gets the first variant's, unless it has no policies.
    `room` is from `room_for`.
    """
    width, factors = book.steps.shape[1], 2 if book.rate_steps.shape[1] else 1
    bridge, normals = np.empty(width, draws.BRIDGE), np.empty((_ROWS, width + 1, factors * LANES))
    words = np.empty((draws.DIRECTIONS + len(directions), width * factors * LANES), np.uint32)
    centred, own = np.empty((1, words.shape[1])), np.empty(len(variants.change), np.int64)
    sums = np.empty((width if len(flows) or factors > 1 else 0, _SURPRISE + LANES))
    for policy in range(len(book.contracts)):
        count = 0
        for variant in range(len(own)):
            own[count] = variant
            count += variants.wanted[variant, policy]
        if not count:
            continue
        steps, duration = book.steps[policy, : book.counts[policy]], book.contracts[policy].duration
        draws.plan_bridge(steps, duration, bridge)
        draws.start_sequence(
            book.seeds[policy], steps, duration, bridge, factors, directions, words
        )
        sums[:] = 0.0
        first = 0
        for last in (book.compared[policy], book.points[policy]):
            while first < last:
                some = normals[: min(_together(count), last - first)]
                for at in range(len(some)):
                    draws.next_normals(first + at, steps, bridge, factors, words, centred, some[at])
                paths, first = room[: len(some) * count], first + len(some)
                _walk(book, policy, variants, own[:count], some, paths, values[policy], sums)
            if last == book.compared[policy]:
                for column in (0, LANES):
                    store(values[policy], len(own), column, load(values[policy], 0, column))
            count = 1
        if factors > 1:
            _control(sums, book.points[policy], book.compared[policy], values[policy])
        for at in range(len(sums) if len(flows) else 0):
            for column in range(FLOW_COLUMNS):
                flows[policy, at, column] = total(load(sums, at, column * LANES))


def room_for(variants: int) -> Floats:
    return p.table(variants + 2 * _ROWS, _WIDTH)


@kernel
def first_instant(
    contracts: Records,
    steps: Records,
    edges: Floats,
    interest: float,
    variances: Floats,
    paths: Floats,
) -> None:
    """Take a row of `paths` for each policy through one step, in which the funds earn interest.

    A variance serves only to smooth kinks and edges.
    """
    for row in range(len(contracts)):
        p.open_paths(contracts[row], paths, row, repeat(1.0), 1.0)
        store(paths, row, p.INTEREST, repeat(interest))
        store(paths, row, p.VARIANCE, repeat(variances[row]))
        store(paths, row, p.SHOCK, repeat(variances[row] / 2))
        flow(contracts[row], steps[row], edges, paths[row : row + 1])
