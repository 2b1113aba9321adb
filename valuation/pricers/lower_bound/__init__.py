"""Bekker's conditional lower bound, for guarantees on regular premiums."""
