import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.api.desk import PRODUCTS, Desk
from valuation.cli import app
from valuation.risk.attribution.revaluation import STEPS

CAUSES = STEPS[1:-1]
LATER = date(2026, 3, 31)
# The Lévy model is slow on a few policies, so it meets only one change for each step that it has.
QUICK = [product for product in PRODUCTS if product != "va_levy"]


@pytest.fixture(scope="module")
def desk(tmp_path_factory, client):
    desk = Desk(tmp_path_factory.mktemp("desk"), client)
    desk.run(*desk.inputs(), "all_models")
    desk.run(*desk.inputs(*QUICK), "opening")
    return desk


def steps(desk, since="opening", **options):
    """By product and step. Whatever the case, they add up and end at the stored totals."""
    frame = valuation.attribute(since, by="product", store=desk.store, **options)
    table = frame.pivot(index="product", columns="step", values="hedge_target")[list(STEPS)]
    assert table.iloc[:, :-1].sum(axis=1).tolist() == pytest.approx(table["closing"], abs=1e-9)
    for step, run in {"opening": "since", "closing": "run_id"}.items():
        stored = valuation.greeks(store=desk.store, run_id=frame.attrs[run]).set_index("product")
        assert (table[step] == stored["hedge_target"].reindex(table.index, fill_value=0)).all()
    return table


def assert_only(table, *causes):
    """The other steps hold less than a cent, on policies of about 100,000."""
    others = table[[step for step in CAUSES if step not in causes]]
    assert (others.abs() < 0.01).all(axis=None), others.round(3).to_string()


def nothing(settings, book, funds):
    settings["partition_size"] = 5
    settings["market"]["volatility"] = dict(reversed(settings["market"]["volatility"].items()))
    return book[::-1]


def date_alone(settings, book, funds):
    settings["valuation_date"] = LATER


def equities_fall(settings, book, funds):
    book[funds] *= [0.9, 0.88, 0.94, 1.01, 1.001]


def curve(settings, book, funds):
    settings["market"]["zero_rates"] = {1: 0.03, 7: 0.033, 30: 0.04}


def surface(settings, book, funds):
    settings["market"]["volatility"] |= {"large_cap": 0.25, "bonds": 0.07, "money": 0.02}
    settings["market"]["correlation"]["large_cap"]["bonds"] = 0.3


def fees(settings, book, funds):
    for product in settings["products"].values():
        product["rider_fee"] += 0.002


def own_fees(settings, book, funds):
    book["base_fee"] = 0.02


def fund_fees(settings, book, funds):
    for fund in settings["funds"].values():
        fund["fee"] += 0.003


def new_index(settings, book, funds):
    settings["market"]["volatility"] = {"emerging": 0.3} | settings["market"]["volatility"]
    for fund in settings["funds"].values():
        fund["weights"] = {name: w / 2 for name, w in fund["weights"].items()} | {"emerging": 0.5}


def tables_and_models(settings, book, funds):
    rates = {"first_age": 0, "rates": np.minimum(2e-4 * 1.085 ** np.arange(112), 1).tolist()}
    settings["mortality"]["annuitants"] = {"male": rates, "female": rates}
    settings["models"]["hybrid"]["equity_scale"] = 0.2


def lapses(settings, book, funds):
    settings["lapse"]["dynamic"]["by_policy_year"] = [0.06]
    settings["lapse"]["static"]["by_policy_year"] = [0.06]
    settings["models"]["correlated"]["lapse"]["initial"] = 0.06


def sales(settings, book, funds):
    return pd.concat([book.assign(policy_id="N" + book["policy_id"]), book])


def surrenders(settings, book, funds):
    return book.groupby("product").tail(-1)


def more_lives(settings, book, funds):
    book["policy_count"] = 1.5


def fewer_lives(settings, book, funds):
    book["policy_count"] = np.resize([0.0, 0.4], len(book))


def corrections(settings, book, funds):
    book["benefit_base"] *= 1.2


