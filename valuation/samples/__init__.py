"""Synthetic books: for the demo, benchmarks and a first run file."""

from valuation.samples.catalogue import MIXES, on_hard_market
from valuation.samples.folders import write_book, write_starter

__all__ = ["MIXES", "on_hard_market", "write_book", "write_starter"]
