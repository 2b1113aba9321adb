"""A contract taken one time step along blocks of paths, whoever supplies the returns.

The lognormal simulation and the reserves are built on it. No deterministic pricer may import it,
so that the simulation stays an independent check on them.
"""
