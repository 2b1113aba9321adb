"""The rest of a contract as short steps, each with what falls due at its end."""

from itertools import count, pairwise
from math import ceil, log1p
from typing import NamedTuple

import numpy as np

from tests.literal.contract import A_YEAR
from tests.literal.dates import TINY, Moment
from tests.literal.lives import any_alive, survival
from tests.literal.market import integrated_rate, tenors_of

_EVENTS = [
    "base_fee",
    "rider_fee",
    "roll_up",
    "death_roll_up",
    "withdrawal",
    "premium",
    "renewal",
    "ratchet",
    "death_ratchet",
    "maturity",
]
STEP = np.dtype(
    [
        ("end", "f8"),
        ("length", "f8"),
        ("year", "i8"),  # 0 for the first
        ("ends_year", "?"),
        # During the step.
        ("alive_at_start", "f8"),
        ("mortality", "f8"),
        ("lapse", "f8"),
        ("partial_withdrawals", "f8"),
        ("rolling_up", "?"),
        ("death_rolling_up", "?"),
        ("withdrawing", "?"),
        # At its end.
        ("outlive_table", "f8"),
        ("alive", "f8"),
        *((event, "?") for event in _EVENTS),
        ("exercise", "f8"),  # the share that takes an income worth more than the account
        ("annuity", "i8"),  # its row of `annuities`
    ],
    align=True,
)
_PAYMENTS = np.arange(130.0)  # years after an annuity starts


class Timeline(NamedTuple):
    steps: np.ndarray
    days: list  # the date on which each step ends, or None between the contract's dates

    @property
    def times(self):
        return np.append(0.0, self.steps["end"])


def timeline(contract, start_age, steps_a_year):
    product, death, age = contract.product, contract.death_base, contract.age
    start = Moment(contract.today, 0.0) if start_age is None else age.at(start_age)
    stops = [age.at(product["roll_up_stop_age"]), contract.duration.at(product["roll_up_years"])]
    if start_age is not None:
        stops.append(start)
    stop = Moment(min(each.day for each in stops), min(each.time for each in stops))
    death_stop = age.at(death["stop_age"])
    horizon = min(contract.maturity.time, max(life.end.time for life in contract.lives))
    if not 0 < horizon < 200:
        raise ValueError("the contract has ended, or never does")

    dated = _dated_events(contract, horizon, start, stop, death_stop)
    # Between the dates, a step also ends wherever a force or a rate changes.
    changes = [start.time, stop.time, death_stop.time, *range(1, ceil(horizon))]
    changes += tenors_of(contract.market) + [t for life in contract.lives for t in life.birthdays]
    ends = [(time, day, events) for day, (time, events) in sorted(dated.items())]
    for time in [horizon, *changes]:
        if 0 < time <= horizon and all(abs(time - end[0]) > TINY for end in ends):
            ends.append((time, None, {}))
    ends.sort(key=lambda end: end[0])

    done = contract.duration.whole_years
    anniversaries = [contract.duration.at(done + k).time for k in range(1, ceil(horizon) + 2)]
    forces = np.array([contract.force_of_lapse(done + k) for k in range(len(anniversaries))])

    def force_of_lapse(times):
        return forces[np.searchsorted(anniversaries, times)]

    cut = []
    for (before, _, _), (time, day, events) in pairwise([(0.0, None, {}), *ends]):
        a_year = steps_a_year * _refinement(contract, force_of_lapse((before + time) / 2))
        pieces = max(ceil((time - before) * a_year - 1e-6), 1)
        cut += [(before + (time - before) * k / pieces, None, {}) for k in range(1, pieces)]
        cut.append((time, day, events))

    steps = np.zeros(len(cut), STEP)
    for k, (time, _, events) in enumerate(cut):
        for name, value in {"end": time, **events}.items():
            steps[name][k] = value
    end = steps["end"]
    steps["length"] = length = np.diff(end, prepend=0.0)
    middle = end - length / 2
    steps["year"] = np.maximum(np.ceil(end - TINY) - 1, 0)
    steps["ends_year"] = np.diff(steps["year"], append=-1) != 0
    steps["annuity"] = np.cumsum(steps["exercise"] > 0) - 1

    steps["alive"] = survival(contract.lives, end)
    steps["alive_at_start"] = np.append(1.0, steps["alive"][:-1])
    just_before = np.minimum(survival(contract.lives, end, True), steps["alive_at_start"])
    steps["outlive_table"] = just_before - steps["alive"]
    ratio = np.maximum(steps["alive_at_start"], 1e-300) / np.maximum(just_before, 1e-300)
    steps["mortality"] = np.log(ratio) / np.maximum(length, TINY)

    started = contract.withdraws & (middle > start.time)
    lapse = force_of_lapse(middle)
    steps["lapse"] = lapse * np.where(started, contract.lapse["while_withdrawing"], 1.0)
    steps["partial_withdrawals"] = -log1p(-contract.lapse["partial_withdrawals"]) * ~started
    steps["withdrawing"] = started & (product["withdrawal_frequency"] == "continuous")
    if product["roll_up_frequency"] == "continuous":
        steps["rolling_up"] = (middle < stop.time) & (product["roll_up"] > 0)
        steps["death_rolling_up"] = (middle < death_stop.time) & (death["roll_up"] > 0)
    return Timeline(steps, [day for _, day, _ in cut])


