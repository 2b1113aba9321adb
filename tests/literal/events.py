"""What happens to one policy on one path: between dates, and on them.

`s` is a record of `STATE`, which these functions change in place, and `c` the `Terms`. All the
compiled code is in this file, so that Numba's cache notices every edit.
"""

from math import exp, sqrt
from typing import NamedTuple

import numpy as np
from numba import njit

compiled = njit(cache=True, error_model="numpy")

AMOUNTS = [
    "account",
    "benefit_base",
    "death_benefit_base",
    "withdrawal_balance",
    "roll_up_base",
    "bonus_base",
]
PAID = ["death_claims", "living_claims", "fees"]
# `staying` is the share that has not lapsed, taken an income or come to the end, deaths apart.
# What is paid is a rate a year between dates, and an amount on them, for a policy in force.
STATE = np.dtype([(name, "f8") for name in [*AMOUNTS, "staying", *PAID]])

# The columns of `walk`'s totals.
DEATH, LIVING, FEES, IN_FORCE, COST_PV, FEES_PV, COST_AT_SPREAD, FEES_AT_SPREAD = range(8)


class Terms(NamedTuple):
    pays_death: bool
    pays_maturity: bool
    term_withdrawals: bool
    withdraws: bool
    fund_fee: float
    base_fee: float
    base_fees_a_year: int  # 0 is continuous, here and below
    rider_fee: float
    rider_fees_a_year: int
    fee_on_account: bool  # both this and the next: on the greater
    fee_on_base: bool
    fee_on_balance: bool
    roll_up: float
    simple: bool
    greater_of: bool
    ratchet_first: bool
    balance_steps_up: bool
    balance_at_maturity: bool
    withdrawal_rate: float
    empty_withdrawal_rate: float
    withdrawals_a_year: int
    invested_premium: float
    credited_premium: float
    own_death_base: bool
    death_roll_up: float
    death_pro_rata: bool
    death_dollar_for_dollar: bool
    death_ends_when_empty: bool
    death_fee: float
    linear_lapse: bool


@compiled
def take(s, amount):
    """Take what the account can pay of an amount."""
    taken = min(amount, s.account)
    s.account -= taken
    return taken


@compiled
def rider_fees(s, c):
    """The rider fee and the death fee, a year."""
    base = s.withdrawal_balance if c.fee_on_balance else 0.0
    if c.fee_on_account:
        base = s.account
    if c.fee_on_base:
        base = max(base, s.benefit_base)
    return c.rider_fee * base + c.death_fee * s.death_benefit_base


@compiled
def roll_up(s, c, years):
    factor = 1.0 if c.simple else (1 + c.roll_up) ** years
    bonus = c.roll_up * s.bonus_base * years if c.simple else 0.0
    base, death_base = s.benefit_base, s.death_benefit_base
    if c.greater_of:
        s.roll_up_base = s.roll_up_base * factor + bonus
        base, death_base = max(base, s.roll_up_base), max(death_base, s.roll_up_base)
    else:
        base, death_base = base * factor + bonus, death_base * factor + bonus
    if c.balance_steps_up:
        s.withdrawal_balance += base - s.benefit_base
    s.benefit_base = base
    if not c.own_death_base:
        s.death_benefit_base = death_base


@compiled
def raise_bases(s, c):
    if s.account > s.benefit_base:
        s.benefit_base = s.bonus_base = s.account
    if not c.own_death_base:
        s.death_benefit_base = max(s.death_benefit_base, s.account)


@compiled
def ratchet(s, c, step):
    if step.ratchet:
        if c.balance_steps_up:
            s.withdrawal_balance = max(s.withdrawal_balance, s.account)
        raise_bases(s, c)
    if step.death_ratchet:
        s.death_benefit_base = max(s.death_benefit_base, s.account)


