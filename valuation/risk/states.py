"""Policies as they were priced, packed so that a run can be revalued once its files have gone."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from valuation.contracts import NUMERIC_TERMS, Policies
from valuation.contracts.dates import NO_DATE, SAME_DATE, Calendar, date_at, position, years_after
from valuation.numerics.arrays import Bools, Dates, Floats
from valuation.risk.book import Batch, Product, seeds_of

# The fields of Policies that hold one number a policy.
POLICY_FIELDS = tuple(
    each.name
    for each in fields(Policies)
    if each.type in (Floats, Bools) and each.name != "weights"
)
# Mostly the benefit base again, and then packed as NaN, which takes no room.
_LIKE_THE_BASE = ("death_benefit_base", "roll_up_base", "bonus_base")
_DATES = {
    "issue": "issue_date",
    "birth": "birth_date",
    "second_birth": "second_birth_date",
    "maturity": "maturity_date",
}
_WEIGHT, _FUND_SHARE = "weight_", "fund_share_"
_COHORT_SIZE = "peers"  # its name in the released format
# Unthreaded, as a worker has one core.
_WRITING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


def pack_states(batch: Batch, hedge_target: Floats, **results: Floats) -> bytes:
    """An Arrow IPC stream with a row for each policy. Only results include the count."""
    policies = batch.policies
    columns = {
        "inforce_row": batch.rows,
        "policy_id": batch.ids,
        "policy_count": batch.counts,
        "hedge_target": hedge_target,
        **results,
        _COHORT_SIZE: np.full(len(policies), policies.cohort_size),
        "book_size": np.full(len(policies), float(policies.book_size)),
        **{name: getattr(policies, name) for name in POLICY_FIELDS},
        **{f"{_WEIGHT}{at}": weights for at, weights in enumerate(policies.weights.T)},
        **policies.overrides,
    }
    for name in _LIKE_THE_BASE:
        columns[name] = np.where(columns[name] == policies.benefit_base, np.nan, columns[name])
    if batch.fund_shares is not None:  # they only move the weights, so single precision will do
        shares = batch.fund_shares.T.astype(np.float32)
        columns |= {f"{_FUND_SHARE}{at}": each for at, each in enumerate(shares)}
    if policies.calendar is not None:
        columns |= {name: getattr(policies.calendar, key) for key, name in _DATES.items()}
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=_WRITING) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def unpack_states(packed: bytes) -> pa.Table:
    return pa.ipc.open_stream(packed).read_all()


def joined_states(tables: Sequence[pa.Table]) -> pa.Table:
    """A term that only some tables override is null in the others."""
    return pa.concat_tables(tables, promote_options="default")


def restore_batch(states: pa.Table, product: Product, valuation_date: date) -> Batch:
    """The batch that was packed, without its segments. Older formats lack some columns."""
    names, ids = states.column_names, states["policy_id"].combine_chunks()

    def column(name: str) -> np.ndarray:
        if name not in names:
            return np.full(len(states), False if name == "second_female" else np.nan)
        return np.array(states[name].to_numpy())  # a copy: kernels take only writable arrays

    def filled(name: str, usual: Floats | float) -> Floats:
        return np.where(np.isnan(column(name)), usual, column(name))

    arrays = {name: column(name) for name in POLICY_FIELDS}
    arrays |= {name: filled(name, arrays["benefit_base"]) for name in _LIKE_THE_BASE}
    weights = [column(name) for name in names if name.startswith(_WEIGHT)]
    today = np.datetime64(valuation_date, "D")
    dates: dict[str, Any] = {key: column(name) for key, name in _DATES.items() if name in names}
    policies = Policies(
        terms=product.terms,
        mortality=product.mortality,
        lapse=product.lapse,
        calendar=Calendar(today, **dates) if dates else _calendar_from_times(today, arrays),
        cohort_size=states[_COHORT_SIZE][0].as_py(),
        book_size=states["book_size"][0].as_py() if "book_size" in names else 1.0,
        seeds=seeds_of(ids),
        weights=np.array(weights).reshape(len(weights), len(states)).T.copy(),
        overrides={
            name: filled(name, product.terms.number(name))
            for name in NUMERIC_TERMS
            if name in names
        },
        **arrays,
    )
    shares = column("attributed_share") if "attributed_share" in names else None
    held = [column(name) for name in names if name.startswith(_FUND_SHARE)]
    fund_shares = np.array(held, dtype=float).T if held else None
    rows, counts = column("inforce_row"), column("policy_count")
    return Batch(product, policies, ids, rows, counts, {}, shares, fund_shares)


def _calendar_from_times(today: np.datetime64, arrays: Mapping[str, Floats]) -> Calendar:
    """The first format kept no dates. A time that is no date's came from an age or a term."""

    def exactly(years: Floats) -> Dates:
        dates = date_at(when := position(today) + years)
        return np.where(np.abs(position(dates) - when) < SAME_DATE, dates, NO_DATE)

    issue, matures = date_at(position(today) - arrays["duration"]), exactly(arrays["years_left"])
    by_term = years_after(issue, arrays["duration"] + arrays["years_left"])
    matures = np.where(np.isnat(matures), by_term, matures)
    return Calendar(today, issue, exactly(-arrays["age"]), np.full(len(issue), NO_DATE), matures)
