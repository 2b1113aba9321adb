"""One policy's hedge along one path, as in chapter 4 of Bekker's thesis."""

from dataclasses import replace

import numpy as np

from valuation.contracts.dates import SAME_DATE
from valuation.market import ShortRate
from valuation.numerics.arrays import Floats
from valuation.risk.book import Batch
from valuation.risk.reserves.hedge import Hedge, with_tables
from valuation.risk.reserves.ledger import GAINS, ledger_of, trading_costs
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.records import CLAIMS, FEES, SLOPES
from valuation.risk.reserves.settings import ReserveSettings


def crashed(paths: Paths, first_month: int, fall: float, *, once: bool = False) -> Paths:
    """Every index loses `fall` in `first_month`, counted from 1, and unless `once` ever after."""
    factors = paths.factors.copy()
    factors[:, first_month - 1 : first_month if once else None] = 1 - fall
    return replace(paths, factors=factors)


def follow(
    policy: Batch, outer: OuterPaths, settings: ReserveSettings, rate: ShortRate | None = None
) -> dict[str, Floats]:
    """Columns with a row for each month-end from 0, in that date's money; see docs/reserves.md.

    `outer` is one path, exactly as long as the policy.
    """
    states = np.zeros((outer.months + 1, 5))
    sums = np.zeros((outer.months, SLOPES + len(outer.market.indices), 1))
    for copies, tables in with_tables(
        replace(policy, counts=np.ones(1)).by_start_age(), outer.market
    ):
        projection = Projection(copies, outer, rate)
        hedge = Hedge(projection, tables, settings)
        states[0] += _standing(projection, hedge)
        for month in range(outer.months):
            sums[month] += hedge.advance() if month < projection.months else 0.0
            states[month + 1] += _standing(projection, hedge)
    account, base, in_force, target, slope = states.T
    if policy.product.model.has_approximate_delta(policy.policies)[
        0
    ]:  # the hedge starts with the true value
        model = policy.for_quoting(outer.market).product.model
        target[0] = model.value(policy.policies, outer.market).hedge_target[0]
    ledger = ledger_of(sums, outer, settings)
    claims, fees = np.pad(sums[:, [CLAIMS, FEES], 0], ((1, 0), (0, 0))).T
    gains, costs = ledger[GAINS, :, 0], trading_costs(ledger, settings)[:, 0]
    income = fees + gains - costs
    # Where fees are hedged too, the target itself can be below 0, and no floor makes sense.
    floor = -np.inf if policy.policies.term("rider_fee")[0] else 0.0
    constrained, released = _constrained(target, income, claims, floor)
    present_values = {
        "in_force": in_force,
        "hedge_target": target,
        "delta": 0.01 * slope,
        "claims": claims,
        "fees": fees,
        "hedge_gain": gains,
        "trading_cost": costs,
        "liability": target + claims,
        "self_financing": target[0] + np.cumsum(income - claims) + claims,
        "constrained": constrained,
        "released": released,
    }
    growth = np.exp(np.cumsum(np.append(0.0, outer.rates[:, 0] / 12)))
    return {"account_value": account, "benefit_base": base} | {
        name: values * growth for name, values in present_values.items()
    }


def _standing(projection: Projection, hedge: Hedge) -> Floats:
    """The account and the base; then, discounted, the chance in force, the target and its slope.

    Each is weighted by the start ages' shares.
    """
    now, live = projection.first_path(), projection.share_of_month > SAME_DATE
    target, slope = (each[:, 0] * live for each in hedge.standing())
    return np.array([now.account, now.base, now.in_force, target, slope]) @ projection.batch.counts


def _constrained(
    target: Floats, income: Floats, claims: Floats, floor: float
) -> tuple[Floats, Floats]:
    """Bekker's portfolio before each month's claims, and what it gives up; present values.

    It carries forward no more than the target (his 4.53), and stands no lower than `floor` (4.54).
    """
    values, released = np.zeros((2, len(target)))
    kept = target[0]
    for month in range(len(target)):
        earned = kept + income[month]
        values[month] = max(earned, floor)
        kept = min(values[month] - claims[month], target[month])
        released[month] = earned - claims[month] - kept
    return values, released
