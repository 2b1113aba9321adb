"""The columns of the input files, for the readers and for other teams."""

from typing import Any, NamedTuple

from valuation.contracts import NUMERIC_TERMS


class Column(NamedTuple):
    type: str  # text, date or number
    required: str  # "always", "never", or when
    meaning: str


INFORCE = {
    "policy_id": Column("text", "always", "Unique in the whole book; leading zeros are kept."),
    "product": Column("text", "always", "A key of [products]."),
    "sex": Column("text", "always", "M, F, male or female, in any case."),
    "birth_date": Column("date", "without issue_age", "Of the insured life."),
    "issue_age": Column("number", "without birth_date", "Exact age on the issue date."),
    "issue_date": Column("date", "always", "Anniversaries and policy years count from it."),
    "maturity_date": Column("date", "without term_years", "Ignored for lifetime withdrawals."),
    "term_years": Column("number", "without maturity_date", "From issue to maturity."),
    "benefit_base": Column("number", "always", "The guaranteed amount on the valuation date."),
    "account_value": Column("number", "without fund columns", "The whole account."),
    "fund": Column("text", "with account_value and several funds", "A key of [funds]."),
    "death_benefit_base": Column("number", "never", "By default benefit_base."),
    "withdrawal_balance": Column("number", "for term withdrawals", "What they have still to pay."),
    "roll_up_base": Column(
        "number", "never", "Rolls up under greater_of; by default benefit_base."
    ),
    "bonus_base": Column("number", "never", "Of a simple roll-up; by default benefit_base."),
    "second_sex": Column("text", "never", "Of a second life, with second_birth_date."),
    "second_birth_date": Column("date", "never", "The contract then lasts until the second death."),
    "premium": Column("number", "never", "Each future premium; by default 0."),
    "premium_frequency": Column("number", "with premium", "Premiums a year."),
    "policy_count": Column("number", "never", "Weight of a model point; by default 1."),
    "attributed_share": Column(
        "number", "never", "Of fees, locked in at issue for the market risk benefit; 0 to 1."
    ),
    **{
        term: Column("number", "never", f"{field.description} Overrides.")
        for term, field in NUMERIC_TERMS.items()
    },
}

# Model points give an age and a term in place of two of the dates.
ALTERNATIVES = {"birth_date": "issue_age", "maturity_date": "term_years"}

_FILES = {
    "inforce": INFORCE
    | {
        "<fund>": Column("number", "without account_value", "Money in each key of [funds]."),
        "<segment>": Column("text", "always", "Each name in `segments`."),
    },
    "shocks": {
        "scenario": Column("text", "always", "Unique."),
        "<index>": Column("number", "never", "Return of each index: -0.3 is a 30% fall."),
        "rate": Column("number", "never", "Parallel change of zero rates."),
        "volatility": Column("number", "never", "Parallel change of implied volatilities."),
        "rate_volatility": Column("number", "never", "Change of a Hull-White rate's volatility."),
        "rate_<tenor>": Column(
            "number", "never", "Change of the zero rate, as in rate_10Y; linear between tenors."
        ),
        "mortality": Column("number", "never", "Relative change of every annual rate of death."),
        "lapse": Column("number", "never", "Relative change of every annual rate of lapse."),
        "mass_lapse": Column("number", "never", "The share of policies that leaves at once."),
    },
    "scenarios": {
        "scenario": Column("text", "always", "Names the path."),
        "month": Column("number", "always", "1, 2, ... without a gap."),
        "<index>": Column("number", "always", "Gross total-return factor of each index."),
        "short_rate": Column("number", "never", "Continuous; by default the curve's forward."),
    },
    "mortality": {
        "age": Column("number", "always", "Whole ages, without a gap."),
        "male": Column("number", "always", "Annual q."),
        "female": Column("number", "always", "Annual q."),
    },
}


def file_columns() -> dict[str, list[dict[str, Any]]]:
    """For each kind of file, its columns: name, type, when it is required, and meaning."""
    return {
        file: [{"name": name, **column._asdict()} for name, column in columns.items()]
        for file, columns in _FILES.items()
    }
