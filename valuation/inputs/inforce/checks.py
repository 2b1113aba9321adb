"""Checks that depend on a policy's product. `members` holds the rows of its policies."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from valuation.contracts import NUMERIC_TERMS, Policies, Terms
from valuation.contracts.clock import ONE_DAY
from valuation.contracts.dates import SAME_DATE
from valuation.inputs import limits
from valuation.inputs.inforce.rows import Rows
from valuation.inputs.names import DECIMALS_HINT
from valuation.inputs.runfile.products import AgeRange, required_rate
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.model import Model

# Time enough after a table's end for its last survivors to die.
_PAST_THE_END = 1 / 12
# Pydantic's constraints, each with the test that finds what breaks it.
_BOUNDS: dict[str, tuple[Callable[[Floats, float], Bools], str]] = {
    "ge": (np.less, "is below"),
    "gt": (np.less_equal, "is not above"),
    "le": (np.greater, "is above"),
    "lt": (np.greater_equal, "is not below"),
    "multiple_of": (lambda values, step: values % step != 0, "is not a multiple of"),
}


def own_terms(
    rows: Rows, members: Ints, terms: Terms, overrides: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Each policy's value of the terms in which any of them differs from its product."""
    own = {}
    for name, column in overrides.items():
        usual, cells = terms.number(name), column[members]
        values = np.where(np.isnan(cells), usual, cells)
        differs = ~np.isnan(cells) & (cells != usual)
        for bad, cause in _breaches(name, values):
            rows.reject(members[bad], name, cause)
        if lacking := terms.lacks_for(name):
            cause = f"does not apply to the benefits {' and '.join(terms.benefits)}"
            cause = cause if "benefit" in lacking else f"needs {lacking} in the product"
            rows.reject(members[differs & (cells != 0)], name, cause)
            continue
        if name == required_rate(terms):
            rows.reject(members[values == 0], name, "must be above 0 for this product")
        if differs[rows.valid[members]].any():
            own[name] = values
    return own


def check_age_bands(rows: Rows, members: Ints, policies: Policies) -> None:
    if bands := policies.terms.by_age("withdrawal_rate"):
        copies, owners, _ = policies.by_start_age()
        too_young = members[np.unique(owners[np.isnan(copies.schedule.withdrawal_rate)])]
        cause = f"has no band for withdrawals that start before age {min(bands):g}"
        rows.reject(too_young, None, f"withdrawal_rate {cause}")


def _breaches(name: str, values: Floats) -> Iterator[tuple[Bools, str]]:
    for bound in NUMERIC_TERMS[name].metadata:
        for key, (breaks, words) in _BOUNDS.items():
            if (limit := getattr(bound, key, None)) is not None:
                hint = f"; {DECIMALS_HINT}" if 0 < limit <= 1 and key in ("le", "lt") else ""
                yield breaks(values, limit), f"{words} {limit:g}{hint}"


def fit_to_table(rows: Rows, members: Ints, policies: Policies, ages: AgeRange | None) -> Policies:
    """Rejects lives outside the mortality table, and ends lifelong contracts with it."""
    years_left = policies.years_left
    if ages is not None:
        to_end = policies.lives.years_to_end
        if "lifetime_withdrawal" in policies.terms.benefits:
            years_left = to_end
        _check_lives(rows, members, policies, ages, years_left)
        # 9999-12-31 means that there is no maturity.
        endless = years_left > limits.MAX_TERM_YEARS
        years_left = np.where(endless, np.minimum(to_end + _PAST_THE_END, years_left), years_left)
    rows.reject(
        members[years_left > limits.MAX_TERM_YEARS],
        rows.either("maturity_date"),
        f"is more than the limit of {limits.MAX_TERM_YEARS} years away",
    )
    return replace(policies, years_left=years_left)


def _check_lives(
    rows: Rows, members: Ints, policies: Policies, ages: AgeRange, years_left: Floats
) -> None:
    table, lives = f"the mortality table {ages.table}", policies.lives
    for_life = not {"lifetime_withdrawal", "income"}.isdisjoint(policies.terms.benefits)
    insured = [(rows.either("birth_date"), policies.female, policies.age, lives.first)]
    if lives.joint.any():
        insured.append(
            ("second_birth_date", policies.second_female, policies.second_age, lives.second)
        )
    for column, female, age, life in insured:
        sex, named = female.astype(np.int64), ~np.isnan(age)
        # A birthday that is today by the calendar can be a day or so off by position.
        rows.reject(members[age < ages.first[sex] - 2 * ONE_DAY], column, f"age is below {table}")
        old = named & ((age >= ages.end[sex]) | (life.years_to_end <= SAME_DATE))
        rows.reject(members[old], column, f"age is beyond {table}")
        outlives = for_life | (age + years_left > ages.end[sex] + SAME_DATE)
        rows.reject(
            members[named & outlives & ~np.array(ages.closed)[sex]],
            column if for_life else rows.either("maturity_date"),
            f"the contract outlives {table}, which stops before age 100 without a q of 1",
        )


def apply_model(
    rows: Rows, members: Ints, policies: Policies, model: Model
) -> tuple[Policies, Ints]:
    """The policies that are still valid and that the model can price, and their rows."""
    policies, members = _still_valid(rows, members, policies)
    if len(members):
        for bad, reason in model.rejections(policies):
            name, _, cause = reason.partition(": ")
            rows.reject(members[bad], *((name, cause) if name in rows else (None, reason)))
    return _still_valid(rows, members, policies)


def _still_valid(rows: Rows, members: Ints, policies: Policies) -> tuple[Policies, Ints]:
    valid = rows.valid[members]
    return (policies, members) if valid.all() else (policies.take(valid), members[valid])
