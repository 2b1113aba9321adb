"""What a process keeps saves work, and changes no result."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.builders import make_market
from tests.pricers.levy.cases import make_model, random_book
from valuation.market import Bump, ZeroCurve
from valuation.numerics.cache import Cache
from valuation.pricers.levy import table_cache
from valuation.pricers.levy.induction import Induction
from valuation.pricers.levy.table import Table

MODEL, MARKET, BOOK = make_model(), make_market(), random_book(60, longest=7)
VEGA = [Bump(volatility=0.01)]


@pytest.fixture
def empty(monkeypatch):
    def empty(stages=100, tables=100):
        monkeypatch.setattr(table_cache, "_STAGES", Cache(stages))
        monkeypatch.setattr(table_cache, "_TABLES", Cache(tables))

    return empty


def results(model=MODEL, book=BOOK):
    cost = model.value(book, MARKET).guarantee_cost
    ladder = model.ladder(book, MARKET, np.full((len(book), 1), 0.8))
    prices = model.price(book, MARKET, VEGA)
    return np.array([cost, ladder.hedge_target[:, 0], prices.curvature, prices.bumps[:, 0]])


@pytest.mark.parametrize("surrender", [{}, {"bound": 0.6}], ids=str)
@pytest.mark.parametrize("room", [(100, 100), (100, 0), (0.5, 0.2)], ids=str)
def test_results_do_not_depend_on_what_was_kept(empty, surrender, room):
    model, book = make_model(surrender=surrender), random_book(8, longest=5)
    empty(0, 0)
    afresh = results(model, book)
    empty(*room)
    model.price(random_book(5, seed=1, longest=4), MARKET, VEGA)
    model.value(random_book(5, longest=5, benefits=("maturity",)), MARKET)
    model.value(book, MARKET.bumped(VEGA[0]))
    for _ in range(2):
        assert results(model, book) == pytest.approx(afresh, abs=1e-12)


def test_a_price_leaves_no_induction_to_run_for_values_ladders_and_rate_shocks(empty, monkeypatch):
    empty()
    lower, sizes = MARKET.bumped(Bump(rates=ZeroCurve.of(-0.01))), np.full((len(BOOK), 1), 0.7)
    afresh = MODEL.ladder(BOOK, lower, sizes).hedge_target
    empty()
    prices = MODEL.price(BOOK, MARKET, VEGA)
    monkeypatch.delattr(Induction, "after")
    assert make_model().ladder(BOOK, lower, sizes).hedge_target == pytest.approx(afresh, abs=1e-12)
    monkeypatch.delattr(Table, "several")
    values = make_model().value(BOOK.take(slice(30)), MARKET)
    assert values.hedge_target == pytest.approx(prices.values.hedge_target[:30], abs=1e-12)


def test_threads_that_build_at_once_agree(empty):
    empty()
    alone = results()
    empty(3, 1)
    with ThreadPoolExecutor(3) as pool:
        for each in pool.map(results, [MODEL] * 3):
            assert each == pytest.approx(alone, abs=1e-12)