def _refinement(contract, force_of_lapse):
    """How many times shorter the steps must be, for a bias of about 0.1 bp at most.

    Reading a stepped force at one instant adds variance, and so a bias that grows with the square
    of its jump. The 0.04 a year comes from halving steps with a monthly ratchet onto an edge.
    """
    stepped = contract.lapse["interpolation"] == "step"
    jump = force_of_lapse * np.abs(np.diff(contract.lapse["multipliers"])).max(initial=0) * stepped
    flowing = contract.withdraws and contract.product["withdrawal_frequency"] == "continuous"
    return max(ceil(jump / 0.04), 2 if flowing else 1)


def _dated_events(contract, horizon, start, stop, death_stop):
    """{date: (time, events)}, for every contract month, premium and maturity still to come."""
    product, maturity = contract.product, contract.maturity
    ratchet_stop = contract.age.at(product["ratchet_stop_age"])
    dated = {}

    def to_come(a_year):
        for k in count(contract.duration.whole_years * a_year):
            day, time = contract.duration.at(k / a_year)
            time = maturity.time if day == maturity.day else min(time, maturity.time)
            if day > maturity.day or time > horizon:
                return
            if day > contract.today:
                yield k, day, time

    for month, day, time in to_come(12):
        on = {name: n > 0 and month % (12 // n) == 0 for name, n in A_YEAR.items()}
        rolls_up, ratchets = on[product["roll_up_frequency"]], on[product["ratchet_frequency"]]
        goes_on = day < maturity.day
        renewal_months = 12 * product["renewal_years"]
        events = {
            "base_fee": on[product["base_fee_frequency"]],
            "rider_fee": on[product["rider_fee_frequency"]],
            "roll_up": rolls_up and product["roll_up"] > 0 and day <= stop.day,
            "death_roll_up": rolls_up and day <= death_stop.day,
            "withdrawal": on[product["withdrawal_frequency"]] and day >= start.day,
            "renewal": goes_on and renewal_months > 0 and month % renewal_months == 0,
            "ratchet": goes_on and ratchets and product["ratchet"] and day < ratchet_stop.day,
            "death_ratchet": (
                goes_on and ratchets and contract.death_base["ratchet"] and day < death_stop.day
            ),
        }
        if on["yearly"] and month >= 12 * product["exercise_from_year"]:
            events["exercise"] = product["exercise_rate"]
        dated[day] = (time, events)

    if contract.row.get("premium", 0) > 0:
        for _, day, time in to_come(int(contract.row["premium_frequency"])):
            if day < maturity.day:
                dated.setdefault(day, (time, {}))[1]["premium"] = True
    if maturity.time <= horizon:
        events = dated.setdefault(maturity.day, (maturity.time, {}))[1]
        events |= {"maturity": True, "exercise": float("income" in contract.benefits)}
    return dated


def annuities(contract, steps, rate_bump=0.0):
    """The value of each year's payment on a unit of base, shaped (income dates, payments).

    Under stochastic rates a payment is worth this times exp(-loading x); the loadings come second.
    """
    curve, rows = contract.market["zero_rates"], []
    for time in steps["end"][steps["exercise"] > 0]:
        times = time + _PAYMENTS
        # Both lives are taken to be alive on the day, each at its own age.
        chances = [life.survival(times, just_before=True) for life in contract.lives]
        alive = any_alive([chance / max(chance[0], 1e-300) for chance in chances])
        forward = integrated_rate(curve, times, rate_bump) - integrated_rate(curve, time, rate_bump)
        bonds = np.exp(contract.rates.convexity(time, _PAYMENTS) - forward)
        rows.append(_annuity_rate(contract, time) * alive * bonds)
    return np.reshape(rows, (-1, len(_PAYMENTS))), contract.rates.loading(_PAYMENTS)


def _annuity_rate(contract, time):
    basis = contract.product["purchase_basis"]
    if basis is None:
        return contract.product["guaranteed_annuity_rate"]
    ages = [life.age.now + time - basis.get("setback", 0) for life in contract.lives]
    alive = any_alive(
        [life.survival_from_age(x, _PAYMENTS) for life, x in zip(contract.lives, ages, strict=True)]
    )
    return 1 / np.sum(alive * (1 + basis["interest"]) ** -_PAYMENTS)
