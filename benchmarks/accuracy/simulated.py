"""References for the contracts that the fine grid cannot hold: means over quasi-random paths."""

import tomllib
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.accuracy.errors import Solved, basis_point, figures
from benchmarks.accuracy.sampling import inforce_rows
from benchmarks.parallel import in_parallel
from benchmarks.runs import Run
from tests import literal
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.lognormal.simulation import SimulatedModel
from valuation.risk.book import Batch

PATHS, LITERAL_PATHS = 2**14, 2**12
# Values are taken again on more paths while a standard error is over this many bp.
NOISE, MORE_PATHS = 0.25, (2**16, 2**18)
_STREAMS = 8  # independent solves, whose scatter gives the standard errors


def simulation(batch: Batch, market: Market) -> Solved:
    """The product's simulation, on a finer grid and other draws than any run's."""
    model, policies = batch.product.model, batch.policies
    assert isinstance(model, SimulatedModel)
    engine = replace(model.simulation(policies, market), refinement=1, thinning=1)
    streams = (replace(engine, paths=PATHS // _STREAMS, stream=1 + n) for n in range(_STREAMS))
    found = np.array([figures(each, policies, market) for each in streams])
    means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / _STREAMS**0.5
    for seed, paths in enumerate(MORE_PATHS, start=model.seed + 1):
        if len(rows := np.flatnonzero(errors[:, :2].max(axis=1) > NOISE * basis_point(policies))):
            again = model.simulate(policies.take(rows), market, paths=paths, seed=seed)
            means[rows, :2] = np.column_stack([again.guarantee_cost, again.fee_value])
            errors[rows, :2] = np.column_stack([again.guarantee_cost_error, again.fee_value_error])
    return Solved(means, errors)


def literal_targets(run: Run, rows: Ints) -> Floats:
    """The hedge target on each of these rows and its standard error, shape (2, rows), in money."""
    settings = tomllib.loads(run.run_file.read_text("utf-8"))
    mortality = pd.read_csv(run.run_file.with_name("mortality.csv"))
    policies = inforce_rows(run, rows).to_pylist()
    return np.array(in_parallel(partial(_literal, settings, mortality), policies, rows.tolist())).T


def _literal(settings: dict, mortality: pd.DataFrame, policy: dict, seed: int) -> list[float]:
    found = literal.project(settings, policy, paths=LITERAL_PATHS, seed=seed, mortality=mortality)
    return [found.hedge_target, found.hedge_target_error]
