"""Values and Greeks as means over paths, and the story of one given path."""

from dataclasses import dataclass

import numpy as np

from tests.literal import events
from tests.literal.contract import Contract
from tests.literal.market import integrated_rate
from tests.literal.paths import bridge, draws, market_by_step
from tests.literal.timeline import annuities, timeline

REPLICATES = 16  # independent scramblings, whose scatter gives the standard errors
STEPS_A_YEAR = 12


@dataclass(frozen=True)
class Projection:
    """Each `_error` is a standard error. Item n of an array is for year n + 1."""

    bp: float  # a basis point of max(A, K)
    cost: float
    cost_error: float
    fees: float
    fees_error: float
    hedge_target: float
    hedge_target_error: float
    cost_at_spread: float
    cost_at_spread_error: float
    fees_at_spread: float
    fees_at_spread_error: float
    death_claims: np.ndarray
    living_claims: np.ndarray
    fees_by_year: np.ndarray
    in_force: np.ndarray  # at the year's end; partial withdrawals do not lessen it


@dataclass(frozen=True)
class Greeks:
    """Of the hedge target: for 1% of the account, a point of volatility, a basis point of rates."""

    delta: float
    delta_error: float
    vega: float
    vega_error: float
    rho: float
    rho_error: float


def project(
    run, policy, *, paths, seed, mortality=None, credit_spread=0.0, steps_a_year=STEPS_A_YEAR
):
    """`paths` is a power of two, for each start age. The spread is one number or by tenor."""
    contract = Contract(run, policy, mortality)
    totals = _replicates(contract, paths, seed, steps_a_year, credit_spread)
    values, by_year = totals.sum(axis=1).T, totals.mean(axis=0).T
    return Projection(
        bp=1e-4 * max(contract.account, policy["benefit_base"]),
        **_estimates(
            cost=values[events.COST_PV],
            fees=values[events.FEES_PV],
            hedge_target=values[events.COST_PV] - values[events.FEES_PV],
            cost_at_spread=values[events.COST_AT_SPREAD],
            fees_at_spread=values[events.FEES_AT_SPREAD],
        ),
        death_claims=by_year[events.DEATH],
        living_claims=by_year[events.LIVING],
        fees_by_year=by_year[events.FEES],
        in_force=by_year[events.IN_FORCE],
    )


def greeks(run, policy, *, paths, seed, mortality=None, bump=1.0, steps_a_year=STEPS_A_YEAR):
    """Central bumps on the same draws: `bump` times 1% of the account, 0.25 point and 10 bp.

    Near maturity or at a low volatility these are too wide to give derivatives: lower `bump`.
    """
    contract = Contract(run, policy, mortality)

    def slope(name, size, unit):
        up, down = (
            _replicates(contract, paths, seed, steps_a_year, **{name: sign * size * bump}).sum(1)
            for sign in (1, -1)
        )
        change = (up - down)[:, events.COST_PV] - (up - down)[:, events.FEES_PV]
        return change * unit / (2 * size * bump)

    return Greeks(
        **_estimates(
            delta=slope("account", 0.01, 0.01),
            vega=slope("volatility", 0.0025, 0.01),
            rho=slope("rate", 0.001, 0.0001),
        )
    )


def follow(run, policy, returns, *, mortality=None):
    """The state after each date to come (contract months, premiums, maturity), along one path.

    `returns` has the funds' gross return before any fee from each date to the next, starting from
    the valuation date; or it is a function that gives their level at a time. Rates follow the
    curve. The story stops with the returns or the contract. Each row has `date`, `time`, the
    amounts of one policy in force, `in_force`, and the `fees` and `living_claims` of that date's
    own events, for a policy that was in force.
    """
    contract = Contract(run, policy, mortality)
    (start_age, _), *others = contract.start_ages()
    if others:
        raise ValueError("one path needs one start age: give the policy a withdrawal_start_age")
    line = timeline(contract, start_age, 96)
    dates = [k for k, day in enumerate(line.days) if day]
    if callable(returns):
        levels = np.log([returns(time) for time in line.times])
    else:
        dates, returns = dates[: len(returns)], returns[: len(dates)]
        knots = np.append(0, line.steps["end"][dates])
        levels = np.interp(line.times, knots, np.append(0, np.cumsum(np.log(returns))))
    steps, growth = line.steps, np.diff(levels)
    path = np.column_stack(np.broadcast_arrays(0.5, growth / 2, growth, 1.0, 0.0))
    trace = np.zeros(len(steps), events.STATE)
    events.walk(
        contract.opening_state(),
        contract.terms(start_age),
        steps,
        *_lapse_bands(contract),
        *annuities(contract, steps),
        np.ones((len(steps) + 1, 2)),
        path,
        np.zeros((steps["year"][-1] + 1, 8)),
        trace,
    )
    return [
        {
            "date": line.days[k],
            "time": float(steps["end"][k]),
            **{name: float(trace[name][k]) for name in [*events.AMOUNTS, "fees", "living_claims"]},
            "in_force": float(trace["staying"][k] * steps["alive"][k]),
        }
        for k in dates
        if k == 0 or trace["staying"][k - 1] > 0
    ]


def _replicates(contract, paths, seed, steps_a_year, spread=0.0, account=0, volatility=0, rate=0):
    """Mean flows, shaped (replicates, years, columns), after the bumps that are named."""
    each, total = max(paths // REPLICATES, 1), 0.0
    opening = contract.opening_state()
    opening["account"] *= 1 + account
    for choice, (start_age, share) in enumerate(contract.start_ages()):
        line = timeline(contract, start_age, steps_a_year)
        steps, times = line.steps, line.times
        interest = integrated_rate(contract.market["zero_rates"], times, rate)
        curves = np.exp(-np.column_stack([interest, interest + integrated_rate(spread, times)]))
        inputs = (
            opening,
            contract.terms(start_age),
            steps,
            _lapse_bands(contract),
            annuities(contract, steps, rate),
            curves,
            market_by_step(contract, times, rate, volatility),
            bridge(times, _turning_points(steps)),
        )
        totals = np.zeros((REPLICATES, steps["year"][-1] + 1, 8))
        for replicate in range(REPLICATES):
            rng = np.random.default_rng([seed, choice, replicate])
            points = draws(each, contract.rates.volatility > 0, rng)
            events.simulate(*inputs, points, rng, totals[replicate])
        total = total + share * totals / each
    return total


def _turning_points(steps):
    resets = steps["ratchet"] | steps["death_ratchet"] | steps["renewal"] | (steps["exercise"] > 0)
    return np.flatnonzero(resets) + 1


def _lapse_bands(contract):
    return tuple(np.array(contract.lapse[key], dtype=float) for key in ("moneyness", "multipliers"))


def _estimates(**samples):
    means = {name: float(values.mean()) for name, values in samples.items()}
    return means | {
        f"{name}_error": float(values.std(ddof=1) / np.sqrt(len(values)))
        for name, values in samples.items()
    }
