"""A term sheet is read by the same code as a book, so it meets the same checks."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from valuation.contracts import Policies
from valuation.errors import InputError
from valuation.inputs import (
    DateLike,
    RunFileLike,
    Setup,
    limits,
    load_run_file,
    plan_inforce,
    read_partition,
    read_raw_policy,
)
from valuation.inputs.names import listed, suggestion
from valuation.inputs.runfile.schema import ProductTable
from valuation.inputs.term_sheet.settings import OWN, TABLES, apply_setting, product_of
from valuation.market import Market
from valuation.pricers.model import Model
from valuation.risk.book import Batch

_SIZE, _ISSUE_AGE = 100.0, 50.0
# Only spans of time matter to a contract without a run file, so any fixed date will do.
_BARE_RUN_FILE = {
    "valuation_date": "2025-12-31",
    "market": {"zero_rates": 0.0, "volatility": {"equity": 0.0}},
    "funds": {"equity_fund": {"weights": {"equity": 1.0}}},
    "products": {},
}
_OWN_DEATH_RULES = (
    "with a key of death_base set, the death base no longer follows the product's roll-up or "
    "ratchet: set death_base.roll_up and death_base.ratchet to keep them"
)
_CHOSEN_BY = {"mortality": "mortality", "lapse": "lapse", "models": "model"}


class Contract(NamedTuple):
    batch: Batch
    market: Market
    notes: tuple[str, ...]  # choices made in reading, which users should be told of


@dataclass(frozen=True)
class TermSheet:
    run: dict[str, Any]  # with one product
    row: dict[str, Any]  # by our column names
    account: float | None = None  # replaces the row's, and keeps its mix of funds
    changed: tuple[str, ...] = ()
    has_market: bool = True  # False without a run file
    notes: tuple[str, ...] = ()

    @classmethod
    def of_policy(cls, setup: Setup, policy_id: str) -> "TermSheet":
        raw = read_raw_policy(setup, plan_inforce(setup), policy_id)
        book = read_partition(setup, raw.partition)
        products = [batch.product.name for batch in book.batches if raw.row in batch.rows]
        if not products:
            reason = book.rejected["reason"][book.rejected["row"].index(raw.row).as_py()]
            raise InputError(f"policy {policy_id} cannot be priced: {reason}")
        at, columns = raw.row - raw.partition.start, raw.partition.read().columns
        row = {name: cells.slice(at, 1) for name, cells in columns.items()}
        run = _one_product(setup.configuration, products[0])
        run |= {"format": raw.partition.format.model_dump(exclude_none=True)}
        return cls(run, row, notes=setup.reading_notes)

    @classmethod
    def of_new_policy(
        cls,
        run_file: RunFileLike | None,
        product: str | None,
        settings: Mapping[str, Any],
        valuation_date: DateLike = None,
    ) -> "TermSheet":
        """Issued on the valuation date. Unless set, its account is its base.

        `settings` are only looked at here, for their names.
        """
        run: dict[str, Any] = _BARE_RUN_FILE
        notes: tuple[str, ...] = ()
        if run_file is None:
            run = run | {"valuation_date": valuation_date or run["valuation_date"]}
        else:
            # The book is not needed, and a product may leave these rates to its policies.
            no_book = pa.table({"withdrawal_rate": [0.0], "guaranteed_annuity_rate": [0.0]})
            setup = load_run_file(run_file, inforce=no_book, valuation_date=valuation_date)
            run, notes = setup.configuration, setup.reading_notes
        run = _one_product(run, _chosen_product(run["products"], product, "benefits" in settings))
        row = {"policy_id": OWN, "product": next(iter(run["products"])), "sex": "M"}
        row |= {"issue_age": _ISSUE_AGE, "term_years": None, "fund": None}
        return cls(
            run,
            row | {"account_value": None, "benefit_base": _SIZE},
            has_market=run_file is not None,
            notes=notes,
        )

    def with_settings(self, settings: Mapping[str, Any]) -> "TermSheet":
        run, row, account = copy.deepcopy(self.run), dict(self.row), self.account
        # A table is set before the keys within it.
        for name, value in sorted(settings.items(), key=lambda setting: setting[0].count(".")):
            value = value.item() if isinstance(value, np.generic) else value
            if name == "account_value":
                account = _amount(name, value)
            else:
                apply_setting(run, row, name, value)
        notes = self.notes
        begun = "death_base" in product_of(run).keys() - self._product.keys() - settings.keys()
        if begun and (self._product.get("roll_up") or self._product.get("ratchet")):
            notes += (_OWN_DEATH_RULES,)
        changed = (*self.changed, *settings)
        return replace(self, run=run, row=row, account=account, changed=changed, notes=notes)

    def with_default_base(self, swept: Collection[str]) -> "TermSheet":
        """A new policy's base is its account, or 100. A sweep of the account leaves it still."""
        if "benefit_base" in (*self.changed, *swept):
            return self
        funds = self.run.get("funds", {})
        amounts = [_amount(fund, self.row[fund]) for fund in funds if fund in self.row]
        base = (sum(amounts) if self.account is None else self.account) or _SIZE
        notes = self.notes
        if {"account_value", *funds}.intersection(swept):
            notes += (f"the base is {base:,.10g} at every point; to change it, set benefit_base",)
        return replace(self, row=self.row | {"benefit_base": base}, notes=notes)

    def load(self) -> Contract:
        self._require_changes_in_use()
        benefits = set(self._product.get("benefits") or ())
        undated = all(self.row.get(name) is None for name in ("term_years", "maturity_date"))
        if undated and benefits - {"death"} == {"withdrawal"}:
            return self._to_last_withdrawal()._load()
        return self._load()

    def _to_last_withdrawal(self) -> "TermSheet":
        """With a term that ends in the year after the balance is used up."""
        soon = str(np.datetime64(str(self.run["valuation_date"])) + np.timedelta64(31, "D"))
        policy = self.with_settings({"maturity_date": soon})._load().batch.policies
        years = np.floor(policy.duration.item() + _last_withdrawal(policy)) + 1
        return self.with_settings({"term_years": years})

    def _load(self) -> Contract:
        try:
            setup = load_run_file(self.run, inforce=self._table())
        except InputError as error:
            raise InputError(str(error).replace("the run file", "the contract", 1)) from None
        (product,) = setup.products.values()
        self._require_market_in_use(product.model)
        book = read_partition(setup, plan_inforce(setup).partitions[0])
        if not book.batches:
            _, _, cause = book.rejected["reason"][0].as_py().partition(" row 1")
            funds = f"; set one of {listed(setup.funds.names)}" * cause.endswith("fund: is missing")
            raise InputError(f"the contract{cause}{funds}")
        (batch,) = book.batches
        if self.account is not None:
            batch = replace(batch, policies=batch.policies.with_account(np.array([self.account])))
        return Contract(batch, setup.market, (*self.notes, *setup.notes))

    @property
    def _product(self) -> dict[str, Any]:
        return product_of(self.run)

    def _require_market_in_use(self, model: Model) -> None:
        missing = []
        for name, key, used, own in (
            ("rate", "market.zero_rates", model.uses_curve, "interest rates"),
            ("volatility", "market.volatility", model.uses_indices, "a volatility"),
        ):
            changed = any(each == name or each.startswith(key) for each in self.changed)
            if changed and not used:
                raise InputError(
                    f"the {model.kind} model has {own} of its own: "
                    f"set its parameters, as models.{self._product['model']}.NAME"
                )
            if used and not changed and not self.has_market:
                missing.append(name)
        if missing:
            raise InputError(f"without a run file, set {' and '.join(missing)}")

    def _require_changes_in_use(self) -> None:
        for name in self.changed:
            table, _, rest = name.partition(".")
            if rest and (key := _CHOSEN_BY.get(table)):
                used = self._product.get(key, ProductTable.model_fields[key].default)
                if rest.split(".")[0] != used:
                    has = f"uses {table}.{used}" if used else f"names no {key}"
                    raise InputError(f"{name} would change nothing: the product {has}")

    def _table(self) -> pa.Table:
        row, funds = dict(self.row), self.run.get("funds", {})
        if any(fund in row for fund in funds):
            row = dict.fromkeys(funds, 0.0) | row
        if row.get("account_value", 0) is None:
            row["account_value"] = row["benefit_base"] if self.account is None else self.account
        unset = {
            "issue_date": self.run["valuation_date"],
            "withdrawal_balance": row["benefit_base"],
        }
        row = unset | {"premium_frequency": 1} | row
        return pa.table({name: _cell(value) for name, value in row.items()})


