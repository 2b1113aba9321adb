"""From a partition's rows to batches of valid policies, and reasons for the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.contracts import NUMERIC_TERMS, Policies
from valuation.contracts.dates import SAME_DATE, position, span
from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.text import flags, joined
from valuation.inputs.columns import ALTERNATIVES
from valuation.inputs.inforce.accounts import read_accounts
from valuation.inputs.inforce.checks import apply_model, fit_to_table, own_terms
from valuation.inputs.inforce.partition import Partition
from valuation.inputs.inforce.rows import EMPTY, UNKNOWN, Rows
from valuation.inputs.names import listed
from valuation.inputs.setup import Setup
from valuation.inputs.shocks import NO_ACCOUNT_MOVE
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.book import Batch, Book, Product

_SEXES = ("m", "male", "f", "female")
_TWO_DIGIT_YEARS_AHEAD = 80


def read_partition(setup: Setup, partition: Partition) -> Book:
    rows = Rows(partition)
    if len(rows) != partition.rows:
        raise InputError(f"{partition.path} has changed since the run was planned")
    ids = _ids(rows)
    products = list(setup.products.values())
    codes = rows.choice("product", list(setup.products))
    rows.reject(codes == EMPTY, "product", "is missing")
    rows.reject(
        codes == UNKNOWN, "product", f"unknown product; there are: {listed(setup.products)}"
    )

    def where(test: Callable[[Product], bool]) -> Bools:
        return np.array([*map(test, products), False, False])[codes]  # for the negative codes

    lifelong = where(lambda product: "lifetime_withdrawal" in product.terms.benefits)
    fields = {"female": _female(rows), **_times(rows, setup, lifelong)}
    accounts = read_accounts(rows, setup.funds, where(lambda product: product.model.uses_indices))
    if setup.shocks and np.isnan(setup.shocks.account).any():
        rows.reject(accounts.weights.sum(axis=1) == 0, None, f"is in no fund; {NO_ACCOUNT_MOVE}")
    fields |= {
        "account": accounts.value,
        "weights": accounts.weights,
        "fund_fee": accounts.fund_fee,
    }
    fields |= _amounts(rows, where(lambda product: "withdrawal" in product.terms.benefits))
    counts = np.nan_to_num(rows.amount("policy_count"), nan=1.0)
    segments = {name: rows.text(name) for name in setup.segments}
    overrides = {name: rows.number(name) for name in NUMERIC_TERMS if name in rows}

    batches = []
    for code, product in enumerate(products):
        members = np.flatnonzero(rows.valid & (codes == code))
        if not len(members):
            continue
        policies = Policies(
            terms=product.terms,
            mortality=product.mortality,
            lapse=product.lapse,
            peers=partition.book_rows / (len(products) * max(len(setup.funds.names), 1)),
            overrides=own_terms(rows, members, product.terms, overrides),
            **{name: values[members] for name, values in fields.items()},
        )
        policies = fit_to_table(rows, members, policies, setup.ages.get(product.name))
        policies, members = apply_model(rows, members, policies, product.model)
        if len(members):
            own = {name: values.take(members) for name, values in segments.items()}
            places = partition.start + members
            batches.append(
                Batch(product, policies, ids.take(members), places, counts[members], own)
            )
    return Book(len(rows), batches, rows.rejected(ids))


def _ids(rows: Rows) -> pa.Array:
    ids = rows.text("policy_id")
    rows.reject(flags(pc.equal(ids, "")), "policy_id", "is missing")
    if b"+" in joined(ids):
        rounded = flags(pc.match_substring_regex(ids, r"^\d([.,]\d+)?[eE]\+\d\d$"))
        rows.reject(rounded, "policy_id", "has lost digits as a number; save the column as text")
    rows.reject(rows.partition.duplicates, "policy_id", "duplicate: another row has the same id")
    return ids


def _female(rows: Rows) -> Bools:
    sex = rows.choice("sex", _SEXES)
    rows.reject(sex == EMPTY, "sex", "is missing")
    rows.reject(sex == UNKNOWN, "sex", "is not M, F, male or female")
    return sex >= _SEXES.index("f")


def _times(rows: Rows, setup: Setup, lifelong: Bools) -> dict[str, Any]:
    date = setup.valuation_date
    today = position(np.datetime64(date))
    issue = rows.require("issue_date", rows.position("issue_date", date.year))
    birth = _either(rows, "birth_date", rows.position("birth_date", date.year), issue, -1, True)
    maturity = rows.position("maturity_date", date.year + _TWO_DIGIT_YEARS_AHEAD, ~lifelong)
    maturity = _either(rows, "maturity_date", maturity, issue, 1, ~lifelong)
    age, duration, years_left = span(birth, today), span(issue, today), span(today, maturity)
    rows.reject(duration < 0, "issue_date", f"is after the valuation date, {date}")
    rows.reject(age < duration - SAME_DATE, "birth_date", "is after the issue date")
    rows.reject(
        age > limits.MAX_AGE, rows.either("birth_date"), f"gives an age above {limits.MAX_AGE}"
    )
    matured = f"already matured by the valuation date, {date}"
    rows.reject((years_left <= 0) & ~lifelong, rows.either("maturity_date"), matured)
    return {"age": age, "duration": duration, "years_left": years_left}


def _either(
    rows: Rows, name: str, dates: Floats, issue: Floats, direction: int, among: Bools | bool
) -> Floats:
    """The dates, or where there is none, the issue date moved by an age or a term."""
    other = ALTERNATIVES[name]
    if other in rows:
        dates = np.where(np.isnan(dates), issue + direction * rows.amount(other, among), dates)
    return rows.require(rows.either(name), dates, among)


def _amounts(rows: Rows, term_withdrawals: Bools) -> dict[str, Any]:
    base = rows.require("benefit_base", rows.amount("benefit_base"))
    death_base = rows.amount("death_benefit_base")
    balance = rows.amount("withdrawal_balance", term_withdrawals)
    rows.require("withdrawal_balance", balance, term_withdrawals)
    used_up = "is used up, so the contract has already ended"
    rows.reject(term_withdrawals & (balance == 0), "withdrawal_balance", used_up)
    premium = np.nan_to_num(rows.amount("premium"))
    paying = premium > 0
    frequency = rows.require("premium_frequency", rows.number("premium_frequency", paying), paying)
    usual = (frequency >= 1) & (frequency <= limits.MAX_PREMIUMS_A_YEAR)
    usual &= frequency == np.round(frequency)
    cause = f"is not a whole number from 1 to {limits.MAX_PREMIUMS_A_YEAR}"
    rows.reject(paying & ~usual, "premium_frequency", cause)
    return {
        "benefit_base": base,
        "death_benefit_base": np.where(np.isnan(death_base), base, death_base),
        "withdrawal_balance": np.where(term_withdrawals, balance, 0.0),
        "premium": premium,
        "premium_frequency": np.where(usual, frequency, 1.0),
    }
