"""Many index shocks to accounts whose mix drifts, from four ladders in place of a price for each.

A shock multiplies a policy's account by x and its volatility by 1 + u, and adds g to its fund fee:

    H(x, u, g) = H(x) + a(x) u + b(x) u² + c(x) g

The ladders are at today's mix, at the lowest and the highest u, and at a higher fee. Only changes
are taken from them. One volatility cannot hold all that weights do, as where indices differ in
term structure, so what it misses of today's slopes is added back, in proportion to the returns.
"""

from dataclasses import dataclass, replace

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import inlined, kernel
from valuation.pricers.model import Model
from valuation.risk.funds import Funds

FEE_STEP = 5e-4
_HORIZON = 10.0  # years over which a volatility is measured, or to the contract's end
_LEAST_RANGE = 0.05  # of u, either way
_NODES = 17  # even in ln x, for a, b and c
_MARGIN = 1e-3  # in ln x, beyond the shocks
_SMALL_MOVE = 0.1  # of the account
_UNMOVED = 1 + 1e-12  # 1 itself would be solved apart, with an error of its own
_TINY = 1e-14  # a variance


@dataclass(frozen=True, eq=False)
class MixSurface:
    policies: Policies
    market: Market
    funds: Funds
    shares: Floats  # (policies, funds)
    returns: Floats  # (shocks, indices); none empties a fund

    def figures(self, model: Model, unmoved: Floats) -> Floats:
        """H and each bucket's slope (1 + buckets, policies, shocks), from those `unmoved`."""
        policies, funds = self.policies, self.funds
        returns = np.vstack([np.zeros(len(self.market.indices)), self.returns])
        growth, shares = funds.growth(returns), np.ascontiguousarray(self.shares)
        factors = shares @ growth.T
        factors[:, 0] = _UNMOVED
        holdings = (
            shares,
            growth,
            np.ascontiguousarray(funds.weights),
            funds.fees,
            self._covariance(),
        )
        rises = np.empty(factors.shape)
        _volatility_rises(*holdings, rises)
        low = np.minimum(rises.min(axis=1), -_LEAST_RANGE)
        high = np.maximum(rises.max(axis=1), _LEAST_RANGE)
        logs = np.log(factors)
        first, last = logs.min(axis=1) - _MARGIN, logs.max(axis=1) + _MARGIN
        nodes = np.linspace(first, last, _NODES, axis=1)
        today = model.ladder(policies, self.market, np.hstack([np.exp(nodes), factors]))
        levels = np.stack([today.hedge_target, today.slope], axis=-1)
        mixes = [
            *(replace(policies, weights=policies.weights * (1 + u[:, None])) for u in (low, high)),
            replace(policies, fund_fee=policies.fund_fee + FEE_STEP),
        ]
        moved = model.ladder(Policies.joined(mixes), self.market, np.tile(np.exp(nodes), (3, 1)))
        changes = np.stack([moved.hedge_target, moved.slope], axis=-1).reshape(3, *nodes.shape, 2)
        down, up, by_fee = (changes - levels[:, :_NODES]) / np.array(
            [low, high, np.full(len(low), FEE_STEP)]
        )[..., None, None]
        square = (up - down) / (high - low)[:, None, None]
        terms = np.stack([up - square * high[:, None, None], square, by_fee], axis=2)
        places = (logs - first[:, None]) * ((_NODES - 1) / (last - first))[:, None]
        figures = np.zeros((*unmoved.shape, len(self.returns)))
        ladders = levels, terms, places, (last - first) / (_NODES - 1)
        _read(*holdings, returns, *ladders, np.ascontiguousarray(unmoved), figures)
        return figures

    def _covariance(self) -> Floats:
        """A year, over each policy's horizon; shape (policies, indices, indices)."""
        starts, years = self.market.starts, np.minimum(self.policies.years_left, _HORIZON)[:, None]
        lengths = np.clip(years - starts, 0.0, np.diff(starts, append=np.inf)) / years
        return np.ascontiguousarray(np.tensordot(lengths, self.market.covariance(starts), 1))


@inlined
def _mix(
    shares: Floats, growth: Floats, weights: Floats, fees: Floats, covariance: Floats, work: Floats
) -> tuple[float, float, float]:
    """One policy's x, variance and fee after one shock.

    The rows of `work` get its shares, its weights, and each index's covariance with its account.
    """
    funds, indices = weights.shape
    factor = variance = fee = 0.0
    for fund in range(funds):
        factor += shares[fund] * growth[fund]
    for index in range(indices):
        work[1, index] = 0.0
    for fund in range(funds):
        share = work[0, fund] = shares[fund] * growth[fund] / factor
        if share:
            fee += share * fees[fund]
            for index in range(indices):
                work[1, index] += share * weights[fund, index]
    for index in range(indices):
        along = 0.0
        for other in range(indices):
            along += covariance[index, other] * work[1, other]
        work[2, index] = along
        variance += along * work[1, index]
    return factor, max(variance, 0.0) + _TINY, fee


