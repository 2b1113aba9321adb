"""Cash flows and the market risk benefit, from the run file to the workbook."""

import logging
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import valuation
from tests.inputs.cases import run_file
from tests.store.stores import sql
from valuation.cli import app
from valuation.errors import InputError

pytestmark = pytest.mark.usefixtures("runs_on_client")

SPREAD = 0.01
BOOK = pd.DataFrame(
    {
        "policy_id": ["a", "b", "c", "d", "e"],
        "product": ["gmmb", "gmmb", "gmmb", "gmdb", "gmdb"],
        "region": ["east", "east", "west", "west", "east"],
        "sex": "F",
        "birth_date": ["1965-12-31", "1955-12-31", "1960-12-31", "1950-12-31", "1945-12-31"],
        "issue_date": "2020-06-30",
        "maturity_date": ["2030-12-31", "2035-12-31", "2028-12-31", "2040-06-30", "2033-03-31"],
        "benefit_base": 100.0,
        "account_value": [60.0, 150.0, 140.0, 80.0, 120.0],
        "policy_count": [1, 2, 1, 3, 1],
        "attributed_share": [0.5, 0.9, None, None, 0.4],
    }
)


def settings(**changes):
    model = {"model": "conditional_lower_bound", "base_fee": 0.01, "rider_fee": 0.01}
    return {
        "valuation_date": date(2025, 12, 31),
        "segments": ["region"],
        "cash_flows": True,
        "market_risk_benefit": {"credit_spread": SPREAD},
        "market": {"zero_rates": 0.03, "volatility": {"equity": 0.2}},
        "funds": {"shares": {"weights": {"equity": 1.0}}},
        "mortality": run_file()["mortality"],
        "products": {
            "gmmb": {"benefits": ["maturity"], **model},
            "gmdb": {"benefits": ["death"], "mortality": "annuitants", **model},
        },
    } | changes


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(run_id="december", book=BOOK, store=None, **changes):
    valuation.value(settings(**changes), inforce=book, run_id=run_id, store=store)
    return valuation.results(run_id=run_id, store=store).set_index("policy_id")


def test_present_values_add_up_to_the_run_in_every_segment(store_url):
    run(store=store_url, partition_size=2)
    keys = ["product", "region"]
    totals = valuation.greeks(keys, store=store_url)
    flows = valuation.cash_flows(keys, store=store_url)
    sums = flows.groupby(keys).sum()
    assert_allclose(sums.death_claims_value + sums.living_claims_value, totals.guarantee_cost)
    assert_allclose(sums.fee_value, totals.fee_value)
    book = valuation.cash_flows(store=store_url)
    assert list(book.year) == list(range(1, 16))
    view = sql(store_url, "SELECT run_id, product, segments, year, claims, fees FROM cash_flows")
    assert_allclose(view.groupby("year")[["claims", "fees"]].sum(), book[["claims", "fees"]])
    east = valuation.cash_flows(where={"product": "gmmb", "region": "east"}, store=store_url)
    assert list(east.in_force) == [3] * 4 + [2] * 5 + [0]
    ages = sql(store_url, "SELECT attained_age FROM market_risk_benefits").attained_age
    assert sorted(ages) == pytest.approx([65, (60 * 60 + 70 * 300) / 360, 75, 80])


def test_a_batch_is_cut_up_to_bound_its_memory(monkeypatch):
    whole = run("whole"), valuation.cash_flows("product")
    monkeypatch.setattr("valuation.risk.valuer.most_at_once", lambda policies: 2)
    cut = run("cut"), valuation.cash_flows("product")
    assert_allclose(cut[0].market_risk_benefit, whole[0].market_risk_benefit)
    pd.testing.assert_frame_equal(cut[1], whole[1])
    assert "cash_flows" in set(valuation.explain("c").section)


def test_the_benefit_by_hand(caplog):
    with caplog.at_level(logging.INFO, "valuation"):
        found = run().loc[["a", "b", "c"]]
    assert "share of 2 policies was set today" in caplog.text
    years = np.array([5, 10, 3])
    claims = found.guarantee_cost * np.exp(-SPREAD * years)
    fees = 0.01 * found.account_value * (1 - np.exp(-(0.02 + SPREAD) * years)) / (0.02 + SPREAD)
    shares = np.array([0.5, 0.9, claims.c / fees.c])
    assert shares[2] < 1
    assert_allclose(found.attributed_share, shares, rtol=1e-5)
    assert_allclose(found.market_risk_benefit, claims - shares * fees, atol=1e-3)
    assert found.market_risk_benefit.c == 0
    assert_allclose(found.net_amount_at_risk, [100 * np.exp(-0.15) - 60, 0, 0])

    (row,) = valuation.market_risk_benefit(where={"product": "gmmb"}).itertuples()
    balances = found.market_risk_benefit
    assert (row.liabilities, row.assets) == pytest.approx((balances.a, -balances.b))
    assert row.assets > 0 and row.shares_set_today == 1
    assert row.attained_age == pytest.approx((60 * 60 + 70 * 300 + 65 * 140) / 500)

    both = run("both", market_risk_benefit={"credit_spread": SPREAD, "base_fees": True})
    assert both.attributed_share.c == pytest.approx(shares[2] / 2, rel=1e-5)
    assert both.market_risk_benefit.a == pytest.approx(claims.a - fees.a, abs=1e-3)


