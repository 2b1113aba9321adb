"""An income's annuity on the curve of its day, where a path gives only a short rate.

The curve is Hull-White's for that rate. A path holds each month's mean rate, so the day's is
interpolated between the middles of the months on either side.
"""

import numpy as np
from numpy.polynomial import chebyshev

from valuation.contracts import Policies
from valuation.contracts.income import Guarantees
from valuation.contracts.records import EXERCISE, MATURITY
from valuation.market import ShortRate
from valuation.numerics.arrays import Floats
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.timeline import Timeline

_NODES = chebyshev.chebpts1(8)  # the log of an annuity is nearly linear in the rate


def annuity_ratios(
    policies: Policies, timeline: Timeline, outer: OuterPaths, rate: ShortRate, month: int
) -> Floats:
    """Over the annuity on today's forwards, shape (policies, width), for a month counted from 0.

    It is 1 for a policy that cannot take an income in that month.
    """
    ratios, events = np.ones((len(policies), outer.width)), timeline.steps["events"]
    places, (firsts, stops) = (
        np.arange(events.shape[1]),
        timeline.firsts[month : month + 2, :, None],
    )
    due = (events & (EXERCISE | MATURITY) > 0) & (places >= firsts) & (places < stops)
    if not len(rows := np.flatnonzero(due.any(axis=1))):
        return ratios
    step = due[rows].argmax(axis=1)
    day = timeline.steps["stop"][rows, step][:, None]
    exercises = ((events[rows] & EXERCISE > 0) & (places <= step[:, None])).sum(axis=1)
    dates = np.arange(len(rows)), np.where(events[rows, step] & MATURITY, 0, exercises)

    x = _rate_gaps(outer, day[:, 0]) - rate.phi(day)
    middle, reach = x.mean(axis=1, keepdims=True), np.ptp(x, axis=1, keepdims=True) + 1e-4
    curve, guarantees = outer.market.curve, Guarantees(policies.take(rows))
    levels = guarantees.values_at(curve, rate, (middle + reach * _NODES)[:, None])[dates].T
    logs = np.log(np.maximum([guarantees.values(curve)[dates], *levels], 1e-300))
    series = chebyshev.chebfit(_NODES, logs[1:] - logs[0], len(_NODES) - 1)
    ratios[rows] = np.exp(chebyshev.chebval((x - middle) / reach, series[:, :, None], tensor=False))
    return ratios


def _rate_gaps(outer: OuterPaths, days: Floats) -> Floats:
    """The short rate less today's forward rate, shape (days, width)."""
    place = np.clip(12 * days - 0.5, 0, outer.months - 1)
    before, after = (outer.rate_gaps[end(place).astype(int), 0] for end in (np.floor, np.ceil))
    return before + (place % 1)[:, None] * (after - before)
