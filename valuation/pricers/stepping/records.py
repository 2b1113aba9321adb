"""The tables of the compiled projection. Money is in units of a policy's size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 64  # paths projected side by side
Record = Any  # one element of a structured array
Records = NDArray[np.void]


def _record(*names: str, shape: tuple[int, ...] = ()) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, shape) for name in names], align=True)


CONTRACT = _record(
    "account",
    "base",
    "death_base",  # 0 without a death benefit
    "balance",  # 0 without term withdrawals
    "has_death",  # this and the next two are 0 or 1
    "has_balance",
    "withdraws",
)
STEP = _record(
    "time",  # at the step's end, where its events fall
    "charge",  # this and the next three are rates integrated over the step
    "rider_fee",
    "mortality",
    "lapse",
    "roll_up",  # growth factor of the bases
    "drawing",  # continuous withdrawals, for each unit of the opening base
    "withdrawal",  # for each unit of the closing base
    "premium",  # what reaches the account
    "credit",  # what the premium adds to the bases
    "renewal",  # this and the next are 0 or 1
    "ratchet",
)
PATHS = _record(
    "account",
    "base",
    "death_base",
    "balance",
    "weight",  # chance of being in force, discounted
    "funded",  # share of the step in which the account is not empty, and so can lapse
    "cost",
    "fees",
    # What follows describes the current step, cut short where the balance runs out.
    "share",  # of the step for which the contract lasts
    "drawn",
    "mean",  # of the account over the step
    "rise",  # of the account, which here goes on below 0
    "blur",  # 12 × the account's mean variance about the straight line between its ends
    "above",  # less edge × the next field: the share of the step spent above that edge
    "per_edge",
    "multiplier",  # of lapse, averaged over the step
    "exposure",  # the weight's integral over the step, in steps
    "lag",  # the weight's centre of mass, from the middle of the step
    shape=(BLOCK,),
)
