import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

from tests.builders import SLOPED_RATES, make_market
from tests.risk import books
from tests.risk.books import MARKET, SHOCKS, Put, make_batch, make_book
from valuation.errors import RunError
from valuation.market import VolatilityCurve, ZeroCurve
from valuation.risk import valuer
from valuation.risk.measures import key_rate_bumps
from valuation.risk.valuer import Valuer

KEYS = (1, 5, 10, 30)


def value(batch, market=MARKET, key_rates=KEYS, shocks=SHOCKS):
    return Valuer(market, key_rates, shocks).value(make_book(batch))


def book_target(batch, market, factor=1.0):
    policies = batch.policies.with_account(batch.policies.account * factor)
    return Put().value(policies, market).hedge_target @ batch.counts


def buckets(results):
    return results.products[0].greeks.to_pandas().groupby(["greek", "bucket"])["value"].sum()


def test_measures_are_in_the_desks_units():
    batch = make_batch(1, account=90.0, years_left=4.0, weights=(1.0,))
    (row,) = value(batch, make_market(0.03, 0.2), (), None).products[0].policies.to_pylist()
    d1 = (np.log(0.9) + 0.05 * 4) / 0.4
    owed, density = 100 * np.exp(-0.12) * norm.cdf(0.4 - d1), 90 * norm.pdf(d1)
    black_scholes = {
        "guarantee_cost": owed - 90 * norm.cdf(-d1),
        "fee_value": 4.5,
        "delta": (-90 * norm.cdf(-d1) - 4.5) * 0.01,
        "gamma": density / 0.4 * 0.01**2,
        "vega": density * 2 * 0.01,
        "rho": -4 * owed * 0.0001,
        "theta": (0.03 * owed - density * 0.2 / 4) / 365,
    }
    for name, expected in black_scholes.items():
        assert row[name] == pytest.approx(expected * batch.counts[0], rel=1e-3), name


@given(st.sets(st.sampled_from([0.25, 1, 3, 5, 7.5, 30, 50]), min_size=1))
def test_key_rate_bumps_add_up_to_the_parallel_bump(keys):
    times = np.linspace(0.1, 80, 50)
    bumps = key_rate_bumps(MARKET.curve, sorted(keys))
    assert_allclose(sum(bump.rates.zero_rate(times) for bump in bumps), 1e-4)


def test_buckets_add_up_to_the_policies():
    results = value(make_batch())
    policies = results.products[0].policies.to_pandas()
    for greek, total in buckets(results).groupby("greek").sum().items():
        assert total == pytest.approx(policies[greek].sum(), rel=1e-4)
    assert set(buckets(results)["delta"].index) == {"equity", "bonds"}


def test_each_bucket_agrees_with_a_revaluation():
    batch = make_batch()
    found, before = buckets(value(batch)), book_target(batch, MARKET)

    def change(factor=1.0, **market):
        return 100 * (book_target(batch, replace(MARKET, **market), factor) - before)

    # The curve's 2-year point lies a quarter of the way from key 1 to key 5.
    rates = SLOPED_RATES | {2: 0.039 + 0.25e-6, 5: 0.038 + 1e-6}
    assert found["rho", "5"] == pytest.approx(change(curve=ZeroCurve.of(rates)), rel=1e-3)
    volatilities = (MARKET.volatilities[0], VolatilityCurve.of(0.0501))
    assert found["vega", "bonds"] == pytest.approx(change(volatilities=volatilities), rel=1e-3)
    factor = 1 + 1e-4 * batch.policies.weights[:, 1]
    assert found["delta", "bonds"] == pytest.approx(change(factor), rel=1e-3)


def test_a_model_with_no_indices_has_the_account_bucket_and_takes_the_account_shock():
    class OwnDynamics(Put):
        uses_indices = False

    batch = make_batch(model=OwnDynamics(), weights=(0.0, 0.0))
    results = value(batch)
    found, (product,) = buckets(results), results.products
    assert found["delta"].to_dict() == {
        "account": pytest.approx(product.totals["delta"].to_numpy().sum())
    }
    assert list(found["vega"].index) == ["account"]
    fall = product.shocks.to_pandas().query("scenario == 'fall'")["hedge_target"].sum()
    assert fall == pytest.approx(book_target(batch, MARKET, 0.5), rel=1e-5)


