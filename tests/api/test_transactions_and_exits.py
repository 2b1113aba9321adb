"""What `attribute` adds to its steps: transactions, reasons for exits, segments and policies."""

import io
import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.api.desk import Desk
from tests.builders import REFERENCE
from valuation.cli import app

PRODUCTS = ("gmmb_gmdb", "gmab", "savings_plan", "gmmb_three_factor")
RETURNS = {"large_cap": -0.1, "small_cap": -0.15, "bonds": 0.01, "money": 0.002}
LATER = date(2026, 1, 31)


@pytest.fixture(scope="module")
def desk(tmp_path_factory, client):
    desk = Desk(tmp_path_factory.mktemp("desk"), client)
    desk.run(*inputs(desk), "opening")
    return desk


def inputs(desk):
    settings, book = desk.inputs(*PRODUCTS)
    book = book.assign(region=np.resize(["east", "west", "west"], len(book)), policy_count=2.0)
    book[desk.funds] = np.outer(book[desk.funds].sum(axis=1), [0.3, 0.1, 0.4, 0.15, 0.05])
    book.loc[book["product"].eq("gmab").idxmax(), "maturity_date"] = date(2026, 1, 20)
    return settings | {"partition_size": 3}, book


def indexed(desk):
    """The opening inputs, with each fund moved by its own indices."""
    settings, book = inputs(desk)
    for name, fund in settings["funds"].items():
        book[name] *= 1 + sum(RETURNS[index] * each for index, each in fund["weights"].items())
    return settings, book


def attribute(desk, **options):
    return valuation.attribute("opening", store=desk.store, **options)


def steps(desk, **options):
    found = attribute(desk, **options).set_index("step")["hedge_target"]
    assert found[:-1].sum() == pytest.approx(found["closing"], abs=1e-6)
    return found


def by_policy(desk):
    return valuation.results(store=desk.store).set_index("policy_id")["hedge_target"]


def partial_surrender(book, funds):
    book.loc[::2, [*funds, "benefit_base", "death_benefit_base"]] *= 0.8


def deposit(book, funds):
    book.loc[::2, [funds[0], "benefit_base", "death_benefit_base"]] += 9_000


def switch(book, funds):
    book.loc[::2, funds[:4]] = book.loc[::2, funds[3::-1]].to_numpy()


@pytest.mark.parametrize("act", [partial_surrender, deposit, switch])
def test_transactions_are_what_a_rerun_without_them_lacks(desk, act):
    settings, book = indexed(desk)
    desk.run(settings, book)
    passive, before = steps(desk, index_returns=RETURNS), by_policy(desk)
    assert passive["transactions"] == 0
    act(book, desk.funds)
    desk.run(settings, book)
    found, worth = steps(desk, index_returns=RETURNS), (by_policy(desk) - before).iloc[::2]
    assert found["transactions"] == pytest.approx(worth.sum(), abs=0.05)
    assert found["index_moves"] == pytest.approx(passive["index_moves"], abs=0.05)
    assert abs(found["residual"]) < 0.01
    listed = attribute(desk, index_returns=RETURNS, policies="transactions")
    amounts = listed.set_index("policy_id")["hedge_target"]
    assert amounts.to_dict() == pytest.approx(worth.to_dict(), abs=0.05)
    assert amounts.abs().is_monotonic_decreasing and not listed.attrs["notes"]
    notes = attribute(desk).attrs["notes"]
    assert [note.startswith("index_moves includes") for note in notes] == [True] * (act != switch)


def test_charges_and_roll_up_are_no_transactions_and_a_surrender_leaves_time_alone(desk):
    settings, book = indexed(desk)
    product, mine = settings["products"]["gmmb_gmdb"], book["product"] == "gmmb_gmdb"
    for name, fund in settings["funds"].items():
        book[name] *= np.exp(-(product["base_fee"] + product["rider_fee"] + fund["fee"]) / 12)
    book[["benefit_base", "death_benefit_base"]] *= (1 + product["roll_up"]) ** (1 / 12)
    book, settings = book[mine].round(2), settings | {"valuation_date": LATER}
    desk.run(settings, book)
    passive, before = steps(desk, index_returns=RETURNS), by_policy(desk)
    assert passive[["transactions", "residual"]].tolist() == pytest.approx([0, 0], abs=0.05)
    book[[*desk.funds, "benefit_base", "death_benefit_base"]] *= 0.999  # less than the roll-up
    desk.run(settings, book)
    found, same = steps(desk, index_returns=RETURNS), ["time", "index_moves", "residual"]
    assert found[same].tolist() == pytest.approx(passive[same].tolist(), abs=0.5)
    assert found["transactions"] == pytest.approx((by_policy(desk) - before).sum(), abs=0.5)
    wrong = attribute(desk, index_returns=RETURNS | {"large_cap": 0.1})
    assert "2 of 2 accounts are not what the index returns leave" in wrong.attrs["notes"][-1]


def test_a_corrected_base_is_no_transaction(desk):
    settings, book = indexed(desk)
    book.loc[1, "benefit_base"] *= 1.1
    desk.run(settings, book)
    assert steps(desk, index_returns=RETURNS)["transactions"] == 0
    listed = attribute(desk, index_returns=RETURNS, policies="residual")
    assert listed["policy_id"].tolist() == [book["policy_id"][1]]


