"""The paths' mean flows by step, as cash flows by year and as values at a credit spread."""

from math import ceil, exp

import numpy as np

from valuation.contracts.dates import SAME_DATE
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints, Records
from valuation.numerics.compiled import kernel
from valuation.pricers.lognormal.simulation import kernel as columns
from valuation.pricers.lognormal.simulation.drivers import INTEREST
from valuation.pricers.lognormal.simulation.projection import Projection
from valuation.pricers.results import YEARLY

_KINDS = 3  # deaths, living claims and fees, in the same order in flows and in YEARLY


def by_year(projection: Projection, flows: Floats, years: int) -> Floats:
    """Shape (policies, years, YEARLY). A step across a year's end is shared by time."""
    table = np.zeros((len(flows), years, len(YEARLY)))
    interest = projection.drivers.by_step(projection.today)[..., INTEREST].copy()
    _share_out(projection.steps, projection.counts, interest, flows, table)
    return table


def at_spread(projection: Projection, flows: Floats, spread: ZeroCurve) -> Floats:
    """Shape (policies, AT_SPREAD)."""
    discount = spread.discount(projection.drivers.knots)
    within, at_stop = (flows[..., first : first + 4] for first in (columns.WITHIN, columns.AT_STOP))
    values = np.einsum("psk,ps->kp", within, (discount[:, 1:] + discount[:, :-1]) / 2)
    values += np.einsum("psk,ps->kp", at_stop, discount[:, 1:])
    claims = values[columns.DEATHS] + values[columns.LIVING]
    return np.column_stack([claims, values[columns.FEES], values[columns.BASE_FEES]])


@kernel
def _share_out(
    steps: Records, counts: Ints, interest: Floats, flows: Floats, table: Floats
) -> None:
    for row in range(len(steps)):
        earned, in_force = 0.0, 1.0
        for at in range(counts[row]):
            start, stop, flow = steps[row, at].start, steps[row, at].stop, flows[row, at]
            year = min(max(ceil(stop - SAME_DATE), 1), table.shape[1]) - 1
            early = (year - start) / (stop - start) if start < year - SAME_DATE else 0.0
            for part, share, middle in ((1, early, early / 2), (0, 1 - early, (1 + early) / 2)):
                if share > 0:
                    grown = exp(earned + middle * interest[row, at])
                    for kind in range(_KINDS):
                        value = share * flow[columns.WITHIN + kind]
                        table[row, year - part, kind] += grown * value
                        table[row, year - part, _KINDS + kind] += value
            earned += interest[row, at]
            grown = exp(earned)
            for kind in range(_KINDS):
                table[row, year, kind] += grown * flow[columns.AT_STOP + kind]
                table[row, year, _KINDS + kind] += flow[columns.AT_STOP + kind]
            if early > 0 and in_force > 0:
                staying = flow[columns.IN_FORCE_BEFORE] / in_force
                table[row, year - 1, -1] = in_force * staying**early
            in_force = flow[columns.IN_FORCE_AFTER]
            table[row, year, -1] = in_force if stop > year + 1 - SAME_DATE else 0.0
