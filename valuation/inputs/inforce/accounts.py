"""Each policy's account, its weights in the indices, and its fund fees."""

from typing import NamedTuple

import numpy as np

from valuation.inputs.inforce.rows import EMPTY, UNKNOWN, Rows
from valuation.inputs.names import listed
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.funds import Funds

_RELATIVE_ROUNDING = 1e-4


class Accounts(NamedTuple):
    value: Floats
    weights: Floats  # (policies, indices)
    fund_fee: Floats
    fund_shares: Floats  # (policies, funds)


def read_accounts(rows: Rows, funds: Funds, needs_funds: Bools) -> Accounts:
    """From the fund columns, or from `account_value` on a row that leaves them all empty."""
    count, total = len(funds.names), rows.amount("account_value")
    shares = np.zeros((count, len(rows)))
    by_total = np.ones(len(rows), dtype=bool)
    if count and funds.names[0] in rows:
        money = np.array([rows.amount(name) for name in funds.names])
        by_total = np.isnan(money).all(axis=0) & ~np.isnan(total)
        for name, amounts in zip(funds.names, money, strict=True):
            rows.require(name, amounts, ~by_total)
        money[:, by_total | ~rows.valid] = 0.0
        summed = money.sum(axis=0)
        # Each fund may have been rounded to a whole unit. More is a fund that [funds] lacks.
        apart = np.abs(total - summed) > _RELATIVE_ROUNDING * summed + 0.5 * count
        rows.reject(apart & ~by_total, "account_value", "is not the sum of the fund columns")
        total = np.where(by_total, total, summed)
        shares = np.where(summed > 0, money / np.where(summed > 0, summed, 1.0), 1 / count)
    rows.require("account_value", total)
    if count and by_total.any():
        # Where the file names funds, a blank is a slip under any model, and would drop a fee.
        fund = _named_funds(rows, funds, by_total, (needs_funds | ("fund" in rows)) & (total > 0))
        unnamed = by_total & (fund < 0)
        named = np.where(unnamed, needs_funds / count, fund == np.arange(count)[:, None])
        shares = np.where(by_total, named, shares)
    # Summed fund by fund, so that a policy's last digit does not depend on its partition.
    weights, fees = np.zeros((funds.weights.shape[1], len(rows))), np.zeros(len(rows))
    for share, mix, fee in zip(shares, funds.weights, funds.fees, strict=True):
        weights[mix > 0] += mix[mix > 0, None] * share
        fees += fee * share
    if not count and len(weights) == 1:
        weights[:] = 1.0
    return Accounts(total, weights.T, fees, shares.T)


def _named_funds(rows: Rows, funds: Funds, by_total: Bools, needed: Bools) -> np.ndarray:
    fund = rows.choice("fund", funds.names)
    known = f"is not a key of [funds], which has {listed(funds.names)}"
    rows.reject(by_total & (fund == UNKNOWN), "fund", known)
    if len(funds.names) == 1:
        return np.zeros_like(fund)
    rows.reject(by_total & needed & (fund == EMPTY), "fund", "is missing")
    return fund
