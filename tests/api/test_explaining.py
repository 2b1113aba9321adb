import io
import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import valuation
from tests.api.desk import Desk
from tests.builders import REFERENCE
from tests.literal import project, read_book
from valuation.cli import app
from valuation.contracts.dates import date_at, position
from valuation.risk.measures import MEASURES

AWKWARD = "=[bold]1+1[/red]"


@pytest.fixture(autouse=True)
def _few_paths(monkeypatch):
    monkeypatch.setattr("valuation.risk.audit.explanation._PATHS", 1024)


@pytest.fixture(scope="module")
def desk(tmp_path_factory, client):
    desk = Desk(tmp_path_factory.mktemp("desk"), client)
    settings, book = desk.inputs()
    book = book.assign(policy_count=2.5)
    book["policy_id"] = book["product"] + book.groupby("product").cumcount().astype(str)
    desk.book = book
    desk.run(settings | {"key_rates": [1, 10], "partition_size": 7}, book, "december")
    desk.file.unlink()
    return desk


def section(frame, name):
    rows = frame[frame["section"] == name]
    return {r.item: r.text if np.isnan(r.value) else r.value for r in rows.itertuples()}


def decrements(frame):
    rows = frame[frame["section"] == "decrements"]
    return rows.pivot(index="year", columns="item", values="value")


@pytest.mark.parametrize(
    "product",
    ["gmwb_yearly", "glwb", "gmwb_ratchet", "savings_plan", "gmmb_three_factor", "va_levy"],
)
def test_a_stored_policy_is_explained_without_its_file(desk, product):
    policy_id = f"{product}1"
    frame = valuation.explain(policy_id, store=desk.store)
    stored = valuation.results(store=desk.store).set_index("policy_id").loc[policy_id]
    figures = section(frame, "value") | section(frame, "greeks")
    assert [figures[name] for name in MEASURES] == pytest.approx(stored[list(MEASURES)].tolist())
    assert "note" not in figures
    assert figures["rho 1"] + figures["rho 10"] == pytest.approx(stored["rho"], rel=0.01, abs=1e-3)
    assert section(frame, "method")["method"] == stored["method"]
    assert section(frame, "cross_check")["agrees"] == "yes"
    assert "has changed" in section(frame, "source")["note"] and not section(frame, "input")
    row, policy = desk.book.set_index("policy_id").loc[policy_id], section(frame, "policy")
    assert [policy[name] for name in ("birth_date", "issue_date")] == [
        str(row[name]) for name in ("birth_date", "issue_date")
    ]
    years = decrements(frame)
    assert years["length"].sum() == pytest.approx(policy["years_left"])
    assert years["alive"].is_monotonic_decreasing and years["alive"].iloc[0] < 1


def one_policy(desk, product="gmmb_gmdb", **cells):
    """Ten years left, on 60% equity and 40% bonds, with flat rates, deaths and lapses."""
    settings, book = desk.inputs(product)
    settings["market"] |= {"zero_rates": 0.03}
    settings["market"]["volatility"]["large_cap"] = 0.2
    flat = {"first_age": 0, "rates": [0.02] * 110}
    settings["mortality"]["annuitants"] = {"male": flat, "female": flat}
    settings["lapse"]["dynamic"] = {"by_policy_year": [0.05]}
    book[desk.funds] = 0.0
    cells = {"balanced_fund": 90.0, "benefit_base": 100.0, "policy_id": "007"} | cells
    return settings, book[:1].assign(maturity_date=date(2035, 12, 31), **cells)


def test_the_figures_agree_with_a_calculation_by_formula(desk):
    settings, book = one_policy(desk)
    frame = valuation.explain("007", settings, inforce=book)
    volatility = np.sqrt(0.12**2 + 0.02**2 + 2 * 0.15 * 0.12 * 0.02)
    account = section(frame, "account")
    assert (account["volatility"], account["charge"]) == pytest.approx((volatility, 0.028))
    years = decrements(frame)
    assert years[["death_rate", "lapse_rate"]].to_numpy() == pytest.approx(
        np.tile([0.02, 0.05], (10, 1))
    )
    assert years["in_force"].tolist() == pytest.approx((0.98 * 0.95) ** np.arange(1, 11))

    def put(time):
        strike, forward = 100 * 1.02**time * np.exp(-0.03 * time), 90 * np.exp(-0.028 * time)
        spread = volatility * np.sqrt(time)
        d = np.log(strike / forward) / spread + spread / 2
        return (strike * norm.cdf(d) - forward * norm.cdf(d - spread)) * (0.98 * 0.95) ** time

    value, middles = section(frame, "value"), np.arange(0.005, 10, 0.01)
    assert value["maturity_cost"] == pytest.approx(put(10), abs=0.01)
    assert value["death_cost"] == pytest.approx(-np.log(0.98) * put(middles).mean() * 10, abs=0.01)
    assert section(frame, "input")["policy_id"] == "007"


