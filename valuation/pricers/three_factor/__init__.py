"""Correlated Gaussian interest, mortality and lapse (Huang 2019): GMMB and renewing GMAB."""
