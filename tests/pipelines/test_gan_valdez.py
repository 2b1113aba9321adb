import re
import runpy
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.builders import public_file
from valuation.cli import app

CODES = [kind + base for kind in ("DB", "AB", "IB", "MB", "WB") for base in ("RP", "RU", "SU")]
CODES += ["DBAB", "DBIB", "DBMB", "DBWB"]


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


@pytest.fixture
def folder(enter):
    folder = enter("gan_valdez")
    (folder / "data").mkdir()
    write_table(folder / "data/t1699.xml", 0.04)
    write_table(folder / "data/t1698.xml", 0.03)
    return folder


def prepare(book):
    book.to_csv("theirs.csv", index=False)
    runpy.run_path("prepare.py")["prepare"](Path("theirs.csv"), Path())


def test_all_19_codes_are_valued_as_what_they_are(folder):
    prepare(synthetic_book())
    cost = valuation.value("run.toml").totals.set_index("product")["guarantee_cost"]
    assert sorted(cost.index) == sorted(CODES)
    for kind in ("DB", "AB", "IB", "MB"):
        assert 0 < cost[f"{kind}RP"] < min(cost[f"{kind}RU"], cost[f"{kind}SU"])
    assert 0 < cost["WBRP"] < cost["WBRU"]
    for kind in ("IB", "MB"):
        assert cost[f"DB{kind}"] == pytest.approx(cost["DBSU"] + cost[f"{kind}SU"], abs=10)
    for base in ("RP", "RU", "SU"):
        assert cost[f"AB{base}"] > cost[f"MB{base}"]
    assert cost["DBAB"] > cost["ABSU"] + cost["DBSU"]  # its death benefit is renewed too
    assert cost["DBWB"] > cost["WBSU"]
    assert list(valuation.results().query("method == 'simulation'")["product"]) == ["DBWB"]


def test_a_policy_whose_renewals_are_unknown_or_over_is_rejected(folder):
    book = synthetic_book().query("productType.str.contains('AB')").astype(str)
    book["matDate"] = ["soon", "2014-03-01", "2028-03-01", "2028-03-01"]
    book["issueDate"] = ["2008-03-01", "2008-03-01", "2008-09-01", "2008-03-01"]
    prepare(book)
    unread, matured, broken = valuation.check("run.toml").rejected["reason"]
    assert "'soon': is not a date" in unread and "already matured" in matured
    assert "'19.5': is not a multiple of 1" in broken


def test_a_book_of_another_date_or_one_not_prepared_is_refused(folder):
    with pytest.raises(ValueError, match="row 2, currentDate '2015-06-01': is not 2014-06-01"):
        prepare(synthetic_book().assign(currentDate="2015-06-01"))
    with pytest.raises(valuation.InputError, match="no column renewalYears"):
        valuation.check("run.toml", inforce="theirs.csv")


def test_their_own_policies_and_scenarios_as_the_readme_says(folder):
    """The figures in docs/gan-valdez.md."""
    theirs = public_file("data/gan38")
    for name in ("t1699.xml", "t1698.xml"):
        shutil.copyfile(public_file(f"data/mortality/{name}"), folder / "data" / name)
    (folder / "scenarios").mkdir()
    for file in (theirs / "scenarios").iterdir():
        shutil.copyfile(file, folder / "scenarios" / file.name)
    prepare(pd.read_csv(theirs / "inforce.csv", dtype=str))
    for line in re.findall(r"^valuation (.*)", (folder / "README.md").read_text(), re.M):
        result = CliRunner().invoke(app, shlex.split(line, comments=True))
        assert result.exit_code == 0, (line, result.output)
    ours, expected = valuation.results(), pd.read_csv(theirs / "values.csv")
    assert len(ours) == len(expected) == 38
    for measure, limit, gap in (("guarantee_cost", 0.01, 0.005), ("fee_value", 0.03, -0.021)):
        found = ours[measure].sum() / expected[measure].sum() - 1
        assert abs(found) < limit and found == pytest.approx(gap, abs=0.001)
