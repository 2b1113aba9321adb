"""Take policies from one run's records toward a later run's, one cause at a time.

`opening` and `closing` hold the same policies in the same order. A change that no cause here can
bring about, such as a corrected birth date, is never made, and so is left to the residual.
"""

from dataclasses import replace

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Bools, Floats

_ROUNDING = 1e-12


def after_time(opening: Policies, closing: Policies, years: float) -> Policies:
    """The policies `years` later, had the indices stood still. As in theta, no charge is taken.

    What the contract schedules is applied only as far as the closing record shows it, so that an
    extract whose amounts were not brought forward gives no effect that another step must undo.
    """
    paid, due = _premiums_paid(opening, years), _withdrawals_due(opening, years)
    growth = np.exp(
        opening.schedule.roll_up_force * np.minimum(years, opening.schedule.roll_up_until)
    )
    credit = opening.term("premium_credit") * opening.premium * paid
    base, death_base = (
        np.clip(shown, held, (held + credit) * growth)
        for held, shown in zip(_bases(opening), _bases(closing), strict=True)
    )
    balance = opening.withdrawal_balance
    if "withdrawal" in opening.terms.benefits:
        due = np.clip(balance - closing.withdrawal_balance, 0.0, due)
        balance = balance - due
    saved = opening.schedule.invested_premium * paid
    moved = closing.account != opening.account
    account = np.maximum(opening.account + moved * (saved - due), 0.0)
    account = np.where(moved & _renewed(opening, years), np.maximum(account, base), account)
    reset = _reset(opening, years) & (moved | (closing.benefit_base != opening.benefit_base))
    return replace(
        opening,
        calendar=opening.calendar and replace(opening.calendar, today=closing.calendar.today),  # type: ignore[union-attr]
        age=_snapped(opening.age + years, closing.age),
        duration=_snapped(opening.duration + years, closing.duration),
        years_left=_snapped(opening.years_left - years, closing.years_left),
        account=account,
        benefit_base=np.where(reset, np.maximum(base, account), base),
        death_benefit_base=np.where(reset, np.maximum(death_base, account), death_base),
        withdrawal_balance=balance,
    )


def after_index_moves(
    aged: Policies, opening: Policies, closing: Policies, years: float, kept: tuple[str, ...]
) -> Policies:
    """With the closing account, the drift of its fund mix, and the bases that it has reset.

    `kept` names the fields that stay, because the run file's funds have changed them.
    """
    reset, moved = _reset(opening, years), closing.account != opening.account
    drifted = {
        "weights": np.where(moved[:, None], closing.weights, aged.weights),
        "fund_fee": np.where(moved, closing.fund_fee, aged.fund_fee),
    }
    base, death_base = (
        np.where(reset & (shown >= held), shown, expected)
        for held, expected, shown in zip(*map(_bases, (opening, aged, closing)), strict=True)
    )
    aged = replace(aged, account=closing.account, benefit_base=base, death_benefit_base=death_base)
    return replace(aged, **{name: each for name, each in drifted.items() if name not in kept})  # type: ignore[arg-type]


def after_assumptions(moved: Policies, closing: Policies, taken: tuple[str, ...]) -> Policies:
    """With the closing terms, tables and lapse basis, and the fields named in `taken`."""
    if set(moved.terms.benefits) != set(closing.terms.benefits):
        return closing  # another contract, which reads other columns
    policies = replace(
        moved,
        terms=closing.terms,
        overrides=closing.overrides,
        mortality=closing.mortality,
        lapse=closing.lapse,
        **{name: getattr(closing, name) for name in taken},
    )
    if "lifetime_withdrawal" in closing.terms.benefits:
        return replace(policies, years_left=policies.lives.years_to_end)
    return policies


def differ(first: Floats, second: Floats) -> Bools:
    """The rows that differ by more than rounding."""
    apart = ~np.isclose(first, second, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True)
    return np.asarray(apart.any(axis=tuple(range(1, apart.ndim))))


def has_ended(opening: Policies, years: float) -> Bools:
    """Where the contract has matured or paid its last withdrawal within `years`."""
    balance = opening.withdrawal_balance
    used_up = (balance > 0) & (_withdrawals_due(opening, years) >= balance * (1 - SAME_DATE))
    return used_up | (opening.years_left <= years + SAME_DATE)


def _bases(policies: Policies) -> tuple[Floats, Floats]:
    return policies.benefit_base, policies.death_benefit_base


def _snapped(expected: Floats, shown: Floats) -> Floats:
    """Rounding must not leave a policy just short of a birthday that it has reached."""
    return np.where(np.abs(expected - shown) < SAME_DATE, shown, expected)


def _dates_passed(duration: Floats, years: Floats | float, a_year: Floats | float) -> Floats:
    """How many dates, `a_year` to the year from issue, fall within `years` after `duration`."""
    start = duration + SAME_DATE
    return np.floor((start + years) * a_year) - np.floor(start * a_year)


def _premiums_paid(policies: Policies, years: float) -> Floats:
    dates = _dates_passed(policies.duration, years, policies.premium_frequency)
    return dates * (policies.premium > 0)


def _withdrawals_due(policies: Policies, years: float) -> Floats:
    deferred = np.minimum(policies.schedule.withdrawals_from, years)
    drawing = years - deferred
    if a_year := policies.terms.withdrawals_a_year:
        drawing = _dates_passed(policies.duration + deferred, drawing, a_year) / a_year
    return policies.term("withdrawal_rate") * policies.benefit_base * drawing


def _renewed(policies: Policies, years: float) -> Bools:
    interval = policies.term("renewal_years")
    return (interval > 0) & (_dates_passed(policies.duration, years, 1 / np.fmax(interval, 1)) > 0)


def _reset(policies: Policies, years: float) -> Bools:
    ratcheting = np.clip(policies.term("ratchet_stop_age") - policies.age - 2 * SAME_DATE, 0, years)
    ratcheted = policies.terms.ratchet & (_dates_passed(policies.duration, ratcheting, 1) > 0)
    return ratcheted | _renewed(policies, years)