@kernel
def _volatility_rises(
    shares: Floats, growth: Floats, weights: Floats, fees: Floats, covariance: Floats, rises: Floats
) -> None:
    work = np.empty((3, max(weights.shape)))
    for row in range(len(shares)):
        own, matrix, today = shares[row], covariance[row], 0.0
        for shock in range(len(growth)):
            variance = _mix(own, growth[shock], weights, fees, matrix, work)[1]
            today = today if shock else variance
            rises[row, shock] = np.sqrt(variance / today) - 1


@kernel
def _read(
    shares: Floats,
    growth: Floats,
    weights: Floats,
    fees: Floats,
    covariance: Floats,
    returns: Floats,
    levels: Floats,
    terms: Floats,
    places: Floats,
    spacings: Floats,
    unmoved: Floats,
    figures: Floats,
) -> None:
    """The first of `returns` is no move at all, and has no place in `figures`.

    `levels` are H(x) at the nodes and then at each shock, and `terms` are a, b and c at the nodes,
    each with its slope. `places` are the shocks' among the nodes, whose `spacings` are in ln x.
    """
    funds, indices = weights.shape
    work, drift = np.empty((3, max(funds, indices))), np.empty(indices)
    missed = np.empty(indices)
    for row in range(len(shares)):
        own, matrix = shares[row], covariance[row]
        first_variance = first_fee = gap = slope_gap = 0.0
        for shock in range(len(growth)):
            factor, variance, fee = _mix(own, growth[shock], weights, fees, matrix, work)
            if not shock:
                first_variance, first_fee = variance, fee
            rise = np.sqrt(variance / first_variance) - 1
            node = min(int(places[row, shock]), _NODES - 2)
            part, spacing = places[row, shock] - node, spacings[row]
            linear, linear_slope = _hermite(terms, row, 0, node, part, spacing)
            square, square_slope = _hermite(terms, row, 1, node, part, spacing)
            by_fee, by_fee_slope = _hermite(terms, row, 2, node, part, spacing)
            by_rise, dearer = linear + 2 * square * rise, fee - first_fee
            target = levels[row, _NODES + shock, 0] + (linear + square * rise) * rise
            slope = levels[row, _NODES + shock, 1] + (linear_slope + square_slope * rise) * rise
            target, slope = target + by_fee * dearer, slope + by_fee_slope * dearer
            for index in range(indices):
                drift[index] = 0.0
            for fund in range(funds):
                if work[0, fund]:
                    along = 0.0
                    for index in range(indices):
                        along += weights[fund, index] * work[2, index]
                    gain = by_rise * (1 + rise) * (along / variance - 1)
                    gain = work[0, fund] * (gain + by_fee * (fees[fund] - fee))
                    for index in range(indices):
                        drift[index] += gain * weights[fund, index]
            if not shock:
                own_slope = unmoved[1:, row].sum()
                gap, slope_gap = unmoved[0, row] - target, own_slope - slope
                for index in range(indices):
                    held = own_slope * work[1, index]
                    missed[index] = unmoved[1 + index, row] - held - drift[index]
                continue
            # Small moves follow the run's own slope, and not the quick ladder's.
            near = 1 / (1 + ((factor - 1) / _SMALL_MOVE) ** 2)
            target += gap + slope_gap * (factor - 1) * near
            slope += slope_gap * factor * near * (2 * near - 1)
            for index in range(indices):
                target += missed[index] * returns[shock, index] / factor
                held = slope * work[1, index]
                figures[1 + index, row, shock - 1] = held + drift[index] + missed[index]
            figures[0, row, shock - 1] = target


@inlined
def _hermite(
    terms: Floats, row: int, term: int, node: int, t: float, spacing: float
) -> tuple[float, float]:
    """A term and its derivative in ln x, at the fraction `t` of the way to the next node."""
    start, rise = terms[row, node, term, 0], terms[row, node + 1, term, 0]
    first, last = terms[row, node, term, 1] * spacing, terms[row, node + 1, term, 1] * spacing
    rise -= start
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    value = start + t * (first + t * (square + t * cube))
    return value, (first + t * (2 * square + 3 * t * cube)) / spacing
