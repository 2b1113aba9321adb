"""Curves, mortality and shocks."""

import numpy as np
import pytest

from tests.builders import public_file
from tests.inputs.cases import refusal, run_file
from valuation.inputs import load_run_file, setup_from_json, setup_to_json
from valuation.market.bootstrap import from_par_yields


def curve_run(file, on="2025-12-31", **spec):
    spec = {"file": str(file), "quotes": "zero", "compounding": "annual"} | spec
    return run_file(valuation_date=on, market__zero_rates=None, market__curve=spec)


def treasury(on, **spec):
    file = public_file("data/curves/us_treasury_par_2023.csv")
    return curve_run(
        file, on, **{"quotes": "par", "compounding": "semiannual", "percent": True} | spec
    )


def test_flat_par_yields_are_a_flat_zero_curve():
    curve = from_par_yields(np.array([0.5, 1, 7, 30]), np.full(4, 0.05), 2)
    np.testing.assert_allclose(curve.rates, 2 * np.log(1.025), rtol=1e-12)


def test_treasury_bonds_reprice_at_par_on_the_row_for_the_date():
    curve = load_run_file(treasury("2023-10-10")).market.curve
    assert curve.discount(0.25) == pytest.approx(1 / (1 + 0.0561 / 4))
    for years, coupon in {1: 0.0537, 5: 0.0462, 10: 0.0466, 20: 0.0503, 30: 0.0485}.items():
        discounts = curve.discount(np.arange(1, 2 * years + 1) / 2)
        assert coupon / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=1e-12)


def test_a_weekend_takes_fridays_row_and_says_so_but_a_stale_file_is_refused():
    assert "2023-09-29 is used" in load_run_file(treasury("2023-09-30")).notes[0]
    assert "no row is dated 2023-12-31" in refusal(treasury("2023-12-31"))
    assert "set percent = true" in refusal(treasury("2023-10-10", percent=False))


def test_eiopas_workbook():
    file = public_file("data/curves/EIOPA_RFR_20260630_Term_Structures.xlsx")
    curve = load_run_file(curve_run(file, sheet="RFR_spot_no_VA", column="Euro")).market.curve
    assert curve.tenors.tolist() == list(range(1, 151))
    np.testing.assert_allclose(curve.discount([2, 150]), [1.02607**-2, 1.03255**-150])


def test_a_curve_with_a_row_a_tenor(tmp_path):
    file = tmp_path / "curve.csv"
    file.write_text("Swap curve\nTenor;Rate\n10Y;4,5%\n6M;-0,25%\n", encoding="utf-16")
    curve = load_run_file(curve_run(file)).market.curve
    np.testing.assert_allclose(curve.discount([0.5, 10]), [0.9975**-0.5, 1.045**-10])
    file.write_text("tenor,rate\n1,0.04\n5,0.05\n")
    assert "seems to hold decimals" in refusal(curve_run(file, percent=True))
    file.write_text("tenor,rate\n1,0.04\n12M,0.05\n")
    assert "tenor 1 is there twice" in refusal(curve_run(file))


def soa(number):
    return str(public_file(f"data/mortality/t{number}.xml"))


def death_rates(basis, age, duration=0.0, female=False, years=3):
    """The chance of dying in each of the next years, after a snapshot's round trip."""
    setup = setup_from_json(setup_to_json(load_run_file(run_file(mortality__annuitants=basis))))
    lives = setup.products["gmmb"].mortality.lives(
        *map(np.atleast_1d, (female, age, duration, age - duration))
    )
    survival = lives.survival(np.arange(years + 1.0)[None])[0]
    return (1 - survival[1:] / survival[:-1]).tolist()


def test_xtbml_is_by_age_last_birthday_unless_it_says_otherwise():
    iam_1996 = {"male": soa(1699), "female": soa(1698)}
    assert death_rates(iam_1996, 5.0, years=2) == pytest.approx([0.000310, 0.000288])
    assert death_rates(iam_1996, 5.0, female=True, years=1) == pytest.approx([0.000159])
    assert death_rates({"file": soa(2366)}, 20.0, female=True, years=1) == pytest.approx([0.000188])
    iam_2012 = {"male": soa(2581), "female": soa(2582)}
    assert death_rates(iam_2012, 0.5, years=1) == pytest.approx([0.000446])
    as_last = iam_2012 | {"age_basis": "last_birthday"}
    assert death_rates(as_last, 1.0, years=1) == pytest.approx([0.000446])


def test_scale_g2_improves_from_the_base_year():
    scale = {"male": soa(2583), "female": soa(2584), "base_year": 2012}
    basis = {"male": soa(2581), "female": soa(2582), "improvement": scale}
    # Born in mid-2025, so the year of age 1 is centred on a birthday in 2026.
    assert death_rates(basis, 0.5, years=1) == pytest.approx([0.000446 * 0.99**14])


def test_the_cmis_select_table_is_by_attained_age():
    basis = {"file": soa(2362)}
    assert death_rates(basis, 17.0) == pytest.approx([0.000679, 0.000753, 0.000729])
    assert death_rates(basis, 91.0, duration=1.0, years=1) == pytest.approx([0.118686])
    assert death_rates(basis, 22.0, duration=5.0, years=1) == pytest.approx([0.000725])
    assert death_rates(basis | {"select_rows": "ignore"}, 17.0)[0] == pytest.approx(0.000846)


