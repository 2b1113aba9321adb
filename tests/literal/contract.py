"""One policy's terms, lives and opening amounts, read from a run file and an inforce row."""

from datetime import date
from math import inf, log1p

import numpy as np

from tests.literal.dates import NEVER, Clock, Moment, position
from tests.literal.events import STATE, Terms
from tests.literal.lives import Life
from tests.literal.market import HullWhite

PRODUCT = {
    "benefits": (),
    "model": "lognormal",
    "mortality": None,
    "lapse": None,
    "base_fee": 0.0,
    "base_fee_frequency": "continuous",
    "rider_fee": 0.0,
    "rider_fee_on": "account",
    "rider_fee_frequency": "continuous",
    "roll_up": 0.0,
    "roll_up_frequency": "continuous",
    "roll_up_kind": "compound",
    "roll_up_stop_age": inf,
    "roll_up_years": inf,
    "greater_of": False,
    "ratchet": False,
    "ratchet_frequency": "yearly",
    "ratchet_stop_age": inf,
    "ratchet_first": False,
    "renewal_years": 0,
    "balance_steps_up": False,
    "balance_at_maturity": False,
    "withdrawal_rate": 0.0,
    "withdrawal_frequency": "continuous",
    "withdrawal_start_age": None,
    "empty_withdrawal_rate": None,
    "guaranteed_annuity_rate": 0.0,
    "purchase_basis": None,
    "exercise_from_year": inf,
    "exercise_rate": 0.0,
    "premium_credit": 1.0,
    "allocation_cost": 0.0,
    "bid_offer_spread": 0.0,
    "risk_premium": 0.0,
    "death_base": None,
}
DEATH_BASE = {
    "roll_up": 0.0,
    "ratchet": False,
    "stop_age": inf,
    "withdrawals": "pro_rata",
    "ends_when_empty": False,
    "fee": 0.0,
}
LAPSE = {
    "by_policy_year": [0.0],
    "moneyness": [],
    "multipliers": [1.0],
    "interpolation": "step",
    "while_withdrawing": 1.0,
    "partial_withdrawals": 0.0,
}
A_YEAR = {"continuous": 0, "yearly": 1, "quarterly": 4, "monthly": 12}


def _with_defaults(defaults, table):
    if unknown := set(table) - set(defaults):
        raise ValueError(f"the literal projection does not know {sorted(unknown)}")
    return defaults | table


def _mortality(run, name, table):
    if name is None:
        return None
    given = _with_defaults(dict.fromkeys(["file", "male", "female"]), run["mortality"][name])
    sexes = ("male", "female")
    if table is not None:
        return {sex: dict(zip(map(int, table["age"]), table[sex], strict=True)) for sex in sexes}
    if not all(isinstance(given[sex], dict) for sex in sexes):
        raise ValueError(f"pass the table of [mortality.{name}] as `mortality`")
    return {sex: dict(enumerate(given[sex]["rates"], given[sex]["first_age"])) for sex in sexes}


