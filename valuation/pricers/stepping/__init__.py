"""A contract taken from date to date along lanes of paths, whoever supplies the returns.

`steps` lays a timetable out with its decrements, and `flow` is what happens between dates; what
happens on them is `contracts.events.on_date`. The simulation and the reserves are built on this.
No deterministic pricer may import it, so that the simulation checks their numerical methods.
"""
