"""Adjust a sample's weights so that it reproduces known totals, and measure the error left.

The weights are raking's (Deville and Särndal): each is multiplied by the exponential of a linear
function of its figures, so none is negative. The error of any other total is then that of its
residuals from a regression on those figures.
"""

from dataclasses import dataclass

import numpy as np

from valuation.numerics.arrays import Floats, Ints

_MOST_LEVERAGE = 0.5
_LEAST_NEW = 1e-6  # of a column's sum of squares, beyond what the earlier ones explain
_RIDGE = 1e-9
_MOST_STEPS, _TOLERANCE = 30, 1e-9
_MOST_FACTOR = 10.0


@dataclass(frozen=True, eq=False)
class Calibration:
    factors: Floats  # by which the weights are multiplied
    replicates: Floats  # see `ModelPoints`


def independent_columns(figures: Floats, most: int) -> Ints:
    """The first columns that add to those before them, and leave no row to decide one alone."""
    basis, kept = np.zeros((most, len(figures))), list[int]()
    leverage = np.zeros(len(figures))
    for place, column in enumerate(figures.T):
        if len(kept) == most:
            break
        new = column - (basis[: len(kept)] @ column) @ basis[: len(kept)]
        if not (square := new @ new) > _LEAST_NEW * (column @ column):
            continue
        if (raised := leverage + new * new / square).max() < _MOST_LEVERAGE:
            basis[len(kept)], leverage = new / np.sqrt(square), raised
            kept.append(place)
    return np.array(kept, dtype=np.int64)


def calibrate(
    weighted: Floats, totals: Floats, chances: Floats, signs: Floats, most: int
) -> Calibration:
    """`weighted` (points, figures) is each point's figures over its chance of being chosen.

    At most `most` of the `totals` are met, the first by preference; fewer if the weights would have
    to be extreme. `signs` (points, replicates) are random, 1 or -1.
    """
    doubt = 1 - chances  # a policy that was certain to be chosen keeps its weight of 1
    columns = independent_columns(weighted * np.sqrt(doubt)[:, None], most)
    while True:
        scales = np.sqrt(doubt @ weighted[:, columns] ** 2)
        z = weighted[:, columns] / scales
        if (factors := _rake(z, totals[columns] / scales, doubt)) is not None:
            break
        columns = columns[: len(columns) * 2 // 3]
    # Residuals are scaled up for the pull of each point on the regression, as by a jackknife.
    pulls = np.linalg.solve(_jacobian(z, doubt * factors), z.T).T * doubt[:, None]
    leverage = np.minimum(factors * np.einsum("pk,pk->p", pulls, z), 0.9)
    draws = signs * (np.sqrt(doubt) / (1 - leverage))[:, None]
    return Calibration(factors, draws - pulls @ ((z.T * factors) @ draws))


def _jacobian(z: Floats, weights: Floats) -> Floats:
    return (z.T * weights) @ z + _RIDGE * np.eye(z.shape[1])


def _rake(z: Floats, totals: Floats, doubt: Floats) -> Floats | None:
    """By Newton's method; None if no moderate factors meet the totals."""
    logs = np.zeros(len(z))
    for _ in range(_MOST_STEPS):
        factors = np.exp(logs)
        if factors.max() > _MOST_FACTOR:
            break
        if np.abs(gaps := totals - factors @ z).max(initial=0.0) < _TOLERANCE:
            return factors
        step = doubt * (z @ np.linalg.solve(_jacobian(z, doubt * factors), gaps))
        logs += step / max(step.max(), 1.0)
    return None
