"""`price` on the terms of contracts as they are sold."""

import io
import tomllib

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE
from valuation.cli import app
from valuation.inputs import load_run_file
from valuation.inputs.term_sheet import TermSheet

SOLD = REFERENCE / "sold_contracts"
BOOK = pd.read_csv(SOLD / "inforce.csv").drop_duplicates("product").set_index("product", drop=False)


def run_file(product, **terms):
    run = tomllib.loads((SOLD / "run.toml").read_text())
    run["mortality"]["annuitants"]["file"] = str(SOLD / "mortality.csv")
    kept = {k: v for k, v in (run["products"][product] | terms).items() if v is not None}
    return run | {"products": {product: kept}}


def contract(product, settings, terms, cells):
    setup = load_run_file(run_file(product, **terms), inforce=BOOK.loc[[product]].assign(**cells))
    return TermSheet.of_policy(setup, BOOK.policy_id[product]).with_settings(settings).load()


GLWB_DEATH = {"withdrawals": "pro_rata", "ends_when_empty": True}
BANDS = {"35": 0.04, "65": 0.0555, "70": 0.0575, "75": 0.0595}


@pytest.mark.parametrize(
    ("product", "settings", "terms"),
    [
        ("glwb", {"death_base.fee": 0.004}, {"death_base": GLWB_DEATH | {"fee": 0.004}}),
        ("glwb", {"death_base": None}, {"death_base": None}),
        ("glwb", {"withdrawal_rate": {50: 0.06}}, {"withdrawal_rate": {"50": 0.06}}),
        ("glwb", {"withdrawal_rate.59.5": 0.05}, {"withdrawal_rate": BANDS | {"59.5": 0.05}}),
        ("glwb", {"roll_up_years": None}, {"roll_up_years": None}),
        (
            "gmdb",
            {"death_base.fee": 0.002, "death_base": {"ratchet": True}},
            {"death_base": {"ratchet": True, "fee": 0.002}},
        ),
        (
            "gmib",
            {"purchase_basis.interest": 0.03},
            {"purchase_basis": {"interest": 0.03, "setback": 5}},
        ),
        (
            "gmib",
            {"guaranteed_annuity_rate": 0.05},
            {"guaranteed_annuity_rate": 0.05, "purchase_basis": None},
        ),
    ],
)
def test_a_setting_is_what_the_run_file_would_say(product, settings, terms):
    written = contract(product, {}, terms, {}).batch.policies.terms
    assert contract(product, settings, {}, {}).batch.policies.terms == written


@pytest.mark.parametrize(
    ("settings", "cell", "expected"),
    [
        ({"death_base.fee": 0.004}, "death_base.fee", 0.004),
        ({"death_base": {"fee": 0.003}}, "death_base.fee", 0.003),
        ({"death_base.roll_up": 0.02}, "death_base.fee", 0.01),
        ({"withdrawal_rate.65": 0.06}, "withdrawal_rate", np.nan),
    ],
)
def test_a_term_replaces_the_policys_own_cell_and_no_other(settings, cell, expected):
    policy = contract("glwb", settings, {}, {cell: 0.01}).batch.policies
    assert policy.term(cell)[0] == pytest.approx(expected, nan_ok=True)


def test_a_first_key_of_the_death_base_says_what_else_it_changes():
    assert "no longer follows" in contract("gmdb", {"death_base.fee": 0.002}, {}, {}).notes[-1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"death_base.fe": 0.01}, "did you mean 'death_base.fee'"),
        ({"death_base.fee": 3}, "death_base.fee"),
        ({"withdrawal_start_age": {65: 0.5}}, "add up to 0.5"),
        ({"purchase_basis.interest": 0.02}, "needs the benefit income"),
        ({"withdrawal_rate": 0.05, "withdrawal_rate.65": 0.06}, "no table by age"),
    ],
)
def test_a_bad_term_is_refused_by_name(settings, message):
    with pytest.raises(valuation.InputError, match=message):
        contract("glwb", settings, {}, {})


def quotes(*flags):
    command = ["price", str(SOLD / "run.toml"), "--set", "equity_fund=100", "--format", "csv"]
    done = CliRunner().invoke(app, [*command, *flags], catch_exceptions=False)
    return pd.read_csv(io.StringIO(done.stdout))


def test_numbers_and_tables_by_age_can_share_a_sweep():
    sweep = "withdrawal_rate=0.05,{60=0.05,80=0.09},{60=0.04,65=0.06}"
    found = quotes(
        "--product",
        "glwb_two_rates",
        "--issue-age",
        "75",
        "--set",
        "ratchet_frequency=yearly",
        "--sweep",
        sweep,
    )
    flat, same, higher = found.guarantee_cost
    assert flat == pytest.approx(same, abs=0.02) and higher > flat + 1


def test_a_second_life_and_a_roll_up_base_can_be_swept():
    new = ("--product", "gmdb_greater_of", "--term-years", "4", "--issue-age", "70")
    second = ("--set", "second_sex=F", "--sweep", "second_birth_date=1935-01-01,1950-01-01")
    older, younger = quotes(*new, *second).guarantee_cost
    lower, single = quotes(*new, "--sweep", "roll_up_base=70,100").guarantee_cost
    assert younger < older < single and lower < single


def test_a_fair_fee_on_the_base_pays_for_a_simulated_put():
    put = {"benefits": "maturity", "term_years": 10, "rate": 0.03, "volatility": 0.2}
    on_base = {"rider_fee_on": "benefit_base", "rider_fee_frequency": "yearly"}
    fee = valuation.price(settings=put | on_base, fair_fee=True).rider_fee[0]
    draws = np.random.default_rng(0).standard_normal((10, 400_000))
    account, shortfall = np.full(400_000, 100.0), 0.0
    for year, draw in enumerate(draws, 1):
        account *= np.exp(0.03 - 0.2**2 / 2 + 0.2 * draw)
        account -= (taken := np.minimum(account, 100 * fee))
        shortfall -= taken * np.exp(-0.03 * year)
    shortfall += np.maximum(100 - account, 0) * np.exp(-0.3)
    assert abs(shortfall.mean()) < 4 * shortfall.std() / 400_000**0.5
