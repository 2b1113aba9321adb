"""The places of one policy's totals, as the kernels of the lattice and the shared tables fill them.

Sums are over a density whose mass at the start is MASS_GIVEN.
"""

TOTALS = range(11)
COST, FEE_VALUE, SPREAD_CLAIMS, SPREAD_FEES, SPREAD_BASE_FEES, BY_CHARGE, MASS_GIVEN = TOTALS[:7]
FORCE = TOTALS[7]  # of lapse today, as a grid has smoothed it; or infinite
RATE_SLOPE, RATE_CURVATURE = TOTALS[8:10]  # A ∂²H/∂A∂r and ∂²H/∂r² / 2, for a mass of 1
CELLS = TOTALS[10]  # a measure of the work
