"""Files of at-the-money swaption volatilities."""

from valuation.inputs.swaptions.layouts import Quotes, chosen, label, read_quotes

__all__ = ["Quotes", "chosen", "label", "read_quotes"]
