import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE

RUN = REFERENCE / "lognormal/run.toml"
PUT = {"benefits": "maturity", "term_years": 10, "rate": 0.03, "volatility": 0.2}


def test_a_contract_needs_no_run_file():
    (quote,) = valuation.price(settings=PUT).itertuples()
    assert quote.guarantee_cost == pytest.approx(10.9276, abs=0.01)  # Black and Scholes
    assert quote.delta == pytest.approx(-0.21460, rel=0.01)


@pytest.mark.parametrize("book", ["lognormal", "regular_premium", "three_factor", "levy"])
def test_a_policy_of_each_model_gets_its_reference_value(book):
    expected = pd.read_csv(REFERENCE / book / "expected.csv").iloc[-1]
    quote = valuation.price(REFERENCE / book / "run.toml", policy_id=expected.policy_id).iloc[0]
    size = max(quote.account_value, quote.benefit_base)
    shared = [name for name in ("guarantee_cost", "death_benefit") if name in expected]
    assert shared
    assert list(quote[shared]) == pytest.approx(list(expected[shared]), abs=1e-4 * size)


def test_a_sweep_is_a_grid_of_the_single_quotes():
    sweep = {"account_value": np.array([80, 120]), "market.volatility.equity": [0.1, 0.3]}
    grid = valuation.price(settings=PUT, sweep=sweep)
    assert list(grid.account_value) == [80, 80, 120, 120]
    assert set(grid.benefit_base) == {100}
    alone = valuation.price(
        settings=PUT | {"account_value": 120, "benefit_base": 100, "volatility": 0.1}
    )
    assert grid.guarantee_cost[2] == pytest.approx(alone.guarantee_cost[0], rel=1e-9)


def test_a_models_own_parameter_can_be_swept():
    sweep = {"models.correlated.lapse.initial": [0.01, 0.02, 0.05]}
    run, policy = REFERENCE / "three_factor/run.toml", "P0000000"
    costs = valuation.price(run, policy_id=policy, sweep=sweep).guarantee_cost
    assert costs[0] > costs[1] > costs[2]
    assert costs[1] == valuation.price(run, policy_id=policy).guarantee_cost[0]


def test_a_new_account_keeps_the_policys_funds_and_a_term_replaces_its_column():
    book = pd.read_csv(REFERENCE / "lognormal/inforce.csv").assign(rider_fee=0.03)
    funds = [name for name in book if name.endswith("_fund")]
    halved = book.assign(rider_fee=0.01, **{fund: book[fund] / 2 for fund in funds})
    expected = valuation.price(RUN, policy_id="P0000016", inforce=halved)
    settings = {"account_value": expected.account_value[0], "rider_fee": 0.01}
    found = valuation.price(RUN, policy_id="P0000016", inforce=book, settings=settings)
    pd.testing.assert_frame_equal(found, expected)


def test_a_new_policy_takes_its_products_terms_and_assumptions():
    new = {"term_years": 10, "issue_age": 60}
    named = valuation.price(RUN, product="gmdb", settings=new | {"bond_fund": 100})
    spelt_out = {
        "benefits": "death",
        "base_fee": 0.015,
        "rider_fee": 0.002,
        "mortality": str(REFERENCE / "lognormal/mortality.csv"),
        "lapse": 0.03,
        "rate": {1: 0.042, 2: 0.039, 5: 0.038, 10: 0.041, 30: 0.044},
        "volatility": 0.05,
    }
    described = valuation.price(settings=new | spelt_out)
    assert named.hedge_target[0] == pytest.approx(described.hedge_target[0], rel=1e-6)


