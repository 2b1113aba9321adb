"""Quasi-random simulation of lognormal accounts. It shares no numerics with the other solvers."""

from valuation.pricers.lognormal.simulation.engine import Simulation
from valuation.pricers.lognormal.simulation.model import SimulatedModel

__all__ = ["SimulatedModel", "Simulation"]
