import pickle

import numpy as np
import pandas as pd
import pytest

from tests.inputs.cases import run_file
from valuation.errors import InputError
from valuation.inputs import load_run_file, open_scenarios
from valuation.inputs.scenarios import by_asset, long

INDICES = ["large_cap", "small_cap", "bonds", "money"]
FACTORS = np.random.default_rng(0).lognormal(0, 0.04, (9, 14, 4)).round(6)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module in long, by_asset:
        monkeypatch.setattr(module, "CELLS_AT_ONCE", 250)


def long_table():
    keys = pd.MultiIndex.from_product([range(1, 10), range(1, 15)], names=["scenario", "month"])
    return pd.DataFrame(FACTORS.reshape(-1, 4), keys, INDICES).reset_index()


def scenarios(location):
    return pickle.loads(pickle.dumps(open_scenarios(load_run_file(run_file(scenarios=location)))))


def test_any_range_of_a_long_file_in_any_order(tmp_path):
    table = long_table().assign(short_rate=lambda rows: rows.month / 1000)
    table.to_parquet(tmp_path / "paths.parquet")
    by_month = table.sort_values(["month", "scenario"]).iloc[:, ::-1]
    by_month.to_csv(tmp_path / "paths.csv", sep=";", decimal=",", index=False)
    for name in "paths.parquet", "paths.csv":
        found = scenarios(tmp_path / name)
        paths = found.read(3, 7, months=12)
        assert (len(found), found.months, paths.names) == (9, 14, ("4", "5", "6", "7"))
        np.testing.assert_array_equal(paths.factors, FACTORS[3:7, :12])
        np.testing.assert_array_equal(paths.short_rate[2], np.arange(1, 13) / 1000)


def test_a_path_shorter_than_the_book_is_named(tmp_path):
    long_table().drop(index=[40, 41]).to_parquet(tmp_path / "paths.parquet")
    found = scenarios(tmp_path / "paths.parquet")
    assert found.read().short_rate is None
    assert found.require_years(1.0) == 12
    with pytest.raises(
        InputError, match="scenario '3' has 12 months, which is shorter than the book"
    ):
        found.require_years(1.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(index=30), "scenario '3' has a gap, with no month 3"),
        (lambda rows: rows.drop(columns="bonds"), "no column bonds"),
        (lambda rows: pd.concat([rows, rows[:1]]), "month '1': is there twice"),
        (lambda rows: rows.assign(month=rows.month - 1), "month '0': is not one of 1, 2"),
        (lambda rows: rows.assign(month=rows.month + 10**9), "limit of 1,500"),
        (lambda rows: rows.replace(FACTORS[1, 2, 3], 0), "scenario '2', month 3, is not positive"),
        (lambda rows: rows.assign(money=0.002), "look like net returns"),
        (lambda rows: rows.assign(short_rate=4.2), "rates are decimals"),
        (lambda rows: rows.assign(interest_rate=0.04), "name it short_rate"),
    ],
)
def test_a_bad_long_file_is_refused_by_name(tmp_path, change, message):
    change(long_table()).to_csv(tmp_path / "paths.csv", index=False)
    with pytest.raises(InputError, match=message):
        scenarios(tmp_path / "paths.csv")


def write_assets(folder):
    for at, index in enumerate(INDICES):
        values = np.column_stack([np.ones(9), FACTORS[:, :, at]])
        np.savetxt(folder / f"{index.upper()}.csv", values, "%.6f", ",", newline=",\r\n")
    np.savetxt(folder / "UST_1y.csv", np.tile(np.arange(15) / 100, (9, 1)), "%.4f", ",")
    return {index: str(folder / f"{index.upper()}.csv") for index in INDICES}


def test_the_academys_layout_from_a_folder_or_by_name(tmp_path):
    files = write_assets(tmp_path)
    np.testing.assert_array_equal(scenarios(tmp_path).read().factors, FACTORS)
    paths = scenarios(files | {"short_rate": str(tmp_path / "UST_1y.csv")}).read(3, 6, months=5)
    assert paths.names == ("4", "5", "6")
    np.testing.assert_array_equal(paths.factors, FACTORS[3:6, :5])
    np.testing.assert_allclose(np.exp(paths.short_rate[0]), (1 + np.arange(5) / 200) ** 2)


def test_bad_files_of_one_asset_are_refused_by_name(tmp_path):
    files = write_assets(tmp_path)
    with pytest.raises(InputError, match=r"UST_1y.csv row 1.*is not 1"):
        scenarios(files | {"money": str(tmp_path / "UST_1y.csv")})
    path = tmp_path / "BONDS.csv"
    text = path.read_text()
    for content, message in {
        text.replace(f"{FACTORS[6, 1, 2]:.6f}", "-1"): "scenario 7, month 2, is not positive",
        text[:-40]: "row 9: has 11 cells",
        text.split("\n", 1)[1]: "BONDS.csv has 8",
    }.items():
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            scenarios(files)
    path.unlink()
    with pytest.raises(InputError, match="no file for the index bonds"):
        scenarios(tmp_path)


def with_bonds(tmp_path, values):
    keys = pd.MultiIndex.from_product(
        [range(1, count + 1) for count in values.shape], names=["scenario", "month"]
    )
    table = pd.DataFrame(1.0, keys, INDICES).assign(bonds=values.ravel())
    table.reset_index().to_parquet(tmp_path / "paths.parquet")
    return scenarios(tmp_path / "paths.parquet")


@pytest.mark.parametrize("volatility", [0.0, 0.01, 0.04])
def test_cumulative_levels_are_refused(tmp_path, volatility):
    factors = np.random.default_rng(0).lognormal(0.003, volatility, (5, 120))
    with pytest.raises(InputError, match=r"bonds in scenario .* cumulative index levels"):
        with_bonds(tmp_path, factors.cumprod(axis=1))


def test_stress_paths_are_not_taken_for_levels(tmp_path):
    noise = np.random.default_rng(0).normal(size=(12, 120))
    stresses = [
        np.full(120, 1.1),
        np.repeat([0.7, 1.3, 1.0], 40),
        np.linspace(0.85, 1.05, 120),
        1 + 0.1 * np.sin(np.arange(120) / 6),
        np.repeat([1.0, 0.85], 60) + 0.02 * noise[0],
        *np.exp(0.05 + 0.3 * noise),
    ]
    assert len(with_bonds(tmp_path, np.array(stresses))) == 17
