"""Seeded pairs of a run file and a policy, with sensible combinations of every term."""

from calendar import monthrange
from datetime import date, timedelta
from math import exp
from random import Random

from tests.literal.dates import Clock, add_months

FREQUENCIES = ["monthly", "quarterly", "yearly"]
FUNDS = {
    "equity_fund": {"weights": {"large_cap": 1.0}, "fee": 0.004},
    "growth_fund": {"weights": {"large_cap": 0.5, "small_cap": 0.5}, "fee": 0.008},
    "balanced_fund": {"weights": {"large_cap": 0.6, "bonds": 0.4}, "fee": 0.005},
    "bond_fund": {"weights": {"bonds": 1.0}, "fee": 0.003},
    "money_fund": {"weights": {"money": 1.0}, "fee": 0.001},
}


def random_contracts(number, seed=0, **options):
    """The first `number` pairs. Pair n depends on the seed, n and the options alone."""
    return [random_contract(f"{seed}-{n}", **options) for n in range(number)]


def random_contract(seed, *, max_years=None, hull_white=0.0, premiums=0.15):
    """A (run, policy) pair, whose `policy_id` is the seed.

    `max_years` caps the horizon: for lifetime withdrawals, by ending the mortality table early.
    The table is written out in the run file, so neither side needs a file.
    `hull_white` and `premiums` are the chances of stochastic rates and of regular premiums.
    """
    rng = _Dice(str(seed))
    living = rng.choice([None, "maturity", "withdrawal", "lifetime_withdrawal", "income"])
    benefits = [living] * bool(living) + ["death"] * (not living or rng.chance(0.5))
    today, policy, age, duration = _dates(rng, living, max_years)
    product = {"benefits": benefits, "mortality": "table"}
    policy |= {"policy_id": str(seed), "product": "drawn"}

    _amounts(rng, policy, living)
    _fees(rng, product, living)
    _bases(rng, product, policy, age, duration)
    if living in ("withdrawal", "lifetime_withdrawal"):
        _withdrawals(rng, product, policy, age)
    if living == "income":
        _income(rng, product, duration)
    if living == "maturity" and rng.chance(0.4):
        product["renewal_years"] = rng.choice([1, 3, 5, 10])
    if "death" in benefits:
        _death(rng, product, policy, age)
    if rng.chance(premiums):
        _premiums(rng, product, policy)
    for term in ("base_fee", "rider_fee", "roll_up"):
        if term in product and rng.chance(0.1):
            policy[term] = round(product[term] * rng.uniform(0.5, 1.2), 5)

    last_age = 115
    if living == "lifetime_withdrawal" and max_years is not None:
        last_age = _end_of_table(today, policy, max_years)
    table = {"male": _makeham(87, last_age), "female": _makeham(91, last_age)}
    run = {
        "valuation_date": today,
        "inforce": "inforce.csv",
        "market": _market(rng),
        "funds": FUNDS,
        "mortality": {"table": table},
        "products": {"drawn": product},
    }
    if rng.chance(0.85):
        product["lapse"], run["lapse"] = "drawn", {"drawn": _lapse(rng, product)}
    if rng.chance(hull_white):
        product["model"], run["models"] = "rates", {"rates": _hull_white(rng)}
    return run, policy


class _Dice(Random):
    def chance(self, probability):
        return self.random() < probability

    def rate(self, low, high):
        return round(self.uniform(low, high), 4)

    def money(self, amount, low, high):
        return round(amount * self.uniform(low, high), 2)

    def day_near(self, day):
        """A day of the same year: often a month's end, or February's."""
        month = 2 if self.chance(0.15) else self.randint(1, 12)
        last = monthrange(day.year, month)[1]
        any_days = [self.randint(1, last) for _ in range(4)]
        return date(day.year, month, self.choice([last, last, last - 1, 1, *any_days]))

    def nudge(self, day):
        return day + timedelta(self.choice([-1, 0, 0, 0, 1]))


