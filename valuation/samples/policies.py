"""Seasoned policies, each with its own dates, amounts and mix of funds."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.samples.catalogue import OWN_DEATH_BASE, PAYING_PREMIUMS

_REGIONS = pa.array(["north", "south", "east", "west"])
_SEXES = pa.array(["M", "F"])
_DAYS_A_YEAR = 365.25
_LONGEST_TERM, _LONGEST_DURATION, _OLDEST_AT_MATURITY = 30, 15, 95
_ONE_FUND_SHARE, _EMPTY_SHARE = 0.25, 0.002
_JOINT_SHARE, _EARLIEST_START = 0.25, 60


def make_policies(
    run: Mapping[str, Any], shares: Mapping[str, float], start: int, count: int, seed: int
) -> pa.Table:
    """Policies `start` to `start + count` of a book. `run` is the run file's content."""
    random = np.random.default_rng([seed, start])
    names = list(shares)
    product = _products(random, np.array(list(shares.values())), count)

    def each(values: list[Any]) -> np.ndarray:
        return np.array(values)[product]

    terms = [run["products"][name] for name in names]
    lifelong = each(["lifetime_withdrawal" in own["benefits"] for own in terms])
    age = random.uniform(np.where(lifelong, 50, 35), 82)
    duration = random.uniform(0, _LONGEST_DURATION, count)
    years_left = random.uniform(0, np.minimum(_LONGEST_TERM, _OLDEST_AT_MATURITY - age))
    today = np.datetime64(run["valuation_date"])

    base = np.round(random.lognormal(np.log(120_000), 0.7, count), 2)
    moneyness = random.lognormal(0.03, 0.1 + 0.08 * np.sqrt(duration))
    # A base that ratchets was at least the account on the last anniversary.
    since_ratchet = random.lognormal(0.05 * (duration % 1), 0.15 * np.sqrt(duration % 1))
    ratcheted = np.minimum(moneyness, 1) * since_ratchet
    moneyness = np.where(each([own.get("ratchet", False) for own in terms]), ratcheted, moneyness)
    account = base * moneyness * (random.random(count) > _EMPTY_SHARE)
    money = np.round(account * _fund_shares(random, len(run["funds"]), count), 2)

    digits = pc.utf8_lpad(pa.array(start + np.arange(count)).cast(pa.string()), 8, "0")
    columns = {
        "policy_id": pc.binary_join_element_wise("P", digits, ""),
        "product": pa.array(names).take(product),
        "region": _REGIONS.take(random.integers(len(_REGIONS), size=count)),
        "sex": _SEXES.take(sex := random.integers(2, size=count)),
        "birth_date": today - _days(age),
        "issue_date": today - _days(duration),
        "maturity_date": today + np.maximum(_days(years_left), np.timedelta64(1, "D")),
        "benefit_base": base,
        **dict(zip(run["funds"], money, strict=True)),
    }
    frequency = random.choice([1, 4, 12], count, p=[0.3, 0.2, 0.5])
    own_death_base = base * random.uniform(0.7, 1.3, count)
    balance = base * random.uniform(0.15, 1, count)
    premium = base / (np.floor(duration * frequency) + 1)  # K is what was paid
    death_base = base * random.uniform(0.6, 1, count)
    bonus_base = base * random.uniform(0.7, 1, count)
    roll_up_base = base * np.minimum(random.uniform(0.8, 1.2, count), 1)
    # Half of those who could have started their withdrawals did, in the last few years.
    start_age = np.ceil(age - np.minimum(random.uniform(0, 7, count), duration))
    started = (start_age >= _EARLIEST_START) & (start_age < age) & (random.random(count) < 0.5)
    lifelong_balance = base * np.where(started, random.uniform(0.6, 1, count), 1)
    joint = random.random(count) < _JOINT_SHARE
    second_birth = today - _days(age + random.uniform(-4, 4, count))

    def having(term: str) -> list[str]:
        return [name for name, own in zip(names, terms, strict=True) if term in own]

    def add(
        column: str, products: Collection[str], values: Any, among: Bools | bool = True
    ) -> None:
        """The mix decides which columns there are, so that every part of a book has the same."""
        if any(applies := [name in products for name in names]):
            values = np.round(values, 2) if values.dtype == float else values
            cells = pa.array(values, mask=~(each(applies) & among))
            columns[column] = pc.coalesce(columns[column], cells) if column in columns else cells

    for_a_term = [name for name in names if "withdrawal" in run["products"][name]["benefits"]]
    add("death_benefit_base", OWN_DEATH_BASE, own_death_base)
    add("death_benefit_base", having("death_base"), death_base)
    add("withdrawal_balance", for_a_term, balance)
    add("withdrawal_balance", having("balance_steps_up"), lifelong_balance)
    add("premium", PAYING_PREMIUMS, premium)
    add("premium_frequency", PAYING_PREMIUMS, frequency)
    add("bonus_base", having("roll_up_kind"), bonus_base)
    add("roll_up_base", having("greater_of"), roll_up_base)
    elective = set(having("rider_fee_on")) & set(having("withdrawal_start_age"))
    add("withdrawal_start_age", elective, start_age, started)
    for_life = elective | set(having("purchase_basis"))
    add("second_sex", for_life, np.array(["F", "M"])[sex], joint)
    add("second_birth_date", for_life, second_birth, joint)
    return pa.table(columns)


def _products(random: np.random.Generator, shares: Floats, count: int) -> Ints:
    """In their shares, with one of each in even a small book."""
    spare = max(count - len(shares), 0)
    spread = np.searchsorted(
        np.cumsum(shares) / shares.sum(), (np.arange(spare) + 0.5) / max(spare, 1)
    )
    return random.permutation(np.concatenate([np.arange(count - spare), spread]))


def _days(years: Floats) -> np.ndarray:
    return (years * _DAYS_A_YEAR).astype(np.int64).astype("timedelta64[D]")


def _fund_shares(random: np.random.Generator, funds: int, count: int) -> Floats:
    """Shape (funds, policies). Every policy holds one fund, and most hold others too."""
    chance = np.where(random.random(count) < _ONE_FUND_SHARE, 0.0, 0.7)
    held = random.random((funds, count)) < chance
    held[random.integers(funds, size=count), np.arange(count)] = True
    amounts = held * (0.01 + random.exponential(size=(funds, count)))
    return amounts / amounts.sum(axis=0)
