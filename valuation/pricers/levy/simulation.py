"""A second opinion: the Lévy hybrid simulated from its dynamics.

The account's tails are so heavy that its variance may not exist, so no sample holds a bare
account. Guarantees are puts, which the bases bound. Fees are proportional to the account, so they
are taken on a second set of paths, drawn with the account as numeraire.
"""

from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.levy.parameters import Driver, Parameters, dates_to_come

_STEPS_A_YEAR = 4  # at least; loadings are held at their mid-step values
_INSTANT = 1e-12  # years: two dates can have the same time


@dataclass(frozen=True)
class _Contract:
    """One policy's dates, in years from now."""

    times: Floats  # the end of each step
    settles_deaths: list[bool]
    allows_surrender: list[bool]


def simulate_policy(
    model: Parameters, policy: Policies, curve: ZeroCurve, paths: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each path's guarantee cost and fees, for a batch of one policy."""
    contract = _dates(model, policy)
    costs = _run(model, policy, curve, contract, paths, random, for_fees=False)
    if policy.schedule.account_fee[0] == 0:
        return costs, np.zeros(paths)
    return costs, _run(model, policy, curve, contract, paths, random, for_fees=True)


def _dates(model: Parameters, policy: Policies) -> _Contract:
    deaths = dates_to_come(policy, model.mortality.dates_a_year)
    ends = deaths.times(deaths.count[0] + 1)[0]
    numbers, per = deaths.first[0] + np.arange(len(ends) - 1), model.deaths_per_surrender
    surrenders = (numbers % per == 0) & (numbers + per <= deaths.last[0])  # none on the last date
    per_date = int(np.ceil(_STEPS_A_YEAR * model.death_interval))
    steps = np.linspace(np.append(0.0, ends[:-1]), ends, per_date + 1, axis=1)[:, 1:]
    settles, allows = np.zeros((2, *steps.shape), dtype=bool)
    settles[:, -1], allows[:-1, -1] = True, surrenders
    return _Contract(steps.ravel(), settles.ravel().tolist(), allows.ravel().tolist())


def _log_mean_exp(driver: Driver, loading: Floats | float) -> Floats:
    """The NIG cumulant, a year (section 5)."""
    return driver.delta * (driver.gamma - np.sqrt(driver.alpha**2 - (driver.beta + loading) ** 2))


def _increments(
    driver: Driver, esscher: float, years: float, paths: int, random: np.random.Generator
) -> Floats:
    """NIG: Brownian motion on an inverse Gaussian clock (Rydberg 1997).

    The Esscher transform with parameter `esscher` only moves the skew.
    """
    skew, scale = driver.beta + esscher, driver.delta * max(years, _INSTANT)
    clock = random.wald(scale / np.sqrt(driver.alpha**2 - skew**2), scale**2, paths)
    return skew * clock + np.sqrt(np.maximum(clock, 0.0)) * random.standard_normal(paths)


class _Market:
    """Paths of the log discounted account and of log discounted bond prices (equations 3 to 8)."""

    def __init__(
        self, model: Parameters, curve: ZeroCurve, paths: int, random: np.random.Generator
    ) -> None:
        self._model, self._curve, self._random = model, curve, random
        self._middles: list[float] = []
        self._lengths: list[float] = []
        self.equity = np.zeros(paths)
        # The rate driver, and its increments discounted to the present step at rate_reversion.
        self._driver, self._faded = np.zeros(paths), np.zeros(paths)

    def advance(self, start: float, end: float, *, account_numeraire: bool) -> None:
        model, years = self._model, end - start
        moves = []
        for driver, loading in (
            (model.rate_driver, model.rate_loading),
            (model.equity_driver, model.equity_scale),
        ):
            esscher = loading if account_numeraire else 0.0
            moves.append(_increments(driver, esscher, years, len(self.equity), self._random))
            self.equity += loading * moves[-1] - years * _log_mean_exp(driver, loading)
        half_fade = np.exp(-model.rate_reversion * years / 2)
        self._driver += moves[0]
        self._faded = (self._faded * half_fade + moves[0]) * half_fade
        self._middles.append(start + years / 2)
        self._lengths.append(years)

    def log_bond(self, now: float, maturity: float) -> Floats:
        """ln(B(now, maturity) / bank account); at its maturity, the path's log discount factor."""
        speed = self._model.rate_reversion
        volatilities = 1 - np.exp(-speed * (maturity - np.array(self._middles)))
        drift = _log_mean_exp(self._model.rate_driver, volatilities) @ self._lengths
        shocks = self._driver - np.exp(-speed * (maturity - now)) * self._faded
        return np.log(self._curve.discount(maturity)) - drift + shocks


class _Life:
    """Paths of the improvement ratio, and the survival that each implies (equation 9)."""

    def __init__(
        self, model: Parameters, age: float, paths: int, random: np.random.Generator
    ) -> None:
        self._law, self._age, self._random = model.mortality, age, random
        self._mean, self._noise = 1.0, np.zeros(paths)
        self.alive = np.ones(paths)

    def advance(self, start: float, end: float) -> None:
        """The ratio's mean goes in fine steps; its small noise is a line across the step."""
        law = self._law
        times, step = np.linspace(start, end, 33, retstep=True)
        means = [self._mean]
        for time in times[1:]:
            level = np.exp(-law.improvement * (time - step / 2))
            means.append(level + (means[-1] - level) * np.exp(-law.reversion * step))
        force = np.exp((self._age + times - law.modal_age) / law.dispersion) / law.dispersion
        spread = law.volatility * np.sqrt(
            np.trapezoid(np.exp(2 * law.reversion * (times - end)), times)
        )
        noise = self._noise * np.exp(-law.reversion * (end - start))
        noise += spread * self._random.standard_normal(len(noise))
        hazard = np.trapezoid(force * means, times)
        hazard += np.trapezoid(force, times) * (self._noise + noise) / 2
        self.alive = self.alive * np.exp(-hazard)
        self._mean, self._noise = means[-1], noise


def _staying(model: Parameters, spread: Floats) -> Floats:
    """The chance of not surrendering on one date: equation 12, and Appendix A with a bound."""
    rule = model.surrender
    rate = rule.sensitivity * spread**2 + rule.baseline
    if rule.bound is not None:
        most = rule.sensitivity * rule.bound**2 + rule.baseline
        rate = np.minimum(rate, most) * np.exp(np.minimum(rule.bound + spread, 0.0))
    return np.exp(-rate * model.surrender_interval)


def _run(
    model: Parameters,
    policy: Policies,
    curve: ZeroCurve,
    contract: _Contract,
    paths: int,
    random: np.random.Generator,
    *,
    for_fees: bool,
) -> Floats:
    term, charge, account = policy.years_left[0], policy.schedule.charge[0], policy.account[0]
    market, life = _Market(model, curve, paths, random), _Life(model, policy.age[0], paths, random)
    total, staying, unsettled = np.zeros(paths), np.ones(paths), np.ones(paths)

    def log_base(base: Floats, time: float) -> float:
        return np.log(max(base[0], 1e-300) * policy.schedule.rolled_up(np.array([[time]]))[0, 0])

    def put(benefit: str, base: Floats, time: float) -> Floats | float:
        if for_fees or benefit not in policy.terms.benefits:
            return 0.0
        guaranteed = np.exp(log_base(base, time) + market.log_bond(time, time))
        return np.maximum(guaranteed - np.exp(log_account), 0.0)

    start = 0.0
    for end, settles, allows in zip(
        contract.times, contract.settles_deaths, contract.allows_surrender, strict=True
    ):
        market.advance(start, end, account_numeraire=for_fees)
        life.advance(start, end)
        log_account = np.log(max(account, 1e-290)) + market.equity - charge * end
        if for_fees:
            taken = account * (np.exp(-charge * start) - np.exp(-charge * end))
            total += staying * unsettled * taken * policy.schedule.account_fee[0] / charge
        if settles:
            total += (
                staying * (unsettled - life.alive) * put("death", policy.death_benefit_base, end)
            )
            unsettled = life.alive
        if allows:
            kept = 1 - model.surrender.initial_charge * (term - end) / (term + policy.duration[0])
            guarantee = market.log_bond(end, term) + log_base(policy.benefit_base, term)
            staying *= _staying(model, log_account + np.log(kept) - guarantee)
        start = end
    return total + staying * life.alive * put("maturity", policy.benefit_base, term)
