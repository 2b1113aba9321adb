import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from typer.testing import CliRunner

import valuation
from tests.builders import public_file
from valuation.cli import app
from valuation.inputs import load_run_file, plan_inforce, read_partition

PIPELINES = Path(__file__).parents[2] / "pipelines"
CODES = [kind + base for kind in ("DB", "AB", "IB", "MB", "WB") for base in ("RP", "RU", "SU")]
CODES += ["DBAB", "DBIB", "DBMB", "DBWB"]


@pytest.fixture
def enter(tmp_path, monkeypatch, runs_on_client):
    """Works in a copy of a pipeline's folder, on workers that have already started."""

    def enter(name):
        left_by_users = shutil.ignore_patterns("data", "output", "*.db")
        folder = shutil.copytree(PIPELINES / name, tmp_path / name, ignore=left_by_users)
        monkeypatch.chdir(folder)
        return folder

    return enter


def test_month_end_runs_as_its_readme_says(enter):
    folder = enter("month_end")
    for line in re.findall(r"^valuation (.*)", (folder / "README.md").read_text(), re.M):
        result = CliRunner().invoke(app, shlex.split(line))
        assert result.exit_code == 0, (line, result.exception)
    policies = pd.read_parquet("policies.parquet")
    assert len(policies) == len(pd.read_csv("inforce.csv"))
    sheets = pd.read_excel("close.xlsx", None)
    for sheet, column in {
        "values": "hedge_target",
        "cash_flows": "fee_value",
        "market_risk_benefit": "market_risk_benefit",
    }.items():
        *rows, total = sheets[sheet][column]
        assert sum(rows) == pytest.approx(total) == policies[column].sum()
    assert sheets["shocks"]["scenario"].nunique() == 8
    assert (folder / "close.html").stat().st_size


def test_the_desk_runs_two_days_over_the_same_files(enter, capsys):
    folder = enter("hedging_desk")
    daily = runpy.run_path("daily.py")["daily"]
    assert daily(folder) == 0
    grid = valuation.shocks().set_index("scenario")["change"]
    run_file, book = folder / "run.toml", pd.read_csv("inforce.csv")
    run_file.write_text(run_file.read_text().replace("2025-12-31", "2026-01-02"))
    book[["equity_fund", "growth_fund", "balanced_fund"]] *= [0.95, 0.95, 0.97]
    book.to_csv("inforce.csv", index=False)
    assert daily(folder) == 0
    first, second = sorted((folder / "output").iterdir())
    files = {"buckets.xlsx", "grid.csv", "policies.parquet", "report.html"}
    assert {each.name for each in first.iterdir()} == files
    written = pd.read_csv(first / "grid.csv").groupby("scenario", sort=False)["change"].sum()
    assert len(grid) == 100
    pd.testing.assert_series_equal(written, grid)
    printed = capsys.readouterr().out
    assert re.search(r"\ntotal +-?\d+,\d{3}\b", printed) and "e+0" not in printed
    assert max(map(len, printed.splitlines())) <= 80
    assert set(pd.read_excel(second / "buckets.xlsx")["greek"]) == {"delta", "vega", "rho"}
    steps = pd.read_csv(second / "attribution.csv").set_index("step")["hedge_target"]
    assert abs(steps["residual"]) < 0.01
    # The grid holds the fund mix still, and the day's fall has thinned the equities in it.
    assert 0.7 < steps["index_moves"] / grid["equity-5_bonds+0"] < 1
    assert first.name in (second / "report.html").read_text()


def synthetic_book():
    """The same man and money under each code, with dates as Excel serials."""
    days = {"issueDate": "2008-03-01", "matDate": "2028-03-01", "birthDate": "1958-03-01"}
    codes = pd.Series(CODES)
    withdraws = codes.str.contains("WB")
    return pd.DataFrame(
        {"recordID": codes.index + 1, "survivorShip": 1, "gender": "M", "productType": codes}
        | {
            name: (pd.Timestamp(day) - pd.Timestamp("1899-12-30")).days
            for name, day in days.items()
        }
        | {"currentDate": 41791, "baseFee": 0.02, "riderFee": 0.005, "gbAmt": 100_000}
        | {"rollUpRate": 0.05 * codes.str.endswith("RU"), "gmwbBalance": 70_000 * withdraws}
        | {"wbWithdrawalRate": 0.05 * withdraws, "withdrawal": 30_000 * withdraws}
        | {f"FundValue{number}": 7_500.0 for number in range(1, 11)}
    )


def write_table(path, rate):
    ages = "".join(f'<Y t="{age}">{rate if age < 115 else 1}</Y>' for age in range(5, 116))
    axis = '<AxisDef id="Age"><ScaleType tc="3">Age</ScaleType><AxisName>Age</AxisName></AxisDef>'
    table = f"<MetaData>{axis}</MetaData><Values><Axis>{ages}</Axis></Values>"
    path.write_text(f"<XTbML><Table>{table}</Table></XTbML>")


