"""How a shock moves the account of a model that needs no funds."""

import numpy as np
import pandas as pd
import pytest

from tests.inputs.cases import inforce, read, read_books, refusal, run_file
from valuation.inputs import load_run_file
from valuation.risk.shocks import ShockedMarkets

ONE = {"market__volatility": {"equity": 0.2}}
TWO = {"market__volatility": {"equity": 0.2, "bonds": 0.05}}
STOCKS = {"stocks": {"weights": {"equity": 1.0}, "fee": 0.01}}
FUNDS = TWO | {"funds": STOCKS | {"gilts": {"weights": {"bonds": 1.0}}}}


@pytest.fixture(params=["file", "rows"])
def shocked(request, tmp_path):
    def run(market, **moves):
        rows = [{"scenario": "crash", **moves}]
        pd.DataFrame(rows).to_csv(path := tmp_path / "shocks.csv", index=False)
        return run_file("levy", shocks=rows if request.param == "rows" else path, **market)

    return run


@pytest.mark.parametrize(
    ("market", "moves", "factor"),
    [
        ({}, {"account": -0.3}, 0.7),
        ({}, {"S&P 500": -0.3, "rate": 0.01}, 0.7),
        (ONE, {"equity": -0.3}, 0.7),
        (ONE, {"equity": -0.3, "account": -0.2}, 0.8),
        (TWO, {"equity": -0.3, "account": -0.2}, 0.8),
        (TWO, {"rate": 0.01}, 1.0),
        (FUNDS, {"equity": -0.3, "account": -0.2}, 0.8),
    ],
)
def test_the_account_takes_the_whole_move(shocked, market, moves, factor):
    run = shocked(market, **moves)
    setup, (batch,) = load_run_file(run), read_books(run)[0].batches
    markets = ShockedMarkets(setup.market, setup.shocks)
    assert markets.account_factors(batch.policies.weights, np.arange(1)) == pytest.approx(factor)


@pytest.mark.parametrize(
    "moves", [{"rates": 0.01}, {"vol": 0.1}, {"a": 0.1, "b": 0.2}, {"a": 0.1, "account": 0.2}]
)
def test_other_columns_are_not_taken_for_the_account(shocked, moves):
    assert "is not an index, account" in refusal(shocked({}, **moves))


def test_a_move_of_several_indices_is_never_diluted(shocked):
    assert "add a column `account`" in refusal(shocked(TWO, equity=-0.3))
    policies, reasons = read(shocked(FUNDS, equity=-0.3))
    assert policies.empty and "add a column `account`" in reasons[0]
    assert not read(shocked(FUNDS, equity=-0.3), inforce("levy").assign(fund="stocks"))[1]


def test_a_blank_fund_never_drops_the_fund_fee():
    book = inforce("levy").head(2).assign(fund=["stocks", ""])
    policies, reasons = read(run_file("levy", **FUNDS), book)
    assert list(policies.fund_fee) == [0.01] and reasons[1].endswith("fund: is missing")
    policies, _ = read(run_file("levy", funds=STOCKS, **ONE), book)
    assert list(policies.fund_fee) == [0.01, 0.01]
