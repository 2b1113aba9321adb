"""Synthetic books: for the demo, benchmarks and a first run file."""

from valuation.samples.catalogue import MIXES
from valuation.samples.folders import write_book, write_starter

__all__ = ["MIXES", "write_book", "write_starter"]
