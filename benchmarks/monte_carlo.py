"""The sold book by quasi-Monte Carlo alone, and the time that this needs to reach our error.

The baseline is the product's own simulation, so both sides are compiled and equally tuned.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.errors import basis_point, root_mean_square
from benchmarks.books import VEGA_AND_RHO, batches
from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.parallel import in_parallel
from benchmarks.session import Session
from benchmarks.timing import cpu_time
from valuation.inputs import load_run_file
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.simulation import SimulatedModel, Simulation
from valuation.pricers.model import Model
from valuation.risk.book import Batch

_POLICIES, _REFINEMENT = 2000, 4
_PATHS = (16, 64, 256, 1024, 4096, 16_384)


class Measured(NamedTuple):
    """CPU seconds a policy, and errors of the hedge target in bp."""

    seconds: float
    of_policy: float
    of_total: float


class _Figures(NamedTuple):
    """By policy; errors are of the hedge target, in money."""

    seconds: Floats
    bias: Floats
    noise: Floats  # the standard error; 0 unless simulated


def monte_carlo(session: Session) -> None:
    count = session.scaled(_POLICIES, least=40)
    heading(
        "A Monte Carlo baseline",
        f"{count:,} policies of the sold book, priced with all five Greeks as in a book of "
        f"{session.policies:,}. The baseline simulates every policy with the product's own "
        "vectorised kernel: scrambled Sobol points on a Brownian bridge, each policy with its own "
        "draws, and Greeks on one path in four. Times are one core's; ours is that of the "
        "whole run's pricing, with its tables. Errors are of the hedge target. A policy's is the "
        "root mean square over those that we do not simulate. The baseline's are standard errors, "
        "which leave out the bias of its steps. Ours are gaps from the lattice with steps "
        f"{_REFINEMENT} times smaller; our total's joins their sum to the standard error of the "
        "simulated policies.",
    )
    columns("Market", "Method", "CPU a policy", "Error of a policy, bp", "Of the total, bp")
    needs = []
    for market in session.markets:
        setup = load_run_file(session.book("sold", count, market))
        sizes = {"book_size": session.policies}
        sizes["cohort_size"] = session.policies // len(setup.products)
        parts = [replace(each, policies=replace(each.policies, **sizes)) for each in batches(setup)]
        ours, baseline = _measure(parts, setup.market, session.policies)
        pricing = session.run("sold", market=market).partitions["price_seconds"].sum()
        ours = ours._replace(seconds=pricing / session.policies)
        names = "ours", *(f"{paths:,} paths" for paths in _PATHS)
        for name, each in zip(names, (ours, *baseline), strict=True):
            errors = f"{each.of_policy:.3f}", f"{each.of_total:.4f}"
            row(market, name, duration(each.seconds), *errors)
        seconds, *errors_by_paths = np.array(baseline).T
        for name, found, error in zip(
            ("a policy", "the total"), errors_by_paths, ours[1:], strict=True
        ):
            paths, time = needed(np.array(_PATHS), seconds, found, error)
            kind = "extrapolated" if paths > _PATHS[-1] else "interpolated"
            kind = "the fewest tried" if paths == _PATHS[0] else kind
            times = duration(time), duration(time * session.policies), f"{time / ours.seconds:,.1f}"
            needs.append((market, name, f"{float(f'{paths:.2g}'):,.0f}, {kind}", *times))
    paragraph(
        "What the baseline needs to reach our error in values; its Greeks may need more. The "
        "book's time is a policy's times the number of policies."
    )
    columns("Market", "Our error in", "Paths", "CPU a policy", "CPU for the book", "Times ours")
    for need in needs:
        row(*need)


def needed(paths: Floats, seconds: Floats, errors: Floats, error: float) -> tuple[float, float]:
    """The paths and the time at which the falling `errors` reach `error`.

    Beyond the last count, the error keeps the power law of the last three and time is proportional.
    """
    if error < errors[-1]:
        power = np.polyfit(np.log(paths[-3:]), np.log(errors[-3:]), 1)[0]
        more = (error / errors[-1]) ** (1 / power)
        return more * paths[-1], more * seconds[-1]
    if error >= errors[0]:
        return paths[0], seconds[0]
    count, time = (np.interp(-np.log(error), -np.log(errors), np.log(y)) for y in (paths, seconds))
    return np.exp(count), np.exp(time)


def _measure(parts: list[Batch], market: Market, book: int) -> tuple[Measured, list[Measured]]:
    """Ours, and the baseline at each of `_PATHS`, as in a book of `book` such policies."""
    unit = np.concatenate([basis_point(each.policies) for each in parts])
    methods = np.concatenate([each.product.model.methods(each.policies, market) for each in parts])

    def summary(found: list[_Figures]) -> Measured:
        seconds, bias, noise = map(np.concatenate, zip(*found, strict=True))
        of_policy = root_mean_square((np.hypot(bias, noise) / unit)[methods != "simulation"])
        of_total = np.hypot(bias.mean(), root_mean_square(noise) / book**0.5) / unit.mean()
        return Measured(seconds.mean(), of_policy, of_total)

    ours = summary(in_parallel(partial(_ours, market=market), parts))
    baselines = (partial(_baseline, market=market, paths=paths) for paths in _PATHS)
    return ours, [summary(in_parallel(each, parts)) for each in baselines]


def _ours(batch: Batch, market: Market) -> _Figures:
    model = batch.product.model
    seconds, target, noise = _priced(model, batch, market)
    refined = model.model_copy(update={"method": "lattice", "refinement": _REFINEMENT})
    # A simulated policy meets the same paths again, so it shows no gap.
    return _Figures(seconds, target - refined.value(batch.policies, market).hedge_target, noise)


def _baseline(batch: Batch, market: Market, paths: int) -> _Figures:
    model = batch.product.model
    assert isinstance(model, SimulatedModel)
    engine = replace(model.simulation(batch.policies, market), paths=paths, thinning=4)
    replace(engine, paths=_PATHS[0]).price(batch.policies.take(slice(1)), market, ())  # compiles
    seconds, _, noise = _priced(engine, batch, market)
    return _Figures(seconds, np.zeros_like(noise), noise)


def _priced(pricer: Model | Simulation, batch: Batch, market: Market) -> tuple[Floats, ...]:
    """Each policy's share of the CPU time, its hedge target and that target's standard error."""
    seconds, prices = cpu_time(pricer.price, batch.policies, market, VEGA_AND_RHO)
    values, count = prices.values, len(batch.rows)
    noise = np.nan_to_num(values.optional.get("standard_error", np.zeros(count)))
    return np.full(count, seconds / count), values.hedge_target, noise