def test_fair_fees_along_a_sweep_say_where_there_is_none():
    quotes = valuation.price(settings=PUT, sweep={"roll_up": [0, 0.05]}, fair_fee=True)
    assert quotes.fair_fee_bp[0] == pytest.approx(158.0, abs=0.5)  # Black and Scholes
    assert quotes.hedge_target[0] == pytest.approx(0, abs=1e-3)
    assert np.isnan(quotes.fair_fee_bp[1]) and np.isnan(quotes.guarantee_cost[1])
    assert list(quotes.note) == ["", "no rider fee up to 20% a year pays for the guarantee"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rol_up": 0.02}, "did you mean 'roll_up'"),
        ({"volatility": 20}, "rates are decimals"),
        ({"rider_fee": 1.5}, "rider_fee"),
        ({"account_value": -1}, "must be a number, 0 or more"),
        ({"account_value": "lots", "benefit_base": 1}, "must be a number"),
        ({"term_years": None}, "term_years: is missing"),
        ({"benefits": "lifetime_withdrawal", "withdrawal_rate": 0.05}, "needs a mortality table"),
        ({"market.volatility.equty": 0.3}, "did you mean 'equity'"),
        ({"market.zero_rates.5": 0.3}, "one value, not a table"),
        ({"lapse.other.by_policy_year": [0.1]}, "would change nothing"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    with pytest.raises(valuation.InputError, match=message):
        valuation.price(settings=PUT | settings)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"settings": {"benefits": "maturity"}}, "set rate and volatility"),
        ({"run_file": RUN}, "a policy, a product .gmmb, gmdb,"),
        ({"run_file": RUN, "product": "gmbd"}, "there is no product gmbd"),
        ({"run_file": RUN, "policy_id": "P1"}, "has no policy 'P1'"),
        ({"run_file": RUN, "product": "gmmb", "settings": {"term_years": 5}}, "equity_fund"),
        ({"policy_id": "P0000001"}, "needs a run file"),
        ({"settings": PUT, "sweep": {"rate": []}}, "from 1 to"),
        ({"settings": PUT, "sweep": {"rider_fee": [0]}, "fair_fee": True}, "solves for"),
        (
            {"run_file": REFERENCE / "levy/run.toml", "settings": PUT},
            "a volatility of its own: set its parameters, as models.hybrid",
        ),
    ],
)
def test_an_unclear_request_is_refused(request_, message):
    with pytest.raises(valuation.InputError, match=message):
        valuation.price(**request_)


def test_a_rejected_policy_gives_its_reason():
    book = pd.read_csv(REFERENCE / "lognormal/inforce.csv").assign(benefit_base=-1.0)
    with pytest.raises(valuation.InputError, match=r"P0000003 cannot be priced: .*is negative"):
        valuation.price(RUN, policy_id="P0000003", inforce=book)


@pytest.mark.parametrize("name", ["account_value", "benefit_base"])
def test_a_new_policys_account_and_base_default_to_each_other(name):
    quote = valuation.price(settings=PUT | {name: 100_000}, fair_fee=True).iloc[0]
    assert (quote.account_value, quote.benefit_base) == (100_000, 100_000)
    assert quote.fair_fee_bp == pytest.approx(158.0, abs=0.5)


def test_the_base_defaults_to_the_sum_of_the_funds():
    settings = {"term_years": 5, "bond_fund": 300, "equity_fund": 700}
    assert valuation.price(RUN, product="gmmb", settings=settings).benefit_base[0] == 1000


def test_a_sweep_of_the_account_holds_the_base_still_and_says_so(caplog):
    swept = valuation.price(settings=PUT, sweep={"account_value": [80, 120]})
    assert list(swept.benefit_base) == [100, 100]
    assert "the base is 100 at every point" in caplog.text


def test_a_rate_is_refused_where_it_would_move_nothing():
    run, policy = REFERENCE / "three_factor/run.toml", "P0000000"
    for name in "rate", "market.zero_rates":
        with pytest.raises(valuation.InputError, match="has interest rates of its own"):
            valuation.price(run, policy_id=policy, sweep={name: [0.01, 0.05]})
    fitted = {"models.correlated.interest": {"reversion": 0.15, "volatility": 0.01}}
    quotes = valuation.price(run, policy_id=policy, settings=fitted, sweep={"rate": [0.01, 0.05]})
    assert quotes.guarantee_cost[0] > quotes.guarantee_cost[1]


def test_a_death_benefit_without_deaths_is_remarked_on_once(caplog):
    valuation.price(settings=PUT | {"benefits": "death"}, sweep={"roll_up": [0, 0.01]})
    assert caplog.text.count("nobody dies") == 1


@pytest.mark.parametrize(
    "more", [{}, {"withdrawal_frequency": "yearly", "issue_date": "2020-03-31"}]
)
def test_withdrawals_need_no_term(more):
    contract = PUT | {"benefits": "withdrawal", "withdrawal_rate": 0.07} | more
    dated = valuation.price(settings=contract | {"term_years": 40})
    del contract["term_years"]
    found = valuation.price(settings=contract)
    assert found.guarantee_cost[0] == pytest.approx(dated.guarantee_cost[0], abs=1e-3)