@pytest.mark.parametrize(
    ("change", "step"),
    [
        (nothing, None),
        (date_alone, "time"),
        (equities_fall, "index_moves"),
        (curve, "rates"),
        (surface, "volatility"),
        *((each, "assumptions") for each in (fees, own_fees, fund_fees, new_index)),
        *((each, "assumptions") for each in (tables_and_models, lapses)),
        *((each, "new_business") for each in (sales, more_lives)),
        *((each, "exits") for each in (surrenders, fewer_lives)),
        (corrections, "residual"),
    ],
)
def test_one_change_lands_in_its_own_step_for_every_model(desk, change, step):
    products = (
        PRODUCTS if change in (date_alone, equities_fall, curve, tables_and_models) else QUICK
    )
    settings, book = desk.inputs(*products)
    changed = change(settings, book, desk.funds)
    desk.run(settings, book if changed is None else changed)
    desk.file.unlink()
    table = steps(desk, "opening" if products is QUICK else "all_models")
    assert sorted(table.index) == sorted(products)
    assert_only(table, step)
    assert step is None or (table[step].abs() > 0.01).all()


def test_changes_made_together_equal_the_same_changes_run_one_after_another(desk):
    settings, book = desk.inputs(*QUICK)
    settings["partition_size"] = 8
    totals = [valuation.greeks(store=desk.store, run_id="opening")["hedge_target"]]
    for change in (date_alone, equities_fall, curve, surface, lapses):
        change(settings, book, desk.funds)
        desk.run(settings, book.sample(frac=1, random_state=1))
        totals.append(valuation.greeks(store=desk.store)["hedge_target"])
    table, expected = steps(desk, client=desk.client), np.diff(totals, axis=0).T
    assert_only(table, *CAUSES[:5])
    assert table[list(CAUSES[2:5])].to_numpy() == pytest.approx(expected[:, 2:], abs=0.01)
    both = table["time"] + table["index_moves"]
    assert both.to_numpy() == pytest.approx(expected[:, :2].sum(axis=1), abs=0.01)


def over_an_anniversary(desk, product, opening, closing):
    """One policy in one fund, from 31 December to 31 March, with an anniversary on 15 February."""
    settings, book = desk.inputs(product)
    book = book[:1].assign(issue_date=date(2021, 2, 15), birth_date=date(1958, 7, 1))
    book[desk.funds] = 0.0
    book = book.assign(benefit_base=100_000.0, **opening)
    since = desk.run(settings, book)
    desk.run(settings | {"valuation_date": LATER}, book.assign(**closing))
    return steps(desk, since)


@pytest.mark.parametrize(
    ("product", "opening", "closing"),
    [
        ("gmmb_gmdb", {"equity_fund": 9e4}, {"benefit_base": 1e5 * 1.02**0.25}),
        ("gmmb_three_factor", {"equity_fund": 9e4}, {"benefit_base": 1e5 * 1.02**0.25}),
        ("gmdb_ratchet", {"equity_fund": 12e4}, {"benefit_base": 12e4}),
        ("gmab", {"equity_fund": 8e4}, {"equity_fund": 1e5}),
        ("glwb", {"equity_fund": 8e4}, {"equity_fund": 8e4 - 1250}),
        (
            "gmwb_yearly",
            {"equity_fund": 8e4, "withdrawal_balance": 7e4},
            {"equity_fund": 7.4e4, "withdrawal_balance": 6.4e4},
        ),
        (
            "savings_plan",
            {"equity_fund": 9e4, "premium": 500.0, "premium_frequency": 12},
            {"equity_fund": 91_500.0, "benefit_base": 101_500.0},
        ),
    ],
)
def test_what_the_contract_schedules_is_time(desk, product, opening, closing):
    assert_only(over_an_anniversary(desk, product, opening, closing), "time")


def test_a_ratchet_that_the_market_caused_is_an_index_move(desk):
    opening = {"equity_fund": 9e4}
    flat = over_an_anniversary(desk, "gmdb_ratchet", opening, {})
    risen = {"equity_fund": 11e4, "benefit_base": 108e3}
    table = over_an_anniversary(desk, "gmdb_ratchet", opening, risen)
    assert_only(table, "time", "index_moves")
    assert table["time"].item() == pytest.approx(flat["time"].item())


