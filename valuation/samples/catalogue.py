"""The sample products, their shares of each kind of book, and the run file that values them."""

import re
import tomllib
from dataclasses import dataclass, replace
from importlib.resources import files


@dataclass(frozen=True)
class Mix:
    shares: dict[str, float]  # relative, by product
    # The files here that hold its tables. Where two have a table of one name, the first counts.
    catalogues: tuple[str, ...] = ("textbook",)
    model: str | None = None  # of every product
    fund_mix: str = "held"


def _equally(*products: str) -> dict[str, float]:
    return dict.fromkeys(products, 1)


_SOLD = ("sold", "textbook")
MIXES = {
    # One solver prices all of these, so a new user waits for no other to be compiled.
    "demo": Mix(
        {"glwb": 32, "glwb_two_rates": 11, "gmwb": 5, "gmib": 13}
        | {"gmdb": 25, "gmdb_greater_of": 8, "gmab": 6},
        _SOLD,
        fund_mix="drifts",
    ),
    "sold": Mix(
        _equally("glwb", "glwb_bonus", "glwb_two_rates", "gmwb")
        | _equally("gmdb", "gmdb_greater_of", "gmib", "gmab"),
        _SOLD,
    ),
    "stochastic_rates": Mix(
        _equally("glwb", "glwb_two_rates", "gmdb", "gmib", "gmmb"), _SOLD, model="rates"
    ),
    "plain": Mix(_equally("gmmb", "gmdb", "gmdb_roll_up", "gmmb_gmdb")),
    "riders": Mix(_equally("gmdb_ratchet", "gmmb_ratchet", "gmab", "gmwb", "glwb")),
    "lower_bound": Mix(_equally("savings_plan")),
    "three_factor": Mix(_equally("gmmb_three_factor", "gmab_three_factor")),
    "levy": Mix(_equally("va_levy")),
    "textbook": Mix(
        {
            "gmmb": 10,
            "gmdb": 16,
            "gmdb_roll_up": 6,
            "gmmb_gmdb": 7,
            "gmdb_ratchet": 10,
            "gmmb_ratchet": 4,
            "gmab": 5,
            "gmwb": 6,
            "glwb": 10,
            "gmdb_greater_of": 2,
            "gmwb_yearly": 2,
            "glwb_monthly": 1,
            "glwb_deferred": 4,
            "glwb_ratchet": 3,
            "gmib": 4,
            "gmmb_own_death_base": 1.8,
            "gmwb_ratchet": 0.1,
            "gmmb_ratchet_own_death_base": 0.1,
            "savings_plan": 4,
            "gmmb_three_factor": 1.5,
            "gmab_three_factor": 1,
            "va_levy": 1.5,
        }
    ),
}

STARTER = replace(MIXES["demo"], shares=MIXES["demo"].shares | {"glwb_bonus": 4})

# What a product's policies have that its terms do not show.
PAYING_PREMIUMS = ("savings_plan",)
OWN_DEATH_BASE = ("gmmb_own_death_base", "gmmb_ratchet_own_death_base")

_PRODUCTS_NOTE = """\
# The inforce's `product` column holds these keys. A column named as a numeric term overrides it.
# base_fee does not count toward fee_value. docs/riders.md explains every term."""
_HARD_MARKET = {
    ("[market]", "zero_rates"): "{ 1 = -0.005, 2 = -0.003, 5 = 0.004, 10 = 0.014, 30 = 0.025 }",
    ("[market.volatility]", "large_cap"): "{ 1 = 0.28, 5 = 0.25, 20 = 0.24 }",
    ("[market.volatility]", "small_cap"): "0.3",
    ("[market.volatility]", "bonds"): "0.07",
    ("[lapse.dynamic]", "by_policy_year"): "[0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.05, 0.35, 0.1]",
    ("[lapse.dynamic]", "multipliers"): "[0.2, 0.5, 0.9, 1.3, 1.8, 2.5]",
}
_HARD_MONEYNESS = {
    "step": "[0.6, 0.8, 1.0, 1.2, 1.5]",
    "linear": "[0.5, 0.7, 0.9, 1.1, 1.3, 1.6]",
}


def run_file_text(mix: Mix, inforce: str) -> str:
    """The market and assumptions, with the mix's products and the tables that they name."""
    tables: dict[str, str] = {}
    for catalogue in reversed(mix.catalogues):
        tables |= _tables(_read(catalogue))
    products = [tables[f"products.{name}"] for name in mix.shares]
    if mix.model:
        products = [
            each.replace("\nbenefits", f'\nmodel = "{mix.model}"\nbenefits') for each in products
        ]
    terms = tomllib.loads("\n".join(products))["products"].values()
    named = {f"models.{own.get('model')}" for own in terms}
    named |= {f"lapse.{own.get('lapse')}" for own in terms}
    named |= {name for name in _tables(_read(mix.catalogues[0])) if name.startswith("lapse.")}
    basis = (
        _read("basis").replace("inforce.parquet", inforce).replace('"held"', f'"{mix.fund_mix}"')
    )
    assumptions = [table for name, table in tables.items() if name in named]
    return "\n\n".join([basis, *assumptions, _PRODUCTS_NOTE, *products]) + "\n"


def on_hard_market(run_file: str) -> str:
    """A sample run file's text with low rates, high volatilities and steep dynamic lapse."""
    lapse = tomllib.loads(run_file)["lapse"]["dynamic"]
    moneyness = _HARD_MONEYNESS[lapse.get("interpolation", "step")]
    for (table, key), value in (
        _HARD_MARKET | {("[lapse.dynamic]", "moneyness"): moneyness}
    ).items():
        before, heading, after = run_file.partition(f"\n{table}")
        run_file = before + heading + re.sub(f"\n{key} = .*", f"\n{key} = {value}", after, count=1)
    return run_file


def _read(name: str) -> str:
    return files(__package__).joinpath(f"{name}.toml").read_text("utf-8").strip()


def _tables(text: str) -> dict[str, str]:
    """Each table's text with its comments, by its name. Blank lines part them."""
    return {re.findall(r"^\[(.+)\]$", table, re.M)[0]: table for table in text.split("\n\n")}
