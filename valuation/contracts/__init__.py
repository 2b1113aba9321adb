"""What was sold: product terms, and batches of policies."""

from valuation.contracts.policies import Policies
from valuation.contracts.terms import NUMERIC_TERMS, Benefit, Settings, Terms

__all__ = ["NUMERIC_TERMS", "Benefit", "Policies", "Settings", "Terms"]