@pytest.fixture
def month(desk):
    """One policy matures, one goes, one halves, one moves region, and one is sold."""
    settings, book = indexed(desk)
    matures = book.index[book["maturity_date"] == date(2026, 1, 20)][0]
    goes, halves, moves = book.index.drop(matures)[:3]
    rows = {"matures": matures, "goes": goes, "halves": halves, "moves": moves}
    roles = {role: book["policy_id"][row] for role, row in rows.items()}
    book.loc[halves, "policy_count"] = 1.0
    book.loc[moves, "region"] = "north"
    sold = book.loc[[goes]].assign(policy_id="new")
    desk.run(settings | {"valuation_date": LATER}, pd.concat([book.drop([matures, goes]), sold]))
    opening = valuation.results(store=desk.store, run_id="opening").set_index("policy_id")
    return roles, {role: opening["hedge_target"][each] for role, each in roles.items()}


def test_exits_are_split_by_reason_and_still_add_up(desk, month):
    ids, worth = month
    expected = {"maturity": -worth["matures"], "other": -worth["goes"] - worth["halves"] / 2}
    assert attribute(desk).attrs["exits"] == pytest.approx(expected)
    assert steps(desk)["exits"] == pytest.approx(sum(expected.values()))
    reasons = {ids["goes"]: "death", ids["moves"]: "lapse"}
    frame = attribute(desk, by="exit_reason", exit_reasons=reasons)
    exits = frame.query("step == 'exits'").set_index("exit_reason")["hedge_target"]
    expected |= {"death": -worth["goes"], "other": -worth["halves"] / 2}
    assert exits.to_dict() == pytest.approx(expected)
    assert frame["hedge_target"][:-1].sum() == pytest.approx(frame["hedge_target"].iloc[-1])
    assert frame.attrs["notes"] == ["exit reasons were given for policies that did not leave: 1"]
    listed = attribute(desk, policies="exits", exit_reasons=reasons).set_index("exit_reason")
    assert listed["hedge_target"].to_dict() == pytest.approx(expected)
    assert listed["policy_id"]["death"] == ids["goes"]


def test_each_segment_opens_and_closes_at_its_totals_and_each_step_is_its_policies(desk, month):
    frame = attribute(desk, by="region")
    table = frame.pivot(index="region", columns="step", values="hedge_target")
    for step, run_id in {"opening": "opening", "closing": None}.items():
        stored = valuation.greeks("region", store=desk.store, run_id=run_id).set_index("region")
        assert table[step][stored.index].tolist() == pytest.approx(stored["hedge_target"].tolist())
    assert table.loc["north", "reclassified"] == pytest.approx(month[1]["moves"])
    assert table["residual"].abs().max() < 0.01
    whole = steps(desk).to_dict() | {"reclassified": 0.0}
    assert table.sum().to_dict() == pytest.approx(whole, abs=1e-6)
    for step in ("opening", "reclassified", "time", "index_moves", "new_business", "closing"):
        listed = attribute(desk, by="region", policies=step).groupby("region")["hedge_target"].sum()
        assert listed.reindex(table.index, fill_value=0).tolist() == pytest.approx(
            list(table[step])
        )
    assert attribute(desk, policies="rates").empty


def test_the_command_takes_returns_by_flag_or_file_and_says_what_is_wrong(desk, month, tmp_path):
    def command(*arguments):
        given = ["attribute", "--store", desk.store, "--since", "opening", *arguments]
        return CliRunner().invoke(app, list(map(str, given)))

    def file(text):
        (path := tmp_path / "given.csv").write_text(text)
        return path

    flag = ",".join(f"{name}={each}" for name, each in RETURNS.items())
    expected = command("--index-returns", flag, "--format", "csv").stdout
    assert "transactions" in set(pd.read_csv(io.StringIO(expected))["step"])
    for text in (
        "Index;Return\nLarge Cap;-0,1\ngold;n/a\nsmall_cap;-15%\nbonds;0,01\nmoney;0,002\n",
        "month,large_cap,small_cap,bonds,money\nJan,-0.1,-0.15,0.01,0.002\n",
    ):
        assert command("--index-returns", file(text), "--format", "csv").stdout == expected
    for given, cause in {
        "large_cap=-0.1": "no return for small_cap, bonds, money",
        f"{flag},bond=0": "did you mean 'bonds'",
        f"{flag},bonds=0": "takes each index once",
        "large_cap=-10": "large_cap = -10 is not a return between -1 and 3",
        "index,return\nbonds,0\nbonds,0.1\n": "row 3, index 'bonds': is there twice",
        "index,return\nbonds,-5\n": "row 2, return '-5': is not a return",
        "index,return\ngold,0.1\n": "no return for large_cap",
        "bonds,money\n0,0\n0,0\n": "give one, for the whole period",
    }.items():
        failed = command("--index-returns", file(given) if "\n" in given else given)
        assert cause in str(failed.exception)
    assert "without --index-returns" in str(command("--policies", "transactions").exception)
    twice = file("policy_id,reason\n007,death\n007,lapse\n")
    assert "row 3, policy_id '007': has another" in str(command("--exit-reasons", twice).exception)
    reasons = file(f"Policy ID,Reason\n{month[0]['goes']},death\n")
    shown = command("--exit-reasons", reasons, "--by", "product,region").stdout
    assert all(word in shown for word in ("death", "maturity", "north", "reclassified"))
    assert max(map(len, shown.splitlines())) <= 80
    assert command("--exit-reasons", file("policy_id,reason\n")).exit_code == 0


def test_an_account_in_no_fund_takes_the_return_called_account(tmp_path, client):
    run = tomllib.loads((REFERENCE / "levy/run.toml").read_text())
    book, store = pd.read_csv(REFERENCE / "levy/inforce.csv")[:2], tmp_path / "results.db"
    for moves in (1.0, [0.9, 0.5]):
        moved = book.assign(account_value=book["account_value"] * moves)
        valuation.value(run, inforce=moved, store=store, client=client)
    listed = valuation.attribute(
        store=store, index_returns={"account": -0.1}, policies="transactions"
    )
    assert listed["policy_id"].tolist() == [str(book["policy_id"][1])]
