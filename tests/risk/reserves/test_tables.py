"""Deltas from one backward pass, against a new solve from each path's own state."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.literal.random_contracts import random_contract
from tests.risk.reserves.cases import drawn_paths, hedged, losses
from valuation.contracts.records import AMOUNTS
from valuation.errors import RunError
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.inputs.short_rates import product_rates
from valuation.pricers.lognormal.hedging import tables
from valuation.pricers.lognormal.model import Lognormal
from valuation.risk.reserves.backtest import follow
from valuation.risk.reserves.generators import generate
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.timeline import months_in, years_to_project


def read(run_file, **given):
    setup = load_run_file(run_file, **given)
    batches = read_partition(setup, *plan_inforce(setup).partitions).batches
    return setup, {batch.product.name: batch for batch in batches}


SETUP, SOLD = read(REFERENCE / "sold_contracts" / "run.toml")
MARKET = SETUP.market


def months_of(batch):
    return int(months_in(years_to_project(batch.product.model, batch.policies).max()))


@pytest.mark.parametrize("product", SOLD)
def test_later_deltas_hold_through_a_crash_a_boom_and_a_slump(product):
    """A new solve would take two lives as both alive, so those are left out."""
    batch = SOLD[product].take(np.flatnonzero(np.isnan(SOLD[product].policies.second_age)))
    batch, paths = batch.by_start_age(), drawn_paths(MARKET, 4, 131, "two-regime")
    paths.factors[0, 5, :2] = 0.6
    paths.factors[1, :24, :2] *= 1.03
    paths.factors[2, 12:36, :2] *= 0.96
    (projection, hedge), found, exact = hedged(batch, paths, MARKET), [], []
    for month in range(min(projection.months, 131)):
        states, lasts = projection.states, projection.share_of_month[:, None] == 1
        rows, on = np.nonzero(lasts & (states.accounts * states.weights > 0)[:, :4])
        if month in (7, 40, 130) and len(rows):
            bases = dict(zip(AMOUNTS[1:], states.bases[rows, :, on].T, strict=True))
            later = batch.policies.take(rows).aged(month / 12)
            later = replace(later, account=states.accounts[rows, on], **bases)
            model = Lognormal(method="lattice", paths=1024)
            ladder = model.ladder(later, MARKET.rolled(month / 12), np.ones((len(rows), 1)))
            exact += list(ladder.slope[:, 0] / later.size)
            found += list(hedge.standing()[1][rows, on] / states.weights[rows, on] / later.size)
        hedge.advance()
    error = np.linalg.norm(np.subtract(found, exact)) / np.linalg.norm(exact)
    assert error < (0.04 if product == "glwb_bonus" else 0.015)


@pytest.mark.parametrize("seed", range(25))
def test_any_contract_is_hedged(seed):
    run, policy = random_contract(f"hedged-{seed}", max_years=10, premiums=0.0)
    setup, book = read(run, inforce=pd.DataFrame([policy]))
    batch, months = book["drawn"], months_of(book["drawn"])
    found = losses(batch, drawn_paths(setup.market, 200, months), setup.market)
    most = 0.35 if months > 12 else 0.9  # a few trades cannot do much
    assert found.hedged_loss.std() < most * found.unhedged_loss.std() + 3e-4 * batch.policies.size


def test_tables_made_a_few_at_a_time_give_the_same_hedge(monkeypatch):
    batch, paths = SOLD["glwb_bonus"], drawn_paths(MARKET, 8, 840)
    whole = losses(batch, paths, MARKET).hedged_loss
    monkeypatch.setattr(tables, "_ENOUGH_CELLS", 1)
    np.testing.assert_allclose(losses(batch, paths, MARKET).hedged_loss, whole, rtol=1e-9)


def test_without_room_narrow_tables_serve_and_without_any_the_policy_is_named(monkeypatch):
    batch, paths = SOLD["gmab"].take(np.array([0])), drawn_paths(MARKET, 50, 120)
    wide = losses(batch, paths, MARKET)
    needed = batch.product.model.hedge_tables(batch.policies, MARKET).levels["row"].max()
    monkeypatch.setattr(tables, "_MOST_CELLS", needed)
    gaps = losses(batch, paths, MARKET).hedged_loss - wide.hedged_loss
    assert 0 < gaps.std() < 0.03 * wide.unhedged_loss.std()
    monkeypatch.setattr(tables, "_MOST_CELLS", 100)
    with pytest.raises(RunError, match="policy P0000007 has no table of deltas"):
        losses(batch, paths, MARKET)


@pytest.mark.parametrize("product", ["glwb", "glwb_bonus"])
def test_a_backtest_opens_at_the_value_and_ends_at_the_runs_loss(product):
    policy = SOLD[product].take(np.array([1]))
    paths = drawn_paths(MARKET, 1, months_of(policy))
    found = follow(policy, outer := OuterPaths(paths, MARKET), ReserveSettings())
    expected = pd.read_csv(REFERENCE / "sold_contracts" / "expected.csv", index_col="policy_id")
    exact = expected.loc[policy.ids[0].as_py()]
    opening, bp = found["hedge_target"][0], 1e-4 * policy.policies.size[0]
    assert opening == pytest.approx(exact.guarantee_cost - exact.fee_value, abs=bp)
    left = (found["self_financing"] - found["liability"])[-1] * np.exp(-outer.rates.sum() / 12)
    assert opening - left == pytest.approx(losses(policy, paths, MARKET).hedged_loss[0])


def test_under_hull_white_an_income_is_valued_on_the_curve_of_its_day():
    folder = REFERENCE / "stochastic_rates"
    setup, book = read(folder / "run.toml")
    batch, rates, settings = book["gmib"], product_rates(setup), ReserveSettings()
    options = {"scenarios": 3000, "months": months_of(batch), "seed": 0, "rate": rates["gmib"]}
    found = np.concatenate(
        [
            losses_of(project_book([batch], outer, settings, rates), settings).hedged_loss
            for page in generate(setup.market, "hull-white", **options)
            for outer in [OuterPaths(page, setup.market)]
        ]
    )
    exact = pd.read_csv(folder / "expected.csv", index_col="policy_id").loc[batch.ids.to_pylist()]
    target = (exact.guarantee_cost - exact.fee_value).sum()
    assert found.mean() == pytest.approx(target, abs=3 * found.std() / 3000**0.5)
