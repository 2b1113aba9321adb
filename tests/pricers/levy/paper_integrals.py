"""The paper's own integrals (Theorems 4.1 to 4.3), by quadrature: practical for short terms.

For a contract at issue with yearly surrender dates and no charges. `dates` is how many surrender
dates come first; each adds a dimension, whose Gaussian factor is the quadrature's weight.
"""

import numpy as np

from tests.pricers.levy.fine_solve import GAUSS, theta

DAMPING = 1.5  # the paper's r


class PaperIntegrals:
    def __init__(self, model, curve, term, guaranteed_rate):
        self.model, self.curve, self.term, self.rate = model, curve, term, guaranteed_rate
        self.omega = theta(model.equity_driver, model.equity_scale)
        self.omega += theta(model.rate_driver, model.rate_loading)

    def sigma(self, time, maturity):
        return 1 - np.exp(-self.model.rate_reversion * (maturity - time))

    def integral(self, function, end):
        """Over time, in half years, so that no indicator jumps inside a piece."""
        return sum(
            weight / 4 * function(start + (node + 1) / 4)
            for start in np.arange(0, end, 0.5)
            for node, weight in GAUSS
        )

    def drift(self, end, maturity):
        return self.integral(lambda s: theta(self.model.rate_driver, self.sigma(s, maturity)), end)

    def w(self, time, maturity):
        """Equations 22, 23 and 33, before the surrender penalty."""
        growth = -np.log(self.curve.discount(maturity)) - self.rate * maturity
        return self.drift(time, maturity) + growth - self.omega * time

    def over_surrenders(self, dates, end, rate_tilt, equity_tilt):
        """The integral over u of the exponentials in M or N, with the given tilts."""
        model, rule = self.model, self.model.surrender
        nodes, weights = np.polynomial.hermite.hermgauss(12)
        u = [each.ravel() for each in np.meshgrid(*[nodes * 2 * np.sqrt(rule.sensitivity)] * dates)]
        weight = np.prod(np.meshgrid(*[weights / np.sqrt(np.pi)] * dates), axis=0).ravel()

        def cumulants(s):
            ahead = 1j * sum(each for date, each in enumerate(u, 1) if s <= date)
            e = rate_tilt(s) + (model.rate_loading - self.sigma(s, self.term)) * ahead
            f = equity_tilt + model.equity_scale * ahead
            return theta(model.rate_driver, e) + theta(model.equity_driver, f)

        exponent = self.integral(cumulants, end) - rule.baseline * dates
        for date, each in enumerate(u, 1):
            penalty = np.log(1 - rule.initial_charge * (1 - date / self.term))
            exponent = exponent + 1j * each * (self.w(date, self.term) + penalty)
        return np.exp(exponent) @ weight

    def a1(self, dates, paid):
        integral = self.over_surrenders(dates, paid, lambda s: self.sigma(s, paid), 0.0)
        return integral.real * np.exp(-self.drift(paid, paid))

    def a2(self, dates, paid):
        model, step = self.model, 0.2
        z = DAMPING + 1j * np.arange(step / 2, 20, step)

        def tilt(s):
            return (self.sigma(s, paid) + z * (model.rate_loading - self.sigma(s, paid)))[:, None]

        inner = self.over_surrenders(dates, paid, tilt, z[:, None] * model.equity_scale)
        payoff = np.exp(z * self.w(paid, paid) - self.drift(paid, paid)) / ((z - 1) * z)
        return (inner * payoff).real.sum() * step / np.pi

    def b(self, dates):
        model = self.model
        inner = self.over_surrenders(dates, dates, lambda s: model.rate_loading, model.equity_scale)
        return inner.real * np.exp(-self.omega * dates)
