"""The lognormal model with a one-factor Hull-White short rate."""
