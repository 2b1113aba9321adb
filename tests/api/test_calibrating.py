import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE, public_file
from valuation.cli import app
from valuation.inputs import load_run_file
from valuation.market import ShortRate
from valuation.market.own_volatility import implied_volatility

RUN = str(REFERENCE / "riders/run.toml")
FLAT = 0.04875825
# From QuantLib's tests of its short-rate models; the last is a stale quote.
QUOTES = "swaption,black_vol\n1x5,.1148\n2x4,.1108\n3x3,.107\n4x2,.1021\n5x1,.1\n5x4,.123\n"
FIVE = "1x5,2x4,3x3,4x2,5x1"


@pytest.fixture
def quotes(tmp_path):
    (tmp_path / "quotes.csv").write_text(QUOTES)
    return str(tmp_path / "quotes.csv")


def test_the_command_prints_every_quotes_error_and_the_lines(quotes):
    arguments = ["calibrate", quotes, "--rate", str(FLAT), "--use", FIVE]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    table, lines = result.stdout.split("\n\n")
    assert table.splitlines()[-1].split()[::2] == ["5Yx4Y", "12.30", "-2.3478", "no"]
    model = tomllib.loads(lines)["models"]["rates"]
    assert model["kind"] == "hull_white"
    assert model["volatility"] == pytest.approx(0.00579912, rel=0.001)
    assert "read as Black volatilities" in result.stderr and "5 of 6 quotes" in result.stderr
    result = CliRunner().invoke(app, [*arguments, "--format", "csv"], catch_exceptions=False)
    assert len(pd.read_csv(io.StringIO(result.stdout))) == 6 and lines in result.stderr


def test_normal_quotes_of_the_same_prices_give_the_same_fit(quotes, tmp_path):
    black = valuation.calibrate(swaptions=quotes, rate=FLAT, shift=0.01)
    rows = black.quotes
    price = (rows["forward"] + 0.01) * (
        2 * norm.cdf(rows["quoted"] * rows["expiry"] ** 0.5 / 2) - 1
    )
    rows["bp"] = 1e4 * price / norm.pdf(0) / rows["expiry"] ** 0.5
    rows.pivot(index="expiry", columns="tenor", values="bp").to_csv(tmp_path / "matrix.csv")
    normal = valuation.calibrate(swaptions=tmp_path / "matrix.csv", rate=FLAT, quoted_as="normal")
    assert normal.lines == black.lines


def test_the_lines_are_accepted_and_give_back_the_implied_volatilities():
    found = valuation.calibrate(RUN, reversion=0.05, volatility=0.01, correlation={"bonds": -0.7})
    lines, before = tomllib.loads(found.lines), load_run_file(RUN).configuration
    assert lines["models"]["rates"]["correlation"] == {"bonds": -0.7}
    market = load_run_file(before | {"market": before["market"] | lines["market"]}).market
    rate, tenors = ShortRate(0.05, 0.01), np.array([1.0, 5, 20])
    implied = [implied_volatility(each, rate, 0.0, tenors) for each in market.volatilities[:2]]
    np.testing.assert_allclose(implied, [[0.21, 0.19, 0.18], [0.24] * 3], atol=1e-6)
    impossible = found.volatilities.query("not possible").groupby("index")["tenor"].min()
    assert impossible.to_dict() == {"bonds": 20, "money": 2}
    assert "money: no own volatility gives the implied one at 2, 3" in "".join(found.notes)
    assert "only a hull_white model adds the rates' part back" in found.notes[-1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give the curve in one way"),
        ({"rate": 4.9}, "rates are decimals"),
        ({"rate": -0.005}, "1Yx5Y has the forward rate -0.499%"),
        ({"rate": FLAT, "use": "1x5"}, "one quote cannot fix two"),
        ({"rate": FLAT, "unit": "pips"}, "unit is one of decimal, percent, bp"),
        ({"run_file": RUN, "swaptions": None, "reversion": 0.1}, "both --reversion and"),
        ({"run_file": RUN, "correlation": {"bond": 0.1}}, "did you mean 'bonds'"),
        ({"run_file": RUN, "correlation": 0.9}, "not positive semi-definite"),
    ],
)
def test_what_cannot_be_fitted_is_refused(quotes, given, message):
    with pytest.raises(valuation.InputError, match=message):
        valuation.calibrate(**{"swaptions": quotes} | given)


def test_published_files():
    file = public_file("data/quotes/swaptions_2002-02-15.csv")
    found = valuation.calibrate(swaptions=file, rate=FLAT, use=FIVE, reversion=0.05)
    assert found.volatility == pytest.approx(0.00585858, rel=0.003) and len(found.quotes) == 25
    found = valuation.calibrate(
        swaptions=public_file("data/quotes/eur_swaptions_md0.csv"), rate=0.02
    )
    assert found.quotes["price_error"].notna().sum() == 280
    assert any("the fit is poor" in note for note in found.notes)
