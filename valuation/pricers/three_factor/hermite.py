"""Expectations over chains of periods, by Hermite expansion in the short rate.

What is known at a renewal is a function of the standardised short rate ξ, held as its moments
against the Hermite polynomials. If a period's Z has correlation α with ξ at one end and β with ξ'
at the other, and those two have correlation ρ, then by the polynomials' generating function

    E[exp(sξ - s²/2) f(Z) exp(tξ' - t²/2)] = exp(ρst) E[f(Z + σ(αs + βt))],

so a step across the period needs only the derivatives of one Black-Scholes formula. The payoff's
kink is integrated exactly, however low the volatility. The step is the same in both directions, and
one pass each way gives the sensitivity to every period's mean and variance.
"""

import math
from typing import NamedTuple

import numpy as np

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel, subroutine

MOST_TERMS = 30  # beyond this, rounding in a step outgrows the truncation
SERIES_TERMS = 160  # 1 / 170! is the last that a float holds
_NEGLIGIBLE = 1e-9
_RECIPROCALS = 1.0 / np.arange(1, SERIES_TERMS + 1)
_FACTORIALS = np.array([math.factorial(each) for each in range(MOST_TERMS)], dtype=float)


class Links(NamedTuple):
    """The law of each period's Z, one row a period. The factors are r, μ and l, in that order."""

    mean: Floats  # with the pure endowment to the period's end as numeraire
    deviation: Floats
    correlations: Floats  # (periods, 3): Z with r at the start, Z with r at the end, r with r
    with_factors: Floats  # (periods, 3): covariance of Z with the factors at the end
    transition: Floats  # (periods, 3, 3): response of the factors at the end to those at the start
    discount_loading: Floats  # (periods, 3): response of the period's ∫(r + μ + l) to the same


class Flows(NamedTuple):
    """Cash flows, one row each, with each policy's together."""

    policy: Ints
    time: Floats  # the policy must be in force then
    follows: Ints  # how many of the policy's periods it depends on; 0 before the first renewal
    weight: Floats  # money: negative for what the insurer receives
    loading: Floats  # (flows, 3): of the discount still to come on the factors after those periods
    last_sign: float  # which payoff the last of those periods has; see `_payoff`


@subroutine
def _payoff(mean: float, deviation: float, sign: float, count: int, out: Floats) -> None:
    """σⁿ ∂ⁿ/∂meanⁿ of E[max(1, exp Z)] (sign 1) or E[max(1 - exp Z, 0)] (sign -1), n < count."""
    score = mean / deviation
    forward = math.exp(mean + 0.5 * deviation * deviation)
    slope = sign * forward * 0.5 * math.erfc(-sign * (score + deviation) * math.sqrt(0.5))
    out[0] = 0.5 * math.erfc(score * math.sqrt(0.5)) + slope
    out[1] = deviation * slope
    density, lower = math.exp(-0.5 * score * score) / math.sqrt(2 * math.pi), 0.0
    for order in range(2, count):
        out[order] = deviation * (out[order - 1] + density)
        density, lower = -score * density - (order - 2) * lower, density


@subroutine
def _step(
    moments: Floats,
    size: int,
    near: float,
    far: float,
    across: float,
    payoff: Floats,
    out: Floats,
    size_out: int,
) -> None:
    """Carry `size` moments across a period, from the end whose correlation with Z is `near`.

    Row n of `out` gets σⁿ ∂ⁿ/∂meanⁿ of the `size_out` coefficients (moments over factorials) at
    the far end, for n < 3. Row 3 is scratch.
    """
    for row in range(3):
        for degree in range(size_out):
            out[row, degree] = 0.0
    passing = 1.0
    for passed in range(min(size, size_out)):
        absorbing = passing
        for absorbed in range(size - passed):
            out[3, absorbed] = absorbing * moments[passed + absorbed]
            absorbing *= near * _RECIPROCALS[absorbed]
        emitting, value, slope = 1.0, 0.0, 0.0
        for order in range(size_out - passed + 2):
            curvature = 0.0
            for absorbed in range(size - passed):
                curvature += out[3, absorbed] * payoff[np.uint64(absorbed + order)]
            if order >= 2:
                out[0, passed + order - 2] += emitting * value
                out[1, passed + order - 2] += emitting * slope
                out[2, passed + order - 2] += emitting * curvature
                emitting *= far * _RECIPROCALS[order - 2]
            value, slope = slope, curvature
        passing *= across * _RECIPROCALS[passed]


