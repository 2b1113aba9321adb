"""A table of paths: each row is LANES of them, and each field below is LANES columns wide.

Each stage of a step is a short loop over the rows, so that the processor can overlap several.
"""

import numpy as np

from valuation.contracts import events
from valuation.contracts.events import State
from valuation.contracts.records import ACCOUNT, BASE_FEE, LAST_DEATH
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, Lanes, larger, load, repeat, store

_FIELDS = 31
WIDTH = _FIELDS * LANES
STATE, MEAN, CHANGE = 0, 6 * LANES, 10 * LANES  # the last two are of the first four amounts alone
(
    WEIGHT,  # the chance of being in force, discounted
    # Given for each step. The funds' log return is INTEREST - VARIANCE / 2 + SHOCK.
    INTEREST,
    VARIANCE,
    SHOCK,
    GUARANTEED,  # on an exercise or at maturity: see `events.on_date`
    # Present values, added to at each step.
    DEATH_CLAIMS,
    LIVING_CLAIMS,
    FEES,
    BASE_FEES,
    # Found for each step, as are the amounts' MEAN while the account lasts and their CHANGE.
    SHARE,  # of the step, until the balance is used up
    FUNDED,  # of that share, until the account is empty
    UNPAID,  # continuous withdrawals that fall to the insurer
    EMPTY_CLAIM,  # on a death after that, times the share of the step that is left then
    SCATTER,  # 12 times the account's mean variance about the straight line between its ends
    MULTIPLIER,  # of lapse
    EXPOSURE,  # the weight's integral over the step, in steps
    LAG,  # how far the weight's centre of mass is before the step's middle, in steps
) = range(14 * LANES, WIDTH, LANES)


def table(rows: int, width: int = WIDTH) -> Floats:
    """Zeros, with each field in one line of the processor's cache."""
    room = np.zeros(rows * width + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + rows * width].reshape(rows, width)


@inlined
def add(sums: Floats, row: int, column: int, amounts: Lanes) -> None:
    store(sums, row, column, load(sums, row, column) + amounts)


@inlined
def load_state(paths: Floats, row: int, field: int) -> State:
    return (
        load(paths, row, field),
        load(paths, row, field + LANES),
        load(paths, row, field + 2 * LANES),
        load(paths, row, field + 3 * LANES),
        load(paths, row, STATE + 4 * LANES),
        load(paths, row, STATE + 5 * LANES),
    )


@inlined
def store_state(paths: Floats, row: int, field: int, state: State) -> None:
    store(paths, row, field, state[0])
    store(paths, row, field + LANES, state[1])
    store(paths, row, field + 2 * LANES, state[2])
    store(paths, row, field + 3 * LANES, state[3])
    if field == STATE:
        store(paths, row, field + 4 * LANES, state[4])
        store(paths, row, field + 5 * LANES, state[5])


@inlined
def scaled(state: State, factor: Lanes) -> State:
    a, b, c, d, e, f = state
    return a * factor, b * factor, c * factor, d * factor, e * factor, f * factor


@inlined
def clear_payments(paths: Floats, row: int) -> None:
    for field in range(DEATH_CLAIMS, BASE_FEES + 1, LANES):
        store(paths, row, field, repeat(0.0))


@subroutine
def open_paths(contract: Record, paths: Floats, row: int, account: Lanes, amounts: float) -> None:
    """As on the valuation date, with the account and then every amount multiplied by these."""
    state = scaled(events.opening_state(contract), repeat(amounts))
    store_state(paths, row, STATE, events.with_account(state, state[ACCOUNT] * account))
    used_up = contract.has_term and contract.withdrawal_balance <= 0
    store(paths, row, WEIGHT, repeat(0.0 if used_up else 1.0))
    clear_payments(paths, row)


@subroutine
def pass_date(contract: Record, happens: int, paths: Floats) -> None:
    """Apply a date's events."""
    claims = DEATH_CLAIMS if happens & LAST_DEATH else LIVING_CLAIMS
    for row in range(len(paths)):
        state, weight = load_state(paths, row, STATE), load(paths, row, WEIGHT)
        if happens & BASE_FEE:
            add(paths, row, BASE_FEES, weight * state[ACCOUNT] * events.base_fee_share(contract))
        guaranteed = load(paths, row, GUARANTEED)
        state, claim, fee, lasts = events.on_date(contract, happens, state, guaranteed)
        store_state(paths, row, STATE, events.with_account(state, larger(state[ACCOUNT], 0.0)))
        store(paths, row, WEIGHT, weight * lasts)
        add(paths, row, claims, weight * claim)
        add(paths, row, FEES, weight * fee)
