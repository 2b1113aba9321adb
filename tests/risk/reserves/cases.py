"""Batches and paths for tests of the projection."""

import numpy as np
import pyarrow as pa

from valuation.pricers.lognormal.model import Lognormal
from valuation.risk.book import Batch, Product
from valuation.risk.reserves.generators import generate
from valuation.risk.reserves.hedge import Hedge
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.settings import ReserveSettings

LOGNORMAL = Lognormal(method="lattice")


def batch_of(policies, model=LOGNORMAL, counts=1.0):
    rows = np.arange(len(policies))
    product = Product("test", policies.terms, model, policies.mortality, policies.lapse)
    return Batch(product, policies, pa.array(map(str, rows)), rows, counts + 0.0 * rows, {})


def paths_of(factors, short_rate=None):
    """`factors` has shape (scenarios, months), or (scenarios, months, indices)."""
    factors = np.atleast_3d(np.array(factors, dtype=float))
    rates = None if short_rate is None else np.zeros(factors.shape[:2]) + short_rate
    return Paths(tuple(str(each + 1) for each in range(len(factors))), factors, rates)


def drawn_paths(market, scenarios, months, kind="risk-neutral", seed=1):
    pages = generate(market, kind, scenarios=scenarios, months=months, seed=seed)
    return paths_of(np.concatenate([page.factors for page in pages]))


def hedged(batch, paths, market):
    projection = Projection(batch, OuterPaths(paths, market))
    tables = batch.product.model.hedge_tables(batch.policies, market)
    return projection, Hedge(projection, tables, ReserveSettings())


def losses(batch, paths, market, **settings):
    settings = ReserveSettings(**settings)
    return losses_of(project_book([batch], OuterPaths(paths, market), settings), settings)
