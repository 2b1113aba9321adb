import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.builders import REFERENCE, SLOPED_RATES, annuitants, make_market, make_policies
from tests.risk.reserves.cases import batch_of
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.market import ShortRate
from valuation.risk.audit.path_values import path_values
from valuation.risk.reserves.generators import generate
from valuation.risk.reserves.outer import OuterPaths


def along(batches, market, rate, scenarios, months):
    pages = generate(market, "hull-white", scenarios=scenarios, months=months, seed=5, rate=rate)
    outers = (OuterPaths(page, market) for page in pages)
    values = [np.concatenate([path_values(each, o, rate) for each in batches]) for o in outers]
    values = np.concatenate(values, axis=2)
    return values.mean(axis=2), values.std(axis=2) / scenarios**0.5


def test_an_income_is_valued_on_the_curve_of_its_day():
    """With no volatility of its own the account is the bank's, so two normals decide the claim."""
    market, rate, years = make_market(SLOPED_RATES, 0.0), ShortRate(0.03, 0.02), 3.3
    policies = make_policies(
        ("income",), mortality=annuitants(), age=62, years_left=years, guaranteed_annuity_rate=0.08
    )
    terms = np.arange(60.0)
    alive = policies.lives.survival(years + terms[None])[0]
    z = np.linspace(-6, 6, 301)
    root = np.linalg.cholesky(rate.covariance(years)[:2, :2])
    x, integral = root[0, 0] * z, root[1, 0] * z[:, None] + root[1, 1] * z
    incomes = 0.08 * rate.bond(market.curve, years, terms, x[:, None]) @ alive
    claims = np.maximum(
        incomes[:, None] * rate.discount(market.curve, years, integral) - alive[0], 0
    )
    expected = norm.pdf(z) @ claims @ norm.pdf(z) * (z[1] - z[0]) ** 2
    means, errors = along([batch_of(policies)], market, rate, 20_000, 41)
    assert means[0, 0] == pytest.approx(expected, abs=3 * errors[0, 0])
    assert errors[0, 0] < 0.025 * expected


def test_the_reference_book_along_hull_white_paths(monkeypatch):
    monkeypatch.chdir(folder := REFERENCE / "stochastic_rates")
    run = tomllib.loads((folder / "run.toml").read_text())
    model = run["models"]["rates"]
    rate = ShortRate(model["reversion"], model["volatility"], model["correlation"])
    setup = load_run_file(run | {"models": {"rates": {"kind": "lognormal"}}})
    (batches,) = (read_partition(setup, each).batches for each in plan_inforce(setup).partitions)
    means, errors = along(batches, setup.market, rate, 3000, 840)
    ids = [name for batch in batches for name in batch.ids.to_pylist()]
    expected = pd.read_csv(folder / "expected.csv", index_col="policy_id").loc[ids]
    gaps = means - expected[["guarantee_cost", "fee_value"]].to_numpy()
    assert len(ids) == 10 and (np.abs(gaps) < 3.5 * errors + 1).all(), gaps / errors
