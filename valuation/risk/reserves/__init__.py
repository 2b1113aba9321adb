"""Policies projected and hedged along real-world paths. `docs/reserves.md` gives the method."""
