import itertools

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE
from valuation.inputs import load_run_file


@pytest.mark.parametrize("book", ["lognormal", "riders", "regular_premium", "three_factor", "levy"])
def test_each_model_agrees_with_its_simulation_on_seasoned_policies(book):
    found = valuation.verify(REFERENCE / book / "run.toml", sample=10, paths=2048)
    assert found.agrees, found.comparisons.to_string()
    inforce = pd.read_csv(REFERENCE / book / "inforce.csv")
    assert set(found.comparisons["product"]) == set(inforce["product"])
    assert found.comparisons.policy_id.nunique() == min(10, len(inforce))


def test_rejected_policies_are_counted_and_a_book_of_nothing_else_is_refused():
    run, book = REFERENCE / "lognormal/run.toml", pd.read_csv(REFERENCE / "lognormal/inforce.csv")
    book.loc[1:, "benefit_base"] = -1
    found = valuation.verify(run, inforce=book, paths=1024)
    assert (found.policies_read, found.policies_rejected, len(found.comparisons)) == (32, 31, 2)
    with pytest.raises(valuation.InputError, match="every policy is rejected"):
        valuation.verify(run, inforce=book[1:])


def test_an_empty_sample_is_refused():
    with pytest.raises(valuation.InputError, match="sample must be from 1"):
        valuation.verify(REFERENCE / "lognormal/run.toml", sample=0)


def every_combination():
    """Each living benefit, with each way of raising its base, with and without a death benefit."""
    withdrawals = [
        ([benefit], {"withdrawal_rate": 0.1, "withdrawal_frequency": frequency} | start)
        for benefit in ("withdrawal", "lifetime_withdrawal")
        for frequency, start in [
            ("continuous", {}),
            ("yearly", {"withdrawal_start_age": 88}),
            ("monthly", {}),
        ]
    ]
    living = [
        ([], {}),
        (["maturity"], {}),
        (["maturity"], {"renewal_years": 3}),
        (["income"], {"guaranteed_annuity_rate": 0.2}),
        *withdrawals,
    ]
    roll_up, ratchet = {"roll_up": 0.04, "roll_up_stop_age": 89}, {"ratchet": True}
    raises = [{}, roll_up, ratchet, roll_up | ratchet | {"ratchet_stop_age": 90}]
    shared = {"base_fee": 0.01, "rider_fee": 0.01, "mortality": "annuitants", "lapse": "dynamic"}
    return [
        {"benefits": benefits + death} | terms | raised | shared
        for (benefits, terms), raised, death in itertools.product(living, raises, ([], ["death"]))
        if benefits or death
    ]


def test_every_rider_and_combination_agrees():
    products = {f"p{number}": each for number, each in enumerate(every_combination())}
    run = load_run_file(REFERENCE / "riders/run.toml").configuration
    rng, count = np.random.default_rng(0), len(products)
    book = {
        "policy_id": list(products),
        "product": list(products),
        "sex": "M",
        "birth_date": "1939-08-17",
        "issue_date": "2019-04-09",
        "maturity_date": "2031-06-30",
        "account_value": rng.uniform(50, 130, count),
        "fund": rng.choice(["equity_fund", "balanced_fund", "money_fund"], count),
        "benefit_base": 100,
        "death_benefit_base": rng.choice([100, 100, 120], count),
        "withdrawal_balance": rng.uniform(20, 100, count),
    }
    run |= {"products": products, "segments": []}
    found = valuation.verify(run, inforce=pd.DataFrame(book), sample=count, paths=1024)
    assert found.comparisons.policy_id.nunique() == count
    assert found.agrees, found.comparisons[~found.comparisons.agrees].to_string()


@pytest.mark.parametrize("book", ["lognormal", "riders", "three_factor"])
def test_a_policy_with_no_account_and_no_base_raises_no_alarm(book):
    inforce = pd.read_csv(REFERENCE / book / "inforce.csv").drop_duplicates("product")
    amounts = [name for name in inforce if name.endswith(("_fund", "_base", "account_value"))]
    empty = inforce.assign(**dict.fromkeys(amounts, 0.0))
    found = valuation.verify(REFERENCE / book / "run.toml", inforce=empty, paths=1024)
    assert found.agrees and found.comparisons["allowed_bp"].notna().all()
