"""Pydantic's errors, as sentences about the run file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from valuation.contracts.terms import ONE, TABLE
from valuation.inputs.names import DECIMALS_HINT, suggestion


def explain(error: ValidationError, table: type[BaseModel], *within: str) -> list[str]:
    """One line a problem. `within` is where the table stands in the run file."""
    details = error.errors()
    lines = []
    for detail in details:
        place = detail["loc"]
        if detail["type"] == "too_short" and any(
            other["loc"][:-1] == place for other in details if other is not detail
        ):
            continue  # short only because an entry was refused
        keys = [part for part in (*within, *place) if part not in (ONE.tag, TABLE.tag)]
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
        lines.append(f"{path[1:]}: {_cause(detail, table)}".removeprefix(": "))
    return lines


def _cause(detail: Mapping[str, Any], table: type[BaseModel]) -> str:
    kind, place, given = detail["type"], detail["loc"], detail["input"]
    if kind == "extra_forbidden":
        known = _keys_at(table, place[:-1])
        if len(place) > 1 and place[-1] in table.model_fields:
            return "unknown key here; it belongs at the top, before any [table]"
        return f"unknown key; {suggestion(str(place[-1]), known)}"
    if kind == "missing":
        return "is required"
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "too_long":
        bounds = detail["ctx"]
        return f"has more entries than the limit of {bounds['max_length']}"
    cause = detail["msg"].replace("Input should", "should").replace("Tuple should", "should")
    cause = cause.replace("valid tuple", "list").replace("valid dictionary", "table")
    if isinstance(given, str | int | float) and "://" not in str(given):
        cause += f", not {given!r}"
    bound = detail.get("ctx", {}).get("le") or detail.get("ctx", {}).get("lt")
    if (isinstance(bound, float | int) and bound <= 2) or str(given).endswith("%"):
        cause += f"; {DECIMALS_HINT}"
    return cause


def _keys_at(table: type[BaseModel], place: Sequence[str | int]) -> list[str]:
    tables = [table]
    for key in place:
        fields = [each.model_fields[str(key)] for each in tables if key in each.model_fields]
        tables = [inner for field in fields for inner in _tables_in(field.annotation)] or tables
    return [key for each in tables for key in each.model_fields]


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _tables_in(argument)
    if not get_args(annotation) and isinstance(annotation, type):
        yield from [annotation] if issubclass(annotation, BaseModel) else []
