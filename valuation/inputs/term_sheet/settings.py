"""Where a named setting goes: the product, the inforce row, or a key of the run file."""

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from valuation.contracts.terms import DeathBase, PurchaseBasis
from valuation.errors import InputError
from valuation.inputs.columns import ALTERNATIVES, INFORCE
from valuation.inputs.names import listed, suggestion
from valuation.inputs.runfile.schema import ProductTable

Table = dict[str, Any]

OWN = "contract"  # names the product, fund and bases that no run file gave
TABLES = ("market", "funds", "mortality", "lapse", "models")

_TERM_KEYS = [f"death_base.{key}" for key in DeathBase.model_fields]
_TERM_KEYS += [f"purchase_basis.{key}" for key in PurchaseBasis.model_fields]
_BY_AGE = ("withdrawal_rate", "withdrawal_start_age")
_COLUMNS = [name for name in INFORCE if name not in ("policy_id", "product", "policy_count")]
_ALTERNATIVES = ALTERNATIVES | {"purchase_basis": "guaranteed_annuity_rate"}
_EITHER = _ALTERNATIVES | {second: first for first, second in _ALTERNATIVES.items()}


def product_of(run: Table) -> Table:
    return next(iter(run["products"].values()))


def apply_setting(run: Table, row: Table, name: str, value: Any) -> None:
    """Changes `run`, a run file with one product, or `row`, by our column names."""
    funds, market, value = run.get("funds", {}), run["market"], copy.deepcopy(value)
    table, dot, _ = name.partition(".")
    if name in ProductTable.model_fields or name in _TERM_KEYS or (dot and table in _BY_AGE):
        _set_term(run, row, name, value)
    elif name in _COLUMNS or name in funds:
        replaced = {"fund": [*funds], **dict.fromkeys(funds, ("account_value", "fund"))}
        for other in replaced.get(name, [_EITHER.get(name, name)]):
            if row.pop(other, None) is not None and other in funds:
                raise InputError(f"fund: this policy holds amounts; set {listed(funds)}")
        row[name] = value
    elif name == "rate":
        market["zero_rates"] = value
    elif name == "volatility":
        market["volatility"] = dict.fromkeys(market.get("volatility", ()), value)
    elif name == "valuation_date" or (dot and table in TABLES):
        _set_key(run, name, value)
    else:
        known = ["rate", "volatility", *ProductTable.model_fields, *_TERM_KEYS, *_COLUMNS, *funds]
        known += _keys({table: run.get(table, {}) for table in ("market", "models")})
        raise InputError(f"{name} is not a setting; {suggestion(name, dict.fromkeys(known))}")


def _set_term(run: Table, row: Table, name: str, value: Any) -> None:
    """It replaces the policy's own cell, and any term that it stands in place of."""
    owner, (term, dot, key) = product_of(run), name.partition(".")
    gone = [term if term in _BY_AGE else name]
    if term in _EITHER and value is not None:
        owner.pop(_EITHER[term], None)
        gone.append(_EITHER[term])
    for column in [each for each in row if each in gone or each.partition(".")[0] in gone]:
        del row[column]
    if dot:
        if not isinstance(owner.get(term), Mapping):
            if term in _BY_AGE:
                raise InputError(
                    f"{name}: the product has no table by age; set all of it, as "
                    f"{term}={{{key}={value}}}"
                )
            owner[term] = {}
        owner[term] = {str(each): entry for each, entry in owner[term].items()}
        owner = owner[term]
    if value is None:
        owner.pop(key or term, None)
    else:
        owner[key or term] = _term_value(run, name, value)


def _term_value(run: Table, name: str, value: Any) -> Any:
    if name == "benefits" and isinstance(value, str):
        return [benefit.strip() for benefit in value.split(",")]
    if name == "lapse" and not isinstance(value, str | Mapping):
        value = {"by_policy_year": np.atleast_1d(value).tolist()}
    elif name == "mortality" and isinstance(value, str | os.PathLike):
        value = str(value)
        if "." in value and value not in run.get(name, {}):
            value = {"file": value}
    if name in ("lapse", "mortality") and isinstance(value, Mapping):
        run.setdefault(name, {})[OWN] = value
        return OWN
    return value


def _set_key(run: Table, name: str, value: Any) -> None:
    *tables, key = name.split(".")
    # Any name is valid in these tables, so a misspelt one would change nothing.
    indices, funds = run["market"].get("volatility", {}), run.get("funds", {})
    for prefix, known in {"market.volatility.": indices, "funds.": funds}.items():
        entry = name.removeprefix(prefix).split(".")[0]
        if name.startswith(prefix) and entry not in known:
            raise InputError(f"{name}: there is no {entry}; {suggestion(entry, known)}")
    table = run
    for each in tables:
        table = table.setdefault(each, {})
        if not isinstance(table, dict):
            raise InputError(f"{name}: {each} is one value, not a table")
    table[key] = value


def _keys(table: Mapping[str, Any]) -> list[str]:
    """The dotted name of every value in a table."""
    return [
        f"{key}.{inner}" if inner else key
        for key, value in table.items()
        for inner in (_keys(value) if isinstance(value, Mapping) else [""])
    ]
