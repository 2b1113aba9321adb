"""Curves as central banks and other tools save them."""

from datetime import datetime

import numpy as np
import openpyxl
import pytest

import valuation
from tests.inputs.cases import refusal
from tests.inputs.test_tables import curve_run
from valuation.inputs import load_run_file

ON = "2021-05-31"
ECB = "YC.B.U2.EUR.4F.G_N_A.SV_C_YM"


@pytest.fixture
def run(tmp_path):
    def written(text, **spec):
        (tmp_path / "c.csv").write_text(text)
        spec = {"compounding": "continuous", "percent": True} | spec
        return curve_run(tmp_path / "c.csv", ON, **spec)

    return written


def percents(run):
    curve = load_run_file(run).market.curve
    return dict(zip(curve.tenors.tolist(), np.round(100 * curve.rates, 9).tolist(), strict=True))


def notes(run):
    return "\n".join(load_run_file(run).notes)


LAYOUTS = {
    "bank of england": ",Nominal spot curve,\n,,\n,Maturity,\nyears:,1,10\n#VALUE!,,\n"
    "28 May 2021,1.5,2.5\n31 May 2021,#N/A,#N/A\n",
    "its short end": "months:,12,120\nyears:,1,10\n2021-05-31,1.5,2.5\n",
    "in months alone": "months:,12,120\n2021-05-31,1.5,2.5\n",
    "federal reserve": "Series,Compounding Convention,Mnemonic(s)\n"
    "Zero-coupon yield,Continuously Compounded,SVENYXX\n\n"
    "Date,BETA0,SVEN1F01,SVENF01,SVENPY01,SVENPY10,SVENY01,SVENY10,TAU1\n"
    "2021-05-28,40,9,9,8,8,1.5,2.5,50\n2021-05-31,40,NA,NA,NA,NA,NA,NA,50\n",
    "fred": "observation_date,DGS10,DGS1\n2021-05-28,2.5,1.5\n2021-05-31,.,.\n2021-06-01,3,3\n",
    "h.15": "Time Period,RIFLGFCY01_N.B,RIFLGFCY10_N.B\n2021-05-28,1.5,2.5\n2021-05-31,ND,ND\n",
    "bank of canada": "Date, ZC100YR, ZC1000YR,\n2021-05-28, 1.5, 2.5,\n2021-05-31, na, na,\n",
    "ecb": f"DATE,TIME PERIOD,Spot rate ({ECB}.SR_1Y),Spot ({ECB}.SR_10Y),({ECB}.IF_1Y)\n"
    "2021-05-31,31 May 2021,1.5,2.5,9\n",
    "ecb, a row a rate": "FREQ,DATA_TYPE_FM,TIME_PERIOD,OBS_VALUE\nB,SR_1Y,2021-05-28,9\n"
    "B,SR_1Y,2021-05-31,1.5\nB,PY_1Y,2021-05-31,9\nB,SR_10Y,2021-05-31,2.5\n",
    "a row a date and tenor": "date,tenor,rate\n2021-05-28,1,1.5\n2021-05-28,10,2.5\n"
    "2021-05-31,1,\n2021-06-01,1,9\n",
    "dates without a name": ",1Y,10Y\n05/28/2021,1.5,2.5\n05/31/2021,,\n",
    "maturity dates beside tenors": "tenor,date,rate\n1,2022-05-31,1.5\n10,2031-05-31,2.5\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_last_rates_up_to_the_valuation_date(run, layout):
    assert percents(run(LAYOUTS[layout])) == {1: 1.5, 10: 2.5}


def test_tenors_below_a_year_and_between_years(run):
    assert list(
        percents(run(f"date,DGS3MO,ZC050YR,SR_9M,SR_1Y6M\n{ON},1,1,1,1", quotes="zero"))
    ) == [0.5, 0.75, 1.5]
    par = {"quotes": "par", "compounding": "semiannual"}
    assert list(percents(run(f"date,DGS3MO,DGS30\n{ON},1,1", **par))) == [0.25, 30]


def test_the_bank_of_englands_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [None, "Spot curve"], ["years:", 0.5, 1.125], [datetime(2021, 5, 31), 1.5, 2.5]:
        book.active.append(row)
    book.save(tmp_path / "c.xlsx")
    run = curve_run(tmp_path / "c.xlsx", ON, compounding="continuous", percent=True)
    assert percents(run) == {0.5: 1.5, 1.125: 2.5}


def test_a_holiday_is_noted_and_a_week_without_rates_is_refused(run):
    assert "the row of 2021-05-28 is used" in notes(run(LAYOUTS["fred"]))
    assert "rates run from 2021-05-21" in refusal(run(f"Date,1Y\n2021-05-21,1\n{ON},.\n"))


def test_a_series_that_is_not_what_the_run_file_says(run):
    assert 'DGS10 is published with quotes = "par"' in notes(run(LAYOUTS["fred"]))
    assert "holds forward rates" in refusal(run(f"Date,SVENF01,SVENF02\n{ON},1,2\n"))
    par = run(LAYOUTS["federal reserve"], quotes="par", compounding="semiannual")
    assert percents(par)[10] == pytest.approx(200 * np.log(1.04))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Date,3 Mo,10 Yr", "leave `column` out"),
        ("As of,3 Mo,10 Yr", "leave `column` out"),
        ("Date,short,long", "its rows are dates"),
        ("As of,short,long", "may not hold tenors"),
    ],
)
def test_yields_are_not_taken_for_tenors(run, header, message):
    text = f"{header}\n2021-05-27,5.75,5.1\n2021-05-28,5.89,5.2\n{ON},5.87,5.3\n"
    assert message in refusal(run(text, column=header.split(",")[-1]))


def test_rows_numbered_from_zero(run):
    text = ",EUR,GBP\n0,1,9\n1,2,9\n2,3,9\n"
    assert 'set row_zero = "first_year"' in refusal(run(text, column="EUR"))
    assert percents(run(text, column="EUR", row_zero="first_year")) == {1: 1, 2: 2, 3: 3}
    assert percents(run(text, column="EUR", row_zero="ignore")) == {1: 2, 2: 3}
    assert "row_zero" in notes(run("year" + text, column="EUR"))
    assert "tenor 0 is left out" in notes(run("tenor,rate\n0,1\n5,2\n"))
    assert "are not 0, 1, 2" in refusal(run("tenor,rate\n0,1\n5,2\n", row_zero="first_year"))


def test_one_curve_of_another_date_is_noted(run):
    assert "is dated '2020-12-31'" in notes(run("date,tenor,rate\n2020-12-31,1,1\n2020-12-31,2,1"))


def test_rates_under_no_name_are_noted(run):
    assert "not tenors of the curve: column 2" in notes(run(f"Date,,5Y,\n{ON},1,2,\n"))


def test_price_also_says_how_the_curve_was_read(run, caplog):
    book = run(LAYOUTS["fred"])
    valuation.price(
        book, product="gmmb", settings={"term_years": 1, "fund": next(iter(book["funds"]))}
    )
    assert caplog.text.count("the row of 2021-05-28 is used") == 1
