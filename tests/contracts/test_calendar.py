"""The schedule against a plain calendar, over every day of a leap cycle."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.leap_cycle import AWKWARD_DAYS, ISSUES, RUN, birthdays, book, contract_dates
from valuation.assumptions.projected import DeathRates, ProjectedTable
from valuation.contracts import Terms
from valuation.contracts import records as r
from valuation.contracts.dates import position
from valuation.contracts.timetable import timetables
from valuation.contracts.walk import on_later_date
from valuation.inputs import load_run_file, plan_inforce, read_partition

SAVING = Terms(
    benefits=("maturity", "death"),
    base_fee=0.01,
    base_fee_frequency="yearly",
    rider_fee=0.01,
    rider_fee_frequency="quarterly",
    roll_up=0.05,
    roll_up_frequency="yearly",
    roll_up_stop_age=64,
    renewal_years=2,
    ratchet=True,
    ratchet_frequency="monthly",
    ratchet_stop_age=63,
    death_base={"roll_up": 0.03, "ratchet": True, "stop_age": 65},
)
DRAWING = Terms(
    benefits=("withdrawal",),
    roll_up=0.05,
    roll_up_frequency="yearly",
    roll_up_years=3,
    withdrawal_rate=0.05,
    withdrawal_frequency="monthly",
    withdrawal_start_age=63,
)
BANDS = {59: 0.03, 62: 0.04, 63.5: 0.05, 65: 0.06}
MONTH = np.arange(contract_dates().shape[1])

either_form = pytest.mark.parametrize("real_dates", [True, False], ids=["dates", "age_and_term"])


def read(today, real_dates):
    run = RUN | {"valuation_date": today, "products": {"p": {"benefits": ["maturity"]}}}
    setup = load_run_file(run, inforce=book("p", real_dates, premium=1.0, premium_frequency=12))
    (batch,) = read_partition(setup, plan_inforce(setup).partitions[0]).batches
    return batch


def by_calendar(terms, real_dates):
    """For each kind of event, on which of the contract dates it falls."""
    dates, early = contract_dates(), MONTH[-1] > MONTH

    def birthday(age):
        return birthdays(age, real_dates)[:, None]

    yearly, both = MONTH % 12 == 0, {r.PREMIUM: early, r.MATURITY: ~early}
    if terms is DRAWING:
        rolls = yearly & (MONTH <= 36) & (dates <= birthday(63))
        return both | {r.ROLL_UP: rolls, r.WITHDRAWAL: dates >= birthday(63)}
    return both | {
        r.BASE_FEE: yearly,
        r.RIDER_FEE: MONTH % 3 == 0,
        r.ROLL_UP: yearly & (dates <= birthday(64)),
        r.DEATH_ROLL_UP: yearly & (dates <= birthday(65)),
        r.RENEWAL: early & (MONTH % 24 == 0),
        r.RATCHET: early & (dates < birthday(63)),
        r.DEATH_RATCHET: early & (dates < birthday(65)),
    }


def assert_follows_calendar(policies, rows, today, real_dates):
    """`rows` are the policies' places in ISSUES, and `today` is a date for each."""
    dates = contract_dates()[rows]
    passed = (dates <= today[:, None]).sum(axis=1)
    for terms in (SAVING, DRAWING):
        times, events, counts = timetables(replace(policies, terms=terms).schedule.records)
        assert (counts == len(MONTH) - passed).all()
        months = passed[:, None] + np.arange(times.shape[1])
        listed, months = months < len(MONTH), np.minimum(months, MONTH[-1])
        kinds = by_calendar(terms, real_dates).items()
        due = sum(kind * np.broadcast_to(on, contract_dates().shape) for kind, on in kinds)
        assert (events == due[rows[:, None], months] * listed).all()
        ahead = position(np.take_along_axis(dates, months, axis=1)) - position(today)[:, None]
        # The 28th of a long month is a tenth of a month from February's; and then a day to come.
        assert (times > 0).all() and (np.abs(times - ahead) < 0.1 / 12 + 1 / 365).all()

    def reached(ages):
        return sum(birthdays(age, real_dates)[rows] <= today for age in ages)

    banded = Terms(benefits=("withdrawal",), withdrawal_rate=BANDS)
    rates = replace(policies, terms=banded).schedule.withdrawal_rate
    assert (rates == np.array(list(BANDS.values()))[reached(list(BANDS)[1:])]).all()
    assert (
        (replace(policies, terms=DRAWING).schedule.withdrawals_from == 0) == reached([63])
    ).all()
    shared = Terms(benefits=("withdrawal",), withdrawal_start_age={62: 0.2, 63: 0.3, 70: 0.5})
    _, owners, _ = replace(policies, terms=shared).by_start_age()
    assert (np.bincount(owners) == 3 - reached([62, 63])).all()


@either_form
@pytest.mark.parametrize("today", AWKWARD_DAYS, ids=str)
def test_every_issue_date_has_its_events_and_ages_by_the_calendar(today, real_dates):
    batch = read(today, real_dates)
    assert len(batch.rows) == len(ISSUES)
    days = np.full(len(ISSUES), np.datetime64(today))
    assert_follows_calendar(batch.policies, batch.rows, days, real_dates)


@either_form
def test_every_valuation_date_has_its_events_and_ages_by_the_calendar(real_dates):
    start = np.datetime64("2023-01-01")
    awkward = [(2019, 1, 28), (2019, 1, 30), (2019, 2, 15), (2019, 2, 27), (2019, 2, 28)]
    awkward += [(2020, 2, 28), (2020, 2, 29), (2020, 4, 30), (2020, 8, 29), (2020, 12, 31)]
    rows = np.repeat([ISSUES.index(date(*each)) for each in awkward], len(ISSUES))
    days = np.resize(start + np.arange(len(ISSUES)), len(rows))
    policies = read(start.item(), real_dates).policies.take(rows)
    later = on_later_date(policies, days, position(days) - position(start))
    assert_follows_calendar(later, rows, days, real_dates)


@either_form
@pytest.mark.parametrize("today", [(2029, 2, 27), (2029, 2, 28), (2029, 4, 30), (2031, 2, 14)])
def test_a_policy_is_in_force_until_the_day_of_its_maturity(today, real_dates):
    batch = read(date(*today), real_dates)
    in_force = contract_dates()[:, -1] > np.datetime64(date(*today))
    assert batch.rows.tolist() == np.flatnonzero(in_force).tolist()
    assert (batch.policies.years_left > 0).all()


@either_form
@pytest.mark.parametrize("today", AWKWARD_DAYS[:6], ids=str)
def test_select_ages_and_years_of_age_are_whole_by_the_calendar(today, real_dates):
    def rate(policies, select):
        sex = DeathRates(0, np.arange(100) / 1000, 0, select, None)
        table = ProjectedTable(sex, sex, nearest_birthday=False, today=float(position(today)))
        return 1000 * -np.expm1(-replace(policies, mortality=table).force_of_mortality)

    def age_on(day):
        return 58 + sum(birthdays(age, real_dates) <= day for age in range(59, 67))

    policies, dates, now = read(today, real_dates).policies, contract_dates(), np.datetime64(today)
    assert rate(policies, np.zeros((0, 0))) == pytest.approx(age_on(now))
    select = (np.arange(100)[:, None] + np.arange(10) / 10) / 1000
    policy_year = (dates[:, 12::12] <= now).sum(axis=1)
    assert rate(policies, select) == pytest.approx(age_on(dates[:, 0]) + policy_year / 10)
