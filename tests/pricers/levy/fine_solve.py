"""A slow, fine solve of one policy on its own dates: no tables, interpolation or pruning."""

import numpy as np
from scipy.integrate import solve_ivp

GAUSS = np.array(np.polynomial.legendre.leggauss(3)).T


def theta(driver, z):
    return driver.delta * (driver.gamma - np.sqrt(driver.alpha**2 - (driver.beta + z) ** 2))


def survival(law, age, times):
    """From the Riccati equations of an affine intensity, which run in the time to go."""

    def log_survival(end):
        def slopes(time, state):
            force = np.exp((age + time - law.modal_age) / law.dispersion) / law.dispersion
            level = law.reversion * np.exp(-law.improvement * time)
            return [
                law.reversion * state[0] + force,
                -level * state[0] - (law.volatility * state[0]) ** 2 / 2,
            ]

        solved = solve_ivp(slopes, (end, 0), [0, 0], method="DOP853", rtol=1e-9, atol=1e-11)
        return solved.y[:, -1].sum()

    return np.exp([log_survival(time) for time in times])


class FineSolve:
    def __init__(self, model, policy, curve, nodes=128, period=40.0):
        self.model, self.policy, self.curve = model, policy, curve
        self.term, self.charge = policy.years_left[0], policy.schedule.charge[0]
        self.whole_term = self.term + policy.duration[0]
        self.surrenders = self.dates(model.surrender_interval)[:-1]
        self.moves = period * np.fft.fftfreq(nodes)
        self.y = 2j * np.pi * np.fft.fftfreq(nodes, period / nodes)

    def dates(self, interval):
        dates = np.arange(interval, self.whole_term - 0.005, interval) - self.policy.duration[0]
        return dates[dates > 1e-7]

    def base(self, amount, time):
        rolled = (
            min(time, self.policy.schedule.roll_up_until[0]) * self.policy.schedule.roll_up_force[0]
        )
        return amount[0] * np.exp(rolled) * self.curve.discount(time)

    def paid_share(self, time):
        return 1 - self.model.surrender.initial_charge * (self.term - time) / self.whole_term

    def growth(self, w, y, paid, start, end):
        """ln E[exp(w ΔZ + y ΔX)] from start to end, under the forward measure of `paid`."""
        model, total = self.model, 0
        rates, equity = model.rate_driver, model.equity_driver
        omega = theta(equity, model.equity_scale) + theta(rates, model.rate_loading)
        for node, weight in GAUSS:
            time = start + (end - start) * (node + 1) / 2
            near, far = 1 - np.exp(-model.rate_reversion * (np.array([paid, self.term]) - time))
            total += weight * (
                theta(rates, (1 - w) * near + (w + y) * model.rate_loading - y * far)
                + (w - 1) * theta(rates, near)
                + y * theta(rates, far)
            )
        total = total / 2 + theta(equity, (w + y) * model.equity_scale)
        return (end - start) * (total - (w + y) * (omega + self.charge))

    def staying(self, time):
        rule, policy = self.model.surrender, self.policy
        ratio = (
            policy.account[0] * self.paid_share(time) / self.base(policy.benefit_base, self.term)
        )
        spread = np.log(ratio) + self.moves
        rate = rule.sensitivity * spread**2 + rule.baseline
        if rule.bound:
            most = rule.sensitivity * rule.bound**2 + rule.baseline
            rate = np.where(spread > rule.bound, most, rate)
            rate = np.where(spread < -rule.bound, most * np.exp(rule.bound + spread), rate)
        return np.exp(-rate * self.model.surrender_interval)

    def transform(self, w, paid):
        """E[W exp(w ΔZ)] for each w, where W is the chance of no surrender before `paid`."""
        w, times = w[:, None], [0.0, *self.surrenders[self.surrenders < paid - 1e-7]]
        values = np.exp(self.growth(w, 0, paid, times[-1], paid))
        for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
            step = np.exp(self.growth(w, self.y, paid, start, end))
            values = np.fft.ifft(np.fft.fft(values * self.staying(end)) * step)
        return values[:, 0]

    def put(self, amount, paid):
        """On a line left of both poles, and not on the pricer's line between them."""
        base, spacing = self.base(amount, paid), 0.15
        top = 4.0
        while top < 1e5 and self.growth(1j * top, 0, paid, 0, paid).real > np.log(1e-8 * top):
            top *= 1.2
        w = -0.4 + 1j * np.arange(spacing / 2, top, spacing)
        payoff = (self.policy.account[0] / base) ** w / (w * (w - 1))
        return base * spacing / np.pi * (payoff * self.transform(w, paid)).real.sum()

    def values(self):
        """Cost, fees, and the maturity, death and surrender benefits."""
        policy, insured = self.policy, self.policy.terms.benefits
        dates = np.append(self.dates(self.model.death_interval), self.term)
        alive = survival(self.model.mortality, policy.age[0], dates)
        dying = -np.diff(alive, prepend=1.0)
        accounts = policy.account[0] * np.array([self.transform(np.ones(1), t)[0] for t in dates])
        accounts, gaps = accounts.real, np.diff(dates, prepend=0.0)
        death = maturity = fees = surrender = 0.0
        if "death" in insured:
            death = dying @ [self.put(policy.death_benefit_base, time) for time in dates]
        if "maturity" in insured:
            maturity = alive[-1] * self.put(policy.benefit_base, self.term)
        if self.charge:
            taken = (alive + dying) @ (accounts * np.expm1(self.charge * gaps))
            fees = taken * policy.term("rider_fee")[0] / self.charge
        for time in self.surrenders:
            at = np.abs(dates - time).argmin()
            leaving = accounts[at] - accounts[at + 1] * np.exp(self.charge * gaps[at + 1])
            surrender += alive[at] * self.paid_share(time) * leaving
        whole = [maturity + alive[-1] * accounts[-1], death + dying @ accounts, surrender]
        return np.array([death + maturity, fees, *whole])
