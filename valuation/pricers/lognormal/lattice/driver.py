"""The loop over policies."""

import math

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lognormal.lattice.backward import find_jumps, solve_backward
from valuation.pricers.lognormal.lattice.forward import solve_forward
from valuation.pricers.lognormal.lattice.layout import (
    COST,
    FEES,
    PAD,
    Basis,
    Record,
    Records,
    Workspace,
)
from valuation.pricers.lognormal.lattice.mesh import plan
from valuation.pricers.lognormal.lattice.smoothing import REACH, point_above
from valuation.pricers.lognormal.lattice.timeline import base_at

# The last axis of the results. The last three are there only with Greeks; SEEN_MULTIPLIER is the
# lapse multiplier as the lattice has smoothed it.
RESULTS = COST_VALUE, FEE_VALUE, SLOPE, CURVATURE, SEEN_MULTIPLIER, BY_STRIKE = range(6)


@kernel
def solve(
    contracts: Records,
    basis: Basis,
    variances: Floats,
    accounts: Floats,
    work: Workspace,
    results: Floats,
    by_rate: Floats,
    by_variance: Floats,
) -> None:
    """Fill `results` (policies, sizes, RESULTS) for `accounts` (policies, sizes), or leave them.

    Where `by_rate` and `by_variance` (policies, pieces) have rows, there is one size and Greeks are
    found too. `variances` is (policies, pieces).
    """
    greeks, sizes = len(by_rate) > 0, accounts.shape[1]
    for policy in range(len(contracts)):
        contract, first, together = contracts[policy], 0, sizes
        while first < sizes:
            low = high = accounts[policy, first]
            for size in range(first, min(first + together, sizes)):
                low, high = min(low, accounts[policy, size]), max(high, accounts[policy, size])
            count, strike = plan(contract, basis, variances[policy], low, high, work)
            if count == 0 and together > 1:  # too wide for one grid
                together = (together + 1) // 2
                continue
            if count > 0:
                side, stage = solve_backward(basis, work, count, strike, greeks), work.stages[0]
                node = 0
                for size in range(first, min(first + together, sizes)):
                    node = _read(
                        work.rows, stage, side, accounts[policy, size], results[policy, size]
                    )
                if greeks:
                    result = results[policy, 0]
                    result[SEEN_MULTIPLIER] = _seen_multiplier(basis, work, node)
                    by_strike = solve_forward(
                        basis.starts,
                        work,
                        count,
                        strike,
                        node,
                        by_rate[policy],
                        by_variance[policy],
                    )
                    result[BY_STRIKE] = by_strike * base_at(contract, contract.maturity)
            first += together


@subroutine
def _read(rows: Floats, stage: Record, side: int, account: float, result: Floats) -> int:
    """Values and derivatives from the quartic in ln Y through the five nearest nodes."""
    level = account + stage.shift
    position = (math.log(level) - stage.log_first) / stage.spacing
    node = min(max(int(position + 0.5), 2), stage.nodes - 3)
    x, slope, curvature = position - node, 0.0, 0.0
    for row, column, sign in ((COST, COST_VALUE, 1.0), (FEES, FEE_VALUE, -1.0)):
        centre = rows[row + side, PAD + node]
        near_up, near_down = rows[row + side, PAD + node + 1], rows[row + side, PAD + node - 1]
        far_up, far_down = rows[row + side, PAD + node + 2], rows[row + side, PAD + node - 2]
        second = near_up + near_down - 2 * centre
        third = (far_up - far_down) / 2 - (near_up - near_down)
        fourth = far_up + far_down - 2 * centre - 4 * second
        first, second = (near_up - near_down) / 2 - third / 6, second - fourth / 12
        result[column] = centre + x * (first + x * (second / 2 + x * (third / 6 + x * fourth / 24)))
        slope += sign * (first + x * (second + x * (third / 2 + x * fourth / 6)))
        curvature += sign * second
    share = account / level
    result[SLOPE] = share * slope / stage.spacing
    result[CURVATURE] = share * (share * curvature / stage.spacing**2 - result[SLOPE])
    return node


@subroutine
def _seen_multiplier(basis: Basis, work: Workspace, node: int) -> float:
    stage = work.stages[0]
    count, multiplier = find_jumps(work.jumps, basis, stage, work.steps[0])
    for jump in range(count):
        above = (node - work.jumps[jump, 0]) * work.jumps[jump, 1] * REACH
        multiplier += work.jumps[jump, 2] * point_above(above)
    return multiplier