@pytest.mark.parametrize("cells", [4_000_000, 30])
def test_shocks_agree_with_a_revaluation_however_they_are_chunked(monkeypatch, cells):
    monkeypatch.setattr(valuer, "_SHOCK_CELLS", cells)
    batch = make_batch()
    found = value(batch).products[0].shocks.to_pandas().set_index("scenario")
    market = replace(
        MARKET,
        curve=ZeroCurve.of({tenor: rate - 0.01 for tenor, rate in SLOPED_RATES.items()}),
        volatilities=(VolatilityCurve.of({1: 0.3, 5: 0.28}), VolatilityCurve.of(0.13)),
    )
    factor = 1 + batch.policies.weights @ [-0.4, -0.1]
    target = book_target(batch, market, factor)
    delta = (book_target(batch, market, factor * 1.0001) - target) * 100
    assert found.loc["crisis", "hedge_target"].sum() == pytest.approx(target, rel=1e-5)
    assert found.loc["crisis", "delta"].sum() == pytest.approx(delta, rel=1e-3)


def test_one_pricing_call_a_batch_and_one_ladder_a_market():
    calls = []

    class Counted(Put):
        def price(self, policies, market, bumps, *more):
            calls.append(("price", len(bumps)))
            return super().price(policies, market, bumps, *more)

        def ladder(self, policies, market, factors):
            calls.append(("ladder", factors.shape[1]))
            return super().ladder(policies, market, factors)

    value(make_batch(model=Counted()))
    assert sorted(calls) == [("ladder", 1), ("ladder", 1), ("ladder", 2), ("price", 8)]


def test_totals_and_profiles_are_sums_of_the_policies():
    batch = make_batch()
    (product,) = value(batch).products
    policies = product.policies.to_pandas()
    assert [json.loads(each)["region"] for each in policies["segments"]] == batch.segments[
        "region"
    ].to_pylist()
    for row in product.totals.to_pylist():
        members = policies[policies["segments"] == row["segments"]]
        assert (row["policies"], row["rho"]) == (len(members), pytest.approx(members["rho"].sum()))
    profiles = product.profiles.to_pandas().set_index(["profile", "bucket"])
    assert_allclose(profiles.groupby("profile")["delta"].sum(), policies["delta"].sum())
    account = batch.policies.account
    assert profiles.loc[("moneyness", "1.2 to 1.5"), "policies"] == sum(
        (account >= 120) & (account < 150)
    )
    assert profiles.loc[("maturity", "30 and over"), "policies"] == sum(
        batch.policies.years_left >= 30
    )


@pytest.mark.parametrize(
    ("age", "reason"),
    [
        (books.RAISES, "ZeroDivisionError: too old"),
        (books.GIVES_NAN, "not a finite number"),
        (books.POISONS_BATCH, "not a finite number"),
        (books.FAILS_IF_SHOCKED, "under a shock"),
    ],
)
def test_a_policy_that_breaks_the_pricer_is_rejected_alone_and_from_everything(age, reason):
    guilty = np.isin(np.arange(40), [7, 31])
    batch = make_batch(age=np.where(guilty, age, 50))
    results, clean = value(batch), value(batch.take(np.flatnonzero(~guilty)))
    assert sorted(results.rejected["policy_id"].to_pylist()) == ["00007", "00031"]
    assert all(reason in each for each in results.rejected["reason"].to_pylist())
    assert results.valued == 38
    for table, column in [("totals", "delta"), ("greeks", "value"), ("shocks", "hedge_target")]:
        found, expected = (getattr(each.products[0], table)[column] for each in (results, clean))
        assert_allclose(np.sort(found), np.sort(expected), rtol=1e-9)


def test_a_batch_of_one_broken_policy_leaves_only_its_rejection():
    results = value(make_batch(1, age=books.RAISES))
    assert (results.products, len(results.rejected)) == ([], 1)


def test_a_model_that_fails_on_everything_stops_the_run():
    with pytest.raises(RunError, match=r"product put: .* 200 policies .* too old"):
        value(make_batch(5000, age=books.RAISES))