class Contract:
    def __init__(self, run, policy, mortality):
        # An empty cell is None, NaN or "".
        row = {key: cell for key, cell in policy.items() if cell == cell and cell not in (None, "")}
        self.row, self.market, self.today = row, run["market"], run["valuation_date"]
        product = _with_defaults(PRODUCT, run["products"][row["product"]])
        self.product = product = product | {key: row[key] for key in PRODUCT if key in row}
        self.death_base = _with_defaults(DEATH_BASE, product["death_base"] or {})
        self.lapse = _with_defaults(
            LAPSE, run["lapse"][product["lapse"]] if product["lapse"] else {}
        )
        self.benefits = set(product["benefits"])
        self.withdraws = bool(self.benefits & {"withdrawal", "lifetime_withdrawal"})

        model = run.get("models", {}).get(product["model"], {"kind": product["model"]})
        if model["kind"] not in ("lognormal", "hull_white"):
            raise ValueError(f"the literal projection has no model {model['kind']}")
        self.rates = HullWhite(model if model["kind"] == "hull_white" else {})

        self._read_funds(run["funds"])
        self._read_lives(_mortality(run, product["mortality"], mortality))
        self.duration = Clock(self.today, row["issue_date"])
        self.maturity = self._maturity()

    def _read_funds(self, funds):
        money = {name: float(self.row.get(name, 0)) for name in funds}
        if not any(name in self.row for name in funds):
            name = self.row.get("fund", next(iter(funds)))
            self.account, shares = float(self.row["account_value"]), {name: 1.0}
        elif account := sum(money.values()):
            self.account, shares = account, {name: money[name] / account for name in funds}
        else:
            self.account, shares = 0.0, dict.fromkeys(funds, 1 / len(funds))
        self.fund_fee = sum(share * funds[name].get("fee", 0) for name, share in shares.items())
        self.weights = {}
        for name, share in shares.items():
            for index, weight in funds[name]["weights"].items():
                self.weights[index] = self.weights.get(index, 0) + share * weight

    def _read_lives(self, table):
        row = self.row
        if "birth_date" in row:
            age = Clock(self.today, row["birth_date"])
        else:
            age = Clock(self.today, row["issue_date"], row["issue_age"])
        self.lives = [Life(age, row["sex"], table)]
        if "second_birth_date" in row:
            age = Clock(self.today, row["second_birth_date"])
            self.lives.append(Life(age, row["second_sex"], table))
        self.age = min((life.age for life in self.lives), key=lambda age: age.now)

    def _maturity(self):
        if "lifetime_withdrawal" in self.benefits:
            return NEVER
        if "maturity_date" not in self.row:
            return self.duration.at(self.row["term_years"])
        day = self.row["maturity_date"]
        return NEVER if day == date.max else Moment(day, position(day) - position(self.today))

    def start_ages(self):
        """Each age at which withdrawals may start, with its share. None is now, with no age."""
        given = self.product["withdrawal_start_age"]
        if not isinstance(given, dict):
            return [(given or None, 1.0)]
        shares = {float(age): share for age, share in given.items() if share > 0}
        ahead = {age: share for age, share in shares.items() if self.age.at(age).day > self.today}
        total = sum(ahead.values())
        return [(age, share / total) for age, share in ahead.items()] or [(self.age.whole_years, 1)]

    def withdrawal_rate(self, start_age):
        given = self.product["withdrawal_rate"]
        if not isinstance(given, dict):
            return given
        age = self.age.whole_years if start_age is None else start_age
        bands = sorted((float(first), rate) for first, rate in given.items())
        return [bands[0][1], *(rate for first, rate in bands if first <= age)][-1]

    def terms(self, start_age):
        product, death, row = self.product, self.death_base, self.row
        rate, empty_rate = self.withdrawal_rate(start_age), product["empty_withdrawal_rate"]
        own_death_base = product["death_base"] is not None
        cut = death["withdrawals"] if own_death_base else "ignored"
        premium = row.get("premium", 0.0)
        kept = (1 - product["allocation_cost"]) * (1 - product["bid_offer_spread"])
        terms = Terms(
            pays_death="death" in self.benefits,
            pays_maturity="maturity" in self.benefits,
            term_withdrawals="withdrawal" in self.benefits,
            withdraws=self.withdraws,
            fund_fee=self.fund_fee,
            base_fee=product["base_fee"],
            base_fees_a_year=A_YEAR[product["base_fee_frequency"]],
            rider_fee=product["rider_fee"],
            rider_fees_a_year=A_YEAR[product["rider_fee_frequency"]],
            fee_on_account=product["rider_fee_on"] in ("account", "greater"),
            fee_on_base=product["rider_fee_on"] in ("benefit_base", "greater"),
            fee_on_balance=product["rider_fee_on"] == "withdrawal_balance",
            roll_up=product["roll_up"],
            simple=product["roll_up_kind"] == "simple",
            greater_of=product["greater_of"],
            ratchet_first=product["ratchet_first"],
            balance_steps_up=product["balance_steps_up"],
            balance_at_maturity=product["balance_at_maturity"],
            withdrawal_rate=rate,
            empty_withdrawal_rate=rate if empty_rate is None else empty_rate,
            withdrawals_a_year=A_YEAR[product["withdrawal_frequency"]],
            invested_premium=kept * premium - product["risk_premium"],
            credited_premium=product["premium_credit"] * premium,
            own_death_base=own_death_base,
            death_roll_up=death["roll_up"],
            death_pro_rata=cut == "pro_rata",
            death_dollar_for_dollar=cut == "dollar_for_dollar",
            death_ends_when_empty=death["ends_when_empty"],
            death_fee=death["fee"],
            linear_lapse=self.lapse["interpolation"] == "linear",
        )
        # One set of types, so that the kernels compile once.
        return Terms(
            *(kind(x) for kind, x in zip(Terms.__annotations__.values(), terms, strict=True))
        )

    def force_of_lapse(self, policy_years_done):
        rates = self.lapse["by_policy_year"]
        return -log1p(-rates[min(policy_years_done, len(rates) - 1)])

    def opening_state(self):
        row, given = self.row, self.row["benefit_base"]
        state = np.zeros(1, STATE)
        state["roll_up_base"] = row.get("roll_up_base", given)
        base = max(given, row.get("roll_up_base", 0)) if self.product["greater_of"] else given
        death_base = row.get("death_benefit_base", given)
        if death_base == given and self.product["death_base"] is None:
            death_base = base
        state["account"], state["benefit_base"] = self.account, base
        state["death_benefit_base"] = death_base
        state["withdrawal_balance"] = row.get("withdrawal_balance", given)
        state["bonus_base"] = row.get("bonus_base", given)
        state["staying"] = 1.0
        return state
