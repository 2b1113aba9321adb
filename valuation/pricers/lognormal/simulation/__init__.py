"""Quasi-random simulation of lognormal accounts. It shares no numerics with the other solvers."""

from valuation.pricers.lognormal.simulation.engine import Simulation, paths_for_book

__all__ = ["Simulation", "paths_for_book"]
