"""Imported by the fork server alone: what every local worker needs, loaded once for them all."""

import gc
from importlib import import_module

_OWN = ("cluster.remote", "tasks", "reserve")

# Collecting among modules finds nothing, and in a worker would copy the pages that it shares.
gc.disable()
try:
    for module in ("distributed", "pandas", *(f"valuation.run.{name}" for name in _OWN)):
        import_module(module)
finally:
    gc.freeze()
    gc.enable()
