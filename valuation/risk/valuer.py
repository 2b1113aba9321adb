"""Value a part of the book: a row for each policy, and the totals that reports read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from valuation.errors import RunError
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints, Texts
from valuation.pricers.results import OPTIONAL_MEASURES
from valuation.risk.book import Batch, Book
from valuation.risk.isolation import isolate_failures, pricing_rejections
from valuation.risk.measures import ACCOUNT_BUCKET, Figures, Measurer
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


@dataclass(eq=False)
class BookResults:
    rows_read: int
    rejected: pa.Table  # REJECTED_SCHEMA
    products: list[ProductResults] = field(default_factory=list)

    @property
    def valued(self) -> int:
        return sum(len(each.policies) for each in self.products)


class Valuer:
    """Holds a run's bumped and shocked markets, so that every partition meets the same ones."""

    def __init__(
        self, market: Market, key_rates: Sequence[float] = (), shocks: Shocks | None = None
    ) -> None:
        self._measurer = Measurer(market, tuple(key_rates))
        self._shocked = ShockedMarkets(market, shocks) if shocks and shocks.names else None

    def value(self, book: Book) -> BookResults:
        """A policy that breaks its pricer, even under one shock, is rejected from everything."""
        results = BookResults(book.rows_read, book.rejected)
        for batch in book.batches:
            if not len(batch.rows):
                continue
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

    def _value_batch(self, batch: Batch) -> tuple[ProductResults, dict[int, str]]:
        groups = segment_groups(batch)
        figures, methods, causes = self._price(batch)
        shock_sums, shock_causes = self._shock(batch, groups, _without(batch, causes))
        causes |= shock_causes
        if causes:
            kept = _without(batch, causes)
            batch, groups = batch.take(kept), groups.take(kept)
            figures, methods = figures[kept], methods[kept]
        named = self._measurer.named(batch.product.model, figures)
        names = self._shocked.shocks.names if self._shocked else ()
        return _tables(
            batch, groups, named, methods, _shock_rows(groups, names, shock_sums)
        ), causes

    def _price(self, batch: Batch) -> tuple[Floats, Texts, dict[int, str]]:
        model, count = batch.product.model, len(batch.rows)
        methods = np.empty(count, dtype=object)

        def price(rows: Ints) -> Floats:
            policies = batch.policies if len(rows) == count else batch.policies.take(rows)
            methods[rows] = model.methods(policies, self._measurer.market)
            return self._measurer.figures(model, policies, batch.counts[rows])

        figures, causes = isolate_failures(
            price, np.arange(count), self._measurer.width(model), nullable=len(OPTIONAL_MEASURES)
        )
        return figures, methods, causes

    def _shock(self, batch: Batch, groups: Groups, rows: Ints) -> tuple[Floats, dict[int, str]]:
        """Sums of the shocked figures of `rows`, shape (2 × shocks, groups), and the failures."""
        shocked = self._shocked
        if shocked is None:
            return np.zeros((0, len(groups.labels))), {}

        def revalue(part: Ints) -> Floats:
            policies = batch.policies.take(part)
            return shocked.figures(batch.product.model, policies, batch.counts[part])

        shocks = len(shocked.shocks.names)
        sums = np.zeros((2 * shocks, len(groups.labels)))
        causes: dict[int, str] = {}
        for chunk in np.array_split(rows, 1 + len(rows) * shocks // _SHOCK_CELLS):
            figures, failed = isolate_failures(revalue, chunk, 2 * shocks)
            members = groups.take(chunk)
            sums += [members.sum(column) for column in figures.T]
            causes |= {row: f"under a shock, {why}" for row, why in failed.items()}
        return sums, causes


def _without(batch: Batch, causes: dict[int, str]) -> Ints:
    return np.delete(np.arange(len(batch.rows)), list(causes))


def _tables(
    batch: Batch, groups: Groups, figures: Figures, methods: Texts, shocks: pa.Table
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
    method = pa.array(methods, pa.string()).dictionary_encode()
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
        states=pack_states(batch, amounts["hedge_target"]),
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
            "hedge_target": sums[: len(names), present].ravel(),
            "delta": sums[len(names) :, present].ravel(),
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
