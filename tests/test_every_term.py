"""No model ignores a term: changing one moves its price and its simulation, or is refused by name.

The changes are made from the fields, so a new term is tried at once. It then fails here until one
of CONTRACTS gives it something to act on.
"""

import json
import tomllib
from functools import cache
from importlib.resources import files
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pytest

from tests.inputs.cases import read_books, refusal, run_file
from valuation.contracts import NUMERIC_TERMS, Settings, Terms
from valuation.errors import InputError
from valuation.inputs import load_run_file
from valuation.inputs.runfile.schema import LapseTable
from valuation.pricers.registry import MODELS

AGE, DURATION, PATHS = 70, 3, 128
POLICY = {
    **{"policy_id": "P", "product": "tried", "sex": "M", "birth_date": "1955-09-30"},
    **{"issue_date": "2022-06-30", "maturity_date": "2029-06-30"},
    **{"benefit_base": 100.0, "account": 90.0},
}
TABLE = {"first_age": 55, "rates": [0.03 + 0.004 * year for year in range(23)] + [1.0]}

_PAPERS = tomllib.loads(files("valuation.samples").joinpath("textbook.toml").read_text("utf-8"))
SETTINGS = {kind: {"kind": kind} for kind in MODELS} | {
    table["kind"]: table for table in _PAPERS["models"].values()
}
SETTINGS["lognormal"] |= {"paths": PATHS}
SETTINGS["hull_white"] |= {"paths": PATHS, "reversion": 0.05, "volatility": 0.01}
SETTINGS["eigenfunction"] = SETTINGS["lognormal"] | {"method": "eigenfunction"}
SETTINGS["shared_tables"] = SETTINGS["lognormal"] | {"method": "shared_tables"}

# Flat keys: a product's terms, `lapse.` and a key of its basis, or `cell.` and an inforce column.
PLAIN = {"benefits": ["maturity"], "base_fee": 0.01, "rider_fee": 0.01, "roll_up": 0.02}
DYING = PLAIN | {"benefits": ["maturity", "death"]}
DYNAMIC = {"lapse.moneyness": [0.8, 1.1], "lapse.multipliers": [0.5, 1.0, 2.0]}
DRAWING = PLAIN | {"benefits": ["withdrawal", "death"], "cell.withdrawal_balance": 110.0}
DRAWING |= {"withdrawal_rate": 0.2, "withdrawal_frequency": "yearly", "ratchet": True}
INCOME = PLAIN | {"benefits": ["income"], "exercise_rate": 0.2}
# The simplest come first: a model is tried on the first that it prices and in which the term acts.
CONTRACTS = [
    PLAIN,
    DYING,
    DYING | {"cell.premium": 5.0, "cell.premium_frequency": 1},
    DYING | DYNAMIC,
    DYING | {"ratchet": True},
    DRAWING,
    DRAWING | {"balance_at_maturity": True},
    DRAWING | {"death_base.roll_up": 0.02, "death_base.withdrawals": "ignored"},
    PLAIN | {"benefits": ["lifetime_withdrawal"], "withdrawal_rate": 0.2},
    INCOME | {"guaranteed_annuity_rate": 0.25},
    INCOME | {"purchase_basis.interest": 0.06},
]


def _fields(table, prefix=""):
    for name, field in table.model_fields.items():
        inner = [each for each in get_args(field.annotation) if each in Settings.__subclasses__()]
        yield from _fields(inner[0], f"{name}.") if inner else [(prefix + name, field)]


def _number(name):
    """Within the term's bounds, within the life of the policy, and in none of CONTRACTS."""
    if name.endswith("_age"):
        return AGE + 2
    return DURATION + 2 if "_year" in name else 0.03


