"""Lognormal accounts with dynamic lapse."""
