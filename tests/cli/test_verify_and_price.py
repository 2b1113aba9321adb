import io
import json
from dataclasses import replace

import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.builders import REFERENCE
from valuation import InputError
from valuation.cli import app
from valuation.pricers.lognormal.model import Lognormal

VERIFY = ["verify", str(REFERENCE / "lognormal/run.toml"), "--sample", "4", "--paths", "2048"]
PUT = "price --benefits maturity --term-years 10 --rate 0.03 --volatility 0.2 "


def run(arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def table(arguments):
    return pd.read_csv(io.StringIO(run(arguments + " --format csv").stdout))


def test_verify_prints_differences_in_standard_errors():
    result = run(VERIFY)
    assert result.exit_code == 0
    assert "difference_in_errors" in result.stdout
    assert "agrees on all 4 policies sampled from 32" in result.stderr


def test_verify_catches_a_pricer_that_forgets_dynamic_lapse(monkeypatch):
    right = Lognormal.value

    def wrong(self, policies, market):
        static = replace(policies.lapse, moneyness=(), multipliers=(1.0,))
        return right(self, replace(policies, lapse=static), market)

    monkeypatch.setattr(Lognormal, "value", wrong)
    result = run([*VERIFY, "--format", "json"])
    assert result.exit_code == 1
    assert "DISAGREES" in result.stderr
    failed = {row["product"] for row in json.loads(result.stdout) if not row["agrees"]}
    assert failed == {"gmmb", "gmdb_roll_up", "gmmb_gmdb"}  # gmdb's lapse is static


def test_price_sweeps_lists_and_ranges():
    quotes = table(PUT + "--sweep account_value=80:120:3 --sweep ratchet=false,true")
    assert list(quotes.account_value) == [80, 80, 100, 100, 120, 120]
    assert quotes.guarantee_cost[2] == pytest.approx(10.9276, abs=0.01)  # Black and Scholes
    assert quotes.guarantee_cost[3] > 20


def test_a_table_of_quotes_does_not_round_what_was_given():
    printed = run(PUT + "--rider-fee 0.00125 --sweep roll_up=0.01001,0.01002").stdout.split()
    assert {"0.00125", "0.01001", "0.01002"} <= set(printed)


def test_set_reads_numbers_lists_and_text():
    quotes = table(PUT + "--set lapse=[0.5,0] --set sex=F --set issue_date=2025-12-31")
    assert quotes.guarantee_cost[0] == pytest.approx(10.9276 / 2, abs=0.01)


def test_price_says_so_when_no_fee_is_fair():
    result = run(PUT + "--set roll_up=0.05 --fair-fee")
    assert result.exit_code == 0
    assert "No fair fee: no rider fee up to 20% a year pays" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set roll_up", "NAME=VALUE"),
        ("--sweep rate=0:1", "FIRST:LAST:COUNT"),
        ("--sweep rate=0:0.1:1000000000", "10,000 points"),
    ],
)
def test_malformed_flags_are_bad_input(flags, message):
    with pytest.raises(InputError, match=message):
        run(PUT + flags)
