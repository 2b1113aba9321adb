"""Policies read from a cohort's table. Mortality, and lapse where static, are weights in time."""

import math

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lognormal.expansion.tables import POWERS, Table

# Three-point Gauss-Legendre on a unit interval: the outer points' distance from the middle.
_OFFSET = math.sqrt(0.15)


def read(table: Table, policies: Policies, rows: Ints, x: Floats, readings: Floats) -> None:
    """Fill `rows` of `readings` (policies, sizes, markets, 4) at `x` = ln(A/K) (policies, sizes).

    The four are the cost, the fees, and the first and second derivatives of their difference in
    x, each for a unit of K.
    """
    lapse, lives, benefits = policies.lapse, policies.lives.first, policies.terms.benefits
    static = np.zeros(1) if lapse.is_dynamic else lapse.base_force.values * lapse.multipliers[0]
    own = (lives.position, policies.duration, policies.years_left, policies.schedule.account_fee)
    _read(
        table.coefficients,
        table.x_edges,
        table.time_edges,
        np.ascontiguousarray(lives.forces, dtype=float),
        static,
        float("maturity" in benefits),
        float("death" in benefits),
        rows,
        lives.row[rows].astype(np.int64),
        np.column_stack([column[rows] for column in own]),
        x[rows],
        readings,
    )


@kernel
def _read(
    coefficients: Floats,
    x_edges: Floats,
    time_edges: Floats,
    mortality: Floats,
    static_lapse: Floats,
    pays_maturity: float,
    pays_death: float,
    rows: Ints,
    mortality_row: Ints,
    own: Floats,
    x: Floats,
    readings: Floats,
) -> None:
    markets, _, _, payments, columns = coefficients.shape
    moments = np.empty((2, columns))
    for policy in range(len(rows)):
        forces, term, fee_rate = mortality[mortality_row[policy]], own[policy, 2], own[policy, 3]
        panel, in_force = _time_moments(
            time_edges, forces, own[policy, 0], static_lapse, own[policy, 1], term, moments
        )
        used = (panel + 1) * POWERS
        at_term = 2 * (term - time_edges[panel]) / (time_edges[panel + 1] - time_edges[panel]) - 1
        for size in range(x.shape[1]):
            place = 0
            while place < len(x_edges) - 2 and x[policy, size] >= x_edges[place + 1]:
                place += 1
            stretch = 2 / (x_edges[place + 1] - x_edges[place])
            u = (x[policy, size] - x_edges[place]) * stretch - 1
            fee_scale = fee_rate * math.exp(x[policy, size])
            for market in range(markets):
                cost = cost_1 = cost_2 = fee = fee_1 = fee_2 = 0.0
                for power in range(POWERS - 1, -1, -1):
                    part = coefficients[market, place, power]
                    at_maturity = on_death = account = 0.0
                    for column in range(POWERS):
                        at_maturity = at_maturity * at_term + part[0, used - 1 - column]
                    for column in range(used):
                        on_death += moments[0, column] * part[payments - 2, column]
                        account += moments[1, column] * part[payments - 1, column]
                    claims = pays_maturity * in_force * at_maturity + pays_death * on_death
                    # Horner's rule, with the first two derivatives.
                    cost_2, fee_2 = cost_2 * u + 2 * cost_1, fee_2 * u + 2 * fee_1
                    cost_1, fee_1 = cost_1 * u + cost, fee_1 * u + fee
                    cost, fee = cost * u + claims, fee * u + account
                fee_1, fee_2 = fee_1 * stretch, fee_2 * stretch * stretch
                reading = readings[rows[policy], size, market]
                reading[0], reading[1] = cost, fee_scale * fee
                reading[2] = cost_1 * stretch - fee_scale * (fee + fee_1)
                reading[3] = cost_2 * stretch * stretch - fee_scale * (fee + 2 * fee_1 + fee_2)


@subroutine
def _time_moments(
    edges: Floats,
    forces: Floats,
    age: float,
    lapses: Floats,
    duration: float,
    term: float,
    moments: Floats,
) -> tuple[int, float]:
    """Integrate each panel's powers against the density of deaths and against survival.

    Returns the last panel reached and the share still in force there. `age` is a position
    along `forces`.
    """
    age_year = min(max(int(age), 0), len(forces) - 1)
    policy_year = min(max(int(duration), 0), len(lapses) - 1)
    time, in_force, panel = 0.0, 1.0, -1
    while time < term:
        if time >= edges[panel + 1]:
            panel += 1
            for column in range(panel * POWERS, (panel + 1) * POWERS):
                moments[0, column] = moments[1, column] = 0.0
        force = forces[age_year] + lapses[policy_year]
        birthday = age_year + 1 - age if age_year < len(forces) - 1 else term
        anniversary = policy_year + 1 - duration if policy_year < len(lapses) - 1 else term
        end = min(min(birthday, anniversary), min(edges[panel + 1], term))
        if force * (end - time) > 1:
            end = time + 1 / force
        span, stretch = end - time, 2 / (edges[panel + 1] - edges[panel])
        # The points are symmetric, so two exponentials give survival at all three and at the end.
        outer = math.exp(-force * span * (0.5 - _OFFSET))
        inner = math.exp(-force * span * _OFFSET)
        first = in_force * outer * span * (5 / 18)
        middle = in_force * outer * inner * span * (8 / 18)
        last = first * inner * inner
        centre = (time + span / 2 - edges[panel]) * stretch - 1
        offset = span * _OFFSET * stretch
        for power in range(POWERS):
            moments[0, panel * POWERS + power] += (first + middle + last) * forces[age_year]
            moments[1, panel * POWERS + power] += first + middle + last
            first, middle, last = (
                first * (centre - offset),
                middle * centre,
                last * (centre + offset),
            )
        time, in_force = end, in_force * (outer * inner) ** 2
        if in_force < 1e-14:
            return panel, 0.0
        age_year += time >= birthday and time < term
        policy_year += time >= anniversary and time < term
    return panel, in_force
