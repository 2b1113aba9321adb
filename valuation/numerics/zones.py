"""Timestamps in a time zone, by Python's rules.

Arrow's own need a database that Windows lacks, and know no summer time after 2037.
"""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.numerics.arrays import Ints

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPAN = [
    (datetime(*day, tzinfo=UTC) - _EPOCH).total_seconds() for day in ((2, 1, 1), (9999, 12, 30))
]
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def is_zoned(column: pa.Array) -> bool:
    return pa.types.is_timestamp(column.type) and bool(column.type.tz)


def wall_clock(column: pa.Array, zone: str) -> pa.Array:
    """What clocks in `zone` showed at these instants."""
    return _shifted(column, _offsets(column, zone))


def zoned_text(column: pa.Array) -> pa.Array:
    """As in `2025-12-31 09:00:00+0900`, or with Z for UTC."""
    offsets = _offsets(column, column.type.tz)
    distinct, places = np.unique(offsets, return_inverse=True)
    endings = [
        "Z" if column.type.tz == "UTC" else f"{'-+'[each >= 0]}{hours:02}{seconds // 60:02}"
        for each in distinct.tolist()
        for hours, seconds in [divmod(abs(each), 3600)]
    ]
    clock = _shifted(column, offsets).cast(pa.string())
    return pc.binary_join_element_wise(clock, pa.array(endings, pa.string()).take(places), "")


def _shifted(column: pa.Array, seconds: Ints) -> pa.Array:
    ticks = pc.add(column.cast(pa.int64()), seconds * _PER_SECOND[column.type.unit])
    return ticks.cast(pa.timestamp(column.type.unit))


def _offsets(column: pa.Array, zone: str) -> Ints:
    """Seconds ahead of UTC, worked out once for each different instant."""
    rules = _rules(zone)
    if (fixed := rules.utcoffset(None)) is not None:
        return np.full(len(column), int(fixed.total_seconds()))
    seconds = column.cast(pa.int64()).fill_null(0).to_numpy() // _PER_SECOND[column.type.unit]
    distinct, places = np.unique(seconds.clip(*_SPAN), return_inverse=True)
    clocks = ((_EPOCH + timedelta(0, each)).astimezone(rules) for each in distinct.tolist())
    offsets = [(clock.utcoffset() or timedelta()).total_seconds() for clock in clocks]
    return np.array(offsets, dtype=np.int64)[places]


def _rules(zone: str) -> tzinfo:
    try:
        if re.fullmatch(r"Z|[-+]\d\d(:?\d\d)?", zone):
            return datetime.fromisoformat(f"1970-01-01T00:00{zone}").tzinfo or UTC
        return UTC if zone == "UTC" else ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"a column of timestamps has the unknown time zone {zone!r}") from None