@compiled
def withdraw(s, c):
    # An account that this date's own fees have emptied counts as empty.
    rate = c.withdrawal_rate if s.account > 0 else c.empty_withdrawal_rate
    amount = rate * s.benefit_base / c.withdrawals_a_year
    if c.term_withdrawals and s.withdrawal_balance - amount < amount / 1000:
        amount = s.withdrawal_balance
    before = s.account
    s.living_claims += amount - take(s, amount)
    s.withdrawal_balance = max(s.withdrawal_balance - amount, 0.0)
    if c.death_pro_rata and amount > 0:
        s.death_benefit_base *= s.account / before if before > 0 else 0.0
    if c.death_dollar_for_dollar:
        s.death_benefit_base = max(s.death_benefit_base - amount, 0.0)


@compiled
def used_up(s, c):
    return c.term_withdrawals and s.withdrawal_balance <= 0


@compiled
def death_claim(s, c):
    if not c.pays_death or (c.death_ends_when_empty and s.account <= 0):
        return 0.0
    return max(s.death_benefit_base - s.account, 0.0)


@compiled
def on_date(s, c, step, income):
    """A date's events, in the contract's order. `income` is the value of a unit of base."""
    s.death_claims = s.living_claims = s.fees = 0.0
    if step.base_fee:
        take(s, c.base_fee * s.account / c.base_fees_a_year)
    if step.rider_fee:
        s.fees = take(s, rider_fees(s, c) / c.rider_fees_a_year)
    if step.roll_up:
        roll_up(s, c, 1.0)
    if step.death_roll_up:
        s.death_benefit_base *= 1 + c.death_roll_up
    if c.ratchet_first:
        ratchet(s, c, step)
    if step.withdrawal:
        withdraw(s, c)
    if used_up(s, c):
        s.staying = 0.0
        return
    if step.premium:
        s.account = max(s.account + c.invested_premium, 0.0)
        s.benefit_base += c.credited_premium
        s.death_benefit_base += c.credited_premium
        s.roll_up_base += c.credited_premium
        s.bonus_base += c.credited_premium
    if step.renewal:
        s.living_claims += max(s.benefit_base - s.account, 0.0)
        s.account = max(s.account, s.benefit_base)
        raise_bases(s, c)
    if not c.ratchet_first:
        ratchet(s, c, step)
    if income * s.benefit_base > s.account:
        s.living_claims += step.exercise * (income * s.benefit_base - s.account)
        s.staying *= 1 - step.exercise
    if step.maturity:
        if c.pays_maturity:
            s.living_claims += max(s.benefit_base - s.account, 0.0)
        if c.balance_at_maturity:
            s.living_claims += max(s.withdrawal_balance - s.account, 0.0)
        s.staying = 0.0


@compiled
def withdrawals_now(s, c, step):
    """Continuous withdrawals, a year."""
    if not step.withdrawing or used_up(s, c):
        return 0.0
    return (c.withdrawal_rate if s.account > 0 else c.empty_withdrawal_rate) * s.benefit_base


@compiled
def fees_now(s, c):
    """Continuous rider and death fees, a year."""
    return rider_fees(s, c) if c.rider_fees_a_year == 0 and s.account > 0 else 0.0


@compiled
def move(s, c, step, years, log_return):
    """Let part of a step pass, in which the funds earn `log_return` before any fee."""
    if used_up(s, c):
        return
    charge = c.fund_fee + (c.base_fee if c.base_fees_a_year == 0 else 0.0)
    growth = exp(log_return - charge * years) if s.account > 0 else 1.0
    opening = s.account
    withdrawn, fees = withdrawals_now(s, c, step), fees_now(s, c)

    if step.rolling_up:
        roll_up(s, c, years)
    if step.death_rolling_up:
        s.death_benefit_base *= (1 + c.death_roll_up) ** years
    s.account *= growth
    if withdrawn == 0 and fees == 0:
        return

    # Heun's rule: the mean of the outflow now and of that which a first guess gives at the end.
    # Outflows are `late`: as they would have grown by the end.
    due = years * (withdrawn + withdrawals_now(s, c, step)) / 2
    amount = min(due, s.withdrawal_balance) if c.term_withdrawals else due
    late_amount = amount * (1 + growth) / 2
    late_fees, balance, death_base = 0.0, s.withdrawal_balance, s.death_benefit_base
    if fees > 0:
        s.account = max(opening * growth - late_amount - fees * years * growth, 0.0)
        s.withdrawal_balance = max(balance - amount, 0.0)
        cut_death_base(s, c, opening * growth, amount, late_amount, fees * years * growth)
        late_fees = years * (fees * growth + rider_fees(s, c)) / 2
        s.death_benefit_base = death_base
    outflow = late_amount + late_fees
    s.account = max(opening * growth - outflow, 0.0)
    if 0 < opening * growth < outflow and due > 0:
        # The rate changes part of the way through, when the account runs out.
        empty = 1 - opening * growth / outflow
        amount += empty * due * (c.empty_withdrawal_rate / c.withdrawal_rate - 1)
    s.withdrawal_balance = max(balance - amount, 0.0)
    cut_death_base(s, c, opening * growth, amount, late_amount, late_fees)


