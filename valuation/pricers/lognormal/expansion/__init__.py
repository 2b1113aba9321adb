"""Maturity and death benefits by eigenfunction expansion, with tables shared by cohort."""

from valuation.pricers.lognormal.expansion.solver import Expansion

__all__ = ["Expansion"]
