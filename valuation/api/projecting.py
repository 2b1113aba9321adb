"""Generate paths, and follow one policy's hedge along one."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from valuation.api.unstored import log_notes, run_file_caption
from valuation.errors import InputError, require_within
from valuation.inputs import (
    DateLike,
    RunFileLike,
    Setup,
    limits,
    load_run_file,
    open_scenarios,
    plan_inforce,
    read_partition,
)
from valuation.inputs.names import listed, suggestion
from valuation.inputs.short_rates import one_short_rate, product_rates
from valuation.inputs.term_sheet import TermSheet
from valuation.market import Market, ShortRate, VolatilityCurve, ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.outputs import write_file
from valuation.risk.book import Batch
from valuation.risk.reserves import generators
from valuation.risk.reserves.backtest import crashed, follow
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.timeline import months_in, years_to_project

File = str | os.PathLike[str]

_MONTHS_WITHOUT_A_BOOK = 360
_APPROXIMATE = (
    "the policy has premiums or more than two state variables, so its deltas, and its hedge "
    "targets after the first, are those of a simpler contract"
)
# The calibration alone decides this one index's paths.
_ONE_INDEX = Market(ZeroCurve.of(0.0), ("equity",), (VolatilityCurve.of(0.15),), np.eye(1))


def scenarios(
    run_file: RunFileLike | None = None,
    *,
    kind: str = "two-regime",
    paths: int = 1000,
    months: int | None = None,
    seed: int = 0,
    equity: str | None = None,
    model: str | None = None,
    output: File | None = None,
) -> pd.DataFrame | None:
    """Seeded paths of the run file's indices: a table, or None if they are written to `output`.

    `kind` is `two-regime`, `risk-neutral`, or `hull-white`, which is risk-neutral with the short
    rate of the run file's `model`. `months` is by default what the book needs. `equity` is the
    index that follows the Academy's two-regime calibration; by default, the one whose volatility
    is nearest to it. Without a run file there is one index, `equity`, for 360 months.
    """
    if kind not in generators.KINDS:
        raise InputError(f"there is no kind {kind!r}; {suggestion(kind, generators.KINDS)}")
    if run_file is None and kind != generators.TWO_REGIME:
        raise InputError(f"{kind} paths need a run file, for its curve and volatilities")
    setup = None if run_file is None else load_run_file(run_file)
    market = setup.market if setup else _ONE_INDEX
    if not market.indices:
        raise InputError("the run file has no index: give one under [market.volatility]")
    rate = _short_rate(setup, kind, model)
    if months is None:
        months = _months_of_book(setup) if setup else _MONTHS_WITHOUT_A_BOOK
    require_within("paths", paths, 1, limits.MAX_SCENARIOS)
    require_within("months", months, 1, limits.MAX_SCENARIO_MONTHS)
    require_within("seed", seed, 0, 2**63 - 1)
    place = _equity_index(market, equity) if kind == generators.TWO_REGIME else 0
    drawn = generators.generate(
        market, kind, scenarios=paths, months=months, seed=seed, equity=place, rate=rate
    )
    pages = (_long_table(page, market) for page in drawn)
    if output is None:
        return pa.concat_tables(pages).to_pandas()
    write_file(pages, Path(output))
    return None


def _short_rate(setup: Setup | None, kind: str, model: str | None) -> ShortRate:
    if setup and kind == generators.HULL_WHITE:
        if found := one_short_rate(setup, model):
            return found[1]
        raise InputError(
            f'{kind} paths need a model with kind = "hull_white" in the run file; '
            "`valuation calibrate` prints one"
        )
    if model is not None:
        raise InputError(f"{kind} paths have no short rate, so they take no model")
    return generators.NO_RANDOM_RATE


def _months_of_book(setup: Setup) -> int:
    def batches() -> Iterator[Batch]:
        for partition in plan_inforce(setup).partitions:
            yield from read_partition(setup, partition).batches

    if not (months := max(map(_months_of, batches()), default=0)):
        raise InputError(f"{setup.inforce}: every policy is rejected; `valuation check` says why")
    return months


def _months_of(batch: Batch) -> int:
    return int(months_in(years_to_project(batch.product.model, batch.policies).max()))


def _equity_index(market: Market, name: str | None) -> int:
    if name is not None and name not in market.indices:
        raise InputError(f"there is no index {name!r}; {suggestion(name, market.indices)}")
    place = generators.likeliest_equity(market) if name is None else market.indices.index(name)
    if not generators.long_volatilities(market)[place]:
        raise InputError(f"{market.indices[place]} has no volatility, so it cannot be the equity")
    return place


def _long_table(paths: Paths, market: Market) -> pa.Table:
    count, months, _ = paths.factors.shape
    keys = {
        "scenario": np.repeat(np.array(paths.names, dtype=np.int64), months),
        "month": np.tile(np.arange(1, months + 1), count),
    }
    columns = paths.factors.reshape(count * months, -1).T
    rates = {} if paths.short_rate is None else {"short_rate": paths.short_rate.ravel()}
    return pa.table(keys | dict(zip(market.indices, columns, strict=True)) | rates)


def backtest(
    run_file: RunFileLike,
    policy_id: str,
    *,
    scenario: str | int | None = None,
    seed: int | None = None,
    crash_month: int | None = None,
    crash_fall: float = 0.15,
    crash_once: bool = False,
    plot: File | None = None,
    inforce: Any = None,
    valuation_date: DateLike = None,
) -> pd.DataFrame:
    """One policy's hedge, month by month, under the run file's `[reserve]` settings.

    The path is the run file's `scenario`, by default its first; with a `seed`, or where the run
    file names no scenarios, it is a risk-neutral path. From `crash_month` on, every index instead
    loses `crash_fall` a month, or with `crash_once` in that month alone. `plot` is a .png, .svg or
    .pdf file to draw. The frame's `attrs` hold the `path` in words, and a `summary` of present
    values that ends in `hedge_error`.
    """
    setup = load_run_file(run_file, inforce=inforce, valuation_date=valuation_date)
    policy, market, notes = TermSheet.of_policy(setup, policy_id).load()
    log_notes(notes)
    model = policy.product.model
    if not model.follows_paths:
        raise InputError(
            f"policy {policy_id} cannot be hedged along a path, because its model is {model.kind}"
        )
    if model.has_approximate_delta(policy.policies)[0]:
        log_notes([_APPROXIMATE])
    if model.reserve_treatment:
        log_notes([f"under the {model.kind} model, {model.reserve_treatment}"])
    months = _months_of(policy)
    path = _one_path(setup, months, scenario, seed)
    title = f"Policy {policy_id} along scenario {path.names[0]}"
    if crash_month is not None:
        require_within("the crash month", crash_month, 1, months)
        if not 0 < crash_fall < 1:
            raise InputError(f"the crash's fall must be between 0 and 1, as 0.15, not {crash_fall}")
        path = crashed(path, crash_month, crash_fall, once=crash_once)
        when = "in" if crash_once else "a month from"
        title += f", falling {100 * crash_fall:g}% {when} month {crash_month}"
    elif crash_once:
        raise InputError("a one-off crash needs its month: give --crash-month")
    outer = OuterPaths(path, market)
    columns = follow(policy, outer, setup.reserve, product_rates(setup)[policy.product.name])
    frame = pd.DataFrame({"month": np.arange(months + 1)} | columns)
    frame.attrs = {"path": title, "summary": _present_values(frame, outer.rates[:, 0])}
    run_file_caption(run_file, setup.valuation_date).stamp(frame)
    if plot is not None:
        from valuation.report.backtest import plot_backtest

        plot_backtest(frame, title, Path(plot))
    return frame


def _present_values(months: pd.DataFrame, short_rates: Floats) -> dict[str, float]:
    """At the path's own rates. An error is what the portfolio has left after the last claim."""
    discount = np.exp(-np.cumsum(np.append(0.0, short_rates)) / 12)
    flows = ("fees", "claims", "hedge_gain", "trading_cost")
    fees, claims, gain, cost = (float(months[name] @ discount) for name in flows)
    opening, last = float(months["hedge_target"].iloc[0]), months.iloc[-1]
    return {
        "hedge_target": opening,
        "fees": fees,
        "claims": claims,
        "unhedged_error": opening + fees - claims,
        "hedge_gain": gain,
        "trading_cost": cost,
        "hedge_error": float((last["self_financing"] - last["liability"]) * discount[-1]),
    }


def _one_path(setup: Setup, months: int, name: str | int | None, seed: int | None) -> Paths:
    if name is not None and seed is not None:
        raise InputError("give a scenario of the run file or the seed of a new path, not both")
    if name is None and (seed is not None or setup.scenarios is None):
        require_within("seed", seed := seed or 0, 0, 2**63 - 1)
        kind = generators.RISK_NEUTRAL
        (path,) = generators.generate(setup.market, kind, scenarios=1, months=months, seed=seed)
        return replace(path, names=(f"{seed} ({kind})",))
    found = open_scenarios(setup)
    if name is not None and str(name) not in found.names:
        raise InputError(f"there is no scenario {name}; the first are {listed(found.names[:5])}")
    place = 0 if name is None else found.names.index(str(name))
    return found.read(place, place + 1, months)
