"""Seasoned policies, each with its own dates, amounts and mix of funds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.numerics.arrays import Floats, Ints
from valuation.samples.catalogue import OWN_DEATH_BASE, PAYING_PREMIUMS

_REGIONS = pa.array(["north", "south", "east", "west"])
_SEXES = pa.array(["M", "F"])
_DAYS_A_YEAR = 365.25
_LONGEST_TERM, _LONGEST_DURATION, _OLDEST_AT_MATURITY = 30, 15, 95
_ONE_FUND_SHARE, _EMPTY_SHARE = 0.25, 0.002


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
        "sex": _SEXES.take(random.integers(2, size=count)),
        "birth_date": today - _days(age),
        "issue_date": today - _days(duration),
        "maturity_date": today + np.maximum(_days(years_left), np.timedelta64(1, "D")),
        "benefit_base": base,
        **dict(zip(run["funds"], money, strict=True)),
    }
    frequency = random.choice([1, 4, 12], count, p=[0.3, 0.2, 0.5])
    withdrawing = ["withdrawal" in own["benefits"] for own in terms]
    paying = [name in PAYING_PREMIUMS for name in names]
    own_death_base = [name in OWN_DEATH_BASE for name in names]
    optional = {
        "death_benefit_base": (own_death_base, base * random.uniform(0.7, 1.3, count)),
        "withdrawal_balance": (withdrawing, base * random.uniform(0.15, 1, count)),
        "premium": (paying, base / (np.floor(duration * frequency) + 1)),  # K is what was paid
        "premium_frequency": (paying, frequency),
    }
    for name, (applies, values) in optional.items():
        if any(applies):
            columns[name] = pa.array(np.round(values, 2), mask=~each(applies))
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
