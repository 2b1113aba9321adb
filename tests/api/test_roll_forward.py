"""The market risk benefit's roll-forward: one change at a time, each in its own line."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.api.desk import PRODUCTS, Desk
from valuation.cli import app
from valuation.errors import InputError

LINES = [
    *("issuances", "interest", "attributed_fees", "benefit_payments", "rates", "equity_markets"),
    *("volatility", "behaviour", "assumptions", "own_credit", "residual"),
]
QUICK = [product for product in PRODUCTS if product not in ("va_levy", "gmwb_ratchet")]
MEASURE, SPREAD, LATER = "market_risk_benefit", 0.01, date(2026, 3, 31)


def inputs(desk, *products):
    settings, book = desk.inputs(*(products or QUICK))
    settings[MEASURE] = {"credit_spread": SPREAD}
    return settings, book.assign(attributed_share=0.6)


@pytest.fixture(scope="module")
def desk(tmp_path_factory, client):
    desk = Desk(tmp_path_factory.mktemp("roll"), client)
    desk.run(*inputs(desk), "opening")
    return desk


def lines(desk, since="opening", by="product", **options):
    """Whatever the case, they add up, between the stored balances."""
    frame = valuation.attribute(since, by=by, measure=MEASURE, store=desk.store, **options)
    table = frame.pivot(index=by, columns="step", values=MEASURE)
    assert [step for step in frame.step.unique() if step != "reclassified"][1:-1] == LINES
    added = table.drop(columns="closing").sum(axis=1)
    assert added.tolist() == pytest.approx(table.closing.tolist(), abs=1e-8)
    for step, run in {"opening": "since", "closing": "run_id"}.items():
        stored = valuation.market_risk_benefit(by, store=desk.store, run_id=frame.attrs[run])
        stored = stored.set_index(by)[MEASURE].reindex(table.index, fill_value=0)
        assert table[step].tolist() == pytest.approx(stored.tolist(), abs=1e-8)
    table.attrs = frame.attrs
    return table


def assert_only(table, *causes):
    """The other lines hold less than a cent, on policies of about 100,000."""
    others = table[[line for line in LINES if line not in causes]]
    assert (others.abs() < 0.01).all(axis=None), others.round(3).to_string()
    assert (table[list(causes)].abs().max() > 1).all(), table.round(3).to_string()


def issuances(settings, book, funds):
    return pd.concat([book, book.assign(policy_id=book.policy_id + "n")])


def rates(settings, book, funds):
    settings["market"]["zero_rates"] = {1: 0.03, 7: 0.033, 30: 0.04}


def equity_markets(settings, book, funds):
    book[funds] *= [0.9, 0.88, 0.94, 1.01, 1.001]


def volatility(settings, book, funds):
    settings["market"]["volatility"]["large_cap"] = 0.25


def behaviour(settings, book, funds):
    return book[::2]


def assumptions(settings, book, funds):
    settings["mortality"]["annuitants"]["multiplier"] = 1.2


def own_credit(settings, book, funds):
    settings[MEASURE]["credit_spread"] = {1: 0.012, 10: 0.02}


def residual(settings, book, funds):
    book["attributed_share"] = 0.7


CHANGES = [issuances, rates, equity_markets, volatility, behaviour, assumptions, own_credit]


@pytest.mark.parametrize("change", [*CHANGES, residual])
def test_one_change_is_in_its_own_line(desk, change):
    settings, book = inputs(desk)
    changed = change(settings, book, desk.funds)
    desk.run(settings, book if changed is None else changed)
    table = lines(desk)
    assert_only(table, change.__name__)
    assert ("share has changed" in "".join(table.attrs["notes"])) == (change is residual)


def test_all_at_once_leave_no_residual_by_any_segment(desk):
    settings, book = inputs(desk)
    for change in CHANGES:
        changed = change(settings, book, desk.funds)
        book = book if changed is None else changed.reset_index(drop=True)
    desk.run(settings | {"valuation_date": LATER}, book.assign(region="north"))
    table = lines(desk, by="region")
    assert_only(table, *LINES[:-1])
    assert table.reclassified.sum() == pytest.approx(0, abs=1e-8) and table.reclassified.any()


def test_time_alone_under_the_levy_model(desk):
    settings, book = inputs(desk, "va_levy")
    opening = desk.run(settings, book[:1])
    desk.run(settings | {"valuation_date": LATER}, book[:1])
    table = lines(desk, opening)
    assert table[["rates", "equity_markets", "residual"]].abs().max(axis=None) < 0.01
    assert table.interest.item() and table.behaviour.item()


class Plain:
    """One policy in a flat market, with a constant rate of death, over a quarter."""

    RATE, DYING, LAPSING = 0.03, 0.04, 0.08

    def __init__(self, desk, terms, **cells):
        table = {"first_age": 0, "rates": [self.DYING] * 110 + [1.0]}
        self.desk = desk
        self.settings = {
            "valuation_date": date(2025, 12, 31),
            "inforce": str(desk.file),
            "market": {"zero_rates": self.RATE, "volatility": {"equity": 0.2}},
            "funds": {"shares": {"weights": {"equity": 1.0}}},
            "mortality": {"flat": {"male": table, "female": table}},
            "lapse": {"flat": {"by_policy_year": [self.LAPSING]}},
            "products": {"p": {"mortality": "flat", "lapse": "flat", **terms}},
            MEASURE: {"credit_spread": SPREAD},
        }
        usual = {"policy_id": "a", "product": "p", "sex": "F", "birth_date": "1955-06-30"}
        usual |= {"issue_date": "2015-06-30", "maturity_date": "2035-06-30"}
        usual |= {"benefit_base": 1e5, "attributed_share": 0.5, "policy_count": 1.0}
        self.book = pd.DataFrame([usual | cells])
        self.opening = desk.run(self.settings, self.book)

    def quarter(self, book, **options):
        self.desk.run(self.settings | {"valuation_date": LATER}, book)
        return lines(self.desk, self.opening, **options).iloc[0]


def test_an_empty_account_accrues_interest_and_pays_its_withdrawals(desk):
    terms = {"withdrawal_rate": 0.06, "withdrawal_frequency": "monthly", "withdrawal_start_age": 60}
    case = Plain(desk, {"benefits": ["lifetime_withdrawal"], **terms}, account_value=0.0)
    alive = (1 - case.DYING) ** 0.25
    found = case.quarter(case.book.assign(policy_count=alive))
    assert found.benefit_payments == pytest.approx(-1500 * alive)
    assert found.interest == pytest.approx(found.opening * (case.RATE + SPREAD) / 4, rel=0.03)
    assert abs(found.behaviour) < 0.01 and found.attributed_fees == 0


def test_fees_and_deaths_as_expected_and_as_they_were(desk):
    case = Plain(desk, {"benefits": ["death"], "rider_fee": 0.01}, account_value=7e4)
    staying, dying = ((1 - case.DYING) * (1 - case.LAPSING)) ** 0.25, 1 - (1 - case.DYING) ** 0.25
    later = case.book.assign(policy_count=staying, account_value=7e4 * np.exp(-0.01 / 4))
    found = case.quarter(later)
    assert found.attributed_fees == pytest.approx(0.5 * 7e4 * 0.01 / 4 * staying, rel=0.01)
    assert found.benefit_payments == pytest.approx(-3e4 * dying)
    assert abs(found.behaviour) < 0.01
    # Nobody left, so the balances that were expected to go are still there.
    found = case.quarter(case.book)
    assert found.behaviour == pytest.approx(found.opening * (1 / staying - 1))
    reasons = pd.DataFrame({"policy_id": ["a"], "reason": ["Death"]})
    found = case.quarter(case.book.assign(policy_id="b"), exit_reasons=reasons)
    assert found.benefit_payments == pytest.approx(-3e4)
    assert found.behaviour == pytest.approx(3e4 - found.opening)


def test_a_maturity_is_a_benefit_payment(desk):
    terms = {"benefits": ["maturity"], "rider_fee": 0.01}
    case = Plain(desk, terms, account_value=6e4, maturity_date="2026-01-15")
    found = case.quarter(case.book.assign(policy_id="b", maturity_date="2036-01-15"))
    assert found.benefit_payments == pytest.approx(-4e4, rel=0.015)
    assert found.attributed_fees == pytest.approx(0.5 * 6e4 * 0.01 / 24, rel=0.05)
    assert found.behaviour == 0


def test_a_partial_surrender_is_behaviour_given_the_returns(desk):
    settings, book = inputs(desk, "gmmb_gmdb")
    opening = desk.run(settings, book)
    book[[*desk.funds, "benefit_base", "death_benefit_base"]] *= 0.8
    desk.run(settings, book)
    still = dict.fromkeys(settings["market"]["volatility"], 0.0)
    assert_only(lines(desk, opening, index_returns=still), "behaviour")
    assert "equity_markets includes" in "".join(lines(desk, opening).attrs["notes"])


def test_the_commands_and_the_workbook(tmp_path, client):
    desk, workbook = Desk(tmp_path, client), tmp_path / "close.xlsx"
    settings, book = inputs(desk, "gmmb_gmdb", "glwb")

    def command(line, status=0):
        result = CliRunner().invoke(app, [*line.split(), "--store", str(desk.store)])
        assert result.exit_code == status, (line, result.output, result.exception)
        return result.output

    desk.run({key: each for key, each in settings.items() if key != MEASURE}, book, "bare")
    january = settings | {"valuation_date": date(2026, 1, 31)}
    desk.run(january, book, "january")
    assert "no roll-forward" in command(f"workbook --output {workbook}")
    for asked in ({"since": "bare"}, {"index_returns": {"bonds": 0}}):
        with pytest.raises(InputError, match="bare has no market risk benefit"):
            valuation.write_workbook(workbook, store=desk.store, **asked)
    with pytest.raises(InputError, match="no measure delta"):
        valuation.attribute(measure="delta", store=desk.store)

    shocks = [{"scenario": "fall", "large_cap": -0.2}]
    desk.run(settings | {"valuation_date": LATER, "shocks": shocks}, book[1:], "march")
    assert "own" in command(f"attribute --measure {MEASURE} --by product")
    assert book.policy_id[0] in command(f"attribute --measure {MEASURE} --policies behaviour")
    assert "large" in command("shocks --buckets --by product")
    by_index = valuation.shocks(buckets=True, store=desk.store)
    assert by_index.delta.sum() == pytest.approx(valuation.shocks(store=desk.store).delta.item())

    assert "opens with run january" in command(f"workbook --output {workbook}")
    sheets, expected = pd.read_excel(workbook, None), lines(desk, "january").sum()
    whole = sheets["roll_forward"].set_index("step")[MEASURE].dropna()
    by_segment = sheets["roll_forward_by_segment"].iloc[-1]
    for step, amount in expected.items():
        assert [whole[step], by_segment[step]] == pytest.approx([amount] * 2, abs=1e-6)
