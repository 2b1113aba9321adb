"""Value a part of the book: a row for each policy, and the totals that reports read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from valuation.errors import RunError
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints, Texts
from valuation.pricers.results import OPTIONAL_MEASURES, YEARLY
from valuation.risk.book import Batch, Book
from valuation.risk.cash_flows import cash_flow_rows, most_at_once
from valuation.risk.isolation import isolate_failures, pricing_rejections
from valuation.risk.measures import ACCOUNT_BUCKET, Figures, Measurer
from valuation.risk.risk_benefit import (
    BY_POLICY,
    RiskBenefitBasis,
    risk_benefit_rows,
    risk_benefits,
)
from valuation.risk.shocks import ShockedMarkets, Shocks
from valuation.risk.states import pack_states
from valuation.risk.totals import Groups, maturity_groups, moneyness_groups, segment_groups

# Policies × shocks revalued at a time. Larger arrays cost more in page faults than they save.
_SHOCK_CELLS = 300_000
_SHOCKED = ("hedge_target", "delta", "increase")


@dataclass(frozen=True, eq=False)
class ProductResults:
    """One product's rows for the store's tables of the same names. Amounts include policy_count."""

    product: str
    policies: pa.Table
    totals: pa.Table
    greeks: pa.Table
    shocks: pa.Table
    profiles: pa.Table
    states: bytes
    cash_flows: pa.Table | None = None
    risk_benefits: pa.Table | None = None


@dataclass(eq=False)
class BookResults:
    rows_read: int
    rejected: pa.Table  # REJECTED_SCHEMA
    products: list[ProductResults] = field(default_factory=list)

    @property
    def valued(self) -> int:
        return sum(len(each.policies) for each in self.products)


class _Priced(NamedTuple):
    figures: Floats  # as from `Measurer.figures`
    methods: Texts
    by_year: Floats  # as in `Prices`; of no years unless cash flows are asked for


class Valuer:
    """Holds a run's bumped and shocked markets, so that every partition meets the same ones."""

    def __init__(
        self,
        market: Market,
        key_rates: Sequence[float] = (),
        shocks: Shocks | None = None,
        cash_flows: bool = False,
        risk_benefit: RiskBenefitBasis | None = None,
    ) -> None:
        self.measurer = Measurer(market, tuple(key_rates), cash_flows, risk_benefit)
        self._shocked = ShockedMarkets(market, shocks) if shocks and shocks.names else None

    def value(self, book: Book) -> BookResults:
        """A policy that breaks its pricer, even under one shock, is rejected from everything."""
        results = BookResults(book.rows_read, book.rejected)
        for batch in self._batches(book):
            try:
                valued, causes = self._value_batch(batch)
            except RunError as error:
                raise RunError(f"product {batch.product.name}: {error}") from error
            if len(valued.policies):
                results.products.append(valued)
            if causes:
                rejected = pricing_rejections(batch, causes)
                results.rejected = pa.concat_tables([results.rejected, rejected])
        return results

    def _batches(self, book: Book) -> Iterator[Batch]:
        """Those with policies, cut up where their cash flows would take too much memory."""
        for batch in book.batches:
            count = len(batch.rows)
            if self.measurer.cash_flows and count > (most := most_at_once(batch.policies)):
                yield from map(batch.take, np.array_split(np.arange(count), -(-count // most)))
            elif count:
                yield batch

    def _value_batch(self, batch: Batch) -> tuple[ProductResults, dict[int, str]]:
        model, groups = batch.product.model, segment_groups(batch)
        priced, causes = self._price(batch)
        shock_sums, shock_causes = self._shock(batch, groups, _without(batch, causes), priced)
        causes |= shock_causes
        if causes:
            kept = _without(batch, causes)
            batch, groups = batch.take(kept), groups.take(kept)
            priced = _Priced._make(each[kept] for each in priced)
        named = self.measurer.named(model, priced.figures)
        names = self._shocked.shocks.names if self._shocked else ()
        return _tables(batch, groups, named, priced, _shock_rows(groups, names, shock_sums)), causes

    def _price(self, batch: Batch) -> tuple[_Priced, dict[int, str]]:
        model, count, measurer = batch.product.model, len(batch.rows), self.measurer
        methods = np.empty(count, dtype=object)
        by_year = np.zeros((count, measurer.wanted(batch.policies).years, len(YEARLY)))

        def price(rows: Ints) -> Floats:
            policies = batch.policies if len(rows) == count else batch.policies.take(rows)
            methods[rows] = measurer.methods(model, policies)
            figures, flows = measurer.figures_and_flows(model, policies, batch.counts[rows])
            if flows is not None:
                by_year[rows, : flows.shape[1]] = flows
                figures[~np.isfinite(flows.sum(axis=(1, 2)))] = np.nan
            return figures

        figures, causes = isolate_failures(
            price, np.arange(count), measurer.width(model), nullable=len(OPTIONAL_MEASURES)
        )
        return _Priced(figures, methods, by_year), causes

    def _shock(
        self, batch: Batch, groups: Groups, rows: Ints, priced: _Priced
    ) -> tuple[Floats, dict[int, str]]:
        """Sums over `rows` of each of _SHOCKED, shape (3, shocks, groups), and the failures."""
        shocked = self._shocked
        if shocked is None:
            return np.zeros((len(_SHOCKED), 0, len(groups.labels))), {}
        model, measurer = batch.product.model, self.measurer
        unshocked = measurer.named(model, priced.figures).measures
        before = np.array([unshocked["hedge_target"], unshocked["delta"]])

        def revalue(part: Ints) -> Floats:
            policies, counts = batch.policies.take(part), batch.counts[part]
            apart = np.zeros(len(part), dtype=bool)
            if measurer.cash_flows or measurer.risk_benefit:
                apart = priced.methods[part] != model.methods(policies, measurer.market)
            return shocked.figures(model, policies, counts, before[:, part], apart)

        shocks = len(shocked.shocks.names)
        sums = np.zeros((len(_SHOCKED) * shocks, len(groups.labels)))
        causes: dict[int, str] = {}
        for chunk in np.array_split(rows, 1 + len(rows) * shocks // _SHOCK_CELLS):
            figures, failed = isolate_failures(revalue, chunk, 2 * shocks)
            rises = np.maximum(figures.T[:shocks] - before[0, chunk], 0.0)
            rises[:, np.searchsorted(chunk, list(failed))] = 0.0
            members = groups.take(chunk)
            sums += [members.sum(column) for column in (*figures.T, *rises)]
            causes |= {row: f"under a shock, {why}" for row, why in failed.items()}
        return sums.reshape(len(_SHOCKED), shocks, -1), causes


def _without(batch: Batch, causes: dict[int, str]) -> Ints:
    return np.delete(np.arange(len(batch.rows)), list(causes))


def _tables(
    batch: Batch, groups: Groups, figures: Figures, priced: _Priced, shocks: pa.Table
) -> ProductResults:
    amounts = {
        "policy_count": batch.counts,
        "account_value": batch.policies.account * batch.counts,
        "benefit_base": batch.policies.benefit_base * batch.counts,
        **figures.measures,
    }
    optional = {
        name: pa.array(values, mask=np.isnan(values))
        for name, values in figures.optional.items()
        if not np.isnan(values).all()
    }
    benefits = risk_benefits(batch, figures.risk_benefit) if figures.risk_benefit else {}
    optional |= {name: benefits[name] for name in BY_POLICY if benefits}
    flows = cash_flow_rows(groups, batch.counts, priced.by_year) if priced.by_year.size else None
    method = pa.array(priced.methods, pa.string()).dictionary_encode()
    identity = {
        "inforce_row": batch.rows,
        "policy_id": batch.ids,
        "method": method,
        "segments": pa.DictionaryArray.from_arrays(groups.codes, groups.labels),
    }
    by_method = Groups(method.dictionary, method.indices.to_numpy().astype(np.int64))
    return ProductResults(
        product=batch.product.name,
        policies=pa.table(identity | amounts | optional),
        totals=groups.totals("segments", amounts).filter(groups.sizes > 0),
        greeks=_greek_rows(batch, groups, figures),
        shocks=shocks,
        states=pack_states(batch, amounts["hedge_target"], **benefits),
        cash_flows=flows,
        risk_benefits=risk_benefit_rows(batch, groups, benefits) if benefits else None,
        profiles=pa.concat_tables(
            [
                _profile_rows("moneyness", moneyness_groups(batch), amounts, ordered=True),
                _profile_rows("maturity", maturity_groups(batch), amounts, ordered=True),
                _profile_rows("method", by_method, amounts, ordered=False),
            ]
        ),
    )


def _greek_rows(batch: Batch, groups: Groups, figures: Figures) -> pa.Table:
    mapped = batch.policies.weights.sum(axis=1) != 0
    everyone = groups.sizes > 0
    holders = {True: groups.take(mapped).sizes > 0, False: groups.take(~mapped).sizes > 0}
    tables = []
    for (greek, bucket), values in figures.buckets.items():
        size = len(groups.labels)
        rows = {"greek": [greek] * size, "bucket": [bucket] * size, "value": groups.sum(values)}
        present = holders[bucket != ACCOUNT_BUCKET] if greek == "delta" else everyone
        tables.append(pa.table({"segments": groups.labels, **rows}).filter(present))
    return pa.concat_tables(tables)


def _shock_rows(groups: Groups, names: tuple[str, ...], sums: Floats) -> pa.Table:
    present = np.flatnonzero(groups.sizes)
    position = np.repeat(np.arange(len(names)), len(present))
    return pa.table(
        {
            "segments": groups.labels.take(np.tile(present, len(names))),
            "position": position,
            "scenario": pa.array(names, pa.string()).take(position),
            **{name: each[:, present].ravel() for name, each in zip(_SHOCKED, sums, strict=True)},
        }
    )


def _profile_rows(
    profile: str, groups: Groups, amounts: dict[str, Floats], *, ordered: bool
) -> pa.Table:
    size = len(groups.labels)
    return (
        groups.totals("bucket", amounts)
        .append_column("profile", pa.array([profile] * size, pa.string()))
        .append_column("position", pa.array(np.arange(size) * ordered))
        .filter(groups.sizes > 0)
    )
