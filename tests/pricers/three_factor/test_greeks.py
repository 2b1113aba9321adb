"""Greeks and ladders against revaluation."""

import numpy as np
import pytest

from tests.pricers.three_factor.cases import FITTED, MARKET, make_model, seasoned_book
from valuation.market import Bump, ZeroCurve

KEY_RATES = [ZeroCurve(np.array([1.0, 5, 10, 30]), each) for each in 1e-4 * np.eye(4)]
BUMPS = [
    Bump(rates=ZeroCurve.of(1e-4)),
    Bump(volatility=0.01),
    *(Bump(rates=each) for each in KEY_RATES),
    *(Bump(volatility=each) for each in 0.01 * np.eye(3)),
    Bump(rates=KEY_RATES[1], volatility=0.01),
]
MODELS = {
    "own rates": make_model(interest={"initial": 0.02}),
    "fitted": make_model(interest=FITTED),
    "no reversion": make_model(
        interest=FITTED | {"reversion": 0, "volatility": 0.01}, lapse={"reversion": 0}
    ),
}
BOOK = seasoned_book(24, renewal_years=np.tile([0, 5, 2, 10], 6))


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


def target(model, policies=BOOK, market=MARKET):
    return model.value(policies, market).hedge_target


def test_slope_and_curvature(model):
    prices, step = model.price(BOOK, MARKET, []), 3e-5
    down, here, up = (
        target(model, BOOK.with_account(BOOK.account * (1 + each))) for each in (-step, 0, step)
    )
    assert prices.values.hedge_target == pytest.approx(here, rel=1e-12)
    assert prices.slope == pytest.approx((up - down) / (2 * step), rel=1e-4, abs=1e-6)
    assert prices.curvature == pytest.approx((up - 2 * here + down) / step**2, rel=1e-3, abs=1e-3)


def test_bumps(model):
    changes = model.price(BOOK, MARKET, BUMPS).bumps
    for change, bump in zip(changes.T, BUMPS, strict=True):
        down, up = (target(model, market=MARKET.bumped(bump, step)) for step in (-0.01, 0.01))
        assert change == pytest.approx((up - down) / 0.02, rel=2e-3, abs=1e-5)
    assert changes[:, 2:6].sum(axis=1) == pytest.approx(changes[:, 0], abs=1e-10)
    assert changes[:, 0].sum() < 0


def test_decay_is_the_change_over_a_day(model):
    day = 1 / 365
    change = target(model, BOOK.a_moment_later(day), MARKET.rolled(day)) - target(model)
    assert model.price(BOOK, MARKET, []).decay * day == pytest.approx(change, rel=0.02, abs=1e-5)


def test_ladder(model):
    book = seasoned_book(24, benefit_base=np.tile([100, 100, 0], 8), account=np.arange(24) * 8.0)
    sizes = np.outer(np.linspace(0.95, 1.05, len(book)), [0, 0.01, 0.6, 1, 1.3, 20])
    ladder = model.ladder(book, MARKET, sizes)
    for column, size in enumerate(sizes.T):
        prices = model.price(book.with_account(book.account * size), MARKET, [])
        assert ladder.hedge_target[:, column] == pytest.approx(prices.values.hedge_target, abs=1e-6)
        assert ladder.slope[:, column] == pytest.approx(prices.slope, abs=1e-5)


def test_results_do_not_depend_on_the_batch():
    model, book = MODELS["fitted"], seasoned_book(5000)
    rows = np.array([4999, 0, 2501, 77])
    whole, part = (model.price(each, MARKET, BUMPS[:2]) for each in (book, book.take(rows)))
    assert part.values.hedge_target == pytest.approx(whole.values.hedge_target[rows], abs=1e-11)
    for name in ("slope", "curvature", "decay", "bumps"):
        assert getattr(part, name) == pytest.approx(getattr(whole, name)[rows], abs=1e-7)


def test_a_day_from_renewal_or_maturity_and_empty_amounts_have_finite_greeks(model):
    day = 1 / 372
    book = seasoned_book(
        6,
        renewal_years=5,
        duration=np.array([5 - day, 5 - day, 0, 2, 2, 2]),
        years_left=np.array([day, 2 * day, 10 + day, 9, 9, 9]),
        account=np.array([100, 100, 100, 0, 100, 0]),
        benefit_base=np.array([100, 100, 100, 100, 0, 0]),
    )
    prices = model.price(book, MARKET, BUMPS)
    assert np.isfinite([prices.slope, prices.curvature, prices.decay, *prices.bumps.T]).all()


def test_an_empty_batch(model):
    none = BOOK.take(slice(0, 0))
    assert model.price(none, MARKET, BUMPS).bumps.shape == (0, len(BUMPS))
    assert model.ladder(none, MARKET, np.ones((0, 3))).slope.shape == (0, 3)