def _dates(rng, living, max_years):
    """The valuation date, the policy's lives and dates, and roughly its age and duration."""
    today = rng.day_near(date(rng.randint(2024, 2028), 1, 1))
    duration = rng.randint(0, 14)
    if rng.chance(0.35):  # a contract date, or an anniversary, within a day of today
        issue = rng.nudge(add_months(today, -12 * duration - rng.choice([0, 0, 1, 3, 6])))
    else:
        issue = rng.day_near(add_months(today, -12 * duration))
    issue = min(issue, today)

    age = rng.randint(45, 84)
    birth = rng.choice(
        [
            rng.day_near(add_months(today, -12 * age)),
            rng.day_near(add_months(today, -12 * age)),
            add_months(issue, -12 * (age - duration)),  # birthdays on anniversaries
            add_months(issue, -12 * (age - duration) - rng.choice([1, 3, 6])),
            rng.nudge(add_months(today, -12 * age)),
        ]
    )
    policy = {"sex": rng.choice("MF"), "issue_date": issue}
    if rng.chance(0.12):
        policy["issue_age"] = age - duration + rng.choice([0, 0, 0.5])
    else:
        policy["birth_date"] = birth
    if rng.chance(0.2):
        older = rng.randint(-6, 6)
        policy["second_sex"] = rng.choice("MF")
        policy["second_birth_date"] = rng.day_near(add_months(today, -12 * (age + older)))

    if living != "lifetime_withdrawal":
        longest = min(30, 100 - age, max_years or 30)
        days = rng.randint(
            1, int(365 * longest) if rng.chance(0.9) else min(45, int(365 * longest))
        )
        maturity = today + timedelta(days)
        months = 12 * (maturity.year - issue.year) + maturity.month - issue.month - 1
        on_date = add_months(issue, months - months % rng.choice([1, 12, 12]))
        if rng.chance(0.6) and on_date > today + timedelta(1):
            maturity = rng.nudge(on_date)
        if maturity == add_months(issue, months - months % 12) and rng.chance(0.4):
            policy["term_years"] = months // 12
        else:
            policy["maturity_date"] = maturity
    return today, policy, age, duration


def _makeham(modal_age, last_age):
    forces = (0.0004 + exp((age + 0.5 - modal_age) / 9.5) / 9.5 for age in range(last_age))
    return {"first_age": 0, "rates": [*(round(1 - exp(-force), 8) for force in forces), 1.0]}


def _end_of_table(today, policy, max_years):
    """An age that every life reaches within `max_years`. A second life too far apart is dropped."""
    origin = policy.get("birth_date", policy["issue_date"])
    ages = [Clock(today, origin, policy.get("issue_age", 0)).whole_years]
    if "second_sex" in policy:
        ages.append(Clock(today, policy["second_birth_date"]).whole_years)
        if abs(ages[0] - ages[1]) >= int(max_years):
            del policy["second_sex"], policy["second_birth_date"], ages[1]
    return min(min(ages) + max(int(max_years), 1), 115)


def _amounts(rng, policy, living):
    policy["benefit_base"] = base = rng.money(100_000, 0.3, 4)
    moneyness = rng.choice(
        [1.0, rng.uniform(0.05, 0.5), *(rng.uniform(0.5, 1.6) for _ in range(6))]
    )
    account = 0.0 if rng.chance(0.03) else base * moneyness
    held = {fund: rng.random() + 0.05 for fund in rng.sample(list(FUNDS), rng.choice([1, 1, 2, 3]))}
    for fund in FUNDS:
        policy[fund] = round(account * held.get(fund, 0) / sum(held.values()), 2)
    if living == "withdrawal":
        policy["withdrawal_balance"] = rng.choice([base, rng.money(base, 0.1, 1.1)])


