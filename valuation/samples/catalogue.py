"""The sample products, their shares of each kind of book, and the run file that values them."""

import tomllib
from collections.abc import Iterable
from importlib.resources import files

# Relative shares, by product of products.toml.
MIXES: dict[str, dict[str, float]] = {
    "plain": dict.fromkeys(["gmmb", "gmdb", "gmdb_roll_up", "gmmb_gmdb"], 1),
    "riders": dict.fromkeys(["gmdb_ratchet", "gmmb_ratchet", "gmab", "gmwb", "glwb"], 1),
    "lower_bound": {"savings_plan": 1},
    "three_factor": {"gmmb_three_factor": 1, "gmab_three_factor": 1},
    "levy": {"va_levy": 1},
    "demo": {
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
        "gmwb_ratchet": 0.1,  # these two have two state variables, and are simulated
        "gmmb_ratchet_own_death_base": 0.1,
        "savings_plan": 4,
        "gmmb_three_factor": 1.5,
        "gmab_three_factor": 1,
        "va_levy": 1.5,
    },
}

# What a product's policies have that its terms do not show.
PAYING_PREMIUMS = ("savings_plan",)
OWN_DEATH_BASE = ("gmmb_own_death_base", "gmmb_ratchet_own_death_base")


def run_file_text(products: Iterable[str], inforce: str) -> str:
    """The market and assumptions, with these products and the models that they name."""
    basis, catalogue = (
        files(__package__).joinpath(name).read_text("utf-8")
        for name in ("basis.toml", "products.toml")
    )
    terms = tomllib.loads(catalogue)["products"]
    wanted = {
        heading
        for name in products
        for heading in (f"[products.{name}]", f"[models.{terms[name].get('model')}]")
    }
    tables = [table for table in catalogue.strip().split("\n\n") if table.split()[0] in wanted]
    return basis.replace("inforce.parquet", inforce) + "\n\n".join(tables) + "\n"
