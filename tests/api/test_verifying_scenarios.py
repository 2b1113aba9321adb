import io
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE, public_file
from valuation.cli import app
from valuation.inputs import load_run_file
from valuation.pricers.lognormal.model import Lognormal

RUN = REFERENCE / "lognormal/run.toml"
INDICES = load_run_file(RUN).market.indices


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    file = tmp_path_factory.mktemp("paths") / "paths.parquet"
    valuation.scenarios(RUN, kind="risk-neutral", paths=1000, output=file)
    return file


def by_asset(paths, folder, names, count=40, months=60):
    table = pd.read_parquet(paths).query(f"scenario <= {count} and month <= {months}")
    for index, name in zip(INDICES, names, strict=True):
        rows = np.pad(
            table[index].to_numpy().reshape(count, -1), ((0, 0), (1, 0)), constant_values=1
        )
        np.savetxt(folder / name, rows, delimiter=",")


def command(*arguments):
    return CliRunner().invoke(
        app, ["verify", str(RUN), *map(str, arguments)], catch_exceptions=False
    )


def test_our_own_paths_pass_and_errors_are_honest(paths):
    book = pd.read_csv(RUN.parent / "inforce.csv").assign(policy_count=7)
    found = valuation.verify(RUN, scenarios=paths, inforce=book, sample=12)
    rows, totals = found.comparisons, found.totals.set_index("measure")
    assert found.agrees and len(rows) == 24 and not found.policies_left_out
    assert 0.3 < np.sqrt((rows["difference_in_errors"] ** 2).mean()) < 2.5
    for measure, each in rows.groupby("measure"):
        sums, errors = each[["priced", "simulated"]].sum(), each["standard_error"]
        np.testing.assert_allclose(totals.loc[measure, sums.index], sums)
        assert np.hypot.reduce(errors) < totals.loc[measure, "standard_error"] < errors.sum()


def test_a_wrong_price_is_caught_though_the_paths_pass(paths, monkeypatch):
    right = Lognormal.value

    def wrong(self, policies, market):
        static = replace(policies.lapse, moneyness=(), multipliers=(1.0,))
        return right(self, replace(policies, lapse=static), market)

    monkeypatch.setattr(Lognormal, "value", wrong)
    result = command("--scenarios", paths, "--sample", 8)
    assert result.exit_code == 1 and "The paths pass all" in result.stderr
    assert "The values DISAGREE" in result.stderr
    assert max(map(len, result.stdout.splitlines()[2:])) <= 80


def test_real_world_paths_fail_and_every_test_can_be_saved(tmp_path):
    valuation.scenarios(RUN, paths=300, months=120, output=tmp_path / "real.csv")
    saved = tmp_path / "tests.csv"
    result = command("--scenarios", tmp_path / "real.csv", "--path-tests", saved, "--format", "csv")
    assert result.exit_code == 1 and "discounted index of large_cap" in result.stderr
    assert not pd.read_csv(saved)["passes"].all()
    assert "simulated" in pd.read_csv(io.StringIO(result.stdout))


def test_a_file_an_index_and_policies_that_outlast_the_paths(paths, tmp_path):
    names = ["US.csv", "SmallCapEquity.csv.gz", "FIXED.csv", "money.csv"]
    by_asset(paths, tmp_path, names)
    (tmp_path / "UST_3m.csv").write_text("0.04,0.04\n")
    found = valuation.verify(RUN, scenarios=tmp_path)
    assert found.agrees and found.comparisons["policy_id"].nunique() + found.policies_left_out == 32
    notes = "\n".join(found.notes)
    assert "US.csv for large_cap" in notes and "not used: UST_3m.csv" in notes
    assert "NOT SAMPLED where they can pay after the paths' 60 months" in notes
    pairs = [f"--scenarios={i}={tmp_path / name}" for i, name in zip(INDICES, names, strict=True)]
    named = pd.read_csv(io.StringIO(command(*pairs, "--format", "csv").stdout))
    np.testing.assert_allclose(named["simulated"], found.comparisons["simulated"])


def test_paths_that_cannot_serve_are_refused(paths, tmp_path):
    by_asset(paths, tmp_path, ["a.csv", "b.csv", "bonds.csv", "money.csv"], count=5)
    with pytest.raises(valuation.InputError, match=r"large_cap=FILE; .* are a\.csv, b\.csv"):
        valuation.verify(RUN, scenarios=tmp_path)
    with pytest.raises(valuation.InputError, match="5 are too few"):
        valuation.verify(RUN, scenarios=dict.fromkeys(INDICES, tmp_path / "a.csv"))
    with pytest.raises(valuation.InputError, match="levy model has random factors"):
        valuation.verify(REFERENCE / "levy/run.toml", scenarios=paths)


def test_hull_white_paths_of_the_run_files_model(tmp_path):
    run, file = REFERENCE / "stochastic_rates/run.toml", tmp_path / "paths.parquet"
    valuation.scenarios(run, kind="hull-white", paths=300, output=file)
    found = valuation.verify(run, scenarios=file, sample=5)
    assert found.path_tests["passes"].all() and "discounted bond" in set(found.path_tests["test"])
    assert "an income is valued on the curve" in "".join(found.notes)
    assert found.agrees and not found.policies_left_out
    again = valuation.calibrate(run)
    assert (again.reversion, again.volatility) == (0.05, 0.01) and "twice" in again.notes[-1]


def test_hull_white_paths_need_such_a_model():
    with pytest.raises(valuation.InputError, match='need a model with kind = "hull_white"'):
        valuation.scenarios(RUN, kind="hull-white")


def test_gan_and_valdezs_scenarios():
    folder = public_file("data/gan38")
    run = tomllib.loads((Path(__file__).parents[2] / "pipelines/gan_valdez/run.toml").read_text())
    curve = {"file": str(folder / "zero_rates.csv"), "quotes": "zero", "compounding": "continuous"}
    run["inforce"] = str(folder / "inforce.csv")
    run["columns"] |= {"maturity_date": "matDate", "renewal_years": "", "death_benefit_base": ""}
    run["mortality"] = {name: {"file": str(folder / "mortality.csv")} for name in run["mortality"]}
    del run["market"]["zero_rates"]
    run["market"] |= {"curve": curve}
    run["market"]["volatility"]["money"] = 0.006  # theirs is 0.005
    found = valuation.verify(run, scenarios=folder / "scenarios", sample=19)
    assert found.comparisons["agrees"].all() and not found.agrees
    assert found.path_tests.query("not passes")["of"].str.contains("money").all()
