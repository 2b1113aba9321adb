"""How one policy's value arose, as facts under headings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.description import Description
from valuation.risk.audit.contract import event_facts, policy_facts, term_facts
from valuation.risk.audit.month_end import risk_benefit_figures, yearly_figures
from valuation.risk.audit.verification import compare
from valuation.risk.book import Batch
from valuation.risk.measures import GREEKS, Measurer

_GREEKS = (*GREEKS, "gamma_up", "gamma_down")
_PATHS = 16_384


class Fact(NamedTuple):
    """A number in `value`, or else `text`. Only decrements and cash flows have a `year`."""

    section: str
    item: str
    year: int | None = None
    value: float | None = None
    text: str | None = None


def facts(section: str, items: Mapping[str, Any]) -> Iterator[Fact]:
    """Those of `items` that are text or finite numbers."""
    for item, each in items.items():
        if isinstance(each, str):
            yield Fact(section, item, text=each)
        elif each is not None and np.isfinite(each).all():
            yield Fact(section, item, value=float(np.asarray(each).item()))


def explain_policy(batch: Batch, measurer: Measurer, today: date) -> Iterator[Fact]:
    """`batch` is one policy. Values and Greeks include its `policy_count`, as in the store."""
    batch = batch.for_quoting(measurer.market)
    model, policy, market = batch.product.model, batch.policies, measurer.market
    years_left = policy.years_left.item()
    times = np.append(np.arange(max(math.ceil(years_left - SAME_DATE), 1)), years_left)
    described = model.describe(policy, market, times)
    yield from facts("policy", policy_facts(batch, today))
    yield from facts("terms", term_facts(policy))
    yield from facts("events", event_facts(policy, today))
    yield from facts("account", _account(batch, market, described))
    method = measurer.methods(model, policy)[0]
    how = {"model": model.kind, "method": method, "cohort": described.cohort}
    yield from facts("method", how | {"decrements": described.decrements})
    yield from _decrements(policy, described, times)
    yield from _values_and_greeks(batch, measurer)
    yield from facts("cross_check", _cross_check(batch, market))


def _account(batch: Batch, market: Market, described: Description) -> dict[str, Any]:
    policy = batch.policies
    weights = zip(market.indices, policy.weights[0], strict=True)
    return {
        **{f"weight {index}": weight for index, weight in weights if weight},
        "volatility": described.volatility,
        "fund_fee": policy.fund_fee,
        "charge": policy.schedule.charge,
    }


def _decrements(policy: Policies, described: Description, times: Floats) -> Iterator[Fact]:
    """Each rate acts alone over its year from today, of which the last may be only a part."""
    with np.errstate(divide="ignore", invalid="ignore"):
        alive, staying = described.alive, described.in_force / described.alive
        columns = {
            "age": policy.age + times[:-1],
            "length": np.diff(times),
            "death_rate": 1 - alive[1:] / alive[:-1],
            "lapse_rate": 1 - staying[1:] / staying[:-1],
            "alive": alive[1:],
            "in_force": described.in_force[1:],
        }
    for year in range(1, len(times)):
        row = {name: values[year - 1] for name, values in columns.items()}
        yield from (fact._replace(year=year) for fact in facts("decrements", row))


def _values_and_greeks(batch: Batch, measurer: Measurer) -> Iterator[Fact]:
    model, market = batch.product.model, measurer.market
    priced, by_year = measurer.figures_and_flows(
        model, batch.policies, batch.counts, batch.fund_shares
    )
    named = measurer.named(model, priced)
    figures = named.measures | named.optional
    greeks = {name: figures.pop(name) for name in _GREEKS}
    buckets = {" ".join(key): each for key, each in named.buckets.items() if each.any()}
    costs = _costs_by_benefit(batch, market, figures["guarantee_cost"])
    yield from facts("value", {f"{name}_cost": each for name, each in costs.items()} | figures)
    yield from facts("greeks", greeks | buckets)
    yield from facts("market_risk_benefit", risk_benefit_figures(batch, named))
    for year, flows in enumerate(yearly_figures(batch, by_year), 1):
        yield from (fact._replace(year=year) for fact in facts("cash_flows", flows))


def _costs_by_benefit(batch: Batch, market: Market, whole: Floats) -> dict[str, Floats]:
    """A death claim changes no other cash flow, so its cost is what it adds.

    The `death_base` stays in the living benefit's terms, as its fee drains the account for both.
    """
    terms = batch.policies.terms
    if len(set(terms.benefits)) == 1:
        return {terms.benefits[0]: whole}
    living = next(benefit for benefit in terms.benefits if benefit != "death")
    alone = replace(batch.policies, terms=terms.model_copy(update={"benefits": (living,)}))
    cost = batch.product.model.value(alone, market).guarantee_cost * batch.counts
    return {living: cost, "death": whole - cost}


def _cross_check(batch: Batch, market: Market) -> dict[str, Any]:
    compared, count = compare([batch], market, paths=_PATHS, seed=0), batch.counts.item()
    if len(failures := compared["failure"].dropna()):
        return {"agrees": "no", "failure": failures.iloc[0]}
    items = {}
    for row in compared.itertuples():
        items[f"{row.measure} simulated"] = row.simulated * count
        items[f"{row.measure} standard_error"] = row.standard_error * count
        items[f"{row.measure} difference_bp"] = row.difference_bp
    return items | {"agrees": "yes" if compared["agrees"].all() else "no"}