def test_the_expansion_names_its_cohort(desk):
    settings, book = one_policy(desk, balanced_fund=0.0, equity_fund=95.0)
    settings["models"] = {"series": {"kind": "lognormal", "method": "eigenfunction"}}
    settings["products"] = {"gmmb_gmdb": settings["products"]["gmmb_gmdb"] | {"model": "series"}}
    method = section(valuation.explain("007", settings, inforce=book), "method")
    assert method["method"] == "eigenfunction"
    assert method["cohort"].endswith("weights large_cap 1; charge 0.027; roll-up 0.02")


def test_the_shared_tables_name_their_cohort(desk):
    settings, book = one_policy(desk)
    settings["models"] = {"tables": {"kind": "lognormal", "method": "shared_tables"}}
    settings["products"] = {"gmmb_gmdb": settings["products"]["gmmb_gmdb"] | {"model": "tables"}}
    method = section(valuation.explain("007", settings, inforce=book), "method")
    assert method["method"] == "shared_tables"
    assert method["cohort"].startswith("one set of tables")


def test_the_command_in_each_format_and_on_rejected_policies(tmp_path, client, store_url):
    desk = Desk(tmp_path, client, store_url)
    settings, book = one_policy(desk, policy_id=AWKWARD)
    desk.run(settings, pd.concat([book, book.assign(policy_id="bad", sex="[red]x")]))

    def command(*arguments):
        return CliRunner().invoke(app, ["explain", "--store", store_url, *arguments])

    table = command(AWKWARD)
    assert table.exit_code == 0 and table.stdout.count(AWKWARD) == 2
    assert all(f"{title}\n" in table.stdout for title in ("Input", "Decrements", "Cross check"))
    assert json.loads(command(AWKWARD, "--format", "json").stdout)[0]["text"] == AWKWARD
    cells = pd.read_csv(io.StringIO(command(AWKWARD, "--format", "csv").stdout))
    assert cells["text"][0] == f"'{AWKWARD}"
    rejected = command("bad")
    assert rejected.exit_code == 3 and "sex '[red]x': is not M, F" in rejected.stdout
    from_file = valuation.explain("bad", settings)
    assert section(from_file, "rejected")["reason"] in rejected.stdout
    assert "among its 2 ids are bad" in str(command("bat").exception)
    assert "its runs are: 2025-12-31" in str(command("bad", "--run-id", "may").exception)
    assert "give only one" in str(command("bad", "run.toml").exception)
    book.assign(benefit_base=1.0).to_parquet(desk.file, index=False)
    changed = valuation.explain(AWKWARD, store=store_url)
    assert not section(changed, "input") and section(changed, "policy")["benefit_base"] == 100


def test_every_date_is_recovered_from_its_position():
    days = np.arange("1899-12-01", "2101-02-01", 13, dtype="datetime64[D]")
    for error in (-1e-9, 0, 1e-9):
        assert [date_at(each + error) for each in position(days)] == list(days)


def sold(policy_id, **cells):
    run, policies, mortality = read_book(REFERENCE / "sold_contracts")
    run["mortality"]["annuitants"]["file"] = str(REFERENCE / "sold_contracts/mortality.csv")
    return run, policies[policy_id] | cells, mortality


def test_a_sold_contract_shows_its_lives_amounts_terms_and_dates():
    lives = {"second_sex": "M", "second_birth_date": date(1963, 2, 28)}
    run, policy, _ = sold("P0000000", withdrawal_start_age=None, **lives)
    run["models"] = {"quick": {"kind": "lognormal", "paths": 64}}
    run["products"]["glwb"]["model"] = "quick"
    frame = valuation.explain("P0000000", run, inforce=pd.DataFrame([policy]))
    facts, terms, events = (section(frame, name) for name in ("policy", "terms", "events"))
    assert facts["second_birth_date"] == "1963-02-28" and "bonus_base" not in facts
    assert (terms["share starting at 72"], terms["withdrawal_rate from 72"]) == (0.5, 0.0575)
    assert terms["death_base.ends_when_empty"] == "yes"
    assert next(iter(events)) == "rider_fee" and events["rider_fee"].startswith("2026-01-11, ")
    # The younger life, born on a month's last day, is 65 on 29 February 2028.
    assert events["withdrawal, starting at 65"].startswith("2028-03-11, ")
    assert events["roll_up, starting at 65"] == "2026-07-11, then 1 more to 2027-07-11"
    assert events["roll_up, starting at 72"] == "2026-07-11, then 3 more to 2029-07-11"


def test_the_cost_of_each_benefit_keeps_the_death_fee_in_both():
    run, policy, mortality = sold("P0000001", birth_date=date(1940, 10, 7))
    run["market"]["zero_rates"] = 0.0  # so that claims by year add up to their value
    run["products"]["glwb_bonus"]["death_base"]["fee"] = 0.03
    frame = valuation.explain("P0000001", run, inforce=pd.DataFrame([policy]))
    literal, value = (
        project(run, policy, paths=8192, seed=0, mortality=mortality),
        section(frame, "value"),
    )
    limit = literal.bp + 4 * literal.cost_error
    assert value["lifetime_withdrawal_cost"] == pytest.approx(
        literal.living_claims.sum(), abs=limit
    )
    assert value["death_cost"] == pytest.approx(literal.death_claims.sum(), abs=limit)
    assert limit < 0.05 * value["death_cost"]
