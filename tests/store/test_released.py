"""A store written by release 5e88ca8 opens whole, and today's code revalues its runs."""

import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.store.stores import RELEASED, load_released, sql

ROWS = {
    "runs": 3,
    "policy_results": 14,
    "rejected_policies": 1,
    "segment_totals": 13,
    "greek_totals": 59,
    "segment_greeks": 65,
    "shock_results": 18,
    "segment_shocks": 20,
    "profile_totals": 40,
    "scenario_results": 10,
    "reserves": 2,
}
BASIS_POINT = 1e-4


@pytest.fixture
def store(store_url):
    load_released(store_url)
    return store_url


def run_file(**changes):
    run = tomllib.loads((RELEASED / "run.toml").read_text(encoding="utf-8"))
    run["inforce"] = str(RELEASED / "inforce.csv")
    run["mortality"]["annuitants"]["file"] = str(RELEASED / "mortality.csv")
    return {key: run[key] for key in run if key not in ("shocks", "key_rates")} | changes


def rows(frame):
    return sorted(map(repr, frame.astype(object).where(frame.notna(), None).to_numpy().tolist()))


def allowance(policies):
    """Each release may be 1 bp from the exact value; a simulation has its own error."""
    size = np.maximum(policies["account_value"], policies["benefit_base"])
    return 2 * BASIS_POINT * size + 5 * policies["standard_error"].astype(float).fillna(0)


def test_every_view_is_whole_once_opened_and_once_written_to(store, client, tmp_path):
    before = {view: sql(store, f"SELECT * FROM {view}") for view in ROWS}
    assert {view: len(frame) for view, frame in before.items()} == ROWS

    def assert_whole():
        for view, old in before.items():
            query = f"SELECT {', '.join(old.columns)} FROM {view} WHERE run_id <> 'new'"
            assert rows(sql(store, query)) == rows(old), view
            for run_id in ("models", "reserves"):
                found = valuation.results(view, store=store, run_id=run_id)
                assert len(found) == sum(old["run_id"] == run_id), view

    statuses = valuation.runs(store=store).set_index("run_id")["status"].to_dict()
    assert statuses == {"models": "complete", "reserves": "complete", "unfinished": "failed"}
    assert_whole()
    valuation.value(run_file(), store=store, run_id="new", client=client)
    assert_whole()

    policies = before["policy_results"].query("run_id == 'models'")
    by_region = valuation.greeks("region", store=store, run_id="models")
    assert list(by_region["region"]) == ["east", "Łódź"]
    assert by_region["delta"].sum() == pytest.approx(policies["delta"].sum())
    assert list(valuation.shocks(store=store, run_id="models")["scenario"]) == ["crash", "rates_up"]
    assert "increase" not in valuation.shocks(store=store, run_id="models")
    assert valuation.results(store=store, run_id="models")["market_risk_benefit"].isna().all()
    assert valuation.results("cash_flows", store=store, run_id="models").empty
    for run_id, shown in {"models": "rates_up", "reserves": "CTE"}.items():
        valuation.write_report(tmp_path / "report.html", store=store, run_id=run_id)
        assert shown in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert valuation.delete_runs("models", "unfinished", store=store) == ["models", "unfinished"]


def steps(store, since, run_id):
    found = valuation.attribute(since, run_id=run_id, by="product", store=store)
    assert not [note for note in found.attrs["notes"] if "upgrading" not in note]
    return found.pivot(index="product", columns="step", values="hedge_target")


def test_attribution_from_a_released_run_is_that_from_the_same_run_made_today(store, client):
    later = run_file(valuation_date=date(2026, 1, 31))
    later["market"] |= {"zero_rates": 0.035, "volatility": {"equity": 0.23, "bonds": 0.06}}
    later["lapse"]["dynamic"]["by_policy_year"] = [0.02]
    inforce = pd.read_csv(RELEASED / "inforce.csv", dtype={"policy_id": str})
    inforce[["equity_fund", "balanced_fund"]] *= [0.9, 0.94]
    inforce = inforce[inforce["policy_id"] != "007"]
    valuation.value(run_file(), store=store, run_id="again", client=client)
    valuation.value(later, inforce=inforce, store=store, run_id="later", client=client)

    released, today = steps(store, "models", "later"), steps(store, "again", "later")
    policies = valuation.results(store=store, run_id="models")
    stored = policies.groupby("product")["hedge_target"].sum()
    assert released["opening"].to_dict() == pytest.approx(stored.to_dict())
    assert len(released) == 9
    limit = allowance(policies).groupby(policies["product"]).sum()
    assert (released - today).abs().le(limit, axis=0).all(axis=None), released - today
    moved = ["time", "index_moves", "rates", "volatility", "assumptions", "exits"]
    assert (released[moved].abs().max() > 100).all()
    assert (released["residual"].abs() <= limit).all(), released["residual"]
    returns = {"equity": -0.1, "bonds": 0.0}
    split = valuation.attribute("models", by="region", index_returns=returns, store=store)
    by_region = split.pivot(index="region", columns="step", values="hedge_target")
    stored = policies.groupby("region")["hedge_target"].sum()
    assert by_region["opening"].to_dict() == pytest.approx(stored.to_dict())
    assert any("did not store holdings by fund" in note for note in split.attrs["notes"])


def test_each_packed_policy_is_priced_again_to_what_was_stored(store):
    policies = valuation.results(store=store, run_id="models")
    assert policies["method"].nunique() >= 6
    for policy, limit in zip(policies.itertuples(), allowance(policies), strict=True):
        facts = valuation.explain(policy.policy_id, store=store, run_id="models")
        values = facts[facts["section"] == "value"].set_index("item")["value"]
        assert values["stored_hedge_target"] == policy.hedge_target
        for name in ("guarantee_cost", "fee_value"):
            assert values[name] == pytest.approx(getattr(policy, name), abs=limit), policy.policy_id
    rejected = valuation.explain("negative", store=store, run_id="models")
    assert "benefit_base" in rejected.query("section == 'rejected'")["text"].item()