@subroutine
def _add_to_series(
    series: Floats, moments: Floats, size: int, correlation: float, weight: float, shift: float
) -> None:
    """Add a flow as a sum of the first period's payoff derivatives, `shift` deviations away."""
    for degree in range(size):
        term = weight * moments[degree]
        bound = 1.0  # of a term times its derivative, against the first
        for order in range(SERIES_TERMS - degree):
            series[degree + order] += term
            term *= shift * _RECIPROCALS[order]
            bound *= abs(shift) * math.sqrt(degree + order + 1.0) * _RECIPROCALS[order]
            if bound < _NEGLIGIBLE:
                break
        weight *= correlation * _RECIPROCALS[degree]


@subroutine
def _backward(
    links: Links,
    flows: Flows,
    flow: int,
    start: int,
    size: int,
    payoffs: Floats,
    future: Floats,
    out: Floats,
) -> float:
    """Fill each period's `payoffs`, and the moments of the `future` at its end.

    The flow's expectation is left in `out[0, 0]`. Returns how far the flow's measure shifts the
    first period's mean.
    """
    mean, deviation, correlations, with_factors, transition, discount_loading = links
    rate, force, lapse = flows.loading[flow, 0], flows.loading[flow, 1], flows.loading[flow, 2]
    last = flows.follows[flow] - 1
    future[last, 0], shift = 1.0, 0.0
    for number in range(last, -1, -1):
        at = start + number
        before, after = (size if number else 1), (size if number < last else 1)
        shift = -with_factors[at, 0] * rate
        shift -= with_factors[at, 1] * force + with_factors[at, 2] * lapse
        sign = 1.0 if number < last else flows.last_sign
        _payoff(mean[at] + shift, deviation[at], sign, before + after + 1, payoffs[number])
        opening, closing, across = correlations[at, 0], correlations[at, 1], correlations[at, 2]
        _step(future[number], after, closing, opening, across, payoffs[number], out, before)
        for degree in range(size if number else 0):
            future[number - 1, degree] = out[0, degree] * _FACTORIALS[degree]
        rate = rate * transition[at, 0, 0] + lapse * transition[at, 2, 0] + discount_loading[at, 0]
        force = force * transition[at, 1, 1] + discount_loading[at, 1]
        lapse = lapse * transition[at, 2, 2] + discount_loading[at, 2]
    return shift


@kernel
def expectations(
    links: Links, flows: Flows, first: Ints, terms: Ints, slopes: Floats, series: Floats
) -> Floats:
    """Each flow's value, given each policy's `first` link and its number of Hermite `terms`.

    Unless they are empty, the first two derivatives in each period's mean are added to `slopes`
    (periods, 2), and each policy's `series` gets its flows as `ladder` takes them.
    """
    deviation, correlations = links.deviation, links.correlations
    values, longest = np.empty(len(flows.policy)), 1
    for count in flows.follows:
        longest = max(longest, count)
    payoffs, future = np.empty((longest, 2 * MOST_TERMS + 1)), np.empty((longest, MOST_TERMS))
    past, out = np.empty(MOST_TERMS), np.empty((4, MOST_TERMS))
    for flow in range(len(values)):
        policy, count, weight = flows.policy[flow], flows.follows[flow], flows.weight[flow]
        start, size, values[flow] = first[policy], terms[policy], weight
        if count == 0:
            continue
        shift = _backward(links, flows, flow, start, size, payoffs, future, out) / deviation[start]
        values[flow] *= out[0, 0]
        if len(series):
            after = size if count > 1 else 1
            _add_to_series(series[policy], future[0], after, correlations[start, 1], weight, shift)

        past[0] = weight
        for number in range(count if len(slopes) else 0):
            at = start + number
            before, after = (size if number else 1), (size if number < count - 1 else 1)
            opening, closing, across = correlations[at, 0], correlations[at, 1], correlations[at, 2]
            _step(past, before, opening, closing, across, payoffs[number], out, after)
            for degree in range(after):
                share = future[number, degree] / deviation[at]
                slopes[at, 0] += out[1, degree] * share
                slopes[at, 1] += out[2, degree] * share / deviation[at]
                past[degree] = out[0, degree] * _FACTORIALS[degree]
    return values


@kernel
def ladder(series: Floats, means: Floats, deviation: Floats, out: Floats) -> None:
    """Sum each policy's series at its first-period `means` (policies, sizes).

    `out` (2, policies, sizes) gets the sums and their derivatives in the mean.
    """
    payoff = np.empty(SERIES_TERMS + 1)
    for policy in range(len(series)):
        count = SERIES_TERMS
        while count > 1 and series[policy, count - 1] == 0.0:
            count -= 1
        for size in range(means.shape[1]):
            _payoff(means[policy, size], deviation[policy], 1.0, count + 1, payoff)
            value, slope = 0.0, 0.0
            for order in range(count):
                value += series[policy, order] * payoff[order]
                slope += series[policy, order] * payoff[order + 1]
            out[0, policy, size] = value
            out[1, policy, size] = slope / deviation[policy]
