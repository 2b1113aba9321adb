"""The start of one policy's solve: its dates, and a first stage with mass on today's accounts."""

import math

from valuation.contracts import records as r
from valuation.contracts.clock import JUST_BEFORE
from valuation.contracts.events import opening_state
from valuation.contracts.timetable import list_dates
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import subroutine
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice import layout as at
from valuation.pricers.lognormal.lattice.grids import fit_grid, open_stage
from valuation.pricers.lognormal.lattice.layout import frame_at, stage_at
from valuation.pricers.lognormal.lattice.levels import years_of_roll_up
from valuation.pricers.lognormal.lattice.quadrature import BELOW, deposit, read
from valuation.pricers.lognormal.lattice.resolution import (
    first_reach,
    force_of_mortality,
    plan_stage,
)
from valuation.pricers.lognormal.totals import MASS_GIVEN, RATE_CURVATURE, RATE_SLOPE

_RATCHETS, _RENEWALS = r.column_of(r.RATCHET), r.column_of(r.RENEWAL)


@subroutine
def _list_dates(contract: Record, work: Record) -> None:
    """The contract's dates, with those that coincide as one.

    A continuous fee on the greater of account and base is not linear in the account, so its excess
    over the fee on the base is taken in the middles of months or less.
    """
    times, events, fee_years = floats(work.times), integers(work.events), floats(work.fee_years)
    own = work.most_dates  # where the contract's are listed, beyond the room for all
    count, time, dates = (
        list_dates(contract, floats(work.times + 8 * own), integers(work.events + 8 * own)),
        0.0,
        0,
    )
    greater = (
        contract.fee_on == r.ON_GREATER and contract.rider_fee_years == 0 and contract.rider_fee > 0
    )
    for date in range(own, own + count):
        gap = times[date] - time
        if gap < 2 * JUST_BEFORE and dates:
            events[dates - 1] |= events[date]
            continue
        parts = math.ceil(12 * work.refinement * gap - 1e-6) if greater else 0
        for part in range(parts):
            times[dates], events[dates], fee_years[dates] = (
                time + (part + 0.5) * gap / parts,
                0,
                gap / parts,
            )
            dates += 1
        time = max(times[date], JUST_BEFORE)
        times[dates], events[dates], fee_years[dates] = time, events[date], 0.0
        dates += 1
    # A yearly event is large, and ends a stage like any that is not linear in the account.
    work.in_frame = r.BASE_FEE * (contract.base_fee_years < 1) | r.WITHDRAWAL * (
        contract.withdrawal_years < 1
    )
    work.in_frame |= r.RIDER_FEE * (
        contract.rider_fee_years < 1 and contract.fee_on != r.ON_GREATER
    )


@subroutine
def _set_outlooks(contract: Record, work: Record) -> None:
    """By year: ln of the most that a unit of base can yet be worth.

    It can outgrow its discount and decrements, by roll-up or resets, and can pay for many years.
    """
    rolling, piece = years_of_roll_up(contract, 0.0), work.pieces - 1
    outlook = annuity = resets_until = 0.0
    for kind in (_RATCHETS, _RENEWALS):
        if contract.months_apart[kind]:
            resets_until = max(resets_until, contract.last_month[kind] / 12 - contract.duration)
    for year in range(int(contract.end), -1, -1):
        while floats(work.starts)[piece] > year:
            piece -= 1
        rate, dying = floats(work.forwards)[piece], force_of_mortality(contract, work, year)
        growth = max(contract.roll_up_force * (year < rolling), contract.death_roll_up_force) - rate
        drawn = contract.withdrawal_rate * (year >= contract.withdrawals_from)
        if year < resets_until:
            growth += max(
                work.rules.reset_growth * math.sqrt(floats(work.variances)[piece]) - drawn, 0.0
            )
        lapse = floats(work.lapse_forces)[min(int(contract.duration) + year, work.lapse_years - 1)]
        outlook = max(outlook + growth - lapse * work.lapse.bottom * (drawn == 0) - dying, 0.0)
        if contract.withdraws and not contract.has_term:
            annuity = contract.withdrawal_rate + annuity * math.exp(-rate - dying)
            outlook = max(outlook, math.log(annuity)) if annuity > 1 else outlook
        floats(work.outlooks)[year] = outlook


