"""What becomes of each row: its arrays, or its reason."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from tests.builders import public_file
from tests.inputs.cases import inforce, read, read_books, refusal, run_file, text_inforce
from valuation.errors import InputError
from valuation.inputs import load_run_file, plan_inforce, read_partition, read_raw_policy
from valuation.inputs.inforce import plan as planning
from valuation.inputs.inforce.duplicates import hash_ids

FUNDS = ["equity_fund", "growth_fund", "balanced_fund", "bond_fund", "money_fund"]


def one_policy(name="lognormal", row=0, **cells):
    return text_inforce(name).iloc[[row]].assign(**cells)


def test_dates_and_funds_follow_the_conventions():
    table = one_policy(birth_date="1960-02-29", issue_date="2020-12-31", maturity_date="2026-01-03")
    table[FUNDS] = [["100", "200", "0", "100", "0"]]
    policy = read(run_file(), table.assign(policy_count="2.5"))[0].iloc[0]
    assert (policy.age, policy.duration) == (pytest.approx(65 + 10 / 12), 5)
    assert policy.years_left == pytest.approx(3 / 31 / 12)
    assert (policy.account, policy["count"]) == (400, 2.5)
    assert policy.death_benefit_base == policy.benefit_base
    assert policy.filter(like="weight").tolist() == [0.5, 0.25, 0.25, 0]
    assert policy.fund_fee == pytest.approx((0.004 + 2 * 0.008 + 0.003) / 4)


def test_an_empty_account_takes_an_equal_mix_and_a_zero_base_is_ordinary():
    policy = read(run_file(), one_policy(row=1, benefit_base="0"))[0].iloc[0]
    assert policy.filter(like="weight").tolist() == pytest.approx([0.42, 0.1, 0.28, 0.2])
    assert (policy.account, policy.benefit_base) == (0, 0)


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ({"policy_id": " "}, "policy_id: is missing"),
        ({"policy_id": "1.23457E+11"}, "has lost digits"),
        ({"policy_id": "x" * 300}, "longer than 256"),
        ({"region": "a\0b"}, "NUL"),
        ({"product": "gmxb"}, "product 'gmxb': unknown product"),
        ({"sex": "1"}, "sex '1': is not M, F"),
        ({"benefit_base": ""}, "benefit_base: is missing"),
        ({"benefit_base": "#N/A"}, "benefit_base '#N/A': is not a number"),
        ({"benefit_base": "1e999"}, "is not a number"),
        ({"bond_fund": "(5.00)"}, "bond_fund '(5.00)': is negative"),
        ({"bond_fund": ""}, "bond_fund: is missing"),
        ({"account_value": "150000"}, "is not the sum of the fund columns"),
        ({"maturity_date": "2025-12-31"}, "already matured"),
        ({"maturity_date": "2031-02-30"}, "is not a date"),
        ({"birth_date": "1975"}, "is not a date"),
        ({"birth_date": "2022-01-01"}, "is after the issue date"),
        ({"birth_date": "1901-01-01"}, "age is beyond the mortality table annuitants"),
        ({"issue_date": "2026-01-01"}, "is after the valuation date"),
        ({"rider_fee": "1.2"}, "rider_fee '1.2': is above 0.2; rates are decimals"),
        ({"allocation_cost": "1"}, "is not below 1"),
        ({"renewal_years": "2.5"}, "is not a multiple of 1"),
        ({"withdrawal_rate": "0.05"}, "does not apply to the benefits maturity"),
        ({"premium": "10", "premium_frequency": ""}, "premium_frequency: is missing"),
        ({"policy_count": "-1"}, "is negative"),
    ],
)
def test_a_bad_policy_is_rejected_alone_with_its_place(cells, reason):
    table = pd.concat([one_policy(row=4), one_policy(**cells)])
    policies, reasons = read(run_file(), table)
    assert policies.id.tolist() == ["P0000004"]
    assert reasons[1].startswith("table in memory row 2, ")
    assert reason in reasons[1]


def test_a_reason_names_the_file_row_and_the_users_column(tmp_path):
    table = text_inforce().rename(columns={"benefit_base": "Guarantee"})
    table.loc[20, "Guarantee"] = "-1"
    (tmp_path / "book.csv").write_text("Title\n\n" + table.to_csv(index=False))
    run = run_file(
        inforce=tmp_path / "book.csv", columns__benefit_base="guarantee", partition_size=7
    )
    assert read(run)[1] == {20: "book.csv row 24, Guarantee '-1': is negative"}
    setup = load_run_file(run)
    plan = plan_inforce(setup)
    raw = read_raw_policy(setup, plan, "P0000020")
    assert (raw.row, raw.file_row, raw.partition.index, raw.cells["Guarantee"]) == (20, 24, 2, "-1")
    with pytest.raises(InputError, match="P0000020"):
        read_raw_policy(setup, plan, "P000020")


def test_overrides_fill_from_the_product_and_unused_zeros_are_ordinary():
    table = text_inforce().iloc[[0, 4]].assign(rider_fee=["", "1%"], withdrawal_rate="0")
    [book] = read_books(run_file(), table)
    overrides = book.batches[0].policies.overrides
    assert {name: values.tolist() for name, values in overrides.items()} == {
        "rider_fee": [0.006, 0.01]
    }


def test_a_model_rejects_what_it_cannot_price():
    table = one_policy("three_factor", Paid="5", premium_frequency="1")
    reasons = read(run_file("three_factor", columns__premium="Paid"), table)[1]
    assert "Paid '5': the three_factor model cannot price premiums" in reasons[0]


def test_lifetime_withdrawals_run_to_the_tables_end_without_a_maturity():
    table = one_policy("riders", 4).drop(columns=["maturity_date", "withdrawal_balance"])
    policy = read(run_file("riders"), table)[0].iloc[0]
    assert policy.age + policy.years_left == pytest.approx(120)


def test_a_rate_can_come_from_a_column_alone():
    run = run_file("riders", products__gmwb__withdrawal_rate=None)
    table = text_inforce("riders").iloc[[3, 8]].assign(withdrawal_rate=["0.06", ""])
    policies, reasons = read(run, table)
    assert len(policies) == 1
    assert "withdrawal_rate: must be above 0" in reasons[1]


def test_a_maturity_in_9999_ends_with_the_table_or_is_refused():
    table = one_policy(maturity_date="9999-12-31")
    policy = read(run_file(), table)[0].iloc[0]
    assert 120 < policy.age + policy.years_left < 121
    assert "limit of 125 years" in read(run_file(products__gmmb__mortality=None), table)[1][0]


def test_lives_outside_a_short_table_are_rejected():
    rates = {"first_age": 45, "rates": [0.01] * 25}
    run = run_file(mortality__annuitants={"male": rates, "female": rates})
    policies, reasons = read(run, inforce())
    assert "age is below the mortality table" in reasons[0]
    assert any("outlives the mortality table" in reason for reason in reasons.values())
    assert (policies.age + policies.years_left).max() <= 70


def test_account_value_with_a_fund_column():
    table = text_inforce().drop(columns=FUNDS)[:3].assign(account_value="50")
    assert "no column fund" in refusal(run_file(), table)
    policies, reasons = read(run_file(), table.assign(fund=["bond_fund", "", "cash"]))
    assert policies[["account", "weight_2", "fund_fee"]].values.tolist() == [[50, 1, 0.003]]
    assert "fund: is missing" in reasons[1]
    assert "is not a key of [funds]" in reasons[2]


@pytest.mark.parametrize(
    "column",
    ["policy_id", "sex", "birth_date", "maturity_date", "region", "withdrawal_balance", *FUNDS[:2]],
)
def test_a_missing_column_stops_before_any_work(column):
    assert f"no column {column}" in refusal(
        run_file("riders"), inforce("riders").drop(columns=column)
    )


def test_columns_that_are_ambiguous_or_named_but_absent_are_refused():
    table = inforce()
    assert "no column Fee (for rider_fee)" in refusal(run_file(columns__rider_fee="Fee"), table)
    assert "both stand for" in refusal(run_file(), table.assign(**{"Roll Up": 0, "ROLL_UP": 1}))
    assert "in percent" in refusal(run_file(), table.assign(**{"Rider fee %": 0.15}))
    assert "premium_frequency" in refusal(run_file(), table.assign(premium=1))
    assert not read(run_file(columns__premium=""), table.assign(premium=1))[1]


@pytest.mark.parametrize("collide", [False, True])
def test_every_row_of_a_repeated_id_is_rejected_across_partitions(collide, monkeypatch):
    if collide:
        monkeypatch.setattr(planning, "hash_ids", lambda ids: np.zeros(len(ids), np.uint64))
    table = text_inforce()
    table.loc[[17, 31], "policy_id"] = "P0000002 "
    reasons = read(run_file(partition_size=10), table)[1]
    assert list(reasons) == [2, 17, 31]
    assert all("duplicate" in reason for reason in reasons.values())


@given(st.lists(st.text(max_size=300), min_size=1))
def test_an_ids_hash_does_not_depend_on_its_neighbours(ids):
    alone = [hash_ids(pa.array([each]))[0] for each in ids]
    assert hash_ids(pa.array(["first", *ids])[1:]).tolist() == alone


def test_serial_ids_do_not_collide():
    ids = pa.array([f"POL-{number:012}" for number in range(100_000)])
    assert len(np.unique(hash_ids(ids))) == len(ids)


def test_results_do_not_depend_on_the_partition_size():
    whole = read(run_file("riders"))[0]
    for size in (1, 24):
        parts = read(run_file("riders", partition_size=size))[0]
        pd.testing.assert_frame_equal(parts, whole, check_exact=True)


def test_a_partition_of_a_table_carries_only_its_own_rows():
    table = pd.concat([inforce()] * 300).assign(policy_id=range(9600)).set_index("policy_id")
    setup = load_run_file(run_file(partition_size=100), inforce=table)
    sent = pickle.dumps((setup, plan_inforce(setup).partitions[5]))
    assert len(sent) < 50_000
    assert read_partition(*pickle.loads(sent)).batches[0].ids[0].as_py() == "500"


def test_a_tables_hash_follows_its_content():
    def digest(table):
        return plan_inforce(load_run_file(run_file(), inforce=table)).input_hashes

    table = pa.Table.from_pandas(inforce())
    assert digest(table) == digest(pa.concat_tables([table[:5], table[5:]]))
    assert digest(table) != digest(inforce().assign(benefit_base=1.0))


def test_a_file_that_a_worker_cannot_see_or_that_changed_is_named(tmp_path):
    path = tmp_path / "book.parquet"
    inforce().to_parquet(path)
    setup = load_run_file(run_file(inforce=path))
    [partition] = plan_inforce(setup).partitions
    inforce()[:5].to_parquet(path)
    with pytest.raises(InputError, match="has changed"):
        read_partition(setup, partition)
    path.unlink()
    with pytest.raises(InputError, match=r"a worker cannot see .*book\.parquet"):
        read_partition(setup, partition)


def test_lifelibs_model_points():
    run = run_file(
        valuation_date="2023-12-31",
        inforce=public_file("data/inforce/lifelib_2023Q4.csv"),
        segments=["plan_id"],
        columns={
            "policy_id": "point_id",
            "product": "product_id",
            "issue_date": "entry_date",
            "issue_age": "age_at_entry",
            "term_years": "policy_term",
            "benefit_base": "sum_assured",
            "account_value": "av_pp_init",
            "fund": "fund_index",
        },
        funds={f"FUND{number}": {"weights": {"large_cap": 1}} for number in (4, 5, 6)},
        products={"GMDB": {"benefits": ["death"]}, "GMAB": {"benefits": ["maturity"]}},
    )
    policies, reasons = read(run)
    assert (len(policies), reasons, set(policies["count"])) == (8, {}, {100})
    np.testing.assert_allclose(policies.age - policies.duration, 70)
    np.testing.assert_allclose(policies.duration + policies.years_left, 10)


def test_gan_and_valdezs_extract():
    """Without lapses its guarantee is a put, so Black and Scholes check all that was read."""
    run = public_file("reference/gan_valdez/run.toml")
    market, [book] = load_run_file(run).market, read_books(run)
    policies = book.batches[0].policies
    term = policies.years_left
    spread = np.sqrt(market.total_variance(policies.weights, term[:, None])[:, 0])
    strike = policies.benefit_base * market.curve.discount(term)
    account = policies.account * np.exp(-policies.schedule.charge * term)
    low = np.log(strike / account) / spread - spread / 2
    put = strike * ndtr(low + spread) - account * ndtr(low)
    expected = pd.read_csv(run.with_name("expected.csv")).guarantee_cost
    np.testing.assert_allclose(put * policies.lives.survival(term), expected, atol=0.01)
