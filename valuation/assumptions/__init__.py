"""How policyholders die and lapse."""

from valuation.assumptions.lapse import LapseBasis
from valuation.assumptions.mortality import Lives, Mortality, MortalityTable

__all__ = ["LapseBasis", "Lives", "Mortality", "MortalityTable"]
