"""Derivatives along many market bumps, from as few revaluations as they need."""

from collections.abc import Callable, Iterable

import numpy as np

from valuation.numerics.arrays import Bools, Floats

# A bump this close to a blend of earlier ones, relative to its own size, is taken as that blend.
_NEGLIGIBLE = 1e-3
_ROUNDING = 1e-11


def directional_derivatives(
    directions: Iterable[Floats], derivative: Callable[[Floats, Bools], Floats]
) -> list[Floats]:
    """Each policy's derivative along each direction (policies, drivers).

    `derivative(unit, wanted)` revalues the wanted policies along a unit vector. It is asked only
    for what is new in each direction (Gram-Schmidt, policy by policy). So buckets add up, and a
    tenor beyond a policy's end, an index it does not hold or a sum of earlier bumps costs nothing.
    """
    known: list[tuple[Floats, Floats]] = []
    results = []
    for direction in directions:
        rest, result = direction.copy(), np.zeros(len(direction))
        for unit, response in known:
            along = np.einsum("pd,pd->p", rest, unit)
            rest -= along[:, None] * unit
            result += along * response
        length = np.linalg.norm(rest, axis=1)
        wanted = length > _NEGLIGIBLE * np.linalg.norm(direction, axis=1) + _ROUNDING
        if wanted.any():
            unit = rest * (wanted / np.maximum(length, _ROUNDING))[:, None]
            response = np.where(wanted, derivative(unit, wanted), 0.0)
            known.append((unit, response))
            result += length * response
        results.append(result)
    return results
