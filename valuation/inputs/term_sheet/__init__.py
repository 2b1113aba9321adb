"""One contract to quote: a run file and one inforce row, which named settings can change."""

from valuation.inputs.term_sheet.sheet import TermSheet

__all__ = ["TermSheet"]