def test_a_share_is_at_most_1():
    found = run(book=BOOK.assign(attributed_share=None, rider_fee=[0.01, 0, 0.01, 0.01, 0.01]))
    assert list(found.attributed_share[:2]) == [1, 1] and (found.market_risk_benefit[:2] > 0).all()


def test_a_share_out_of_bounds_rejects_its_policy_only_where_it_is_used():
    book = BOOK.assign(attributed_share=[50, -0.1, 1, 0, None])
    assert list(run(book=book).index) == ["c", "d", "e"]
    assert "attributed_share '50'" in valuation.results("rejected_policies").reason[0]
    plain = run("plain", book, cash_flows=False, market_risk_benefit=None)
    assert len(plain) == 5 and plain.net_amount_at_risk.isna().all()
    for read in (valuation.cash_flows, valuation.market_risk_benefit):
        with pytest.raises(InputError, match="run plain has no"):
            read()


def test_a_run_with_nothing_valued_can_still_be_read():
    run(book=BOOK.assign(sex="?"))
    assert valuation.cash_flows().empty and valuation.market_risk_benefit().empty
    assert "rejected_policies" in pd.read_excel(valuation.write_workbook("close.xlsx"), None)


def later(**keys):
    table = {"credit_spread": SPREAD, "shares_from": "december"} | keys
    return {"valuation_date": date(2026, 1, 31), "market_risk_benefit": table}


def test_a_later_run_keeps_the_shares_of_an_earlier_one(store_url):
    before = run(store=store_url, partition_size=3)
    book = pd.concat([BOOK[::-1], BOOK[2:3].assign(policy_id="new")])
    book = book.assign(account_value=0.9 * book.account_value, attributed_share=np.nan)
    book.loc[book.policy_id == "a", "attributed_share"] = 0.7
    after = run("january", book, store_url, partition_size=4, **later())
    kept = ["b", "c", "d", "e"]
    assert list(after.attributed_share[kept]) == list(before.attributed_share[kept])
    assert after.attributed_share.a == 0.7
    assert after.market_risk_benefit.c > 0 and after.attributed_share.new > after.attributed_share.c
    assert "share of 1 policy" in valuation.market_risk_benefit(store=store_url).attrs["notes"][0]
    from_file = valuation.explain("c", settings(store=store_url, **later()), inforce=book)
    for facts in (valuation.explain("c", store=store_url), from_file):
        found = facts.query("section == 'market_risk_benefit'").set_index("item").value
        assert found.market_risk_benefit == pytest.approx(after.market_risk_benefit.c)


def test_shares_that_cannot_serve_are_refused_before_any_work():
    run()
    run("plain", market_risk_benefit=None)
    for changes, cause in [
        (later(shares_from="november"), "no run november"),
        (later(shares_from="plain"), "so no shares"),
        (later(base_fees=True), "of other fees"),
        (later() | {"valuation_date": date(2025, 11, 30)}, "after this run's date"),
    ]:
        for command in (valuation.check, valuation.value):
            with pytest.raises(InputError, match=f"shares_from: .*{cause}"):
                command(settings(**changes), inforce=BOOK)
    with pytest.raises(InputError, match="so no shares"):
        valuation.value(settings(**later()), inforce=BOOK, shares_from="plain")
    with pytest.raises(InputError, match="so takes no shares"):
        valuation.check(settings(market_risk_benefit=None), inforce=BOOK, shares_from="december")
    assert len(valuation.runs()) == 2


def test_one_policy_has_a_table_that_adds_up():
    stored = run().loc["d"]
    facts = valuation.explain("d").query("section == 'cash_flows'")
    table = facts.pivot(index="year", columns="item", values="value")
    assert table.death_claims_value.sum() == pytest.approx(stored.guarantee_cost)
    assert table.fee_value.sum() == pytest.approx(stored.fee_value)


def test_commands_workbook_and_report(tmp_path):
    book = BOOK.assign(claims="x", sex=["F", "F", "F", "F", "?"])
    shocks = [{"scenario": "twist", "rate_1Y": 0.01, "rate_10Y": -0.005, "mortality": 0.15}]
    stored = run(book=book, segments=["region", "claims"], shocks=shocks)
    for line, shown in {
        "cash-flows --by product": "living",
        "market-risk-benefit --by region": "liabilities",
        "explain a": "Cash flows",
        "workbook": "Wrote close.xlsx",
        "report": "Wrote",
    }.items():
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0 and shown in result.output, (line, result.exception)
    sheets = pd.read_excel("close.xlsx", None)
    assert list(sheets) == [
        *("values", "market_risk_benefit", "cash_flows", "cash_flows_by_segment"),
        *("shocks", "shocks_by_segment", "rejected_policies", "run"),
    ]
    total = sheets["market_risk_benefit"].iloc[-1]
    assert total.liabilities - total.assets == pytest.approx(stored.market_risk_benefit.sum())
    total = sheets["cash_flows"].iloc[-1]
    assert total.fee_value == pytest.approx(stored.fee_value.sum()) and pd.isna(total.in_force)
    assert {"claims", "segment_claims"} <= set(sheets["cash_flows_by_segment"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in ("Claims and fees by year", "Attained age", "mortality +15%, rates by tenor −50"):
        assert text in page
