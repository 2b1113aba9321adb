"""How long a contract can go on paying."""

import numpy as np

from valuation.contracts.policies import Policies
from valuation.numerics.arrays import Floats

_SHORTEST_WAIT = 1 / 365  # years


def last_payment(policies: Policies) -> Floats:
    """Years after which nothing more can be paid, on any path and from any start age."""
    copies, rows, _ = policies.by_start_age()
    contracts = copies.schedule.records
    ends = contracts["end"]
    if "withdrawal" in policies.terms.benefits and not policies.terms.balance_steps_up:
        # The base never falls against the balance, so withdrawals last no longer than at today's.
        rate = np.minimum(contracts["withdrawal_rate"], contracts["empty_withdrawal_rate"])
        years = contracts["withdrawal_balance"] / np.maximum(rate * copies.benefit_base, 1e-100)
        wait = np.maximum(contracts["withdrawal_years"], _SHORTEST_WAIT)
        ends = np.minimum(ends, contracts["withdrawals_from"] + years + wait)
    latest = np.zeros(len(policies))
    np.maximum.at(latest, rows, ends)
    return latest
