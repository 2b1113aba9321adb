"""How policyholders die and lapse."""

from valuation.assumptions.lapse import LapseBasis
from valuation.assumptions.mortality import LastSurvivors, Lives, Mortality, MortalityTable

__all__ = ["LapseBasis", "LastSurvivors", "Lives", "Mortality", "MortalityTable"]