@compiled
def cut_death_base(s, c, before, amount, late_amount, late_fees):
    """After continuous withdrawals. Pro rata, D takes their part of the fall in log A."""
    if c.death_pro_rata and amount > 0:
        kept = s.account / before if before > 0 else 0.0
        s.death_benefit_base *= kept ** (late_amount / (late_amount + late_fees))
    if c.death_dollar_for_dollar:
        s.death_benefit_base = max(s.death_benefit_base - amount, 0.0)


@compiled
def scale(s, factor):
    s.account *= factor
    s.benefit_base *= factor
    s.death_benefit_base *= factor
    s.withdrawal_balance *= factor
    s.roll_up_base *= factor
    s.bonus_base *= factor


@compiled
def lapse_multiplier(s, c, edges, multipliers):
    base = s.withdrawal_balance if c.term_withdrawals else s.benefit_base
    moneyness = s.account / base if base > 0 else (np.inf if s.account > 0 else 0.0)
    band = 0
    while band < len(edges) and moneyness >= edges[band]:
        band += 1
    if not c.linear_lapse:
        return multipliers[band]
    if band == 0 or band == len(edges):
        return multipliers[max(band - 1, 0)]
    along = (moneyness - edges[band - 1]) / (edges[band] - edges[band - 1])
    return multipliers[band - 1] + along * (multipliers[band] - multipliers[band - 1])


@compiled
def book(totals, year, s, weight, discount, at_spread):
    """Add what `s` says is paid, to its year."""
    claims, fees = weight * (s.death_claims + s.living_claims), weight * s.fees
    totals[year, DEATH] += weight * s.death_claims
    totals[year, LIVING] += weight * s.living_claims
    totals[year, FEES] += fees
    totals[year, COST_PV] += discount * claims
    totals[year, FEES_PV] += discount * fees
    totals[year, COST_AT_SPREAD] += at_spread * claims
    totals[year, FEES_AT_SPREAD] += at_spread * fees


