"""The Hull-White model against Black's formula, revaluation and the lognormal model."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import valuation
from tests.builders import (
    DYNAMIC_LAPSE,
    REFERENCE,
    SLOPED_RATES,
    a_moment_later,
    annuitants,
    make_market,
    make_policies,
)
from tests.closed_forms import put
from valuation.contracts.income import Guarantees
from valuation.inputs import load_run_file
from valuation.market import Bump, ShortRate, ZeroCurve
from valuation.pricers.hull_white.model import HullWhite
from valuation.pricers.lognormal.model import Lognormal
from valuation.risk.measures import Measurer

BP = 1e-4
MODEL = HullWhite(reversion=0.05, volatility=0.015, correlation=-0.4, paths=2**16)
MARKET = make_market(SLOPED_RATES, 0.15)
INCOME = make_policies(
    ("income", "death"),
    mortality=annuitants(),
    lapse=DYNAMIC_LAPSE,
    age=62.3,
    duration=8.6,
    years_left=7.2,
    account=0.9,
    rider_fee=0.01,
    roll_up=0.03,
    guaranteed_annuity_rate=0.075,
    exercise_from_year=11,
    exercise_rate=0.2,
)


@pytest.fixture
def run(monkeypatch):
    monkeypatch.chdir(REFERENCE / "stochastic_rates")
    return tomllib.loads(Path("run.toml").read_text())


@pytest.mark.parametrize(
    ("correlation", "implied"),
    [
        (-0.75, 0.217064577),
        (-0.25, 0.243995801),
        (0.0, 0.256402830),
        (0.25, 0.268236596),
        (0.75, 0.290461343),
    ],
)
def test_quantlibs_implied_volatilities(correlation, implied):
    """From its test of the Black-Scholes-Merton process with Hull-White rates."""
    years, rate, charge = 20.0137, 0.0525, 0.04
    account = np.exp((charge - rate) * years)
    policy = make_policies(account=account, years_left=years, base_fee=charge)
    model = HullWhite(reversion=0.00883, volatility=0.00526, correlation=correlation, paths=2**17)
    cost = model.value(policy, make_market(rate, 0.25)).guarantee_cost[0]
    found = brentq(lambda volatility: put(account, years, rate, charge, volatility) - cost, 0.1, 1)
    assert found == pytest.approx(implied, abs=1e-4)


def test_an_incomes_value_at_each_rate_averages_to_its_forward_value():
    policies = replace(INCOME, second_age=np.array([58.0]))
    guarantees, rate = Guarantees(policies), ShortRate(0.03, 0.02)
    levels, chances = np.polynomial.hermite_e.hermegauss(20)
    times = guarantees.times[:, :, None]
    x = np.sqrt(rate.variance(times)) * levels - rate.phi(
        times
    )  # with each date's bond as numeraire
    mean = guarantees.values_at(MARKET.curve, rate, x) @ chances / chances.sum()
    assert mean.shape == (1, 6)
    assert mean == pytest.approx(guarantees.values(MARKET.curve), rel=1e-9)


def test_theta_and_the_ladder_match_revaluation():
    policy = replace(INCOME.with_term("exercise_rate", 0.0), years_left=np.array([3.2]))
    prices = MODEL.price(policy, MARKET, [])
    target = prices.values.hedge_target
    later = MODEL.value(a_moment_later(policy, 0.02), MARKET.rolled(0.02)).hedge_target
    assert prices.decay == pytest.approx((later - target) / 0.02, abs=3 * BP)
    ladder = MODEL.ladder(policy, MARKET, np.array([[0.7, 1.0]]))
    fallen = MODEL.value(policy.with_account(0.7 * policy.account), MARKET).hedge_target
    assert ladder.hedge_target[0, 0] == pytest.approx(fallen[0], abs=BP)
    assert ladder.hedge_target[0, 1] == pytest.approx(target[0], rel=1e-9)


def test_buckets_add_up_and_reach_beyond_maturity():
    model, measurer = MODEL.model_copy(update={"paths": 4096}), Measurer(MARKET, (1, 5, 10, 30))
    figures = measurer.named(model, measurer.figures(model, INCOME, np.ones(1)))
    rho = [value for (greek, _), value in figures.buckets.items() if greek == "rho"]
    assert sum(rho) == pytest.approx(figures.measures["rho"], rel=1e-3)
    tent = Bump(ZeroCurve(np.array([10.0, 30.0]), np.array([0.0, BP])))
    down, up = (model.value(INCOME, MARKET.bumped(tent, s)).hedge_target for s in (-10, 10))
    assert rho[-1] == pytest.approx((up - down) / 20, rel=0.03) and rho[-1] < -BP


def test_without_rate_volatility_it_is_the_lognormal_model():
    policy = make_policies(lapse=DYNAMIC_LAPSE, rider_fee=0.01)
    exact = Lognormal().value(policy, MARKET).hedge_target
    assert HullWhite(reversion=0.1, volatility=0).value(policy, MARKET).hedge_target == exact
    assert MODEL.value(policy, MARKET.bumped(Bump(rate_volatility=-0.02))).hedge_target == exact
    nearly = MODEL.model_copy(update={"volatility": 1e-7}).value(policy, MARKET)
    assert nearly.hedge_target == pytest.approx(exact, abs=0.5 * BP)


def test_a_policy_does_not_depend_on_its_batch():
    policies = replace(
        INCOME.take([0, 0]), years_left=np.array([3.1, 25.0]), age=np.array([80.0, 50])
    )
    model, bumps = MODEL.model_copy(update={"paths": 64}), [Bump(ZeroCurve.of(BP))]
    together, alone = (model.price(each, MARKET, bumps) for each in (policies, policies.take([0])))
    assert together.values.hedge_target[0] == pytest.approx(alone.values.hedge_target[0], rel=1e-9)
    assert together.bumps[0] == pytest.approx(alone.bumps[0], rel=1e-6)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({"large_cap": 0.9, "small_cap": -0.9}, "correlation: .* not positive semi-definite"),
        ({"large": 0.1}, r"correlation.large: is not an index .* large_cap"),
        (1.2, "correlation"),
    ],
)
def test_impossible_correlations_are_refused_by_name(run, correlation, message):
    run["models"]["rates"]["correlation"] = correlation
    with pytest.raises(valuation.InputError, match=f"models.rates.{message}"):
        load_run_file(run)


def test_a_shock_to_rate_volatility_equals_a_rerun(run, client, tmp_path):
    store, run["models"]["rates"]["paths"] = tmp_path / "results.db", 512
    shocked = run | {"shocks": [{"scenario": "up", "rate_volatility": 0.005}]}
    before = valuation.value(shocked, store=store, client=client)
    (found,) = valuation.shocks((), store=store).hedge_target
    errors = valuation.results(store=store).standard_error
    assert before.standard_error == pytest.approx(np.sqrt((errors**2).sum()))
    run["models"]["rates"]["volatility"] += 0.005
    after = valuation.value(run, store=store, client=client).totals.hedge_target.sum()
    assert found == pytest.approx(after, abs=before.standard_error)
    assert found > before.totals.hedge_target.sum() + 10 * before.standard_error


def test_rate_volatility_is_refused_for_models_with_other_rates(monkeypatch):
    monkeypatch.chdir(REFERENCE / "three_factor")
    run = tomllib.loads(Path("run.toml").read_text())
    run["shocks"] = [{"scenario": "up", "rate_volatility": 0.005}]
    with pytest.raises(valuation.InputError, match="the shock up changes `rate_volatility`"):
        load_run_file(run)


def test_verify_agrees_and_check_says_how_the_reserves_treat_it(run, tmp_path):
    inforce = pd.read_csv("inforce.csv").query("product in ['gmib', 'gmmb']")
    assert valuation.verify(run, inforce=inforce).agrees
    run["scenarios"] = str(tmp_path / "paths.parquet")
    valuation.scenarios(run, paths=2, output=run["scenarios"])
    notes = valuation.check(run, store=tmp_path / "results.db").notes
    assert any("reserves of gmib, whose model is hull_white" in note for note in notes)
