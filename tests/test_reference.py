"""Every reference run file, through a whole run, against its expected values and the limits."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE, public_file
from tests.inputs.cases import run_file

# Share of the value, and basis points of max(A, K). Any other measure is held to 1 bp.
LIMITS = {"delta": (0.01, 0.2), "vega": (0.01, 0.2), "rho": (0.01, 0.02)}


def assert_matches(folder, store):
    expected = pd.read_csv(folder / "expected.csv", dtype={"policy_id": str}, index_col="policy_id")
    results = valuation.results(store=store).set_index("policy_id")
    assert sorted(results.index) == sorted(expected.index)
    results = results.loc[expected.index]
    bp = 1e-4 * np.maximum(results.account_value, results.benefit_base)
    noise = 0 * expected
    if (folder / "standard_errors.csv").exists():  # the expected values were simulated
        noise = 3 * pd.read_csv(folder / "standard_errors.csv", index_col="policy_id")
    for measure, exact in expected.loc[:, ~expected.columns.str.endswith("_at_spread")].items():
        share, points = LIMITS.get(measure, (0, 1))
        error, allowed = results[measure] - exact, share * exact.abs() + points * bp
        assert (error.abs() <= allowed + noise[measure]).all(), (measure, error / bp)
        if measure in ("guarantee_cost", "fee_value"):
            assert abs(error.sum()) <= 0.1 * bp.sum() + np.linalg.norm(noise[measure]), measure
    return results


@pytest.mark.parametrize("book", ["riders", "regular_premium", "three_factor", "levy"])
def test_reference_book(book, client, tmp_path):
    valuation.value(REFERENCE / book / "run.toml", store=tmp_path / "results.db", client=client)
    assert_matches(REFERENCE / book, tmp_path / "results.db")


def test_sold_contracts(client, tmp_path):
    """The reference's ratchet death benefits are low by up to 0.15 bp, from its monthly steps."""
    folder, store = REFERENCE / "sold_contracts", tmp_path / "results.db"
    valuation.value(folder / "run.toml", store=store, client=client)
    results = assert_matches(folder, store)
    assert set(results.query("method == 'simulation'")["product"]) == {"glwb_bonus"}


@pytest.mark.parametrize("book", ["riders", "sold_contracts", "stochastic_rates"])
def test_shared_tables(book, client, tmp_path):
    run, store = run_file(book, cash_flows=book != "riders"), tmp_path / "results.db"
    ((name, model),) = run.setdefault("models", {"chosen": {"kind": "lognormal"}}).items()
    model["method"] = "shared_tables"
    for product in run["products"].values():
        product["model"] = name
    valuation.value(run, store=store, client=client)
    results = assert_matches(REFERENCE / book, store)
    assert (results.method == "shared_tables").mean() > 1 / 3
    if run["cash_flows"]:
        expected = pd.read_csv(REFERENCE / book / "expected_cash_flows.csv", index_col="year")
        found = valuation.cash_flows(store=store).set_index("year")[["claims", "fees"]]
        size = np.maximum(results.account_value, results.benefit_base).sum()
        assert found.sub(expected, fill_value=0.0).abs().max(axis=None) <= 1e-4 * size


@pytest.mark.parametrize("method", ["auto", "shared_tables", "eigenfunction"])
def test_lognormal_values_greeks_and_shocks(method, client, tmp_path, monkeypatch):
    folder, store = REFERENCE / "lognormal", tmp_path / "results.db"
    monkeypatch.chdir(folder)
    settings = tomllib.loads((folder / "run.toml").read_text())
    settings["models"] = {"chosen": {"kind": "lognormal", "method": method}}
    for product in settings["products"].values():
        product["model"] = "chosen"
    valuation.value(settings, store=store, client=client)

    results = assert_matches(folder, store)
    assert set(results.method) == {"lattice", method} - {"auto"}
    shocked = valuation.shocks((), store=store).set_index("scenario").hedge_target
    expected = pd.read_csv(folder / "expected_shocks.csv", index_col="scenario").hedge_target
    size = np.maximum(results.account_value, results.benefit_base).sum()
    assert shocked[expected.index].tolist() == pytest.approx(expected.tolist(), abs=1e-5 * size)


def test_gan_and_valdezs_real_extract(client, tmp_path):
    path = public_file("reference/gan_valdez/run.toml")
    valuation.value(path, store=tmp_path / "results.db", client=client)
    assert_matches(path.parent, tmp_path / "results.db")
