"""Compare a model's prices with its own simulation, and tell chance from a real disagreement."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.risk.book import Batch
from valuation.risk.isolation import isolate_failures
from valuation.risk.measures import BASIS_POINT, VALUES

# The chance that a sample of right prices fails, however large the sample.
FALSE_ALARM = 1e-3
# A policy that the first draws leave unsettled gets new ones, with this many times the paths.
_EFFORTS = (1, 16)
_DOUBTFUL = 2.0  # standard errors
# Standard errors are themselves estimates, from no fewer replicates than these.
_SIMULATION_REPLICATES, _PRICER_REPLICATES = 16, 8


def compare(batches: list[Batch], market: Market, *, paths: int, seed: int) -> pd.DataFrame:
    """A row for each policy and measure, in money for one policy, with `agrees` as the verdict.

    Where the pricer itself simulates, it states only the hedge target's error, so that is the
    measure compared. Elsewhere they are the guarantee cost and the fee value.
    """
    comparisons = 2 * sum(len(batch.rows) for batch in batches)
    tail = FALSE_ALARM / (2 * comparisons * len(_EFFORTS))
    # Spawned, so that they differ from any small seed that a pricer uses for itself.
    seeds = np.random.SeedSequence(seed).generate_state(len(_EFFORTS)).tolist()
    frames = [_compare_batch(batch, market, paths, seeds, tail) for batch in batches]
    return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Arrays have shape (policies, measures), or (policies, 1) where measures share them."""

    priced: Floats
    upper_bound: Floats  # NaN where the price is not a lower bound
    pricer_error: Floats  # NaN where the pricer does not simulate
    size: Floats
    simulated: Floats
    simulation_error: Floats

    @property
    def compared(self) -> Bools:
        return np.isnan(self.pricer_error) != [False, False, True]

    @property
    def gap(self) -> Floats:
        """The price less the simulated value; 0 where that lies between two bounds."""
        nearest = np.clip(self.simulated, self.priced, np.fmax(self.upper_bound, self.priced))
        return nearest - self.simulated

    @property
    def error(self) -> Floats:
        return np.hypot(self.simulation_error, np.nan_to_num(self.pricer_error))

    @property
    def unsettled(self) -> Bools:
        """The policies that look wrong, or whose simulation is too noisy to tell."""
        limit = BASIS_POINT * self.size
        doubtful = np.abs(self.gap) > limit + _DOUBTFUL * self.error
        noisy = self.simulation_error > np.fmax(limit, self.pricer_error)
        return np.any(self.compared & (doubtful | noisy), axis=1)

    def allowance(self, tail: float, unseen: Floats, draws: int = _SIMULATION_REPLICATES) -> Floats:
        """The largest gap that the accuracy limit and chance, at odds of `tail`, can explain."""
        chance = np.hypot(
            stdtrit(draws - 1, tail) * self.simulation_error,
            stdtrit(_PRICER_REPLICATES - 1, tail) * np.nan_to_num(self.pricer_error),
        )
        return BASIS_POINT * self.size + chance + unseen * (self.gap > 0)


def _compare_batch(
    batch: Batch, market: Market, paths: int, seeds: list[int], tail: float
) -> pd.DataFrame:
    found, causes = price_batch(batch, market)
    rows = np.delete(np.arange(len(batch.rows)), list(causes))
    for effort, seed in zip(_EFFORTS, seeds, strict=True):
        causes |= _simulate(batch, market, rows, paths * effort, seed, found)
        rows = np.flatnonzero(found.unsettled)
    # A payoff that no path reached has no sampled error, but can be this likely.
    unseen = -np.log(tail) / (paths * _EFFORTS[-1]) * promised(batch.policies)
    return tabulate(batch, market, found, found.allowance(tail, unseen), causes)


def price_batch(batch: Batch, market: Market) -> tuple[Comparison, dict[int, str]]:
    policies, count = batch.policies, len(batch.rows)

    def price(rows: Ints) -> Floats:
        values = batch.product.model.value(policies.take(rows), market)
        absent = np.full(len(rows), np.nan)
        optional = (values.optional.get(name, absent) for name in ("upper_bound", "standard_error"))
        return np.column_stack([*optional, *(getattr(values, name) for name in VALUES)])

    figures, causes = isolate_failures(price, np.arange(count), 2 + len(VALUES), nullable=2)
    figures[list(causes)] = np.nan
    priced = figures[:, 2:]
    upper_bound = np.column_stack(
        [figures[:, 0], np.full(count, np.nan), figures[:, 0] - priced[:, 1]]
    )
    size = policies.size[:, None]
    unknown = np.full(priced.shape, np.nan)
    found = Comparison(priced, upper_bound, figures[:, 1:2], size, unknown, unknown.copy())
    return found, {row: f"pricing failed: {why}" for row, why in causes.items()}


def _simulate(
    batch: Batch, market: Market, rows: Ints, paths: int, seed: int, into: Comparison
) -> dict[int, str]:
    def simulate(part: Ints) -> Floats:
        found = batch.product.model.simulate(
            batch.policies.take(part), market, paths=paths, seed=seed
        )
        cost, fees = found.guarantee_cost, found.fee_value
        errors = found.guarantee_cost_error, found.fee_value_error
        # The two errors' correlation is unknown, and their sum covers any.
        return np.column_stack([cost, fees, cost - fees, *errors, np.add(*errors)])

    figures, causes = isolate_failures(simulate, rows, 2 * len(VALUES))
    into.simulated[rows], into.simulation_error[rows] = np.hsplit(figures, 2)
    into.simulated[list(causes)] = np.nan
    return {row: f"simulation failed: {why}" for row, why in causes.items()}


def promised(policies: Policies) -> Floats:
    """About the most that one path can pay, shape (policies, 1)."""
    premiums = policies.premium * policies.premium_frequency * policies.years_left
    return (np.maximum(policies.benefit_base, policies.death_benefit_base) + premiums)[:, None]


def tabulate(
    batch: Batch, market: Market, found: Comparison, allowance: Floats, causes: dict[int, str]
) -> pd.DataFrame:
    row, measure = np.nonzero(found.compared)
    gap, error, size = found.gap[row, measure], found.error[row, measure], found.size[row, 0]
    unit = BASIS_POINT * size
    return pd.DataFrame(
        {
            "policy_id": batch.ids.take(row).to_pylist(),
            "product": batch.product.name,
            "method": batch.product.model.methods(batch.policies, market)[row],
            "measure": np.array(VALUES)[measure],
            "priced": found.priced[row, measure],
            "upper_bound": found.upper_bound[row, measure],
            "simulated": found.simulated[row, measure],
            "standard_error": error,
            "difference_in_errors": gap / np.where(error > 1e-6 * unit, error, np.nan),
            "difference_bp": gap / unit,
            "allowed_bp": allowance[row, measure] / unit,
            "agrees": np.abs(gap) <= allowance[row, measure],
            "failure": pd.array([causes.get(each) for each in row.tolist()], dtype="string"),
        }
    )
