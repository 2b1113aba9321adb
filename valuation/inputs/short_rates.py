"""The Hull-White short rates that a run file describes."""

from valuation.errors import InputError
from valuation.inputs.names import listed, suggestion
from valuation.inputs.setup import Setup
from valuation.market import ShortRate

HULL_WHITE = "hull_white"


def short_rates(setup: Setup) -> dict[str, ShortRate]:
    """By the name of each `hull_white` model."""
    return {
        name: ShortRate(table["reversion"], table["volatility"], table.get("correlation") or {})
        for name, table in setup.configuration["models"].items()
        if table["kind"] == HULL_WHITE
    }


def product_rates(setup: Setup) -> dict[str, ShortRate | None]:
    """By product; None where its model is of another kind."""
    rates, tables = short_rates(setup), setup.configuration["products"]
    return {name: rates.get(table.get("model")) for name, table in tables.items()}


def one_short_rate(setup: Setup, model: str | None) -> tuple[str, ShortRate] | None:
    """The model that is named, or else the only one, if there is any."""
    rates = short_rates(setup)
    if model is None and len(rates) > 1:
        raise InputError(f"choose one of the {HULL_WHITE} models with --model: {listed(rates)}")
    if model is not None and model not in rates:
        raise InputError(f"there is no {HULL_WHITE} model {model!r}; {suggestion(model, rates)}")
    return next(((name, rate) for name, rate in rates.items() if model in (None, name)), None)
