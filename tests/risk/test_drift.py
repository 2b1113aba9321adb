"""A drifting fund mix, against reruns on an inforce whose funds have moved."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.inputs.cases import read_books, run_file
from valuation.inputs import load_run_file

INDICES = ["equity", "small", "bonds"]
FUNDS = {
    "stocks": {"weights": {"equity": 1.0}, "fee": 0.004},
    "growth": {"weights": {"equity": 0.5, "small": 0.5}, "fee": 0.012},
    "income": {"weights": {"bonds": 1.0}, "fee": 0.002},
}
MODELS = {
    "lattice": {"kind": "lognormal"},
    "expansion": {"kind": "lognormal", "method": "eigenfunction"},
    "simulation": {"kind": "lognormal", "paths": 8192},
    "hull_white": {
        **{"kind": "hull_white", "reversion": 0.1, "volatility": 0.01, "paths": 8192},
        "correlation": {"equity": 0.2, "small": 0.2, "bonds": -0.7},
    },
    "lower_bound": {"kind": "conditional_lower_bound"},
    "three_factor": next(iter(run_file("three_factor")["models"].values())),
}
MODELS["simulated_rates"] = MODELS["hull_white"]
FALL = {"equity": -0.3, "small": -0.3}
GRID = [
    FALL,
    {"equity": 0.2, "small": 0.25, "bonds": -0.02},
    {"equity": -0.1, "small": -0.2, "bonds": 0.03},
    {"small": -0.4},
    {"bonds": -0.1},
    {"equity": -0.8, "small": -0.9},  # too far for a surface
]


def book(model="lattice", **moves):
    """Two mixes, and a policy in one fund."""
    money = pd.DataFrame([[40, 20, 40], [10, 30, 45], [0, 90, 0]], columns=list(FUNDS)) * 1e3
    for fund, table in FUNDS.items():
        money[fund] *= 1 + sum(w * moves.get(index, 0) for index, w in table["weights"].items())
    return money.assign(
        policy_id=["a", "b", "c"],
        product="p",
        sex="M",
        birth_date="1965-03-10",
        issue_date="2020-06-15",
        maturity_date=["2035-06-15", "2031-06-15", "2033-06-15"],
        benefit_base=110e3,
        policy_count=[1, 3, 0.5],
        premium=2000 * (model in ("simulation", "simulated_rates", "lower_bound")),
        premium_frequency=1,
    )


def valued(model, table, shocks=(), **keys):
    usual = run_file()
    run = {
        "valuation_date": "2025-12-31",
        "fund_mix": "drifts",
        "market": {
            "zero_rates": 0.03,
            "volatility": {"equity": {1: 0.16, 10: 0.2}, "small": 0.25, "bonds": 0.05},
            "correlation": {"equity": {"small": 0.8, "bonds": 0.1}},
        },
        "funds": FUNDS,
        "mortality": usual["mortality"],
        "models": {"m": MODELS[model]},
        "products": {
            "p": {
                "benefits": ["maturity"],
                "rider_fee": 0.008,
                "model": "m",
                "mortality": next(iter(usual["mortality"])),
            }
        },
        "shocks": [{"scenario": f"s{at}", **moves} for at, moves in enumerate(shocks)],
    } | keys
    results = load_run_file(run, inforce=table).valuer().value(*read_books(run, table))
    assert not len(results.rejected), results.rejected["reason"]
    return results.products[0]


@cache
def rerun(model, **moves):
    return valued(model, book(model, **moves))


def targets(results):
    return results.policies["hedge_target"].to_numpy()


def buckets(results):
    return results.greeks["value"].to_numpy()


def assert_is_rerun(shocked, position, after):
    change = targets(after) - targets(shocked)
    row = shocked.shocks.to_pandas().iloc[position]
    assert row.hedge_target - targets(shocked).sum() == pytest.approx(change.sum(), rel=0.01)
    assert row.increase == pytest.approx(change.clip(0).sum(), rel=0.01, abs=1)
    deltas = shocked.shock_deltas.to_pandas().query("position == @position")
    assert list(deltas.bucket) == INDICES
    assert_allclose(deltas.delta, buckets(after), atol=0.01 * np.abs(buckets(after)).sum())
    assert deltas.delta.sum() == pytest.approx(row.delta)


@pytest.mark.parametrize("model", MODELS)
def test_delta_by_index_predicts_a_rerun_and_nothing_else_changes(model):
    drifts, held = rerun(model), valued(model, book(model), fund_mix="held")
    assert set(drifts.policies["method"].to_pylist()) >= {
        "expansion": {"eigenfunction"},
        "simulation": {"simulation"},
        "simulated_rates": {"simulation"},
    }.get(model, set())
    pd.testing.assert_frame_equal(drifts.policies.to_pandas(), held.policies.to_pandas())
    assert buckets(drifts).sum() == pytest.approx(buckets(held).sum(), rel=1e-12)
    either_way = [[rerun(model, **{each: move}) for move in (-0.02, 0.02)] for each in INDICES]
    expected = [(targets(up) - targets(down)).sum() / 4 for down, up in either_way]
    assert_allclose(buckets(drifts), expected, rtol=0.01)
    assert (np.abs(buckets(held) / expected - 1) > 0.03).all()


@pytest.mark.parametrize("model", MODELS)
def test_each_point_of_a_grid_is_a_rerun(model):
    shocked = valued(model, book(model), GRID)
    for position, moves in enumerate(GRID):
        assert_is_rerun(shocked, position, rerun(model, **moves))


def test_a_lone_shock_is_priced_as_the_rerun_is():
    shocked, after = valued("lattice", book(), [FALL]), rerun("lattice", **FALL)
    assert shocked.shocks["hedge_target"][0].as_py() == pytest.approx(targets(after).sum(), 1e-4)
    held = valued("lattice", book(), [FALL], fund_mix="held").shocks["hedge_target"][0].as_py()
    assert held > 1.02 * targets(after).sum()


def test_a_grid_on_another_market_with_cash_flows_and_a_total_loss():
    wiped_out = dict.fromkeys(INDICES, -1.0)
    points = [*GRID, {}, wiped_out]
    shocks = [moves | {"rate": -0.01} for moves in points]
    shocked = valued("expansion", book(), shocks, cash_flows=True)
    market = {
        "zero_rates": 0.02,
        "volatility": {"equity": {1: 0.16, 10: 0.2}, "small": 0.25, "bonds": 0.05},
        "correlation": {"equity": {"small": 0.8, "bonds": 0.1}},
    }
    for position, moves in enumerate(points):
        assert_is_rerun(shocked, position, valued("lattice", book(**moves), market=market))


def test_a_held_grid_splits_delta_by_weight():
    shocked = valued("lattice", book()[:1], [FALL], fund_mix="held")
    whole = shocked.shocks["delta"][0].as_py()
    assert_allclose(shocked.shock_deltas["delta"], whole * np.array([0.5, 0.1, 0.4]))
