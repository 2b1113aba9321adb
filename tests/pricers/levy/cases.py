"""The paper's model and curve, and random books."""

import tomllib

import numpy as np

from tests.builders import REFERENCE, make_market, make_policies
from valuation.pricers.levy.model import Levy

_RUN = tomllib.loads((REFERENCE / "levy/run.toml").read_text())
# The paper prints neither its curve nor the age. This curve and age 50 were fitted to its tables.
FITTED_RATES = {float(tenor): rate for tenor, rate in _RUN["market"]["zero_rates"].items()}
FITTED_MARKET = make_market(FITTED_RATES)
ROLL_UP = _RUN["products"]["va"]["roll_up"]
BOTH = ("maturity", "death")


def make_model(**changes):
    """Table 1's parameters; a dict changes only the keys that it names."""
    table = _RUN["models"]["hybrid"]
    merged = {k: table[k] | v if isinstance(v, dict) else v for k, v in changes.items()}
    return Levy(**table | merged)


def paper_contract(years):
    return make_policies(BOTH, years_left=years, account=100, benefit_base=100, roll_up=ROLL_UP)


def random_book(count, seed=0, longest=30.0, benefits=BOTH, **given):
    """Seasoned policies, each with its own dates, amounts and fund fee."""
    random = np.random.default_rng(seed)
    columns = {
        "age": random.uniform(35, 75, count),
        "duration": random.uniform(0, 12, count) * random.uniform(0, 1, count),
        "years_left": random.uniform(0.003, longest, count),
        "account": np.exp(random.normal(0, 0.45, count)),
        "death_benefit_base": random.uniform(0.8, 1.2, count),
        "fund_fee": random.uniform(0, 0.015, count),
        "base_fee": 0.01,
        "rider_fee": 0.008,
        "roll_up": 0.02,
    }
    return make_policies(benefits, **columns | given)
