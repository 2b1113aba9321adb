"""The hedge target at many account sizes, from a few prices a policy."""

import numpy as np

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.levy.expectations import Channels
from valuation.pricers.levy.parameters import Parameters
from valuation.pricers.levy.pricer import figures

_SMALLEST_FACTOR = 1e-280  # stands for 0, which has no logarithm
_FEW_SIZES = 5  # up to here, pricing each costs less than the rungs on either side
_BLOCK = 512  # policies interpolated at a time, to stay in cache

# Takes value, slope and curvature at 0 and then at 1 to the quintic's coefficients, highest first.
_HERMITE = np.linalg.inv(
    [
        [np.polyval(np.polyder(power, n), at) for power in np.eye(6)]
        for at in (0, 1)
        for n in range(3)
    ]
)


def ladder(model: Parameters, policies: Policies, curve: ZeroCurve, factors: Floats) -> Floats:
    """The hedge target and its slope in the log account, shape (2, policies, sizes).

    A few sizes are each priced, and more are interpolated.
    """
    if factors.shape[1] > _FEW_SIZES:
        return _interpolated(model, policies, curve, factors)
    sized = policies.take(np.repeat(np.arange(len(policies)), factors.shape[1]))
    sized = sized.with_account(sized.account * factors.ravel())
    cost, fees, *_, slope = figures(model, sized, curve, Channels.SLOPE)
    return np.reshape([cost - fees, slope], (2, *factors.shape))


def _interpolated(
    model: Parameters, policies: Policies, curve: ZeroCurve, factors: Floats
) -> Floats:
    """Rungs are evenly spaced in the log account, from the account itself.

    Those next to a wanted size are priced, with two derivatives, and quintics join them.
    """
    spacing = _spacing(model, policies)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(policies), _BLOCK)]
    places = np.log(np.maximum(factors, _SMALLEST_FACTOR)) / spacing[:, None]
    found = [_rungs(places[block], block.start) for block in blocks]
    owners, rungs, _ = zip(*found, strict=True)
    owner, step = np.concatenate(owners), spacing[np.concatenate(owners)]

    sized = policies.take(owner)
    sized = sized.with_account(sized.account * np.exp(np.concatenate(rungs) * step))
    cost, fees, *_, slope, curvature = figures(model, sized, curve, Channels.ACCOUNT)
    known = np.array([cost - fees, slope * step, (curvature + slope) * step**2])

    result = np.zeros((2, *factors.shape))
    parts = np.split(known, np.cumsum([len(each) for each in owners]), axis=1)
    for block, part, (_, _, below) in zip(blocks, parts, found, strict=False):
        quintics = _HERMITE @ np.vstack([part, np.roll(part, -1, axis=1)])
        along, (value, rise) = places[block] - np.floor(places[block]), result[:, block]
        for coefficient in quintics:
            rise *= along
            rise += value
            value *= along
            value += coefficient[below]
    result[1] /= spacing[:, None]
    return result


def _spacing(model: Parameters, policies: Policies) -> Floats:
    """Within the peak of the account's density, at maturity or in three years if that is sooner."""
    years, surrender = np.minimum(policies.years_left, 3.0), model.surrender
    jumps = model.equity_scale * model.equity_driver.delta
    peak = np.minimum(0.85 * model.equity_volatility * np.sqrt(years), 0.35 * jumps * years)
    return np.minimum(
        peak, 0.08 if surrender.bound else 0.4 / np.sqrt(1 + 5 * surrender.sensitivity)
    )


def _rungs(places: Floats, offset: int) -> tuple[Ints, Floats, Ints]:
    """The owner and number of each rung needed, in order, and which is just below each place."""
    order = np.argsort(places, axis=1)
    ordered = np.take_along_axis(places, order, axis=1)
    below, above = np.floor(ordered), np.ceil(ordered)
    reached = np.pad(above[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
    new = np.stack([below > reached, above > np.maximum(below, reached)], axis=-1)
    # The last rung listed so far is the one above; the one below comes just before it.
    listed = np.cumsum(new.sum(axis=-1)).reshape(places.shape) - 1
    index = np.empty_like(order)
    np.put_along_axis(index, order, listed - (above > below), axis=1)
    return np.nonzero(new)[0] + offset, np.stack([below, above], axis=-1)[new], index
