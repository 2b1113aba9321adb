"""A contract taken from date to date along paths, whoever supplies the returns.

`steps` lays a timetable out with its decrements, `paths` holds the paths and applies a date's
events, and `flow` is what happens between dates. The simulation and the reserves are built on this.
No deterministic pricer may import it, so that the simulation checks their numerical methods.
"""
