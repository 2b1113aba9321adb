"""From a partition's rows to batches of valid policies, and reasons for the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.contracts import NUMERIC_TERMS, Policies, Terms
from valuation.contracts.dates import Calendar
from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.text import flags, joined
from valuation.inputs.inforce.accounts import read_accounts
from valuation.inputs.inforce.checks import apply_model, check_age_bands, fit_to_table, own_terms
from valuation.inputs.inforce.lives import read_lives_and_dates
from valuation.inputs.inforce.partition import Partition
from valuation.inputs.inforce.rows import EMPTY, UNKNOWN, Rows
from valuation.inputs.names import DECIMALS_HINT, listed
from valuation.inputs.setup import Setup
from valuation.inputs.shocks import NO_ACCOUNT_MOVE
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.book import Batch, Book, Product, seeds_of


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
    dates, fields = read_lives_and_dates(rows, setup.valuation_date, lifelong)
    accounts = read_accounts(rows, setup.funds, where(lambda product: product.model.uses_indices))
    if setup.shocks and np.isnan(setup.shocks.account).any():
        rows.reject(accounts.weights.sum(axis=1) == 0, None, f"is in no fund; {NO_ACCOUNT_MOVE}")
    fields |= {
        "seeds": seeds_of(ids),
        "account": accounts.value,
        "weights": accounts.weights,
        "fund_fee": accounts.fund_fee,
    }
    fields |= _amounts(rows, lambda test: where(lambda product: test(product.terms)))
    counts = np.nan_to_num(rows.amount("policy_count"), nan=1.0)
    shares = _attributed_shares(rows) if setup.risk_benefit else None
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
            calendar=Calendar(
                np.datetime64(setup.valuation_date, "D"),
                **{name: values[members] for name, values in dates.items()},
            ),
            book_size=partition.book_rows,
            cohort_size=partition.book_rows / len(products),
            overrides=own_terms(rows, members, product.terms, overrides),
            **{name: values[members] for name, values in fields.items()},
        )
        policies = fit_to_table(rows, members, policies, setup.ages.get(product.name))
        check_age_bands(rows, members, policies)
        policies, members = apply_model(rows, members, policies, product.model)
        if len(members):
            own = {name: values.take(members) for name, values in segments.items()}
            places, held = partition.start + members, accounts.fund_shares[members]
            locked = None if shares is None else shares[members]
            batches.append(
                Batch(
                    product, policies, ids.take(members), places, counts[members], own, locked, held
                )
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


def _attributed_shares(rows: Rows) -> Floats:
    shares, cause = rows.number("attributed_share"), f"is not between 0 and 1; {DECIMALS_HINT}"
    rows.reject((shares < 0) | (shares > 1), "attributed_share", cause)
    return shares


def _amounts(rows: Rows, where: Callable[[Callable[[Terms], bool]], Bools]) -> dict[str, Any]:
    base = rows.require("benefit_base", rows.amount("benefit_base"))

    def by_default_the_base(name: str, among: Bools) -> Floats:
        amounts = rows.amount(name, among)
        return np.where(np.isnan(amounts) | ~among, base, amounts)

    term_withdrawals = where(lambda terms: "withdrawal" in terms.benefits)
    has_balance = term_withdrawals | where(lambda terms: terms.rider_fee_on == "withdrawal_balance")
    bases = {
        "death_benefit_base": by_default_the_base("death_benefit_base", np.ones_like(has_balance)),
        "roll_up_base": by_default_the_base("roll_up_base", where(lambda terms: terms.greater_of)),
        "bonus_base": by_default_the_base(
            "bonus_base", where(lambda terms: terms.roll_up_kind == "simple")
        ),
    }
    balance = rows.amount("withdrawal_balance", has_balance)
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
    return bases | {
        "benefit_base": base,
        "withdrawal_balance": np.where(has_balance, np.where(np.isnan(balance), base, balance), 0),
        "premium": premium,
        "premium_frequency": np.where(usual, frequency, 1.0),
    }
