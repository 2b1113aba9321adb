"""A compiled Monte Carlo baseline for maturity and death benefits, beside our solvers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.accuracy.errors import MEASURES, REFINEMENT, Errors, basis_point, figures
from benchmarks.books import VEGA_AND_RHO, batches
from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.session import Session
from benchmarks.timing import cpu_time
from valuation.contracts import Policies
from valuation.contracts.dates import DAYS_IN_YEAR
from valuation.inputs import load_run_file
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel
from valuation.pricers.lognormal.lattice import Lattice
from valuation.risk.measures import INDEX_MOVE

Singles = NDArray[np.float32]

PATHS = 1000
_MONTHS = 361  # covers the sample books' longest term
_EDGES = 4  # of lapse bands; a fixed number lets the loop over paths use vector instructions
_RATE_STEP = 10.0  # basis points: a smaller bump would move few paths across a band's edge


class Steps(NamedTuple):
    """Shape (policies, months + 1). Column k is the step that ends on date k; the first is void."""

    growth: Singles  # of the median of A/K
    deviation: Singles  # of its log
    claims: Singles  # present value of a unit put on A/K on the date, but for lapses
    fees: Singles  # the same, of a unit of A/K
    staying: Singles  # the chance of no lapse, with a last axis of bands


def monte_carlo(session: Session) -> None:
    setup = load_run_file(session.book("plain", session.scaled(4000, least=40)))
    market, parts = setup.market, list(batches(setup))
    heading(
        "A Monte Carlo baseline",
        f"{sum(len(each.rows) for each in parts):,} policies of the plain book, with all five "
        f"Greeks, against the refined lattice. The baseline shares {PATHS:,} antithetic paths of "
        "monthly steps among all policies, and bumps on the same draws: six projections a policy. "
        "It is compiled to single-precision vector instructions, and only its kernel is timed. "
        "Errors are the worst in bp, and in brackets the worst share of the limit.",
    )
    simulate(parts[0].policies.take(slice(1)), market)
    times, simulated, noise = zip(*(simulate(each.policies, market) for each in parts), strict=True)
    for each in parts:  # kernels, and the few tables that a whole book shares
        figures(each.product.model, each.policies, market)
    ours = [cpu_time(figures, each.product.model, each.policies, market) for each in parts]
    exact = np.concatenate([figures(Lattice(REFINEMENT), each.policies, market) for each in parts])
    unit = np.concatenate([basis_point(each.policies) for each in parts])

    measures = (f"`{name}`" for name in MEASURES)
    columns("Method", "CPU a policy", *measures, "Total cost", "Total fees")
    for name, seconds, found in (
        ("Monte Carlo", times, simulated),
        ("Ours", *zip(*ours, strict=True)),
    ):
        errors = Errors(np.concatenate(found), exact, unit)
        totals = map("{:+.3f}".format, errors.of_totals)
        row(name, duration(sum(seconds) / len(unit)), *errors.worst(), *totals)
    standard_error = np.concatenate(noise) / unit
    paragraph(
        f"The baseline's standard error of `guarantee_cost` is {standard_error.mean():.1f} bp on "
        f"average, and {standard_error.max():.1f} bp at worst. Shared paths err together, so their "
        "errors do not cancel in a book's total."
    )


def simulate(policies: Policies, market: Market) -> tuple[float, Floats, Floats]:
    """The kernel's seconds, the figures (policies, MEASURES), and the cost's standard error."""
    half = np.random.default_rng(0).standard_normal((_MONTHS + 1, PATHS // 2), dtype=np.float32)
    draws, (vega, rho), day = np.hstack([half, -half]), VEGA_AND_RHO, 1 / DAYS_IN_YEAR
    cases = [
        (policies, market),
        (policies.with_account(policies.account * (1 + INDEX_MOVE)), market),
        (policies.with_account(policies.account * (1 - INDEX_MOVE)), market),
        (policies, market.bumped(vega, 0.1)),
        (policies, market.bumped(rho, _RATE_STEP)),
        (
            policies.a_moment_later(day),
            market.rolled(day),
        ),  # theta has no limit, but its time counts
    ]
    times, paths = zip(*(_project(*case, draws) for case in cases), strict=True)
    values = np.array([each.mean(axis=2, dtype=float) for each in paths])
    base, up, down, by_volatility, by_rate, _ = values[:, 0] - values[:, 1]
    greeks = (up - down) / 2, (by_volatility - base) / 0.1, (by_rate - base) / _RATE_STEP
    pairs = np.mean(np.split(paths[0][0], 2, axis=1), axis=0, dtype=float)
    error = pairs.std(axis=1, ddof=1) / np.sqrt(PATHS // 2)
    return sum(times), np.column_stack([*values[0], *greeks]), error


def _project(policies: Policies, market: Market, draws: Singles) -> tuple[float, Singles]:
    """Seconds, and the cost and the fees on each path, shape (2, policies, paths)."""
    edges = np.full(_EDGES, np.inf, dtype=np.float32)
    edges[: len(policies.lapse.moneyness)] = policies.lapse.moneyness
    steps = _steps(policies, market)
    months = np.ceil(12 * policies.years_left).astype(np.int64)
    start = (policies.account / policies.benefit_base).astype(np.float32)
    values = np.zeros((2, len(policies), PATHS), dtype=np.float32)
    return cpu_time(_walk, start, months, steps, edges, draws, values)[0], values


def _steps(policies: Policies, market: Market) -> Steps:
    """Deaths and fees are integrated by the trapezium rule. Roll-up never stops."""
    end = np.maximum(policies.years_left, 0)[:, None]
    dates = np.minimum(np.arange(_MONTHS + 1) / 12, end)

    def change(totals: Floats) -> Floats:
        return np.diff(totals, prepend=totals[:, :1])

    def around(steps: Floats) -> Floats:
        return (steps + np.roll(steps, -1, axis=1)) / 2

    variance = change(market.total_variance(policies.weights, dates))
    log_base = policies.schedule.roll_up_force[:, None] * dates - market.curve.forwards.integral(
        dates
    )
    base, alive = policies.benefit_base[:, None] * np.exp(log_base), policies.lives.survival(dates)
    claims = around(-change(alive)) * ("death" in policies.terms.benefits)
    claims += alive * (dates == end) * ("maturity" in policies.terms.benefits)
    lapses = change(policies.lapse.base_force.integral(policies.duration[:, None] + dates))
    multipliers = np.resize(policies.lapse.multipliers, _EDGES + 1)
    steps = {
        "growth": np.exp(
            -change(log_base + policies.schedule.charge[:, None] * dates) - variance / 2
        ),
        "deviation": np.sqrt(np.maximum(variance, 0)),
        "claims": base * claims,
        "fees": base * alive * around(change(dates)) * policies.term("rider_fee")[:, None],
        "staying": np.exp(-lapses[..., None] * multipliers),
    }
    return Steps(**{name: each.astype(np.float32) for name, each in steps.items()})


@kernel
def _walk(
    start: Singles, months: Ints, steps: Steps, edges: Singles, draws: Singles, values: Singles
) -> None:
    ratio, kept = np.empty(PATHS, np.float32), np.empty(PATHS, np.float32)
    zero, one = np.float32(0), np.float32(1)
    half, sixth, last = np.float32(1 / 2), np.float32(1 / 6), np.float32(1 / 24)
    edge_1, edge_2, edge_3, edge_4 = edges
    for policy in range(len(start)):
        ratio[:], kept[:] = start[policy], one
        cost, fees = values[0, policy], values[1, policy]
        for month in range(months[policy] + 1):
            growth, deviation = steps.growth[policy, month], steps.deviation[policy, month]
            claim, fee = steps.claims[policy, month], steps.fees[policy, month]
            stay_0, stay_1, stay_2, stay_3, stay_4 = steps.staying[policy, month]
            draw = draws[month]
            for path in range(PATHS):
                before, x = ratio[path], deviation * draw[path]
                stay = stay_1 if before >= edge_1 else stay_0
                stay = stay_2 if before >= edge_2 else stay
                stay = stay_3 if before >= edge_3 else stay
                stay = stay_4 if before >= edge_4 else stay
                # A month's exp(x), as a polynomial that vectorises.
                after = before * growth * (one + x * (one + x * (half + x * (sixth + x * last))))
                weight = kept[path] * stay
                ratio[path], kept[path] = after, weight
                cost[path] += claim * weight * (one - after if after < one else zero)
                fees[path] += fee * weight * after