def test_tables_in_the_wrong_place_are_refused():
    swapped = {"male": soa(2582), "female": soa(2581)}
    assert "is a female table" in refusal(run_file(mortality__annuitants=swapped))
    assert "is an improvement scale" in refusal(run_file(mortality__annuitants={"file": soa(2583)}))


def xtbml(path, content, *tables):
    def axis(rates):
        return "<Axis>" + "".join(f'<Y t="{t}">{rate}</Y>' for t, rate in rates.items()) + "</Axis>"

    def values(table):
        if not isinstance(next(iter(table.values())), dict):
            return axis(table)
        return "".join(f'<Axis t="{age}">{axis(row)}</Axis>' for age, row in table.items())

    body = "".join(f"<Table><Values>{values(table)}</Values></Table>" for table in tables)
    path.write_text(f"<XTbML><ContentType>{content}</ContentType>{body}</XTbML>")
    return str(path)


def test_a_select_table_by_issue_age_with_a_scale_by_year(tmp_path):
    select = {60: {1: 0.01, 2: 0.02}, 61: {1: 0.03, 2: 0.04}}
    basis = {
        "file": xtbml(tmp_path / "q.xml", "Insured", select, dict.fromkeys(range(62, 110), 0.1))
    }
    assert death_rates(basis, 60.7) == pytest.approx([0.01, 0.02, 0.1])
    assert death_rates(basis, 62.2, duration=1.0) == pytest.approx([0.04, 0.1, 0.1])
    scale = xtbml(tmp_path / "s.xml", "Projection Scale", {60: {2025: 0.1, 2026: 0.2}})
    basis["improvement"] = {"male": scale, "female": scale, "base_year": 2024}
    assert death_rates(basis, 60.7) == pytest.approx([0.009, 0.02 * 0.72, 0.1 * 0.72 * 0.8])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("60,0.1,0.1\n62,0.1,0.1", "no rate for age 61"),
        ("60,0.1,0.1\n60,0.1,0.1", "row 3, age '60': is in the file twice"),
        ("60,8.5,0.1", "row 2, male '8.5': is not between 0 and 1"),
        ("60.5,0.1,0.1", "is not an age"),
        ("60,0.1", "row 2: has 2 cells"),
        ("60,,0.1\n61,0.1,0.1", "row 2, male '': is empty at the table's first age"),
        ("61,0.1,0.1\n60,0.1,", "row 3, female '': is empty at the table's first age"),
    ],
)
def test_a_bad_mortality_file_is_refused(tmp_path, rows, message):
    (tmp_path / "q.csv").write_text("age,male,female\n" + rows)
    assert message in refusal(run_file(mortality__annuitants__file=tmp_path / "q.csv"))


def test_shocks_as_saved(tmp_path):
    (tmp_path / "s.csv").write_text("Grid\n Scenario ;Small Cap;RATE;Notes\n01;-30%;0,01;x\n")
    shocks = load_run_file(run_file(shocks=tmp_path / "s.csv")).shocks
    assert (shocks.names, shocks.returns.tolist()) == (("01",), [[0, -0.3, 0, 0]])
    assert (shocks.rate.tolist(), shocks.volatility.tolist()) == ([0.01], [0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenario,larg_cap\na,-0.3", "did you mean 'large_cap'"),
        ("scenario,large_cap\na,-30", "row 2, large_cap '-30': is not a move"),
        ("scenario,rate\na,1", "rates are decimals"),
        ("scenario,rate\na,0\na,0.01", "is there twice"),
        ("scenario,rate,bonds\na,,0", "is empty"),
        ("scenario,rate\na,0.01\nTotal,0.01", "row 3, scenario 'Total': is a row of totals"),
        ("scenario,rate\nTotal loss,0\nGRAND TOTAL:,0", "row 3, scenario 'GRAND TOTAL:'"),
    ],
)
def test_a_bad_shocks_file_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    assert message in refusal(run_file(shocks=tmp_path / "s.csv"))


@pytest.mark.parametrize(
    ("multiplier", "expected"), [(0.5, [0.05, 0.2, 1]), (1.15, [0.115, 0.46, 1]), (3, [0.3, 1])]
)
def test_a_multiplier_scales_each_q_up_to_1_and_leaves_the_last_at_1(multiplier, expected):
    table = {"first_age": 60, "rates": [0.1, 0.4, 1]}
    basis = {"male": table, "female": table, "multiplier": multiplier}
    assert death_rates(basis, 60.0, years=len(expected)) == pytest.approx(expected)


def test_a_multiplier_is_capped_after_improvement():
    table, scale = {"first_age": 60, "rates": [0.55, 1]}, {"first_age": 60, "rates": [[0.2]]}
    improvement = {"male": scale, "female": scale, "base_year": 2024}
    basis = {"male": table, "female": table, "improvement": improvement, "multiplier": 2}
    assert death_rates(basis, 60.0, years=1) == pytest.approx([0.55 * 0.8 * 2])
