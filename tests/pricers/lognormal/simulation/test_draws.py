"""The rule for simulated policies: their own draws, an honest error, and totals that are right."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE, make_market, make_policies
from tests.closed_forms import put
from tests.pricers.lognormal.simulation.test_reference import PARALLEL, simulated
from valuation.market import ZeroCurve
from valuation.pricers.lognormal.model import Lognormal
from valuation.pricers.lognormal.simulation import Simulation
from valuation.pricers.results import Wanted

BP = 1e-4
SOLD = REFERENCE / "sold_contracts"
BOOKS = [("sold_contracts", "glwb_bonus"), ("stochastic_rates", "glwb_two_rates")]


def copies(book, product, count):
    """Of a reference policy, each with its own id, as part of a book of a million."""
    found = simulated(REFERENCE / book / "run.toml")
    batch, market, _ = next(each for each in found if each[0].product.name == product)
    policies = batch.policies.take(np.zeros(count, dtype=int))
    policies = replace(policies, seeds=np.arange(count, dtype=np.uint64), book_size=1e6)
    return batch.product.model, policies, market


@pytest.mark.parametrize(("book", "product"), BOOKS)
def test_in_a_large_book_errors_are_as_stated_and_cancel(book, product):
    model, policies, market = copies(book, product, 2000)
    simulation = model.simulation(policies, market)
    values, bp = simulation.value(policies, market), BP * policies.size[0]
    exact = replace(simulation, paths=2**16).value(policies.take([0]), market).hedge_target[0]
    stated = np.sqrt(np.mean(values.optional["standard_error"] ** 2))
    assert values.hedge_target.std() == pytest.approx(stated, rel=0.07)
    assert values.hedge_target.mean() == pytest.approx(exact, abs=3.5 * stated / 2000**0.5)
    assert stated / 1e6**0.5 < 0.1 * bp


@pytest.mark.parametrize(("book", "product"), BOOKS)
def test_four_times_the_steps_move_a_total_by_under_a_tenth_of_a_basis_point(book, product):
    model, policies, market = copies(book, product, 1)
    coarse = replace(model.simulation(policies, market), paths=2**15)
    first, second = (
        each.value(policies, market) for each in (coarse, replace(coarse, refinement=2))
    )
    limit = 0.1 * BP * policies.size[0]
    assert first.guarantee_cost == pytest.approx(second.guarantee_cost, abs=limit)
    assert first.fee_value == pytest.approx(second.fee_value, abs=limit)


@pytest.mark.parametrize(("book", "product"), BOOKS)
def test_a_large_books_greeks_are_right_in_total(book, product):
    model, policies, market = copies(book, product, 600)
    simulation = model.simulation(policies, market)
    found = simulation.price(policies, market, PARALLEL)
    exact = replace(simulation, paths=2**15).price(policies.take([0]), market, PARALLEL)
    assert found.values.hedge_target == pytest.approx(
        simulation.value(policies, market).hedge_target
    )
    for name in ("slope", "bumps", "decay"):
        each, limit = getattr(found, name), getattr(exact, name)[0]
        assert np.all(abs(each.mean(0) - limit) < 0.02 * abs(limit) + 4 * each.std(0) / 600**0.5)


def test_the_smallest_sample_has_no_bias_in_the_tail():
    policies = make_policies(account=np.full(40_000, 2.0), years_left=1.5)
    cost = Simulation(paths=32).value(policies, make_market(0.03, 0.3)).guarantee_cost
    assert cost.mean() == pytest.approx(put(2.0, 1.5, 0.03, 0, 0.3), abs=3.5 * cost.std() / 200)


@pytest.mark.parametrize(
    ("days", "least"), [(("2025-12-30", "2025-12-31"), 0.99), (("2026-02-22", "2026-02-24"), 0.95)]
)
def test_errors_do_not_jump_from_one_day_to_the_next(days, least):
    """The second pair of days has an anniversary between them, and so a withdrawal less to come."""
    inforce = pd.read_csv(SOLD / "inforce.csv").iloc[[1] * 200]
    inforce["policy_id"] = [f"P{number}" for number in range(200)]
    targets = []
    for day in days:
        ((batch, market, _),) = simulated(SOLD / "run.toml", inforce=inforce, valuation_date=day)
        targets.append(Simulation(paths=64).value(batch.policies, market).hedge_target)
    assert np.corrcoef(targets)[0, 1] > least


def test_larger_books_take_fewer_paths_unless_the_model_says_how_many():
    def paths(model, size):
        return model.simulation(replace(make_policies(), book_size=size), make_market()).paths

    assert [paths(Lognormal(), 10**n) for n in (0, 3, 6, 7)] == [32_768, 2048, 64, 32]
    assert paths(Lognormal(paths=500), 1e6) == 500


def test_a_quote_takes_a_volatile_policy_to_a_basis_point():
    terms = {"benefits": ("maturity", "death"), "ratchet": True, "death_benefit_base": 1.2}
    policy = replace(make_policies(**terms, premium=0.1), book_size=1e6)
    market = make_market(0.02, 0.3)
    model = Lognormal().for_quoting(policy, market)
    assert model.value(policy, market).optional["standard_error"] < 0.5 * BP
    assert Lognormal(paths=64).for_quoting(policy, market).paths == 64


def test_price_does_not_take_its_paths_from_the_size_of_the_book():
    quote = valuation.price(SOLD / "run.toml", policy_id="P0000001").iloc[0]
    assert quote.method == "simulation" and quote.standard_error < 0.5 * BP * quote.benefit_base


def test_base_fees_are_valued_like_a_rider_fee_on_the_account():
    for frequency in ("continuous", "quarterly"):
        found = [
            Simulation(paths=64)
            .price(
                make_policies(**{fee: 0.01, f"{fee}_frequency": frequency}, duration=0.1),
                make_market(),
                [],
                Wanted(spread=ZeroCurve.of(0.02)),
            )
            .at_spread[0]
            for fee in ("base_fee", "rider_fee")
        ]
        assert found[0][2] == pytest.approx(found[1][1]) and found[0][2] > 0.07
