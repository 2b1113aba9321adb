"""The forms that XTbML tables take."""

import pytest
from typer.testing import CliRunner

import valuation
from tests.inputs.cases import refusal, run_file
from tests.inputs.test_tables import death_rates, xtbml
from valuation.cli.valuing import commands
from valuation.inputs import load_run_file


def q(age):
    return round(0.0001 * 1.09 ** (age - 10), 9)


FLAT = {age: q(age) for age in range(17, 111)}


@pytest.fixture
def table(tmp_path):
    def written(*tables, kind="Insured Lives Mortality", name="T", provider="", axes=()):
        path = tmp_path / "t.xml"
        xtbml(path, kind, *tables)
        about = f"<TableName>{name}</TableName><ProviderName>{provider}</ProviderName>"
        names = "".join(f"<AxisName>{axis}</AxisName>" for axis in axes)
        text = path.read_text().replace("<XTbML>", "<XTbML>" + about)
        path.write_text(text.replace("<Table>", "<Table>" + names, 1), encoding="utf-8")
        return {"file": str(path)}

    return written


def notes(basis):
    return "\n".join(load_run_file(run_file(mortality__annuitants=basis)).notes)


def refused(basis):
    return refusal(run_file(mortality__annuitants=basis))


@pytest.mark.parametrize(
    "kind", ["Termination Voluntary", "Claim Incidence", "ADB, AD&amp;D", "Selection Factors"]
)
def test_other_decrements_are_refused(table, kind):
    assert "so it is not a mortality table" in refused(table(FLAT, kind=kind))


def test_tables_that_are_filed_as_mortality_but_are_not(table):
    assert "its name is" in refused(table(FLAT, name="Railway Remarriage Table"))
    assert "by month and age" in refused(table({9: FLAT}, axes=("Month", "Age")))
    assert "not between 0 and 1" in refused(table({60: 8.0, 61: 9.0, 62: 10.0}))


def test_an_ultimate_column_that_stands_beside_the_issue_age(table):
    issues = range(20, 91)
    select = {x: {t + 1: q(x + t) * (0.4 + 0.04 * t) for t in range(15)} for x in issues}
    basis = table(select, {x: q(x + 15) for x in issues})
    expected = [q(69) * 0.96, q(70), q(71)]
    assert death_rates(basis, 69.0, duration=14.0) == pytest.approx(expected)
    assert "row x holds q(x + 15)" in notes(basis)
    as_written = basis | {"ultimate_rows": "attained_age"}
    assert death_rates(as_written, 70.0, duration=15.0)[0] == pytest.approx(q(85))
    usual = table(select, {x: q(x) for x in issues})
    assert death_rates(usual, 69.0, duration=14.0) == pytest.approx(expected)
    assert not notes(usual)


def test_select_rows_that_are_attained_ages_without_a_word_about_it(table):
    select = {x: {1: 0.7 * q(x), 2: 0.72 * q(x)} for x in range(17, 91)}
    basis = table(select, FLAT, provider="Continuous Mortality Investigation")
    assert death_rates(basis, 60.0) == pytest.approx([0.7 * q(60), 0.72 * q(61), q(62)])
    assert 'set select_rows = "issue_age"' in notes(basis)
    basis = table(select, FLAT)
    assert 'set select_rows = "attained_age"' in notes(basis)
    assert not notes(basis | {"select_rows": "attained_age"})


def test_a_select_table_with_duration_as_its_first_axis(table):
    select = {t + 1: {x: 0.5 * q(x + t) for x in range(17, 91)} for t in range(2)}
    basis = table(select, FLAT, axes=("Duration", "Age"))
    assert death_rates(basis, 60.0) == pytest.approx([0.5 * q(60), 0.5 * q(61), q(62)])


def test_a_scale_that_writes_improvement_as_negative(table, tmp_path):
    def improved(rate, **sign):
        scale = xtbml(tmp_path / "s.xml", "Projection Scale", {60: rate, 61: rate})
        return table(FLAT) | {
            "improvement": {"male": scale, "female": scale, "base_year": 2015} | sign
        }

    assert 'set sign = "negative"' in refused(improved(-0.02))
    assert death_rates(improved(-0.02, sign="negative"), 60.0)[0] == pytest.approx(q(60) * 0.98**10)
    assert death_rates(improved(-0.02, sign="positive"), 60.0)[0] == pytest.approx(q(60) * 1.02**10)
    assert "mostly positive" in refused(improved(0.02, sign="negative"))


