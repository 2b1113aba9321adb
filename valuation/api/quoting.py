"""Quote one contract, solve for its fair fee, and sweep its parameters."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from valuation.api.unstored import log_notes, run_file_caption
from valuation.errors import InputError, RunError
from valuation.inputs import DateLike, RunFileLike, load_run_file
from valuation.inputs.term_sheet import TermSheet
from valuation.market import Market
from valuation.pricers.results import OPTIONAL_MEASURES
from valuation.risk import fair_fee as fees
from valuation.risk.book import Batch
from valuation.risk.isolation import isolate_failures
from valuation.risk.measures import MEASURES, Measurer

MAX_SWEEP_POINTS = 10_000
NO_FAIR_FEE = f"no rider fee up to {fees.HIGHEST_FEE:.0%} a year pays for the guarantee"


def price(
    run_file: RunFileLike | None = None,
    *,
    policy_id: str | None = None,
    product: str | None = None,
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    fair_fee: bool = False,
    inforce: Any = None,
    valuation_date: DateLike = None,
) -> pd.DataFrame:
    """Values and Greeks of one contract: one row, or one for each combination in `sweep`.

    The contract is the run file's policy `policy_id`, or a new policy of its `product`, or what
    `settings` alone describe. Names in `settings` and `sweep` are product terms, inforce columns,
    `rate`, `volatility`, and dotted keys of the run file such as `market.volatility.equity`.

    With `fair_fee`, each row is priced at the lowest rider fee whose value equals the guarantee's
    cost. Where there is none, the figures are NaN and `note` says so.
    """
    settings = dict(settings or {})
    points = _points(sweep or {})
    if fair_fee and "rider_fee" in settings | points[0]:
        raise InputError("rider_fee is what a fair fee solves for, so it cannot also be set")
    if policy_id is None:
        if inforce is not None:
            raise InputError("a new policy needs no inforce: name a policy, or leave it out")
        names = dict.fromkeys(points[0]) | settings
        sheet = TermSheet.of_new_policy(run_file, product, names, valuation_date)
        sheet = sheet.with_settings(settings).with_default_base(swept=points[0])
    elif run_file is None or product is not None:
        raise InputError("a policy needs a run file, and has its own product")
    else:
        setup = load_run_file(run_file, inforce=inforce, valuation_date=valuation_date)
        sheet = TermSheet.of_policy(setup, policy_id).with_settings(settings)
    # Every point is checked before any is priced.
    contracts = [sheet.with_settings(point).load() for point in points]
    log_notes(note for each in contracts for note in each.notes)
    quotes = pd.DataFrame([_quote(each.batch, each.market, fair_fee) for each in contracts])
    axes = {
        name: quotes.pop(name) if name in quotes else _labels([point[name] for point in points])
        for name in points[0]
    }
    frame = pd.DataFrame(axes | dict(quotes.items()))
    frame = frame.drop(columns=[name for name in OPTIONAL_MEASURES if frame[name].isna().all()])
    if run_file is None or "valuation_date" in axes:
        return frame
    return run_file_caption(run_file, sheet.run["valuation_date"]).stamp(frame)


def _points(sweep: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    axes = {name: list(values) for name, values in sweep.items()}
    count = math.prod(map(len, axes.values()))
    if not 1 <= count <= MAX_SWEEP_POINTS:
        raise InputError(f"a sweep takes from 1 to {MAX_SWEEP_POINTS:,} points, not {count:,}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _labels(values: list[Any]) -> list[Any]:
    numeric = all(isinstance(value, int | float | np.number) for value in values)
    return values if numeric else list(map(str, values))


def _quote(batch: Batch, market: Market, fair: bool) -> dict[str, Any]:
    batch = batch.for_quoting(market)
    model, policy = batch.product.model, batch.policies
    described = {
        "product": batch.product.name,
        "method": model.methods(policy, market)[0],
        "age": policy.age[0],
        "years_left": policy.years_left[0],
        "account_value": policy.account[0],
        "benefit_base": policy.benefit_base[0],
        "rider_fee": policy.term("rider_fee")[0],
    }
    if not fair:
        return described | _figures(batch, market, described["rider_fee"])
    if "rider_fee" not in model.terms_priced:
        raise InputError(f"the {model.kind} model has no rider fee to solve for")
    fee = fees.fair_fee(model, policy, market)
    if fee is None:
        absent = dict.fromkeys(["rider_fee", "fair_fee_bp", *MEASURES, *OPTIONAL_MEASURES], np.nan)
        return described | absent | {"note": NO_FAIR_FEE}
    # A fee on the base can add a state variable, and so change the method.
    method = model.methods(policy.with_term("rider_fee", fee), market)[0]
    solved = {"method": method, "rider_fee": fee, "fair_fee_bp": fee * 1e4}
    return described | solved | _figures(batch, market, fee) | {"note": ""}


def _figures(batch: Batch, market: Market, rider_fee: float) -> dict[str, float]:
    model, measurer = batch.product.model, Measurer(market, ())
    policy = batch.policies.with_term("rider_fee", rider_fee)
    figures, causes = isolate_failures(
        lambda _: measurer.figures(model, policy, np.ones(1)),
        np.arange(1),
        measurer.width(model),
        nullable=len(OPTIONAL_MEASURES),
    )
    if causes:
        raise RunError(f"pricing failed: {causes[0]}")
    named = measurer.named(model, figures)
    return {name: values[0] for name, values in {**named.measures, **named.optional}.items()}