def test_all_19_codes_of_gan_and_valdez_are_valued_as_what_they_are(enter):
    data = enter("gan_valdez") / "data"
    data.mkdir()
    write_table(data / "t1699.xml", 0.04)
    write_table(data / "t1698.xml", 0.03)
    synthetic_book().to_csv(data / "inforce.csv", index=False)
    assert valuation.check("run.toml").policies_rejected == 0
    runpy.run_path(str(data.parent / "annuity_rates.py"), run_name="__main__")
    book = pd.read_csv(data / "inforce.csv").set_index("productType", drop=False)
    annuity = np.sum((0.96 * np.exp(-0.05)) ** np.arange(115 - 70 + 1))
    rates = book["guaranteed_annuity_rate"].dropna()
    assert rates.to_dict() == pytest.approx(
        dict.fromkeys(["IBRP", "IBRU", "IBSU", "DBIB"], 1 / annuity)
    )

    cost = valuation.value("run.toml").totals.set_index("product")["guarantee_cost"]
    assert sorted(cost.index) == sorted(CODES)
    for kind in ("DB", "AB", "IB", "MB"):
        assert 0 < cost[f"{kind}RP"] < min(cost[f"{kind}RU"], cost[f"{kind}SU"])
    # A ratchet only hastens withdrawals that a full account is paying, so it may lower their cost.
    assert 0 < cost["WBRP"] < cost["WBRU"]
    assert set(valuation.results().query("method == 'simulation'")["product"]) == {"WBSU", "DBWB"}
    for kind in ("AB", "IB", "MB"):
        assert cost[f"DB{kind}"] == pytest.approx(cost["DBSU"] + cost[f"{kind}SU"], abs=10)
    assert cost["DBWB"] > cost["WBSU"] + cost["DBSU"]  # withdrawals deepen the death benefit

    renewing = book.loc[["ABRP"]].assign(renewal_years=20, matDate="2048-03-01")
    renewed = valuation.value("run.toml", inforce=renewing.reset_index(drop=True))
    assert renewed.totals["guarantee_cost"].item() > cost["ABRP"]


@pytest.fixture
def extract(enter):
    data = enter("gan_valdez") / "data"
    data.mkdir()
    for name in ("inforce/gan_inforce_first20.csv", "mortality/t1699.xml", "mortality/t1698.xml"):
        shutil.copyfile(public_file(f"data/{name}"), data / Path(name).name)
    return pd.read_csv(data / "gan_inforce_first20.csv")


def test_gan_and_valdezs_real_extract_gives_the_reference_values(extract):
    expected = pd.read_csv(public_file("reference/gan_valdez/expected.csv"))
    assert valuation.value("run.toml").policies_valued == len(expected) == 20
    found = valuation.results()
    limit = 1e-4 * found[["account_value", "benefit_base"]].max(axis=1)
    for measure in ("guarantee_cost", "fee_value"):
        assert ((found[measure] - expected[measure]).abs() < limit).all()


def costs_at_maturity(setup, policies, money, *, rebalanced, yearly_fees):
    """By simulating each fund to maturity. `money` has shape (policies, funds)."""
    market, funds, years = setup.market, setup.funds, policies.years_left
    covariance = funds.weights @ market.covariance(np.zeros(1))[0] @ funds.weights.T
    factor = funds.weights @ np.linalg.cholesky(market.covariance(np.zeros(1))[0])
    moves = qmc.MultivariateNormalQMC(np.zeros(5), seed=1).random(2**16) @ factor.T
    fee, discount = policies.schedule.charge - policies.fund_fee, market.curve.discount(years)
    kept = (1 - fee) ** np.ceil(years) if yearly_fees else np.exp(-fee * years)
    costs = np.empty(len(years))
    for row, time in enumerate(years):
        holdings = np.array([money[row] / money[row].sum()]) if rebalanced else np.eye(10)
        drag = np.diag(holdings @ covariance @ holdings.T) / 2 + holdings @ funds.fees
        growth = np.exp(moves @ holdings.T * np.sqrt(time) - drag * time)
        account = growth @ ([money[row].sum()] if rebalanced else money[row]) * kept[row]
        costs[row] = np.maximum(policies.benefit_base[row] * discount[row] - account, 0).mean()
    return costs * policies.lives.survival(years)


def test_what_their_conventions_change_on_the_real_extract(extract):
    """The figures in docs/gan-valdez.md."""
    setup = load_run_file("run.toml")
    (batch,) = read_partition(setup, plan_inforce(setup).partitions[0]).batches
    ours = batch.product.model.value(batch.policies, setup.market).guarantee_cost.sum()
    money = extract[list(setup.funds.names)].to_numpy()
    changes = [
        costs_at_maturity(setup, batch.policies, money, rebalanced=held, yearly_fees=yearly).sum()
        / ours
        - 1
        for held, yearly in [(True, False), (True, True), (False, False), (False, True)]
    ]
    assert 100 * np.array(changes) == pytest.approx([0, 3.2, -0.2, 3.1], abs=0.05)


def test_the_solvency_stresses_follow_the_curve_and_count_only_losses(enter, capsys):
    folder = enter("solvency")
    committed = pd.read_csv("shocks.csv", index_col="scenario")
    assert runpy.run_path("stresses.py")["stress"](folder) == 0
    pd.testing.assert_frame_equal(pd.read_csv("shocks.csv", index_col="scenario"), committed)
    annual = np.expm1(0.028)
    moved = np.expm1(0.028 + committed.loc[["rates_up", "rates_down"], "rate_10Y"])
    assert list(moved) == pytest.approx([1.42 * annual, 0.69 * annual], abs=1e-6)
    found = valuation.shocks().set_index("scenario")
    assert (found["increase"] >= found["change"].clip(0) - 1e-6).all()
    assert found.loc["mass_lapse", "change"] < 0 < found.loc["mass_lapse", "increase"]
    assert f"{found.loc['longevity', 'increase']:,.0f}" in capsys.readouterr().out
