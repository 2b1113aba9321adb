import json
import pickle
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.inputs.cases import inforce, read, refusal, run_file
from valuation.inputs import (
    file_columns,
    load_run_file,
    run_file_schema,
    setup_from_json,
    setup_to_json,
)
from valuation.inputs.locations import shown
from valuation.pricers.registry import MODELS


@pytest.mark.parametrize("name", ["lognormal", "riders", "regular_premium", "three_factor", "levy"])
def test_reference_runs_load_whole_and_survive_a_snapshot(name):
    setup = pickle.loads(pickle.dumps(load_run_file(REFERENCE / name / "run.toml")))
    again = setup_from_json(setup_to_json(setup))
    assert again.configuration == setup.configuration
    assert again.input_hashes == setup.input_hashes
    assert [each.model for each in again.products.values()] == [
        each.model for each in setup.products.values()
    ]
    policies, reasons = read(setup.configuration)
    assert (len(policies), reasons) == (len(inforce(name)), {})


def test_market_and_shocks_are_as_written():
    setup = load_run_file(run_file())
    assert setup.market.indices == ("large_cap", "small_cap", "bonds", "money")
    assert setup.market.curve.discount(5) == pytest.approx(np.exp(-5 * 0.038))
    assert setup.market.correlation[2].tolist() == [0.15, 0.1, 1, 0]
    assert setup.shocks.returns[2].tolist() == [-0.4, -0.45, -0.02, 0]
    assert (setup.shocks.rate[2], setup.shocks.volatility[2]) == (-0.015, 0.08)
    assert setup.reserve.levels == (0.7, 0.95, 0.98)


def test_a_snapshot_outlives_its_files_and_paths_follow_the_run_file(tmp_path):
    folder = shutil.copytree(REFERENCE / "lognormal", tmp_path / "run")
    text = (folder / "run.toml").read_text().replace("{ 1 = 0.042", "{ 0.5 = 0.05, 1 = 0.042")
    (folder / "run.toml").write_text('store = "sqlite:///out/x.db"\n' + text, encoding="utf-16")
    setup = load_run_file(folder / "run.toml")
    assert setup.store == f"sqlite:///{folder}/out/x.db"
    assert set(setup.input_hashes) == {"run.toml", "mortality.csv", "shocks.csv"}
    shutil.rmtree(folder)
    again = setup_from_json(setup_to_json(setup))
    assert again.market.curve.tenors[:2].tolist() == [0.5, 1]
    assert again.products["gmmb"].mortality.male[0] == 0.00041591
    assert again.shocks.names == setup.shocks.names


def test_everything_can_be_behind_a_url():
    fsspec.filesystem("memory").put(str(REFERENCE / "lognormal"), "/month/end", recursive=True)
    pd.testing.assert_frame_equal(read("memory://month/end/run.toml")[0], read(run_file())[0])


def test_no_secret_reaches_the_snapshot():
    run = run_file(
        store="postgresql://me:hunter2@db/results",
        scenarios="s3://key:hunter2@bucket/a?sig=hunter2",
    )
    setup = load_run_file(run)
    assert "hunter2" in setup.store
    assert "hunter2" not in setup_to_json(setup) + repr(setup)
    assert shown("sftp://me:a/b@c@host/file.csv") == "sftp://host/file.csv"


