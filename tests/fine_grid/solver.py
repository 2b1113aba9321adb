"""Step the values back through a frame, and extrapolate over two grids."""

import itertools
from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline

from tests.fine_grid.frame import Contract, Frame
from valuation.market import Bump, ZeroCurve

NODES = 1000  # of the coarser of the two grids that are extrapolated


class Measures(NamedTuple):
    """In the units of the stored results."""

    guarantee_cost: float
    fee_value: float
    delta: float
    vega: float
    rho: float


def solve(policy, market, refine=1):
    """Guarantee cost and fee value of a batch of one policy. Time grows as `refine` squared."""
    contract = Contract(policy)
    cost, fee = _extrapolated(contract, market, market, refine)[0]
    return float(cost), float(fee)


def solve_with_greeks(policy, market, refine=1):
    """The values, with delta, vega and rho from central bumps on one fixed grid."""
    contract = Contract(policy)

    def change(bump, step):
        down, up = (
            _extrapolated(contract, market.bumped(bump, scale), market, refine)[0] @ [1, -1]
            for scale in (-step, step)
        )
        return float(up - down) / (2 * step)

    (cost, fee), slopes = _extrapolated(contract, market, market, refine)
    return Measures(
        guarantee_cost=float(cost),
        fee_value=float(fee),
        delta=float(slopes @ [1, -1] * policy.account[0] * 0.01),
        vega=change(Bump(volatility=0.01), 0.01),
        rho=change(Bump(rates=ZeroCurve.of(1e-4)), 0.1),
    )


def _extrapolated(contract, market, grid_market, refine):
    """Richardson's extrapolation of [[cost, fee], [their derivatives in the account]]."""
    coarse, fine = (
        _solve(
            Frame(contract, market, each),
            Frame(contract, grid_market, 1).nodes(NODES * each + 1),
        )
        for each in (refine, 2 * refine)
    )
    return (4 * fine - coarse) / 3


def _solve(frame, nodes):
    contract, steps = frame.contract, frame.steps()
    withdrawals = dict(zip(frame.index(contract.withdrawals), contract.amounts, strict=True))
    renewals, resets = set(frame.index(contract.renewals)), set(frame.index(contract.resets))
    last = len(frame.middles)
    stops = sorted({0, last, *withdrawals, *resets}, reverse=True)
    values = np.zeros((2, len(nodes)))
    for stop, earlier in itertools.pairwise(stops):
        time = frame.times[stop]
        growth, weight, base = frame.growth(time), frame.weight(time), contract.base(time)
        before = growth * (nodes - frame.shift[1, stop - 1])
        after = before - withdrawals.get(stop, 0)
        if stop == last and frame.strike():
            values[0] += weight * _put(after, frame.strike())
        if stop in resets:
            at_base = _interpolate(after, values, base)[0][:, None]
            if stop in renewals:
                values = at_base + np.outer([weight, 0], base - after)
            values = _join(after, base, values, at_base * after / base)
        if stop in withdrawals:
            values[0] += weight * (_put(before, withdrawals[stop]) - np.maximum(-before, 0))
        _step_back(values, nodes, *(each[earlier:stop] for each in steps))
    return _interpolate(nodes, values, frame.today)


def _interpolate(nodes, values, at):
    place = np.searchsorted(nodes, at)
    near = slice(max(place - 3, 0), place + 3)
    spline = CubicSpline(nodes[near], values[:, near], axis=1)
    return np.array([spline(at), spline(at, 1)])


def _put(account, strike):
    return _join(account, strike, strike - account, 0.0)


def _join(account, kink, below, above):
    """One function below the kink and another above it, averaged over the cell that holds it."""
    width, gap = np.gradient(account), above - below
    share = np.clip((account - kink) / width + 0.5, 0, 1)
    return below + share * gap + np.gradient(gap, axis=-1) * share * (1 - share) / 2


@numba.njit(cache=True, error_model="numpy")
def _share_below(left, right, first, last):
    """The share of a cell below an edge, on average as the edge moves from `first` to `last`."""
    if right <= first:
        return 1.0
    if left >= last:
        return 0.0
    start, end = (first - left) / (right - left), (last - left) / (right - left)
    if end - start < 1e-6:
        return min(max(start, 0.0), 1.0)
    inside = min(end, 1.0) ** 2 - max(start, 0.0) ** 2
    return (inside / 2 + max(end - 1, 0.0)) / (end - start)


@numba.njit(cache=True, error_model="numpy")
def _step_back(values, nodes, variance, first, last, lapse, deaths, death_base, fees, payments):
    """Two-stage L-stable Runge-Kutta steps, last first. The end nodes do not diffuse."""
    count, gamma = len(nodes), 1 - 0.5**0.5
    width, down, up = np.zeros(count), np.zeros(count), np.zeros(count)
    width[1:-1] = (nodes[2:] - nodes[:-2]) / 2
    width[0], width[-1] = width[1], width[-2]
    down[1:-1] = 0.5 / (nodes[1:-1] - nodes[:-2]) / width[1:-1]
    up[1:-1] = 0.5 / (nodes[2:] - nodes[1:-1]) / width[1:-1]
    lower, upper, pivot = np.zeros(count), np.zeros(count), np.zeros(count)
    source, stage = np.zeros((2, count)), np.zeros((2, count))
    for step in range(len(variance) - 1, -1, -1):
        shift = (first[step, 0] + last[step, 0]) / 2
        for j in range(count):
            left, right = nodes[j] - width[j] / 2, nodes[j] + width[j] / 2
            killing, empty = lapse[step, -1], 0.0
            for edge in range(first.shape[1] - 1, -1, -1):
                empty = _share_below(left, right, first[step, edge], last[step, edge])
                killing += empty * (lapse[step, edge] - lapse[step, edge + 1])
            account = max(nodes[j] - shift, 0.0)
            claims = deaths[step] * max(death_base[step] - account, 0.0) + payments[step] * empty
            source[0, j], source[1, j] = gamma * claims, gamma * fees[step] * account
            spread = gamma * variance[step] * account**2
            diagonal = 1 + gamma * killing + spread * (down[j] + up[j])
            pivot[j] = 1 / (diagonal - spread * down[j] * upper[j - 1])
            lower[j], upper[j] = spread * down[j] * pivot[j], spread * up[j] * pivot[j]
            stage[0, j], stage[1, j] = values[0, j], values[1, j]
        for _ in range(2):
            cost = fee = 0.0
            for j in range(count):
                mixed_cost = values[0, j] + (1 / gamma - 1) * (stage[0, j] - values[0, j])
                mixed_fee = values[1, j] + (1 / gamma - 1) * (stage[1, j] - values[1, j])
                stage[0, j] = cost = (mixed_cost + source[0, j]) * pivot[j] + lower[j] * cost
                stage[1, j] = fee = (mixed_fee + source[1, j]) * pivot[j] + lower[j] * fee
            for j in range(count - 2, -1, -1):
                stage[0, j] = cost = stage[0, j] + upper[j] * cost
                stage[1, j] = fee = stage[1, j] + upper[j] * fee
        for j in range(count):
            values[0, j], values[1, j] = stage[0, j], stage[1, j]
