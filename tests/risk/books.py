"""Small books under a plain put, whose Greeks have closed forms, with faults to order."""

import numpy as np
import pyarrow as pa
from scipy.special import ndtr

from tests.builders import SLOPED_RATES, make_policies
from valuation.assumptions import LapseBasis
from valuation.market import Market, VolatilityCurve, ZeroCurve
from valuation.pricers.model import Model
from valuation.pricers.results import Values
from valuation.risk.book import REJECTED_SCHEMA, Batch, Book, Product
from valuation.risk.shocks import Shocks

MARKET = Market(
    ZeroCurve.of(SLOPED_RATES),
    ("equity", "bonds"),
    (VolatilityCurve.of({1: 0.22, 5: 0.2}), VolatilityCurve.of(0.05)),
    np.array([[1, 0.2], [0.2, 1]]),
)
SHOCKS = Shocks(
    ("fall", "rates", "rise", "crisis"),
    returns=np.array([[-0.3, 0.02], [0, 0], [0.1, 0], [-0.4, -0.1]]),
    rate=np.array([0, -0.01, 0, -0.01]),
    volatility=np.array([0, 0, 0, 0.08]),
    account=np.array([-0.5, 0, 0.1, -0.4]),
)
# A policy of one of these ages breaks the pricer.
RAISES, GIVES_NAN, POISONS_BATCH, FAILS_IF_SHOCKED = 101.0, 102.0, 103.0, 104.0


class Put(Model):
    kind: str = "put"

    def methods(self, policies, market, wanted=None):
        return np.where(policies.years_left < 5, "short", "long").astype(object)

    def value(self, policies, market):
        age, years = policies.age.round(), policies.years_left
        if (age == RAISES).any():
            raise ZeroDivisionError("too old")
        spread = np.sqrt(market.total_variance(policies.weights, years[:, None])[:, 0])
        spread = np.where(policies.weights.any(axis=1), spread, 0.3)
        strike = policies.benefit_base * market.curve.discount(years)
        d = np.log(policies.account / strike) / spread + spread / 2
        cost = strike * ndtr(spread - d) - policies.account * ndtr(-d)
        broken = (age == GIVES_NAN) | (age == POISONS_BATCH).any()
        broken |= (age == FAILS_IF_SHOCKED) & (market.volatilities[-1].implied[0] > 0.1)
        optional = {"upper_bound": np.where(years < 5, cost * 1.1, np.nan)}
        return Values(np.where(broken, np.nan, cost), 0.05 * policies.account, optional)

    def simulate(self, policies, market, *, paths, seed):
        raise NotImplementedError


def make_batch(count=40, *, product="put", model=None, first_row=0, ids=None, **given):
    random = np.random.default_rng(first_row)
    equity = random.uniform(0.1, 1, count)
    columns = {
        "account": random.uniform(60, 160, count),
        "benefit_base": 100.0,
        "years_left": random.uniform(0.5, 35, count),
        "weights": np.column_stack([equity, 1 - equity]),
    }
    policies = make_policies(**columns | given)
    rows = first_row + np.arange(count)
    return Batch(
        Product(product, policies.terms, model or Put(), None, LapseBasis()),
        policies,
        pa.array(ids or [f"{row:05}" for row in rows]),
        rows,
        random.integers(1, 4, count).astype(float),
        {
            "region": pa.array(random.choice(["east", "west", 'sü"d'], count)),
            "channel": pa.array(random.choice(["bank", "agent"], count)),
        },
    )


def make_book(*batches, rejected=()):
    table = pa.Table.from_pylist(list(rejected), REJECTED_SCHEMA)
    return Book(sum(len(each.rows) for each in batches) + len(table), list(batches), table)
