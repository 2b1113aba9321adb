"""The choice of model points, and its stated error against repeated trials."""

from dataclasses import replace

import numpy as np
import pytest

from tests.random_books import WORLDS, random_policies
from tests.risk.reserves.cases import LOGNORMAL, batch_of, drawn_paths
from valuation.risk.book import seeds_of
from valuation.risk.measures import Measurer
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.model_points import candidates_of, choose, merged
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.tails import tail_expectation, tail_shares

MARKET, LAPSE = WORLDS["ordinary"]
POLICIES, GIANT = 1500, 3


@pytest.fixture(scope="module")
def book():
    """The batch, its valuation, and each policy's losses. Counts are very uneven."""
    policies = random_policies("gmab_ratchet", LAPSE, POLICIES, seed=1)
    counts = np.random.default_rng(0).lognormal(0, 1.2, POLICIES)
    counts[GIANT] = 5000
    batch = batch_of(replace(policies, years_left=policies.years_left / 8), counts=counts)
    batch = replace(batch, policies=replace(batch.policies, seeds=seeds_of(batch.ids)))
    measurer, settings = Measurer(MARKET), ReserveSettings()
    known = measurer.named(LOGNORMAL, measurer.figures(LOGNORMAL, batch.policies, counts)).measures
    own, outer = (
        np.zeros((POLICIES, 2, 64)),
        OuterPaths(drawn_paths(MARKET, 64, 48, "two-regime"), MARKET),
    )
    ledger = project_book([batch], outer, settings, itemise=lambda *each: np.add.at(own, *each))
    whole = losses_of(ledger, settings)
    np.testing.assert_allclose(own.sum(axis=0), [whole.unhedged_loss, whole.hedged_loss])
    return batch, known, own


def chosen(book, count, seed, parts=1):
    batch, known, _ = book
    offers = [
        candidates_of(batch.take(rows), {k: v[rows] for k, v in known.items()}, MARKET, count, seed)
        for rows in np.array_split(np.arange(POLICIES)[::-1], parts)
    ]
    points = choose(merged(offers, count), count, seed)
    return points, points.states["inforce_row"].to_numpy()


@pytest.mark.parametrize("count", [60, 400])
def test_the_stated_error_is_that_of_repeated_trials(book, count):
    own, actual, stated = book[2], *np.zeros((2, 120, 2))
    for seed in range(120):
        points, rows = chosen(book, count, seed)
        for kind in range(2):
            losses = own[rows, kind] * points.weights[:, None]
            found, true = losses.sum(axis=0), own[:, kind].sum(axis=0)
            actual[seed, kind] = tail_expectation(found, 0.7)[0] - tail_expectation(true, 0.7)[0]
            draws = losses @ tail_shares(found, 0.7) @ points.replicates
            stated[seed, kind] = np.sqrt(np.mean(draws**2))
    ratios = np.linalg.norm(stated, axis=0) / np.linalg.norm(actual, axis=0)
    assert ((ratios > 0.85) & (ratios < 1.4)).all(), ratios
    assert (np.mean(np.abs(actual) < 2 * stated, axis=0) > 0.88).all()


def test_the_points_have_the_books_figures_however_it_is_cut(book):
    (points, rows), (cut, same) = chosen(book, 300, 0), chosen(book, 300, 0, parts=7)
    assert list(rows) == list(same) and len(set(rows)) == 300
    np.testing.assert_allclose(cut.weights, points.weights)
    assert points.weights.min() > 0 and points.weights[rows == GIANT] == 1
    for name in ("guarantee_cost", "fee_value", "delta", "vega", "rho"):
        assert points.weights @ book[1][name][rows] == pytest.approx(book[1][name].sum())


@pytest.mark.parametrize("count", [2, 5, POLICIES - 1])
def test_any_number_of_points_has_weights_and_an_error(book, count):
    points, rows = chosen(book, count, 0)
    assert len(rows) == count and (points.weights > 0).all()
    assert np.isfinite(points.replicates).all() and points.replicates.any()
