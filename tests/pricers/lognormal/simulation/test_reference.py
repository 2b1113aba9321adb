"""Against the reference books, and against the literal projection on random contracts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.literal import project
from tests.literal.random_contracts import random_contract
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.market import Bump, ZeroCurve
from valuation.pricers.results import Wanted

BP = 1e-4
PARALLEL = [Bump(volatility=0.01), Bump(rates=ZeroCurve.of(BP))]
SPREAD = ZeroCurve.of(0.01)


def simulated(run_file, **given):
    """Each batch, with the market and its model's simulation."""
    setup = load_run_file(run_file, **given)
    for batch in read_partition(setup, *plan_inforce(setup).partitions).batches:
        yield batch, setup.market, batch.product.model.simulation(batch.policies, setup.market)


@pytest.mark.parametrize("book", ["lognormal", "riders"])
def test_the_second_opinion_matches_within_its_error(book):
    expected = pd.read_csv(REFERENCE / book / "expected.csv", index_col="policy_id")
    for batch, market, _ in simulated(REFERENCE / book / "run.toml"):
        found = batch.product.model.simulate(batch.policies, market, paths=2**14, seed=0)
        limit = 0.2 * BP * batch.policies.size
        for measure in ("guarantee_cost", "fee_value"):
            gap = getattr(found, measure) - expected.loc[batch.ids.to_pylist(), measure]
            assert all(abs(gap) <= limit + 4 * getattr(found, f"{measure}_error")), gap


@pytest.mark.parametrize("book", ["sold_contracts", "stochastic_rates"])
def test_a_small_book_meets_the_limits_in_values_greeks_and_cash_flows(book):
    expected = pd.read_csv(REFERENCE / book / "expected.csv", index_col="policy_id")
    flows, size = np.zeros((80, 2)), 0.0
    for batch, market, simulation in simulated(REFERENCE / book / "run.toml"):
        prices = simulation.price(batch.policies, market, PARALLEL, Wanted(80, SPREAD))
        values, bp, years = prices.values, BP * batch.policies.size, prices.by_year
        found = {
            "guarantee_cost": (values.guarantee_cost, 0, 1),
            "fee_value": (values.fee_value, 0, 1),
            "cost_at_spread": (prices.at_spread[:, 0], 0, 1),
            "fees_at_spread": (prices.at_spread[:, 1], 0, 1),
            "delta": (prices.slope / 100, 0.01, 0.2),
            "vega": (prices.bumps[:, 0], 0.01, 0.2),
            "rho": (prices.bumps[:, 1], 0.01, 0.02),
        }
        for name, (figure, share, points) in found.items():
            exact = expected.loc[batch.ids.to_pylist(), name]
            assert all(abs(figure - exact) <= share * abs(exact) + points * bp), name
        assert all(values.optional["standard_error"] < bp)
        assert years[..., 3:5].sum(axis=(1, 2)) == pytest.approx(values.guarantee_cost, rel=1e-10)
        assert years[..., 5].sum(axis=1) == pytest.approx(values.fee_value, rel=1e-10)
        flows += np.stack([years[..., 0] + years[..., 1], years[..., 2]], axis=-1).sum(axis=0)
        size += bp.sum()
    exact = pd.read_csv(REFERENCE / book / "expected_cash_flows.csv")[["claims", "fees"]].values
    assert flows[: len(exact)] == pytest.approx(exact, abs=size)


# The named ones end with the mortality table on a contract date, start to withdraw from an empty
# account, or outlive one of two lives.
@pytest.mark.parametrize("seed", ["1-7", "1-24", "1-92", "1-182", *(f"0-{n}" for n in range(20))])
def test_random_contracts_match_the_literal_projection(seed):
    run, policy = random_contract(seed, max_years=12, hull_white=0.25)
    ((batch, market, simulation),) = simulated(run, inforce=pd.DataFrame([policy]))
    literal = project(run, policy, paths=2**12, seed=0)
    found = replace(simulation, paths=2**14).price(batch.policies, market, [], Wanted(14))
    values, years = found.values, found.by_year[0, : len(literal.in_force)]
    own = values.optional["standard_error"][0]
    allowed = 0.3 * literal.bp + 4 * np.hypot(own, [literal.cost_error, literal.fees_error])
    assert values.guarantee_cost[0] == pytest.approx(literal.cost, abs=allowed[0])
    assert values.fee_value[0] == pytest.approx(literal.fees, abs=allowed[1])
    yearly = np.column_stack([literal.death_claims, literal.living_claims, literal.fees_by_year])
    assert years[:, :3] == pytest.approx(yearly, abs=literal.bp + 2 * allowed.sum())
    assert years[:, -1] == pytest.approx(literal.in_force, abs=0.003)
