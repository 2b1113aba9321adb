"""The paper's model, and books of distinct policies."""

import tomllib

import numpy as np

from tests.builders import REFERENCE, SLOPED_RATES, annuitants, make_market, make_policies
from valuation.market import Market, VolatilityCurve, ZeroCurve
from valuation.pricers.three_factor.model import ThreeFactor

RUN = tomllib.loads((REFERENCE / "three_factor/run.toml").read_text())
PAPER_MARKET = make_market(0.045, 0.05)
FITTED = {"initial": None, "level": None}
MARKET = Market(
    ZeroCurve.of(SLOPED_RATES),
    ("equity", "bond", "money"),
    tuple(map(VolatilityCurve.of, ({1: 0.22, 5: 0.19, 10: 0.2}, 0.04, 0.006))),
    np.array([[1, 0.2, 0], [0.2, 1, 0.1], [0, 0.1, 1]]),
)


def make_model(**changes):
    """The reference run's model, with some keys of its factors changed."""
    table = RUN["models"]["correlated"]
    return ThreeFactor(**table | {name: table[name] | keys for name, keys in changes.items()})


def paper_policy(**changes):
    """Table 5.1's contract."""
    return make_policies(
        **{"years_left": 15.0, "roll_up": np.expm1(0.05), "base_fee": 0.01} | changes
    )


def seasoned_book(count, seed=0, **changes):
    """On MARKET; every other policy renews, and every third is wholly in the money fund."""
    draw = np.random.default_rng(seed)
    term = draw.integers(5, 31, count)
    duration = term * draw.uniform(0, 0.99, count)
    weights = draw.dirichlet([0.7, 0.5, 0.5], count)
    weights[::3] = 0, 0, 1
    columns = {
        "mortality": annuitants(),
        "female": draw.random(count) < 0.5,
        "age": draw.uniform(40, 75, count),
        "duration": duration,
        "years_left": term - duration,
        "account": 100 * draw.lognormal(0, 0.25, count),
        "benefit_base": 100.0,
        "weights": weights,
        "fund_fee": draw.uniform(0, 0.01, count),
        "base_fee": 0.01,
        "rider_fee": draw.uniform(0.002, 0.02, count),
        "roll_up": draw.uniform(0, 0.05, count),
        "roll_up_stop_age": 80.0,
        "renewal_years": 5.0 * (np.arange(count) % 2),
    }
    return make_policies(**columns | changes)