def _changes():
    """Each change, after the name of its term."""
    special = {
        "benefits": [{"benefits": each} for each in (["death"], ["maturity", "death"])],
        "death_base.withdrawals": [  # from `ignored`
            {"death_base.withdrawals": each} for each in ("pro_rata", "dollar_for_dollar")
        ],
        "lapse.by_policy_year": [{"lapse.by_policy_year": [0.2]}],
        "lapse.moneyness": [DYNAMIC | {"lapse.moneyness": [0.6, 0.9]}],
        "lapse.multipliers": [
            {"lapse.multipliers": [2.0]},
            DYNAMIC | {"lapse.multipliers": [1, 2, 5]},
        ],
        "lapse.interpolation": [
            DYNAMIC | {"lapse.interpolation": "linear", "lapse.moneyness": [0.8, 1.1, 1.2]}
        ],
    }
    for name, field in [*_fields(Terms), *_fields(LapseTable, "lapse.")]:
        if name in special:
            changes = special[name]
        elif field.annotation is bool:
            changes = [{name: not field.default}]
        elif get_origin(field.annotation) is Literal:
            changes = [{name: each} for each in get_args(field.annotation)]
            changes = [each for each in changes if each[name] != field.default]
        else:
            assert name in NUMERIC_TERMS or field.annotation is float, f"how does {name} change?"
            changes = [{name: _number(name)}]
        yield from ((name, change) for change in changes)
    yield "withdrawal_rate", {"withdrawal_rate": {"60": 0.1, "70": 0.15}}
    yield "withdrawal_start_age", {"withdrawal_start_age": {"71": 0.5, "73": 0.5}}
    yield "second_birth_date", {"cell.second_sex": "F", "cell.second_birth_date": "1957-03-31"}
    yield from ((name, {f"cell.{name}": _number(name)}) for name in NUMERIC_TERMS)


def inputs(engine, contract):
    model = MODELS[SETTINGS[engine]["kind"]]
    product, cells, lapse = {"model": "tried"}, {}, {}
    for key, value in contract.items():
        table, _, name = key.partition(".")
        if table in ("cell", "lapse"):
            (cells if table == "cell" else lapse)[name] = value
        elif name:
            product.setdefault(table, {})[name] = value
        else:
            product[key] = value
    if not model.has_own_mortality:
        product["mortality"] = "table"
    if lapse or not model.has_own_lapse:
        product["lapse"] = "basis"
    run = {
        "valuation_date": "2025-12-31",
        "market": {"zero_rates": 0.03, "volatility": {"equity": 0.2}},
        "funds": {"account": {"weights": {"equity": 1}}},
        "mortality": {"table": {"male": TABLE, "female": TABLE}},
        "lapse": {"basis": {"by_policy_year": [0.05]} | lapse},
        "models": {"tried": SETTINGS[engine]},
        "products": {"tried": product},
    }
    return run, pd.DataFrame([POLICY | cells])


def outcome(engine, contract, how="value"):
    """The cost and the fees, or why the contract is refused."""
    return _outcome(engine, json.dumps(contract, sort_keys=True), how)


@cache
def _read(engine, contract):
    run, table = inputs(engine, json.loads(contract))
    try:
        (book,) = read_books(run, table)
    except InputError as error:
        return str(error)
    if not book.batches:
        return book.rejected["reason"][0].as_py()
    return book.batches[0], load_run_file(run, inforce=table).market


@cache
def _outcome(engine, contract, how):
    if isinstance(found := _read(engine, contract), str):
        return found
    batch, market = found
    options = {"paths": PATHS, "seed": 1} if how == "simulate" else {}
    values = getattr(batch.product.model, how)(batch.policies, market, **options)
    return np.append(values.guarantee_cost, values.fee_value)


def moves(engine, contract, change, how):
    before, after = (outcome(engine, each, how) for each in (contract, contract | change))
    if isinstance(before, str) or isinstance(after, str):
        return False
    assert np.isfinite([before, after]).all()
    return np.abs(after - before).max() > 1e-6


