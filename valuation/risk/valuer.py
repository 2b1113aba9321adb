"""Value a part of the book: a row for each policy, and the totals that reports read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from valuation.errors import RunError
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats, Ints, Texts
from valuation.pricers.results import OPTIONAL_MEASURES, YEARLY
from valuation.risk.book import Batch, Book
from valuation.risk.cash_flows import cash_flow_rows, most_at_once
from valuation.risk.funds import Funds
from valuation.risk.isolation import isolate_failures, pricing_rejections
from valuation.risk.measures import ACCOUNT_BUCKET, INDEX_MOVE, Figures, Measurer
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
    shock_deltas: pa.Table | None = None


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
        funds: Funds | None = None,
    ) -> None:
        """With `funds`, an index move changes each policy's mix of them."""
        self.measurer = Measurer(market, tuple(key_rates), cash_flows, risk_benefit, funds)
        self._shocked = ShockedMarkets(market, shocks, funds) if shocks and shocks.names else None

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
        return _tables(batch, groups, named, priced, *self._grid(batch, groups, shock_sums)), causes

    def _grid(self, batch: Batch, groups: Groups, sums: Floats) -> tuple[pa.Table, pa.Table]:
        """The rows of each shock, and those of its delta by bucket."""
        names = self._shocked.shocks.names if self._shocked else ()
        (target, *deltas, increase), holders = sums.swapaxes(0, 1), _holders(batch, groups)
        by_bucket = []
        for bucket, delta in zip(self.measurer.delta_buckets, deltas, strict=True):
            rows = _shock_rows(groups, names, holders(bucket), delta=delta)
            by_bucket.append(rows.append_column("bucket", pa.repeat(bucket, len(rows))))
        totals = {"hedge_target": target, "delta": np.sum(deltas, axis=0), "increase": increase}
        return _shock_rows(groups, names, groups.sizes > 0, **totals), pa.concat_tables(by_bucket)

    def _price(self, batch: Batch) -> tuple[_Priced, dict[int, str]]:
        model, count, measurer = batch.product.model, len(batch.rows), self.measurer
        methods = np.empty(count, dtype=object)
        by_year = np.zeros((count, measurer.wanted(batch.policies).years, len(YEARLY)))

        def price(rows: Ints) -> Floats:
            policies = batch.policies if len(rows) == count else batch.policies.take(rows)
            methods[rows] = measurer.methods(model, policies)
            shares = None if batch.fund_shares is None else batch.fund_shares[rows]
            figures, flows = measurer.figures_and_flows(model, policies, batch.counts[rows], shares)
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
        """Sums over `rows`, shape (groups, 2 + buckets, shocks), and the failures.

        They are of the hedge target, of delta in each bucket, and of the increase.
        """
        shocked, model, measurer = self._shocked, batch.product.model, self.measurer
        shocks = len(shocked.shocks.names) if shocked else 0
        kinds = 1 + len(measurer.delta_buckets)
        sums = np.zeros((len(groups.labels), kinds + 1, shocks))
        if shocked is None:
            return sums, {}
        named = measurer.named(model, priced.figures)
        deltas = (named.buckets["delta", name] / INDEX_MOVE for name in measurer.delta_buckets)
        before = np.array([named.measures["hedge_target"], *deltas])
        before /= np.where(batch.counts > 0, batch.counts, 1.0)

        def revalue(part: Ints) -> Floats:
            policies, apart = batch.policies.take(part), np.zeros(len(part), dtype=bool)
            if measurer.cash_flows or measurer.risk_benefit:
                apart = priced.methods[part] != model.methods(policies, measurer.market)
            shares = None if batch.fund_shares is None else batch.fund_shares[part]
            figures = shocked.figures(model, policies, before[:, part], apart, shares)
            return figures.swapaxes(0, 1).reshape(len(part), -1)

        causes: dict[int, str] = {}
        for chunk in np.array_split(rows, 1 + len(rows) * shocks // _SHOCK_CELLS):
            figures, failed = isolate_failures(revalue, chunk, kinds * shocks)
            rises = np.maximum(figures[:, :shocks] - before[0, chunk, None], 0.0)
            rises[np.searchsorted(chunk, list(failed))] = 0.0
            members, counts = groups.take(chunk), batch.counts[chunk]
            sums[:, :-1] += members.weighted_sums(figures, counts).reshape(-1, kinds, shocks)
            sums[:, -1] += members.weighted_sums(rises, counts)
            causes |= {row: f"under a shock, {why}" for row, why in failed.items()}
        sums[:, 1:-1] *= INDEX_MOVE
        return sums, causes


def _without(batch: Batch, causes: dict[int, str]) -> Ints:
    return np.delete(np.arange(len(batch.rows)), list(causes))


def _tables(
    batch: Batch,
    groups: Groups,
    figures: Figures,
    priced: _Priced,
    shocks: pa.Table,
    shock_deltas: pa.Table,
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
        shock_deltas=shock_deltas,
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


def _holders(batch: Batch, groups: Groups) -> Callable[[str], Bools]:
    """The groups that have a row for a bucket of delta."""
    mapped = batch.policies.weights.sum(axis=1) != 0
    in_funds, in_none = groups.take(mapped).sizes > 0, groups.take(~mapped).sizes > 0
    return lambda bucket: in_none if bucket == ACCOUNT_BUCKET else in_funds


def _greek_rows(batch: Batch, groups: Groups, figures: Figures) -> pa.Table:
    everyone, holders = groups.sizes > 0, _holders(batch, groups)
    tables = []
    for (greek, bucket), values in figures.buckets.items():
        size = len(groups.labels)
        rows = {"greek": [greek] * size, "bucket": [bucket] * size, "value": groups.sum(values)}
        present = holders(bucket) if greek == "delta" else everyone
        tables.append(pa.table({"segments": groups.labels, **rows}).filter(present))
    return pa.concat_tables(tables)


def _shock_rows(groups: Groups, names: tuple[str, ...], kept: Bools, **sums: Floats) -> pa.Table:
    """Each of `sums` has shape (groups, shocks)."""
    present = np.flatnonzero(kept)
    position = np.repeat(np.arange(len(names)), len(present))
    return pa.table(
        {
            "segments": groups.labels.take(np.tile(present, len(names))),
            "position": position,
            "scenario": pa.array(names, pa.string()).take(position),
            **{name: each[present].T.ravel() for name, each in sums.items()},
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
