"""Quasi-random simulation of the lognormal model. It shares no code with the analytic solvers."""

from valuation.pricers.lognormal.simulation.engine import Simulation, simulate

__all__ = ["Simulation", "simulate"]