def _fees(rng, product, living):
    product |= {"base_fee": rng.rate(0, 0.018), "rider_fee": rng.rate(0.002, 0.016)}
    if rng.chance(0.3):
        product["base_fee_frequency"] = rng.choice(FREQUENCIES)
    if rng.chance(0.65):
        product["rider_fee_frequency"] = rng.choice(FREQUENCIES)
    if rng.chance(0.7):
        has_balance = living in ("withdrawal", "lifetime_withdrawal")
        bases = ["benefit_base", "benefit_base", "greater"] + ["withdrawal_balance"] * has_balance
        product["rider_fee_on"] = rng.choice(bases)


def _bases(rng, product, policy, age, duration):
    base = policy["benefit_base"]
    if rng.chance(0.55):
        product["ratchet"] = True
        if rng.chance(0.35):
            product["ratchet_frequency"] = rng.choice(FREQUENCIES)
        if rng.chance(0.4):
            product["ratchet_stop_age"] = age + rng.randint(-2, 12)
    if not rng.chance(0.55):
        return
    product["roll_up"] = rng.rate(0.01, 0.07)
    if rng.chance(0.6):
        product["roll_up_frequency"] = "yearly"
    if rng.chance(0.4):
        product["roll_up_years"] = max(duration + rng.randint(-1, 10), 1)
    # A base that rolled up for life would dwarf the basis point in which errors are measured.
    if "lifetime_withdrawal" in product["benefits"] or rng.chance(0.5):
        product["roll_up_stop_age"] = age + rng.randint(-1, 15)
    if rng.chance(0.3):
        product["roll_up_kind"] = "simple"
        if rng.chance(0.7):
            policy["bonus_base"] = rng.money(base, 0.6, 1)
    if product.get("ratchet") and rng.chance(0.4):
        product["greater_of"] = True
        if rng.chance(0.7):
            policy["roll_up_base"] = rng.money(base, 0.7, 1)


def _withdrawals(rng, product, policy, age):
    term = "withdrawal" in product["benefits"]
    rate = rng.rate(0.05, 0.14) if term else rng.rate(0.035, 0.07)
    product["withdrawal_rate"] = rate
    if rng.chance(0.35):
        edge = age + rng.randint(-3, 4)
        bands = {30: 0.8 * rate, edge: rate, edge + 4: 1.1 * rate}
        product["withdrawal_rate"] = {str(first): round(x, 5) for first, x in bands.items()}
    if rng.chance(0.8):
        product["withdrawal_frequency"] = rng.choice(FREQUENCIES)
        if product.get("ratchet") and rng.chance(0.35):
            product["ratchet_first"] = True
    if rng.chance(0.25):
        product["empty_withdrawal_rate"] = round(rate * rng.uniform(0.5, 0.9), 4)

    start = rng.choice(["now", "age", "shares"])
    if start == "age":
        product["withdrawal_start_age"] = age + rng.randint(-3, 10)
    if start == "shares":
        first = age + rng.randint(-8, 4)
        product["withdrawal_start_age"] = {
            str(first): 0.3,
            str(first + 3): 0.5,
            str(first + 7): 0.2,
        }
    if rng.chance(0.2):
        policy["withdrawal_start_age"] = age + rng.randint(-6, 5)

    on_balance = product.get("rider_fee_on") == "withdrawal_balance"
    if (
        (term or on_balance)
        and (product.get("ratchet") or "roll_up" in product)
        and rng.chance(0.6)
    ):
        product["balance_steps_up"] = True
    if on_balance and not term and rng.chance(0.7):
        policy["withdrawal_balance"] = rng.money(policy["benefit_base"], 0.3, 1)
    if term and rng.chance(0.4):
        product["balance_at_maturity"] = True


def _income(rng, product, duration):
    if rng.chance(0.5):
        product["guaranteed_annuity_rate"] = rng.rate(0.05, 0.1)
    else:
        product["purchase_basis"] = {
            "interest": rng.rate(0.01, 0.035),
            "setback": rng.randint(0, 8),
        }
    if rng.chance(0.6):
        product["exercise_from_year"] = max(duration + rng.randint(-3, 6), 1)
        product["exercise_rate"] = rng.choice([1.0, *(rng.rate(0.03, 0.3) for _ in range(5))])


