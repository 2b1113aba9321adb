"""A batch's guarantees as portfolios of puts on its premiums (Bekker, chapter 3), and its fees.

Each policy's future is cut into steps at its premium dates, which include its anniversaries.
Step 0 starts today, and today's account counts as its premium. Amounts are deflated by the
account's expected return exp(∫r - charge × t), so one set of deposits serves every claim date.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.clock import Recurrence
from valuation.contracts.dates import years_to_next
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints

_CELLS_AT_A_TIME = 40_000  # policies × steps: bounds memory, and stays in the cache
# An empty account and a riskless fund are priced as limits, which spares the kernels their cases.
_LEAST_ACCOUNT = 1e-12  # of the policy's largest amount
_LEAST_VARIANCE = 1e-18  # a year


class Puts(NamedTuple):
    """Puts on the deposits of each policy, as the kernels take them."""

    deposits: Floats  # (policies, steps); the kernels write the account into column 0
    variances: Floats  # (policies, steps + 1): of the log return from today to each date
    dates: Ints  # (policies, puts): the date on which each put ends, from 1
    strikes: Floats  # (policies, puts), deflated
    weights: Floats  # (policies, puts): probability × exp(-charge × t); 0 for padding


@dataclass(frozen=True, eq=False)
class PutPortfolio:
    """Death claims come first among the puts, by policy year; the maturity claim is last."""

    times: Floats  # (policies, steps + 1), padded with the maturity
    puts: Puts
    fees: Floats  # (policies, steps): the value of rider fees on one unit of each deposit
    exits: "Exits"
    death_force: Floats  # today's
    lapse_force: Floats  # today's
    least_account: Floats

    def premium_fees(self) -> Floats:
        """The value of rider fees on future premiums."""
        return np.sum(self.puts.deposits[:, 1:] * self.fees[:, 1:], axis=1)


def portfolios(policies: Policies, market: Market) -> Iterator[tuple[Ints, Policies, PutPortfolio]]:
    """Rows of similar length, those policies and their portfolio, a few at a time.

    A policy's padding depends on its own steps alone, so even its rounding ignores the batch.
    """
    steps = np.maximum(1 + step_ends(policies).count, 8)
    widths = np.ceil(2 ** (np.ceil(2 * np.log2(steps)) / 2))
    for width in np.unique(widths).astype(int):
        alike = np.flatnonzero(widths == width)
        for rows in np.array_split(alike, -(-len(alike) * width // _CELLS_AT_A_TIME)):
            part = policies.take(rows)
            yield rows, part, _portfolio(part, market, width)


def step_ends(policies: Policies) -> Recurrence:
    """Before maturity: the premium dates, or without premiums the anniversaries."""
    return policies.clock.every(policies.schedule.premiums.a_year, before=policies.clock.maturity)


def _portfolio(policies: Policies, market: Market, width: int) -> PutPortfolio:
    ends = step_ends(policies)
    times, steps = np.pad(ends.times(width), ((0, 0), (1, 0))), 1 + ends.count[:, None]
    due = np.arange(width) < steps
    due[:, 0] = False
    charged = np.exp(-policies.schedule.charge[:, None] * times)
    deflator = market.curve.discount(times) / charged
    exits = _exits(policies, times)

    roll_up = policies.schedule.rolled_up(times)
    credit = policies.schedule.credited_premium
    credited = credit[:, None] * np.cumsum(due / roll_up[:, :-1], axis=1)
    dates, bases, chances = _claims(policies, ends, exits)
    row = np.arange(len(policies))[:, None]
    credits, on_claim = credited.take(row * width + dates - 1), row * (width + 1) + dates
    puts = Puts(
        deposits=policies.schedule.invested_premium[:, None] * due * deflator[:, :-1],
        variances=market.total_variance(policies.weights, times) + _LEAST_VARIANCE * times,
        dates=dates,
        strikes=(bases + credits) * roll_up.take(on_claim) * deflator.take(on_claim),
        weights=chances * charged.take(on_claim),
    )
    annuities = np.cumsum((exits.fee_years * charged[:, :-1])[:, ::-1], axis=1)[:, ::-1]
    largest = np.max([policies.benefit_base, policies.death_benefit_base, policies.premium], axis=0)
    return PutPortfolio(
        times=times,
        puts=Puts._make(map(np.ascontiguousarray, puts)),  # one layout: one compilation
        fees=policies.schedule.account_fee[:, None] * annuities,
        exits=exits,
        death_force=exits.early_death[:, 0],
        lapse_force=exits.lapse[:, 0],
        least_account=_LEAST_ACCOUNT * np.maximum(largest, _LEAST_ACCOUNT),
    )


class Exits(NamedTuple):
    in_force: Floats  # (policies, steps + 1): the chance of reaching each date
    hazards: Floats  # (policies, steps): the forces of death and lapse, over each step
    deaths: Floats  # (policies, steps): the chance of dying, in force, in each step
    fee_years: Floats  # (policies, steps): ∫ in force × exp(-charge × time into the step)
    lapse: Floats  # (policies, steps): its force
    early: Floats  # (policies, steps): years to the birthday, or to the step's end
    early_death: Floats  # the force of mortality until then
    late_death: Floats


def _exits(policies: Policies, times: Floats) -> Exits:
    """Exact: a step has one force of lapse, and one of mortality either side of a birthday."""
    start, length = times[:, :-1], np.diff(times, axis=1)
    basis, lives = policies.lapse, policies.lives.first
    lapse = basis.multipliers[0] * basis.base_force.at(
        policies.duration[:, None] + start + length / 2
    )
    early = np.minimum(years_to_next(lives.position[:, None] + start), length)
    late = length - early
    early_death, late_death = lives.force(start + early / 2), lives.force(times[:, 1:] - late / 2)

    hazards = lapse * length + early_death * early + late_death * late
    hazard = np.cumsum(hazards, axis=1)
    in_force = np.exp(-np.concatenate([np.zeros((len(times), 1)), hazard], axis=1))

    def years(force: Floats, early_rate: Floats | float, late_rate: Floats | float) -> Floats:
        before, after = force + early_death, force + late_death
        return in_force[:, :-1] * (
            early_rate * annuity(before, early)
            + late_rate * np.exp(-before * early) * annuity(after, late)
        )

    pays_on_death = "death" in policies.terms.benefits
    return Exits(
        in_force=in_force,
        hazards=hazards,
        deaths=years(lapse, early_death, late_death) if pays_on_death else np.zeros_like(start),
        fee_years=years(lapse + policies.schedule.charge[:, None], 1.0, 1.0),
        lapse=lapse,
        early=early,
        early_death=early_death,
        late_death=late_death,
    )


def annuity(force: Floats, years: Floats) -> Floats:
    """∫ exp(-force × t) from 0 to `years`."""
    force = np.where(force == 0, 1e-100, force)
    return -np.expm1(-force * years) / force


def _claims(policies: Policies, ends: Recurrence, exits: Exits) -> tuple[Ints, Floats, Floats]:
    """The date, today's base and the chance of each claim, all (policies, claims)."""
    claims, steps = [], 1 + ends.count[:, None]
    if "death" in policies.terms.benefits:
        frequency = ends.a_year[:, None]
        first = (ends.a_year - (ends.first - 1) % ends.a_year)[:, None]  # steps to the anniversary
        years = np.arange(np.ceil(policies.years_left.max()) + 1)
        dates = np.clip(first + frequency * years, 1, steps).astype(np.int64)
        dead = np.take_along_axis(np.cumsum(exits.deaths, axis=1), dates - 1, axis=1)
        bases = np.broadcast_to(policies.death_benefit_base[:, None], dates.shape)
        claims.append((dates, bases, np.diff(dead, axis=1, prepend=0.0)))
    if "maturity" in policies.terms.benefits:
        claims.append((steps, policies.benefit_base[:, None], exits.in_force[:, -1:]))
    dates, bases, chances = (np.hstack(parts) for parts in zip(*claims, strict=True))
    return dates, bases, chances