@subroutine
def _position(stage: Record, account: float) -> float:
    node = (math.log(max(account + stage.shift, 1e-300)) - stage.log_first) / stage.spacing
    return min(node, stage.nodes - BELOW - 1.0) if account > 0 else 0.0


@subroutine
def begin(contract: Record, work: Record) -> None:
    """Open the first stage, with an equal mass on each of the accounts."""
    stage, accounts = stage_at(work.stages, 0), floats(work.accounts)
    low = high = accounts[0]
    for size in range(work.sizes):
        low, high = min(low, accounts[size]), max(high, accounts[size])
    work.time = work.origin = work.reset = work.paid = work.level_spacing = 0.0
    work.first_alive = work.discount = work.spread_discount = work.reset_share = 1.0
    work.second_alive, work.guaranteed = (
        1.0 * (contract.second_row >= 0),
        1.0 * contract.balance_at_maturity,
    )
    work.date = work.piece = work.exercises = work.widest = 0
    work.stage_count = work.step_count = work.visit_count = work.block_count = 0
    work.top, work.account = at.FIRST_FREE, min(max((low + high) / 2, 1e-300), 1.0)
    for date in range(work.guarantee_count):
        work.guaranteed = max(work.guaranteed, floats(work.guarantees)[date * work.powers])
    _list_dates(contract, work)
    _set_outlooks(contract, work)
    insured = contract.death_benefit_base * contract.pays_death
    mass = floats(work.totals)[MASS_GIVEN] = (
        1.0 if work.counting else 1 / max(low, 1.0, insured / 1.5)
    )
    work.exposure = (
        mass * max(1.0, 0.3 * low, work.guaranteed, insured) * math.exp(floats(work.outlooks)[0])
    )
    work.first_reach = first_reach(contract, work, low, high)

    usual, gathered = plan_stage(contract, work, stage)
    reach = math.exp(
        math.sqrt(-2 * math.log(work.rules.node_tail / work.refinement**2) * stage.variance)
    )
    fit_grid(
        contract,
        work,
        stage,
        stage,
        low / reach if low > 0 else -1.0,
        high * reach,
        usual,
        gathered,
    )
    position = _position(stage, low)
    if low == high:  # on a node, so that its derivatives need no interpolation
        stage.log_first += (position - int(position + 0.5)) * stage.spacing
    work.account_node, stage.withdrawn = int(position + 0.5), 0.0
    stage.levels = stage.exact_levels = max(work.moments, 1)
    stage.ridge = stage.keeps_levels = False
    state = opening_state(contract)
    frame_at(work.frames, 0).level = state[work.second]
    open_stage(contract, work, stage, state)
    for size in range(work.sizes):
        deposit(
            floats(work.cells),
            frame_at(work.frames, 0).mass,
            _position(stage, accounts[size]),
            mass / work.sizes,
        )


@subroutine
def _read_at(work: Record, row: int, account: float) -> tuple[float, float, float]:
    """H, A ∂H/∂A and A² ∂²H/∂A², from five points a node apart."""
    cells, stage = floats(work.cells), stage_at(work.stages, 0)
    position, share = (
        _position(stage, account),
        account / (account + stage.shift) if account > 0 else 0.0,
    )
    value, up, down = (
        read(cells, row, position),
        read(cells, row, position + 1),
        read(cells, row, position - 1),
    )
    far_up, far_down = read(cells, row, position + 2), read(cells, row, position - 2)
    slope = (8 * (up - down) - (far_up - far_down)) / (12 * stage.spacing)
    curvature = (16 * (up + down) - (far_up + far_down) - 30 * value) / (12 * stage.spacing**2)
    return value, share * slope, share * share * (curvature - slope)


@subroutine
def read_results(work: Record, rows: int) -> None:
    """At each of today's accounts, from the first stage's H."""
    accounts, results = floats(work.accounts), floats(work.by_size)
    for size in range(work.sizes):
        results[3 * size], results[3 * size + 1], results[3 * size + 2] = _read_at(
            work, rows, accounts[size]
        )
    if work.moments:
        stride, totals = stage_at(work.stages, 0).stride, floats(work.totals)
        totals[RATE_SLOPE] = _read_at(work, rows + stride, accounts[0])[1]
        totals[RATE_CURVATURE] = _read_at(work, rows + 2 * stride, accounts[0])[0]
