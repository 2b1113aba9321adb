"""A contract as compiled code reads it: one record a policy, made by `Schedule.records`."""

import numpy as np

from valuation.numerics.arrays import record_type

# What can happen on a date, as bits. The first RECURRING kinds fall on whole months from issue.
RECURRING = 9
(
    BASE_FEE,
    RIDER_FEE,
    ROLL_UP,
    DEATH_ROLL_UP,
    WITHDRAWAL,
    RENEWAL,
    RATCHET,
    DEATH_RATCHET,
    EXERCISE,
    PREMIUM,
    MATURITY,
    LAST_DEATH,  # the mortality table ends, and those who are left die
) = (1 << kind for kind in range(RECURRING + 3))

# A state is a tuple of these amounts, each a number or lanes. An account of 0 or less is empty.
AMOUNTS = (
    "account",
    "benefit_base",
    "death_benefit_base",
    "withdrawal_balance",
    "roll_up_base",
    "bonus_base",
)
ACCOUNT, BASE, DEATH_BASE, BALANCE, ROLL_UP_BASE, BONUS_BASE = range(len(AMOUNTS))

# What the rider fee is a rate on, and how a withdrawal cuts the death base.
FEE_BASES = ("account", "benefit_base", "greater", "withdrawal_balance")
ON_ACCOUNT, ON_BASE, ON_GREATER, ON_BALANCE = range(len(FEE_BASES))
DEATH_CUTS = ("ignored", "pro_rata", "dollar_for_dollar")
IGNORED, PRO_RATA, DOLLAR_FOR_DOLLAR = range(len(DEATH_CUTS))

# Rates are a year, times are years from the valuation date, and amounts are money. A term whose
# `..._years` is 0 acts continuously; otherwise that is the time between its dates.
_SCALARS = record_type(
    " ".join(AMOUNTS)  # on the valuation date
    + " duration soonest years_left maturity_tenure"  # as in `Clock`
    " end"  # maturity, or the end of the mortality table if that is sooner
    " charge"  # continuous, on the account: fund fees, and such base and rider fees as are
    " account_fee"  # the rider fee's part of that
    " base_fee base_fee_years rider_fee death_fee rider_fee_years"
    " roll_up roll_up_force roll_up_until"  # continuous roll-up ends at `..._until`; 0 if yearly
    " death_roll_up death_roll_up_force death_roll_up_until"
    " withdrawal_rate empty_withdrawal_rate withdrawal_years"
    " withdrawals_from"  # infinite without them
    " exercise_rate"
    " premium premium_credit premiums_a_year"  # what each adds to the account, and to the bases
    " life_position second_position",  # as in `Lives`
    "life_row second_row"  # -1 without a second life
    " first_premium last_premium"
    " last_event"  # MATURITY or LAST_DEATH
    " fee_on death_cut"
    # Flags.
    " withdraws has_term pays_death pays_income ends_when_empty death_follows_base"
    " simple greater_of ratchet_first balance_steps_up balance_at_maturity",
)
# For each recurring kind, in months from issue. None is left where `months_apart` is 0.
_MONTHS = [(name, "i8", (RECURRING,)) for name in ("first_month", "last_month", "months_apart")]
CONTRACT = np.dtype(_SCALARS.descr + _MONTHS)


def column_of(event: int) -> int:
    """A recurring event's place in `months_apart`, `first_month` and `last_month`."""
    return event.bit_length() - 1