def test_time_keeps_the_calendar_of_an_improving_table(desk):
    settings, book = desk.inputs("glwb", "gmmb_three_factor")
    scale = {"first_age": 0, "first_year": 2000, "rates": [[0.03]]}
    improvement = {"male": scale, "female": scale, "base_year": 2012}
    settings["mortality"]["annuitants"]["improvement"] = improvement
    since = desk.run(settings, book)
    desk.run(settings | {"valuation_date": date(2026, 12, 31)}, book)
    assert_only(steps(desk, since), "time")


def test_a_rejection_is_not_an_exit_but_a_maturity_is(desk):
    settings, book = desk.inputs("gmmb_gmdb", "gmab", "glwb")
    book = book.groupby("product").head(1).set_index("product", drop=False)
    book.loc["gmab", "maturity_date"] = date(2026, 2, 1)
    since = desk.run(settings, book.assign(sex=np.where(book.index == "glwb", "?", "F")))
    book["sex"] = np.where(book.index == "gmmb_gmdb", "?", "F")
    desk.run(settings | {"valuation_date": LATER}, book)
    table = steps(desk, since)
    assert_only(table.loc[["gmab"]], "exits")
    assert_only(table.drop("gmab"), "residual")
    (note,) = valuation.attribute(since, store=desk.store).attrs["notes"]
    assert note.endswith("rejected in one run only: 2")


def test_a_change_of_product_is_an_exit_and_new_business(desk):
    settings, book = desk.inputs(*QUICK)
    desk.run(settings, book.replace({"product": {"gmmb_gmdb": "gmmb"}}))
    table = steps(desk)
    assert table.loc["gmmb_gmdb", "exits"] == pytest.approx(-table.loc["gmmb_gmdb", "opening"])
    assert table.loc["gmmb", "new_business"] == pytest.approx(table.loc["gmmb", "closing"])


def test_the_command_chooses_its_runs_and_lists_what_exists(tmp_path, client, store_url):
    desk = Desk(tmp_path, client, store_url)
    settings, book = desk.inputs("gmmb_three_factor")
    desk.run(settings, book, "december")
    with pytest.raises(valuation.InputError, match=r"no complete run before december.*2025-12-31"):
        valuation.attribute(store=store_url)
    desk.run(settings | {"valuation_date": date(2026, 6, 30)}, book, "june")
    desk.run(settings | {"valuation_date": LATER}, book, "march")

    def command(*arguments):
        return CliRunner().invoke(app, ["attribute", "--store", store_url, *arguments])

    shown = command("--format", "json")
    assert [row["step"] for row in json.loads(shown.stdout)] == list(STEPS)
    assert "From run december to run march" in shown.stderr
    assert "From run march to run june" in command("--run-id", "june").stderr
    assert "run june has a later valuation date" in shown.stderr
    words = command("--by", "product").stdout.split()
    assert [word for word in words if word in STEPS] == list(STEPS)
    assert "is after run march" in str(command("--since", "june").exception)
    assert "june (complete)" in str(command("--since", "may").exception)
    assert "it has: product" in str(command("--by", "colour").exception)


def test_a_base_of_zero_is_ratcheted_by_time_and_explained_as_insured(desk):
    settings, book = desk.inputs("gmdb_ratchet")
    book = book.assign(benefit_base=0.0, death_benefit_base=np.nan, issue_date=date(2020, 2, 15))
    desk.run(settings, book, "no_base")
    cost = valuation.results(store=desk.store, run_id="no_base")["guarantee_cost"][0]
    facts = valuation.explain(book["policy_id"][0], store=desk.store, run_id="no_base")
    assert cost > 0
    assert facts.query("item == 'guarantee_cost'")["value"].iloc[0] == pytest.approx(cost)
    book[desk.funds] *= 1.01
    book["benefit_base"] = book[desk.funds].sum(axis=1)
    desk.run(settings | {"valuation_date": LATER}, book)
    assert (steps(desk, "no_base")["residual"].abs() < 0.01).all()