def in_year(age, year):
    return q(age) * 0.99 ** (year - 2000)


def test_rates_by_age_and_calendar_year(table):
    grid = {x: {year: in_year(x, year) for year in range(2000, 2027)} for x in FLAT}
    basis = table(grid, kind="Generational Mortality", axes=("Age", "Year"))
    expected = [in_year(60, 2025), in_year(61, 2026), in_year(62, 2026)]
    assert death_rates(basis, 60.0) == pytest.approx(expected)
    assert 'set years = "birth"' in notes(basis)
    by_birth = basis | {"years": "birth", "multiplier": 2}
    assert death_rates(by_birth, 20.0)[2] == pytest.approx(2 * in_year(22, 2005))
    scale = {"first_age": 60, "rates": [[0.01]]}
    twice = basis | {"improvement": {"male": scale, "female": scale, "base_year": 2020}}
    assert "has its own improvement" in refused(twice)


@pytest.mark.parametrize("axes", [("Age", "Year"), ("Year", "Age")])
def test_survivors_by_generation_as_in_the_french_tables(table, axes):
    grid = {}
    for birth in range(1940, 1980):
        alive = 1.0
        for age in range(1996 - birth, 111):
            grid.setdefault(age, {})[birth] = alive
            alive *= 1 - in_year(age, birth + age)
    basis = table(grid, kind="Generational Mortality", axes=axes)
    assert death_rates(basis, 60.0) == pytest.approx([in_year(60 + t, 2025 + t) for t in range(3)])
    assert "holds survivors" in notes(basis)


def test_survivors_by_age(table):
    basis = table({60: 1000, 61: 900, 62: 450, 63: 0}, kind="Life Table")
    assert death_rates(basis, 60.0) == pytest.approx([0.1, 0.5, 1])


def test_ages_next_birthday(table):
    assert death_rates(table(FLAT, name="Industrial, Age Next Birthday"), 60.0)[0] == pytest.approx(
        q(61)
    )


def test_a_blend_of_the_sexes_serves_for_either(table):
    file = table(FLAT, name="1980 CSO (80% Male Blend)")["file"]
    assert death_rates({"male": file, "female": file}, 60.0, female=True)[0] == pytest.approx(q(60))


def test_check_shows_each_table_and_the_curve_as_read(table, tmp_path):
    table(FLAT, name="Annuitants 2000, ANB")
    (tmp_path / "c.csv").write_text("Date,1Y,10Y\n2025-12-30,4.2,4.5\n")
    (tmp_path / "i.csv").write_text(
        "policy_id,product,sex,issue_date,issue_age,term_years,benefit_base,account_value\n"
        "1,p,M,2025-12-31,60,10,100,100\n"
    )
    (tmp_path / "run.toml").write_text("""
        valuation_date = 2025-12-31
        inforce = "i.csv"
        market.volatility.equity = 0.2
        market.curve = { file = "c.csv", quotes = "zero", compounding = "annual", percent = true }
        funds.f.weights.equity = 1
        mortality.m = { file = "t.xml", multiplier = 0.9 }
        products.p = { benefits = ["death"], mortality = "m" }
    """)
    store = f"sqlite:///{tmp_path / 'r.db'}"
    printed = CliRunner().invoke(commands, ["check", str(tmp_path / "run.toml"), "--store", store])
    for words in (
        "Curve: c.csv of 2025-12-30",
        "annual: 1y 4.200%, 10y 4.500%",
        "continuous: 1y 4.114%, 10y 4.402%",
        "Mortality m, female: Annuitants 2000, ANB (t.xml)",
        "ages 17 to 110, nearest birthday",
        f"{q(60):.6g} at 60",
        "multiplied by 0.9",
    ):
        assert words in printed.output
    assert len(valuation.check(tmp_path / "run.toml", store=store).readings) == 3