def _last_withdrawal(policy: Policies) -> float:
    """Years until the balance is used up at today's base, or until nobody is left."""
    endless = replace(policy, years_left=np.array([limits.MAX_TERM_YEARS - 1.0]))
    starts, _, _ = endless.by_start_age()
    rate = np.fmin(starts.schedule.withdrawal_rate, starts.term("empty_withdrawal_rate"))
    paying = starts.withdrawal_balance / np.maximum(rate * starts.benefit_base, 1e-100)
    wait = 1 / (starts.terms.withdrawals_a_year or 365)
    used_up = (starts.schedule.withdrawals_from + paying + wait).max()
    return float(min(used_up, endless.years_left[0], endless.lives.years_to_end[0] + 1 / 365))


def _chosen_product(products: Mapping[str, Any], name: str | None, has_benefits: bool) -> str:
    if name is not None and name not in products:
        raise InputError(f"there is no product {name}; {suggestion(name, products)}")
    if name is not None or len(products) == 1:
        return name or next(iter(products))
    if not has_benefits:
        choices = f"a policy, a product ({listed(products)}) or " if products else ""
        raise InputError(f"say what to price: {choices}benefits, such as maturity,death")
    return OWN


def _one_product(run: Mapping[str, Any], product: str) -> dict[str, Any]:
    kept = {key: run[key] for key in ("valuation_date", *TABLES) if key in run}
    return kept | {"products": {product: run["products"].get(product, {})}}


def _amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < np.inf:
        raise InputError(f"the contract, {name} {value!r}: must be a number, 0 or more")
    return float(value)


def _cell(value: Any) -> pa.Array:
    if isinstance(value, pa.Array):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return pa.array([float(value)])
    return pa.array([None if value is None else str(value)], pa.string())
