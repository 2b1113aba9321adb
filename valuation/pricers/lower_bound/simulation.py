"""The true price, by simulating the account from one premium date to the next."""

from typing import Any

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.results import Estimates

_CELLS_AT_A_TIME = 500_000  # policies × paths
_SLICES = 96  # of a step, over which deaths and fees are added up


def simulate_accounts(policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
    """Antithetic pairs of exact lognormal steps, with deaths and lapses as probabilities.

    Every policy takes the same draws, so its estimate ignores the batch, and errors are correlated.
    """
    pairs = max(-(-paths // 2), 2)
    columns = np.empty((4, len(policies)))
    size = max(_CELLS_AT_A_TIME // (2 * pairs + _SLICES), 1)
    for first in range(0, len(policies), size):
        rows = slice(first, first + size)
        samples = _present_values(policies.take(rows), market, pairs, np.random.default_rng(seed))
        by_pair = (samples[..., :pairs] + samples[..., pairs:]) / 2
        columns[0::2, rows] = by_pair.mean(axis=2)
        columns[1::2, rows] = by_pair.std(axis=2, ddof=1) / np.sqrt(pairs)
    return Estimates(*columns)


def _present_values(
    policies: Policies, market: Market, pairs: int, random: np.random.Generator
) -> Floats:
    """Claims and fees on each path, shape (2, policies, paths)."""
    totals = np.zeros((2, len(policies), 2 * pairs))
    account = np.repeat(policies.account[:, None], 2 * pairs, axis=1)
    bases = np.array([policies.benefit_base, policies.death_benefit_base])
    now, awaiting = np.zeros((2, len(policies)))  # the time, and deaths so far in the policy year
    rows: Any = np.arange(len(policies))
    step = 0
    while len(rows):
        draws = random.standard_normal(pairs)
        end, matures, year_ends = _step_end(policies, step)
        account *= _account_return(policies, market, now, end, np.concatenate([draws, -draws]))
        rolled = policies.schedule.rolled_up(np.column_stack([now, end]))
        bases = bases * rolled[:, 1] / rolled[:, 0]

        in_force, deaths, fees = _exits_and_fees(policies, now, end)
        awaiting = awaiting + deaths
        discount = market.curve.discount(end)
        totals[1, rows] += (discount * fees)[:, None] * account
        chances = {"maturity": in_force * matures, "death": awaiting * year_ends}
        for base, (benefit, chance) in zip(bases, chances.items(), strict=True):
            if benefit in policies.terms.benefits:
                paid = np.flatnonzero(chance)
                shortfall = np.maximum(base[paid, None] - account[paid], 0.0)
                totals[0, rows[paid]] += (discount * chance)[paid, None] * shortfall

        account += policies.schedule.invested_premium[:, None]
        bases = bases + policies.schedule.credited_premium
        now, awaiting, step = end, awaiting * ~year_ends, step + 1
        if matures.any():
            policies, bases = policies.take(~matures), bases[:, ~matures]
            rows, account, now, awaiting = (a[~matures] for a in (rows, account, now, awaiting))
    return totals


def _step_end(policies: Policies, step: int) -> tuple[Floats, Bools, Bools]:
    """A premium date, anniversary or maturity; whether it is maturity, and ends a policy year."""
    clock = policies.clock
    dates = clock.every(policies.schedule.premiums.a_year, before=clock.maturity)
    number = dates.first + step
    matures, time = number > dates.last, clock.time_of((number / dates.a_year)[:, None])[:, 0]
    return (
        np.where(matures, clock.years_left, time),
        matures,
        matures | (number % dates.a_year == 0),
    )


def _account_return(
    policies: Policies, market: Market, now: Floats, end: Floats, draws: Floats
) -> Floats:
    variance = np.diff(market.total_variance(policies.weights, np.column_stack([now, end])))
    variance = np.maximum(variance, 0.0)
    interest = market.curve.forwards.integral(end) - market.curve.forwards.integral(now)
    drift = (interest - policies.schedule.charge * (end - now))[:, None] - variance / 2
    return np.exp(drift + np.sqrt(variance) * draws)


def _exits_and_fees(policies: Policies, now: Floats, end: Floats) -> tuple[Floats, Floats, Floats]:
    """The chances of being in force at `end` and of dying in force in the step, and the step's
    rider fees, valued at `end`, for each unit of the account then."""
    times = now[:, None] + (end - now)[:, None] * np.linspace(0, 1, 2 * _SLICES + 1)
    alive = policies.lives.survival(times)
    force, duration = policies.lapse.base_force, policies.duration[:, None]
    lapsed = force.integral(duration + times) - force.integral(duration)
    staying = np.exp(-policies.lapse.multipliers[0] * lapsed)
    middle = np.s_[:, 1::2]
    deaths = np.sum(-np.diff(alive[:, ::2]) * staying[middle], axis=1)
    before_charges = np.exp(policies.schedule.charge[:, None] * (end[:, None] - times[middle]))
    years = (end - now) * np.mean(alive[middle] * staying[middle] * before_charges, axis=1)
    return alive[:, -1] * staying[:, -1], deaths, policies.schedule.account_fee * years