def _death(rng, product, policy, age):
    if rng.chance(0.4):
        policy["death_benefit_base"] = rng.money(policy["benefit_base"], 0.6, 1.2)
    if not rng.chance(0.55):
        return
    product["death_base"] = table = {}
    if rng.chance(0.4):
        table["roll_up"] = rng.rate(0.01, 0.05)
    if rng.chance(0.4):
        table["ratchet"] = True
    if table and rng.chance(0.7):
        table["stop_age"] = age + rng.randint(-1, 12)
    if "withdrawal_rate" in product:
        table["withdrawals"] = rng.choice(["pro_rata", "dollar_for_dollar", "ignored"])
    if rng.chance(0.4):
        table["ends_when_empty"] = True
    if rng.chance(0.3):
        table["fee"] = rng.rate(0.001, 0.005)


def _premiums(rng, product, policy):
    policy["premium_frequency"] = a_year = rng.choice([1, 2, 4, 12])
    policy["premium"] = rng.money(policy["benefit_base"] / a_year, 0.01, 0.08)
    if rng.chance(0.5):
        product["premium_credit"] = rng.choice([0.0, 0.8, 1.05])
    if rng.chance(0.4):
        product |= {"allocation_cost": 0.03, "bid_offer_spread": 0.01, "risk_premium": 5.0}


def _lapse(rng, product):
    rates = [rng.rate(0, 0.06) for _ in range(rng.choice([1, 4, 9]))]
    if len(rates) > 1 and rng.chance(0.6):
        rates[-2] = rng.rate(0.1, 0.3)  # the end of the surrender charge
    lapse = {"by_policy_year": rates}
    kind = rng.choice(["static", "step", "step", "linear", "linear"])
    if kind != "static":
        edges = sorted(rng.sample([0.5, 0.7, 0.9, 1.0, 1.1, 1.3, 1.6], rng.randint(2, 4)))
        multipliers = sorted(rng.rate(0.1, 1.8) for _ in range(len(edges) + (kind == "step")))
        lapse |= {"moneyness": edges, "multipliers": multipliers}
    if kind == "linear":
        lapse["interpolation"] = "linear"
    if "withdrawal_rate" in product and rng.chance(0.5):
        lapse["while_withdrawing"] = rng.rate(0.2, 0.9)
    if rng.chance(0.4):
        lapse["partial_withdrawals"] = rng.rate(0.005, 0.04)
    return lapse


def _market(rng):
    curves = [
        {"1": 0.042, "2": 0.039, "5": 0.038, "10": 0.041, "30": 0.044},
        {"1": -0.008, "5": -0.004, "10": 0.001, "30": 0.006},
        {"6M": 0.07, "3": 0.055, "20": 0.04},
        rng.choice([-0.005, 0.0]),
        rng.rate(0.01, 0.06),
    ]
    equity = [{"1": 0.21, "5": 0.19, "20": 0.18}, {"6M": 0.12, "10": 0.2}, 0.3, rng.rate(0.1, 0.25)]
    return {
        "zero_rates": rng.choice(curves),
        "volatility": {
            "large_cap": rng.choice(equity),
            "small_cap": rng.rate(0.2, 0.3),
            "bonds": rng.rate(0.03, 0.07),
            "money": 0.006,
        },
        "correlation": {
            "large_cap": {"small_cap": 0.8, "bonds": 0.15},
            "small_cap": {"bonds": 0.1},
        },
    }


def _hull_white(rng):
    model = {"kind": "hull_white", "reversion": rng.rate(0.01, 0.2)}
    model["volatility"] = rng.rate(0.003, 0.013)
    if rng.chance(0.75):
        equity = rng.rate(-0.3, 0.3)
        model["correlation"] = {"large_cap": equity, "small_cap": equity, "bonds": -0.6}
    return model