@compiled
def walk(state, c, steps, edges, multipliers, annuities, loadings, curves, path, totals, trace):
    """Follow one path to the end. Add its flows to `totals`, and each step's state to any `trace`.

    Whatever flows continuously (deaths, lapses, fees, withdrawals from an empty account) is read
    at one instant of each step. That instant is uniform over the paths, so a kink or a band's
    edge within a step leaves no bias of the first order.

    `curves` has the discount factors at the steps' ends, without and with the spread. `path` has,
    for each step: the instant, as a share of the step; the log return up to it, and over the whole
    step; the path's discount factor over the curve's at the end; and the rate's factor x there.
    """
    s, deflator = state[0], 1.0
    for k in range(len(steps)):
        step, h = steps[k], steps[k].length
        u, early, whole = path[k, 0], path[k, 1], path[k, 2]
        move(s, c, step, u * h, early)

        lapse = partial = 0.0
        if s.account > 0 or not c.withdraws:
            lapse = step.lapse * lapse_multiplier(s, c, edges, multipliers)
            partial = step.partial_withdrawals
        s.death_claims = step.mortality * death_claim(s, c)
        s.living_claims = withdrawals_now(s, c, step) if s.account <= 0 else 0.0
        s.fees = fees_now(s, c)
        if not used_up(s, c) and s.death_claims + s.living_claims + s.fees > 0:
            weight = h * s.staying * step.alive_at_start
            weight *= exp(-(step.mortality + lapse + partial) * u * h)
            weight *= (1 - u) * deflator + u * path[k, 3]
            discount = (1 - u) * curves[k, 0] + u * curves[k + 1, 0]
            at_spread = (1 - u) * curves[k, 1] + u * curves[k + 1, 1]
            book(totals, step.year, s, weight, discount, at_spread)

        move(s, c, step, (1 - u) * h, whole - early)
        if partial > 0:
            scale(s, exp(-partial * h))
        if lapse > 0:
            s.staying *= exp(-lapse * h)
        if used_up(s, c):
            s.staying = 0.0

        deflator, discount, at_spread = path[k, 3], curves[k + 1, 0], curves[k + 1, 1]
        weight = s.staying * deflator
        if step.outlive_table > 0:
            s.death_claims, s.living_claims, s.fees = death_claim(s, c), 0.0, 0.0
            book(totals, step.year, s, weight * step.outlive_table, discount, at_spread)
        income = 0.0
        if step.exercise > 0:
            for n in range(len(loadings)):
                if annuities[step.annuity, n] > 0:
                    income += annuities[step.annuity, n] * exp(-loadings[n] * path[k, 4])
        on_date(s, c, step, income)
        book(totals, step.year, s, weight * step.alive, discount, at_spread)

        if step.ends_year:
            totals[step.year, IN_FORCE] += s.staying * step.alive
        if len(trace):
            trace[k] = s
        if s.staying == 0:
            return


@compiled
def brownian(normals, rng, bridge, spans, out):
    """Fill `out` with a Brownian motion at the steps' ends, by halving.

    The first points take the quasi-random `normals`, and the fine detail comes from `rng`.
    """
    out[0] = 0.0
    for n in range(len(bridge)):
        point, left, right = bridge[n, 0], bridge[n, 1], bridge[n, 2]
        z = normals[n] if n < len(normals) else rng.standard_normal()
        out[point] = out[left] + spans[n, 0] * (out[right] - out[left]) + spans[n, 1] * z


@compiled
def simulate(opening, c, steps, lapse, income, curves, market, bridge, draws, rng, totals):
    """Walk one path for each row of `draws`, and add up their flows."""
    (edges, multipliers), (annuities, loadings) = lapse, income
    (order, spans), (instants, own_normals, rate_normals) = bridge, draws
    n, stochastic_rates = len(steps), rate_normals.shape[1] > 0
    own, rate, path = np.zeros(n + 1), np.zeros(n + 1), np.ones((n, 5))
    state, no_trace = opening.copy(), opening[:0].copy()
    for p in range(len(instants)):
        brownian(own_normals[p], rng, order, spans, own)
        if stochastic_rates:
            brownian(rate_normals[p], rng, order, spans, rate)
        u, x, excess = instants[p], 0.0, 0.0
        for k in range(n):
            m, dw = market[k], rate[k + 1] - rate[k]
            # The integral of the short rate over the step, less that of the forward rate.
            above = m.loading * x + m.integral_shock * dw + m.convexity
            x = m.decay * x + m.rate_shock * dw
            excess += above
            whole = m.drift + above + m.own_shock * (own[k + 1] - own[k]) + m.shared_shock * dw
            u += 0.6180339887498949  # the golden ratio spreads a path's instants evenly
            u -= u >= 1
            path[k, 0] = u
            path[k, 1] = u * whole + sqrt(m.variance * u * (1 - u)) * rng.standard_normal()
            path[k, 2] = whole
            path[k, 3] = exp(-excess) if stochastic_rates else 1.0
            path[k, 4] = x
        state[0] = opening[0]
        walk(
            state, c, steps, edges, multipliers, annuities, loadings, curves, path, totals, no_trace
        )
