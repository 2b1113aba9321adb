"""The rider fee at which a policy's fees pay for its guarantee."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from valuation.contracts import Policies
from valuation.errors import RunError
from valuation.market import Market
from valuation.pricers.model import Model

HIGHEST_FEE = 0.2  # the most that a product may charge
# A fee drags the account and so raises the cost: fees may catch up with it and fall behind again.
_TRIAL_FEES = (0.0, 0.005, 0.01, 0.015, *np.linspace(0.02, HIGHEST_FEE, 19).tolist())
_FEE_TOLERANCE = 1e-8
_NO_COST = 1e-10  # of the policy's size


def fair_fee(model: Model, policy: Policies, market: Market) -> float | None:
    """The lowest `rider_fee` at which one policy's hedge target is 0; None where no fee does it."""

    @cache
    def shortfall(fee: float) -> float:
        target = float(model.value(policy.with_term("rider_fee", fee), market).hedge_target[0])
        if not np.isfinite(target):
            raise RunError(f"pricing failed at a rider fee of {fee:g}: the result is not a number")
        return target

    if shortfall(0.0) <= _NO_COST * max(policy.account[0], policy.benefit_base[0]):
        return 0.0
    for too_low, fee in pairwise(_TRIAL_FEES):
        if shortfall(fee) <= 0:
            return float(brentq(shortfall, too_low, fee, xtol=_FEE_TOLERANCE))
    return None
