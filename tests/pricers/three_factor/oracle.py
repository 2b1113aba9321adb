"""A slow second method: equation 3.3 by quasi-random integration over all returns at once.

Covariances come from integrating each quantity's response to the Brownian motions. It takes a
Vasicek short rate, one flat volatility and no mortality table.
"""

import numpy as np
from scipy.linalg import expm
from scipy.stats import qmc


def guarantee_cost(model, dates, *, volatility, account, charge, roll_up_force):
    """For a benefit base of 1, with renewals and then maturity at `dates`."""
    rates, mortality, lapse = model.interest, model.mortality, model.lapse
    drift = np.zeros((6, 6))  # of r, μ, l, ∫r, ∫(r + μ + l) and the constant 1
    drift[0, [0, 5]] = rates.reversion * np.array([-1, rates.level])
    drift[1, 1] = mortality.growth
    drift[2, [0, 2, 5]] = lapse.reversion * np.array([lapse.rate_sensitivity, -1, lapse.level])
    drift[3, 0] = drift[4, :3] = 1
    dates, lengths = np.array(dates), np.diff(dates, prepend=0)
    today = [rates.initial, mortality.initial, lapse.initial, 0, 0, 1]
    mean_interest, mean_discount = (expm(drift * dates[:, None, None]) @ today)[:, 3:5].T

    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = (dates[:, None] - lengths[:, None] * (nodes + 1) / 2).ravel()
    lags = np.maximum(dates[:, None] - times, 0)
    sizes = np.array([rates.volatility, mortality.volatility, lapse.volatility])
    responses = expm(drift * lags[..., None, None])[..., 3:5, :3] * sizes
    returns, discounts = np.diff(responses[:, :, 0], axis=0, prepend=0), responses[:, :, 1]

    def covariance(left, right):
        measure = np.outer(lengths, weights / 2).ravel()
        return np.einsum("itf,fg,jtg,t->ij", left, model.correlation.matrix, right, measure)

    mean = np.diff(mean_interest, prepend=0)
    mean -= (charge + roll_up_force + volatility**2 / 2) * lengths
    mean[0] += np.log(account)
    spread = covariance(returns, returns) + np.diag(volatility**2 * lengths)
    draws = qmc.MultivariateNormalQMC(mean, spread, rng=0).random(2**18)
    endowments = np.exp(np.diag(covariance(discounts, discounts)) / 2 - mean_discount)
    cost = 0.0
    for last, shift in enumerate(covariance(discounts, returns)):
        moves = (draws - shift)[:, : last + 1]
        paid = np.exp(np.maximum(moves[:, :-1], 0).sum(axis=1)) * -np.expm1(
            moves[:, -1].clip(max=0)
        )
        cost += endowments[last] * np.exp(roll_up_force * dates[last]) * paid.mean()
    return cost
