"""What was sold, and the one reading of it that every engine shares.

`terms` and `policies` hold the numbers. `clock` and `schedule` work out what happens when,
`records` and `timetable` hand that to compiled code, and `events` says what each event does.
"""

from valuation.contracts.policies import Policies
from valuation.contracts.terms import NUMERIC_TERMS, Benefit, Settings, Terms

__all__ = ["NUMERIC_TERMS", "Benefit", "Policies", "Settings", "Terms"]
