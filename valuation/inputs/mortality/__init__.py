"""Mortality tables and improvement scales from files, as the run file would write them out."""

from valuation.inputs.mortality.basis import read_basis

__all__ = ["read_basis"]
