"""Shocks to assumptions and to the curve, each against a rerun on changed inputs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.inputs.cases import inforce, read_books, refusal, run_file
from valuation.inputs import load_run_file
from valuation.risk.shocks import rate_move

BASIS_POINT = 1e-4
BOOK = inforce("riders").groupby("product").head(2).reset_index(drop=True)


def valued(run, book=BOOK):
    """Each policy's results, and the shocks' sums."""
    (read,) = read_books(run, book)
    results = load_run_file(run, inforce=book).valuer().value(read)
    assert not len(results.rejected), results.rejected["reason"]
    policies = pd.concat(each.policies.to_pandas() for each in results.products)
    shocks = pd.concat(each.shocks.to_pandas() for each in results.products)
    return policies.set_index("policy_id"), shocks[["hedge_target", "delta", "increase"]].sum()


def assert_is_rerun(run, moves, changed, book=BOOK):
    before, shocked = valued(run | {"shocks": [{"scenario": "s", **moves}]}, book)
    after, _ = valued(changed, book)
    size = np.maximum(after.account_value, after.benefit_base).sum()
    limit, change = 0.05 * BASIS_POINT * size, after.hedge_target - before.hedge_target
    assert change.abs().sum() > 100 * limit
    assert shocked.hedge_target == pytest.approx(after.hedge_target.sum(), abs=limit)
    assert shocked.increase == pytest.approx(change.clip(lower=0).sum(), abs=limit)
    assert shocked.delta == pytest.approx(after.delta.sum(), rel=0.01)


def riders(**changes):
    return run_file("riders", **changes)


@pytest.mark.parametrize(("multiplier", "shock"), [(1.0, 0.15), (3.0, -0.5), (1.0, 3.0)])
def test_mortality_is_the_tables_multiplier(multiplier, shock):
    run = riders(mortality__annuitants__multiplier=multiplier)
    changed = riders(mortality__annuitants__multiplier=multiplier * (1 + shock))
    assert_is_rerun(run, {"mortality": shock}, changed)


def test_a_life_whose_shocked_rate_is_1_dies_at_once():
    book = BOOK.assign(birth_date=pd.Timestamp("1915-06-30"), issue_date=pd.Timestamp("2020-01-15"))
    book = book.assign(maturity_date=pd.Timestamp("2030-01-15"), benefit_base=1e6)
    run = riders(shocks=[{"scenario": "s", "mortality": 4.0}])
    before, shocked = valued(run, book)
    dying = [name for name, each in run["products"].items() if "death" in each["benefits"]]
    claims = (before.benefit_base - before.account_value).clip(lower=0)
    expected = claims[book.policy_id[book["product"].isin(dying)]].sum()
    assert shocked.hedge_target == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("shock", [0.5, -0.5, -1.0])
def test_lapse_scales_every_annual_rate(shock):
    rates = np.array(riders()["lapse"]["dynamic"]["by_policy_year"])
    changed = riders(lapse__dynamic__by_policy_year=list(rates * (1 + shock)))
    assert_is_rerun(riders(), {"lapse": shock}, changed)


def test_a_lapse_rate_is_capped():
    run = riders(lapse__dynamic__by_policy_year=[0.02] * 12 + [0.6])
    changed = riders(lapse__dynamic__by_policy_year=[0.04] * 12 + [0.999999])
    assert_is_rerun(run, {"lapse": 1.0}, changed)


def test_mass_lapse_spares_an_empty_account_under_a_withdrawal_benefit():
    run, book = riders(), BOOK
    empty = book[list(run["funds"])].sum(axis=1) == 0
    benefits = book["product"].map(lambda name: " ".join(run["products"][name]["benefits"]))
    stays = empty & benefits.str.contains("withdrawal")
    _, shocked = valued(run | {"shocks": [{"scenario": "s", "mass_lapse": 0.4}]}, book)
    after, _ = valued(run, book.assign(policy_count=np.where(stays, 1.0, 0.6)))
    assert stays.any() and (empty & ~stays).any()
    assert_allclose(shocked[["hedge_target", "delta"]], after[["hedge_target", "delta"]].sum())


@pytest.mark.parametrize("name", ["riders", "regular_premium", "levy"])
def test_rates_by_tenor_are_a_rerun_on_the_moved_curve(name):
    run, book = run_file(name), BOOK if name == "riders" else inforce(name)[:3]
    tenors = np.arange(1, 161) / 4
    rates = load_run_file(run).market.curve.zero_rate(tenors)
    rates += 0.002 + np.interp(tenors, [0.5, 10], [0.01, -0.01])
    changed = run_file(name, market__zero_rates=dict(zip(tenors.tolist(), rates, strict=True)))
    assert_is_rerun(run, {"rate": 0.002, "rate_6M": 0.01, "rate_10Y": -0.01}, changed, book)


@given(st.dictionaries(st.integers(1, 60), st.floats(-0.03, 0.03), min_size=1, max_size=6))
def test_a_move_of_zero_rates_is_linear_between_tenors_and_flat_beyond(moves):
    moves, times = dict(sorted(moves.items())), np.linspace(0.01, 100, 2000)
    expected = 0.001 + np.interp(times, list(moves), list(moves.values()))
    assert_allclose(rate_move(0.001, moves).zero_rate(times) * times, expected * times, atol=1.1e-5)


def test_a_change_is_not_the_gap_between_two_methods():
    """Cash flows keep policies from the expansion, which their shocks still use."""
    run = run_file(shocks=[{"scenario": "s", "mortality": 1e-6}])
    run["models"] = {"lognormal": {"method": "eigenfunction"}}
    changes = []
    for cash_flows in (False, True):
        before, shocked = valued(run | {"cash_flows": cash_flows}, inforce()[:8])
        assert ("eigenfunction" in set(before.method)) != cash_flows
        changes.append(shocked.hedge_target - before.hedge_target.sum())
    assert changes[1] == pytest.approx(changes[0], abs=1e-4)


def test_a_shock_that_misses_a_product_changes_nothing():
    run = run_file("regular_premium", shocks=[{"scenario": "s", "mortality": 0.15, "lapse": 0.5}])
    before, shocked = valued(run, inforce("regular_premium"))
    assert shocked.increase == 0
    assert shocked.hedge_target == pytest.approx(before.hedge_target.sum(), rel=1e-14)


@pytest.mark.parametrize("name", ["levy", "three_factor"])
@pytest.mark.parametrize("move", ["mortality", "lapse"])
def test_a_model_with_its_own_decrements_refuses_by_name(name, move):
    reason = refusal(run_file(name, shocks=[{"scenario": "stress", move: 0.1}]))
    assert f"the shock stress changes annual rates of {move}, but the {name} model" in reason


def test_a_file_has_the_same_columns(tmp_path):
    file = tmp_path / "shocks.csv"
    file.write_text(
        "scenario,Mortality,Mass Lapse,rate_10y,Rate 1Y\na,0.15,0.4,0,0\nb,0,0,0.01,0\n"
    )
    shocks = load_run_file(riders(shocks=file)).shocks
    assert list(shocks.mass_lapse) == [0.4, 0]
    assert [(each.mortality, each.by_tenor) for each in shocks.bases] == [
        (0.15, ()),
        (0, ((1, 0), (10, 0.01))),
    ]


@pytest.mark.parametrize(
    ("moves", "cause"),
    [
        ({"mortality": 15}, "between -1 and 4"),
        ({"mass_lapse": -0.1}, "between 0 and 1"),
        ({"rate_5Y": 1}, "between -0.2 and 0.2"),
        ({"rate_5": 0.01}, "or a rate at a tenor"),
        ({"rate_1Y": 0.01, "rate_12M": 0.02}, "are the same tenor"),
    ],
)
def test_bad_moves_are_refused(moves, cause):
    assert cause in refusal(riders(shocks=[{"scenario": "s", **moves}]))


def test_a_tenor_that_one_shock_leaves_out_is_noted():
    shocks = [{"scenario": "a", "rate_1Y": 0.01}, {"scenario": "b", "rate_10Y": 0.01}]
    assert "give different tenors" in " ".join(load_run_file(riders(shocks=shocks)).notes)


def test_an_index_may_still_be_called_mortality():
    run = run_file("regular_premium", shocks=[{"scenario": "s", "mortality": -0.3}])
    run["market"]["volatility"] = {"mortality": 0.2}
    run["funds"]["equity_fund"]["weights"] = {"mortality": 1.0}
    shocks = load_run_file(run).shocks
    assert shocks.returns.tolist() == [[-0.3]] and not shocks.bases[0].mortality
