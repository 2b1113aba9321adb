"""A slow finite-difference solver for one lognormal policy: the tests' independent oracle.

It shares no code with `valuation.pricers`. With g(t) the account's expected growth and W(t) the
withdrawals made plus the premiums still due, each divided by g, the state a = A/g + W has no drift:
da = σ (a - W) dB, and the account is empty where a ≤ W. So low volatility is no harder than high.
Values are discounted and weighted by survival to today, which leaves lapse as the only killing.
Errors are under 0.1 bp, except for ratchets and renewals with no volatility at all.
"""

from tests.fine_grid.solver import Measures, solve, solve_with_greeks

__all__ = ["Measures", "solve", "solve_with_greeks"]
