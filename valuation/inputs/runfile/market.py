"""The market and the funds that a run file describes."""

import numpy as np

from valuation.inputs.names import suggestion
from valuation.inputs.runfile.kinds import tenor_quotes
from valuation.inputs.runfile.schema import MarketTable, RunFile
from valuation.market import Market, VolatilityCurve, ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.risk.funds import Funds

# Shock and scenario files have these columns beside one for each index.
_RESERVED = ("scenario", "month", "account", "rate", "volatility", "short_rate")
_ROUNDING = 1e-10


def build_market(table: MarketTable, problems: list[str]) -> Market:
    assert table.zero_rates is not None, "a curve file is read first"
    indices = tuple(table.volatility)
    curves = tuple(VolatilityCurve.of(tenor_quotes(each)) for each in table.volatility.values())
    for index, curve in zip(indices, curves, strict=True):
        if index in _RESERVED:
            problems.append(f"market.volatility.{index}: an index cannot have this name")
        if falling := falling_variance(curve):
            problems.append(f"market.volatility.{index}: {falling}")
    correlation = _correlation(table, problems)
    return Market(ZeroCurve.of(tenor_quotes(table.zero_rates)), indices, curves, correlation)


def falling_variance(curve: VolatilityCurve) -> str | None:
    negative = np.flatnonzero(curve.forward_variance.values < -_ROUNDING)
    if not len(negative):
        return None
    pair = slice(negative[0] - 1, negative[0] + 1)
    (near, far), (high, low) = curve.tenors[pair], curve.implied[pair]
    return (
        f"{high:g} at {near:g} years and {low:g} at {far:g} imply a negative forward variance; "
        f"the later one must be at least {high * np.sqrt(near / far):.4g}"
    )


def _correlation(table: MarketTable, problems: list[str]) -> Floats:
    places = {index: at for at, index in enumerate(table.volatility)}
    matrix = np.where(np.eye(len(places)), 1.0, np.nan)
    for first, row in table.correlation.items():
        for second, value in row.items():
            key = f"market.correlation.{first}.{second}"
            if unknown := [index for index in (first, second) if index not in places]:
                problems.append(f"{key}: {_unknown_index(unknown[0], table)}")
                continue
            pair = [places[first], places[second]]
            if abs(matrix[*pair] - value) > _ROUNDING:
                problems.append(f"{key}: is {value:g}, but must equal {matrix[*pair]:g}")
            matrix[pair, pair[::-1]] = value
    matrix = np.nan_to_num(matrix)
    if len(places) and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        problems.append(
            f"market.correlation: the matrix is not positive semi-definite (it has the eigenvalue "
            f"{least:.3g}), so no indices can move like this; pairs that are not given are 0"
        )
    return matrix


def build_funds(run: RunFile, problems: list[str]) -> Funds:
    indices = run.market.volatility
    weights = np.zeros((len(run.funds), len(indices)))
    for row, (name, fund) in enumerate(run.funds.items()):
        problems += [
            f"funds.{name}.weights: {_unknown_index(index, run.market)}"
            for index in fund.weights
            if index not in indices
        ]
        total = sum(fund.weights.values())
        weights[row] = [fund.weights.get(index, 0.0) / total for index in indices]
    return Funds(tuple(run.funds), weights, np.array([fund.fee for fund in run.funds.values()]))


def _unknown_index(name: str, table: MarketTable) -> str:
    return f"{name!r} is not an index of [market.volatility]; {suggestion(name, table.volatility)}"
