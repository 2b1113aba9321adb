"""A hedge target at every month's start, for whatever state a path may then be in.

Values scale with the benefit base K, so a table is of H / K. There is a *sheet* a month, and
a sheet has a row of nodes for each of several *levels* of a second amount, as a share of K. Node j
stands for Y = exp(log_first + j × spacing), where

    Y = per_account × base × A / K + zero,

and holds H / K × base / scale. Between levels, `base`, `zero` and the rows are linear.
"""

from typing import NamedTuple

import numpy as np

from valuation.numerics.arrays import Floats, Ints, Records, record_type

STENCIL = 8  # nodes from which a row is read
MARGIN = STENCIL // 2  # nodes at either end of a row, among which it is never read

SHEET = record_type(
    "log_first spacing per_account"
    " low high"  # the range of Y that can be trusted; beyond it ∂H/∂A is taken as constant
    " empty"  # the most that Y is for an empty account, at which H can jump
    " scale"  # NaN where the model has failed
    " withdrawn"  # the second amount's level is its share of K times 1 - withdrawn × K / A
    " prepaid credited",  # money added to the account, and to the bases, before any of this
    "levels first_level"  # none where nothing is left to pay
    " second",  # which of `records.AMOUNTS` has levels
)
LEVEL = record_type("level base zero", "row")  # the last is its first cell


class HedgeTables(NamedTuple):
    """A policy's H is the sum of one or more *terms*, each with its own sheets."""

    owners: Ints  # (terms,): each one's policy; they rise
    sheets: Records  # SHEET, shape (months, terms); month 0 is today
    levels: Records  # LEVEL; each sheet's rise
    cells: Floats


def trusted_range(log_first: Floats, spacing: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The widest that a row of so many nodes allows."""
    return np.exp(log_first + MARGIN * spacing), np.exp(log_first + (nodes - 1 - MARGIN) * spacing)