@pytest.mark.parametrize(
    ("name", "change"), list(_changes()), ids=lambda each: str(each).strip("{}")
)
def test_a_change_moves_every_models_price_or_is_refused_by_name(name, change):
    def acted_on():
        return (each for each in CONTRACTS if moves("lognormal", each, change, "simulate"))

    assert next(acted_on(), None), "it changes none of CONTRACTS in the lognormal simulation"
    for engine, settings in SETTINGS.items():
        priced = (each for each in acted_on() if not isinstance(outcome(engine, each), str))
        contract = next(priced, None)
        after = outcome(engine, (contract or next(acted_on())) | change)
        if isinstance(after, str):
            assert settings["kind"] not in ("lognormal", "hull_white"), after
            assert settings["kind"] in after, after
            # What follows the colon lists the terms that it does price.
            reasons = [line.partition(": it prices")[0] for line in after.splitlines()]
            words = (name.partition(".")[0], name.partition(".")[2] or name)
            assert not contract or any(w in line for w in words for line in reasons), after
        else:
            assert contract, f"{engine} prices it only once it is changed"
            for how in ("value", "simulate"):
                assert moves(engine, contract, change, how), f"{engine}.{how} ignores it"


@pytest.mark.parametrize("name", NUMERIC_TERMS)
def test_a_column_gives_the_price_that_the_products_term_does(name):
    term, cell = {name: _number(name)}, {f"cell.{name}": _number(name)}
    contract = next(each for each in CONTRACTS if moves("lognormal", each, cell, "simulate"))
    for how in ("value", "simulate"):
        expected = outcome("lognormal", contract | term, how)
        assert outcome("lognormal", contract | cell, how) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("product", "changes", "words"),
    [
        ("gmab", {"benefits": ["maturity", "income"]}, "maturity and income cannot be combined"),
        ("gmdb", {"rider_fee_on": "withdrawal_balance"}, "rider_fee_on = withdrawal_balance needs"),
        ("gmdb", {"renewal_years": 5}, "renewal_years needs the benefit maturity"),
        ("gmdb", {"ratchet_first": True}, "ratchet_first needs the benefit withdrawal"),
        ("gmdb", {"balance_steps_up": True}, "balance_steps_up needs the benefit withdrawal"),
        ("gmdb", {"empty_withdrawal_rate": 0.03}, "empty_withdrawal_rate needs the benefit"),
        ("gmab", {"withdrawal_start_age": 65}, "withdrawal_start_age needs the benefit"),
        ("gmab", {"ratchet_frequency": "monthly"}, "ratchet_frequency needs a ratchet"),
        ("gmab", {"exercise_rate": 0.1}, "exercise_rate needs the benefit income"),
        ("gmab", {"purchase_basis": {"interest": 0.02}}, "purchase_basis needs the benefit income"),
        ("gmwb", {"ratchet": False, "ratchet_first": True}, "ratchet_first needs a ratchet"),
        ("gmwb", {"death_base": {"ratchet": True}}, "death_base needs the benefit death"),
        ("gmwb", {"withdrawal_rate": None}, "needs withdrawal_rate"),
        ("glwb", {"balance_at_maturity": True}, "balance_at_maturity needs the benefit withdrawal"),
        ("glwb", {"withdrawal_start_age": {"65": 0.3, "72": 0.5}}, "start_age add up to 0.8"),
        ("glwb", {"withdrawal_rate": {"old": 0.05}}, "withdrawal_rate: 'old' is not an age"),
        ("glwb", {"mortality": None}, "lifetime_withdrawal lasts until death"),
        ("gmib", {"guaranteed_annuity_rate": 0.05}, "either purchase_basis or guaranteed_annuity"),
        ("gmib", {"purchase_basis": None}, "needs guaranteed_annuity_rate"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused_before_the_run(product, changes, words):
    changes = {f"products__{product}__{key}": value for key, value in changes.items()}
    message = refusal(run_file("sold_contracts", **changes))
    assert f"products.{product}" in message and words in message