NOT_A_CORRELATION = {"large_cap": {"small_cap": 0.9, "bonds": 0.9}, "bonds": {"small_cap": -0.9}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"segmets": []}, "segmets: unknown key; did you mean 'segments'?"),
        (
            {"products__gmmb__rider_fees": 0},
            "gmmb.rider_fees: unknown key; did you mean 'rider_fee'",
        ),
        ({"market__shocks": "a.csv"}, "belongs at the top"),
        ({"columns__benefit_bas": "K"}, "did you mean 'benefit_base'"),
        ({"valuation_date": None}, "valuation_date: is required"),
        ({"valuation_date": 20251231}, "2025-12-31"),
        ({"inforce": "nowhere.csv"}, "nowhere.csv: no such file"),
        ({"mortality__annuitants__file": "nowhere.csv"}, "nowhere.csv: no such file"),
        ({"market__zero_rates": 4.2}, "market.zero_rates: 4.2 is not between"),
        ({"market__zero_rates": {1: 0.04, 5: 4.2}}, "zero_rates.5: 4.2 is not between"),
        ({"market__zero_rates": {0: 0.04}}, "'0' is not a tenor"),
        ({"market__zero_rates": float("nan")}, "finite"),
        ({"market__volatility__bonds": 4.2}, "4.2% is written 0.042"),
        ({"products__gmmb__rider_fee": 1.2}, "4.2% is written 0.042"),
        ({"lapse__static__by_policy_year": [3]}, "by_policy_year[0]: 3 is not between"),
        ({"market__volatility__bonds": {1: 0.3, 2: 0.1}}, "negative forward variance"),
        ({"market__correlation": NOT_A_CORRELATION}, "not positive semi-definite"),
        ({"market__correlation__bonds": {"large_cap": 0.3}}, "must equal 0.15"),
        ({"market__correlation__bond": {"money": 0.3}}, "did you mean 'bonds'"),
        ({"funds__bond_fund__weights": {"bonds": 0.9}}, "add up to 0.9, not 1"),
        ({"funds__bond_fund__weights": {"gilts": 1}}, "'gilts' is not an index"),
        ({"lapse__dynamic__multipliers": [1, 2]}, "4 moneyness edges need 5 multipliers"),
        ({"lapse__dynamic__moneyness": [1, 0.9, 1.1, 1.2]}, "must rise"),
        ({"products__gmmb__lapse": "dynamc"}, "did you mean 'dynamic'"),
        ({"products__gmmb__mortality": "x"}, "there are: annuitants"),
        ({"products__gmmb__model": "lognorml"}, "did you mean 'lognormal'"),
        ({"products__gmmb__model": "three_factor"}, "has parameters"),
        ({"products__gmmb__model": "conditional_lower_bound"}, "cannot price lapse"),
        ({"models__mine": {"kind": "levi"}}, "did you mean 'levy'"),
        ({"models__mine": {"kind": "three_factor", "interest": {"revrsion": 1}}}, "'reversion'"),
        ({"products__gmmb__benefits": ["withdrawal"]}, "needs withdrawal_rate"),
        ({"products__x": {"benefits": ["income"]}}, "needs a mortality table"),
        ({"funds": {}}, "needs [funds]"),
        ({"reserve__levels": [70]}, "reserve.levels[0]"),
        ({"key_rates": list(range(1, 99))}, "limit of 50"),
        ({"format__encoding": "klingon"}, "not an encoding"),
    ],
)
def test_a_bad_run_file_is_refused_with_its_cause(changes, message):
    assert message in refusal(run_file(**changes))


def test_the_manuals_first_example_loads(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/run-file.md").read_text(encoding="utf-8")
    example = manual.split("```toml")[1].split("```")[0]
    (tmp_path / "run.toml").write_text('shocks = [{ scenario = "crash", equity = -0.3 }]' + example)
    shutil.copy(REFERENCE / "lognormal/mortality.csv", tmp_path)
    inforce()[:1].to_csv(tmp_path / "inforce.csv")
    assert load_run_file(tmp_path / "run.toml").shocks.returns.tolist() == [[-0.3, 0]]
    assert read(tmp_path / "run.toml")[1] == {}


def test_all_problems_are_listed_at_once():
    message = refusal(run_file(market__zero_rates=4.2, lapse__static__by_policy_year=[3]))
    assert "has 2 problems" in message


def test_broken_toml_names_its_line(tmp_path):
    (tmp_path / "run.toml").write_text('\ninforce = "C:\\data\\book.csv"')
    assert "line 2" in refusal(tmp_path / "run.toml")
    assert "no such file" in refusal(tmp_path / "other.toml")


def test_schemas_cover_every_model_and_resolve():
    schema = run_file_schema()
    assert len(schema["properties"]["models"]["additionalProperties"]["oneOf"]) == len(MODELS)
    references = {part.split('"')[0] for part in json.dumps(schema).split("#/$defs/")[1:]}
    assert references <= set(schema["$defs"])
    assert {"policy_id", "rider_fee"} < {column["name"] for column in file_columns()["inforce"]}


def test_a_lapse_rate_of_one_is_not_taken_for_a_percentage():
    message = refusal(run_file(lapse__static__by_policy_year=[0.1, 1.0]))
    assert "infinite force" in message and "0.999999" in message and "%" not in message


def test_a_folder_is_answered_with_its_run_file():
    assert refusal(REFERENCE / "levy").endswith(f"did you mean {REFERENCE / 'levy/run.toml'}?")
