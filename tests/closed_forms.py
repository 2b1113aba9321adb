"""Textbook prices, which import nothing from the package that they check."""

import numpy as np
from scipy.special import ndtr


def put(account, years, rate, charge, volatility):
    """Black and Scholes' put at a strike of 1, on an account that pays `charge`."""
    fund, strike = account * np.exp(-charge * years), np.exp(-rate * years)
    deviation = volatility * np.sqrt(years)
    d = np.log(fund / strike) / deviation + deviation / 2
    return strike * ndtr(deviation - d) - fund * ndtr(-d)
