"""Lay a table out to fit the screen. No number is ever cut or split."""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import pandas as pd
from rich.cells import cell_len

from valuation.outputs import columns

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_GAP = 2
_NARROWEST_PROSE = 24


@dataclass(frozen=True)
class _Column:
    name: str
    cells: list[str]
    right: bool
    width: int


def printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("\ufffd", text)


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Broken only at spaces, so that a number, an id or a path stays whole."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, width, subsequent_indent=indent, **options) or [""]


def lay_out(
    frame: pd.DataFrame, width: int, total: columns.Total = False, labels: int | None = None
) -> Iterator[str]:
    """The lines of a table. One too wide goes on below, with its first `labels` columns again.

    By default those are the columns before the first figure.
    """
    sums = columns.totals(frame, total) if len(frame) > 1 else pd.DataFrame()
    foot = sums.iloc[0] if len(sums) == 1 else None
    if labels is None:
        figures = [columns.is_figure(values) for _, values in frame.items()]
        labels = figures.index(True) if any(figures) else 1
    table = [
        _column(values, foot, first=not place) for place, (_, values) in enumerate(frame.items())
    ]
    panels = [table] if _span(table) <= width else _panels(table[:labels], table[labels:], width)
    for place, panel in enumerate(panels):
        yield from [""] * bool(place)
        yield from _panel_lines(panel, footed=foot is not None)
    if not panels:
        yield from _record_lines(table, width)


def record_lines(frame: pd.DataFrame, width: int) -> Iterator[str]:
    return _record_lines([_column(values, None, first=False) for _, values in frame.items()], width)


def _column(values: pd.Series, foot: pd.Series | None, *, first: bool) -> _Column:
    cell = _cell_format(values)
    cells = ["" if pd.isna(value) else cell(value) for value in values]
    if foot is not None:
        summed = columns.is_figure(values) and not pd.isna(foot.get(values.name))
        cells.append(cell(foot[values.name]) if summed else "total" * first)
    name = _text(values.name)
    right = pd.api.types.is_numeric_dtype(values) and values.name != "level"
    return _Column(name, cells, right, max(map(cell_len, [name, *cells])))


def _cell_format(values: pd.Series) -> Callable[[Any], str]:
    if values.name == "level" and pd.api.types.is_numeric_dtype(values):
        return lambda level: f"CTE{100 * level:g}"
    if not columns.is_figure(values):
        return _text
    decimals = columns.decimals(values)
    return lambda value: f"{value:z,.{decimals}f}"


def _text(value: object) -> str:
    text = f"{value:%Y-%m-%d %H:%M:%S}" if isinstance(value, datetime) else str(value)
    return printable(text.replace("\n", " "))


def _span(table: Sequence[_Column]) -> int:
    return sum(column.width + _GAP for column in table) - _GAP


def _panels(labels: list[_Column], others: list[_Column], width: int) -> list[list[_Column]]:
    """As few as fit, and of even widths; none if the labels leave no room."""
    room = width - _span(labels) - _GAP
    others = [_narrowed(column, room) for column in others]
    if not others or (widest := max(column.width for column in others)) > room:
        return []
    fewest = len(_filled(others, room))
    splits = (_filled(others, each) for each in range(widest, room + 1))
    return [labels + part for part in next(split for split in splits if len(split) == fewest)]


def _narrowed(column: _Column, room: int) -> _Column:
    if column.right or column.width <= room or room < _NARROWEST_PROSE:
        return column
    cells = [wrapped(cell, room) for cell in column.cells]
    width = max(map(cell_len, [column.name, *(line for cell in cells for line in cell)]))
    return replace(column, cells=["\n".join(cell) for cell in cells], width=width)


def _filled(table: Sequence[_Column], room: int) -> list[list[_Column]]:
    parts: list[list[_Column]] = [[]]
    for column in table:
        if _span([*parts[-1], column]) > room:
            parts.append([])
        parts[-1].append(column)
    return parts


def _panel_lines(panel: Sequence[_Column], *, footed: bool) -> Iterator[str]:
    def lines(row: Sequence[str]) -> Iterator[str]:
        cells = [cell.split("\n") for cell in row]
        for depth in range(max(map(len, cells))):
            texts = ("".join(cell[depth : depth + 1]) for cell in cells)
            yield (" " * _GAP).join(map(_padded, texts, panel)).rstrip()

    rule = "─" * _span(panel)
    yield from lines([column.name for column in panel])
    yield rule
    for number, row in enumerate(zip(*(column.cells for column in panel), strict=True), 1):
        if footed and number == len(panel[0].cells):
            yield rule
        yield from lines(row)


def _padded(text: str, column: _Column) -> str:
    space = " " * (column.width - cell_len(text))
    return space + text if column.right else text + space


def _record_lines(table: Sequence[_Column], width: int) -> Iterator[str]:
    """A line for each cell, and a paragraph for each row."""
    indent = max(cell_len(column.name) for column in table) + _GAP
    for number, row in enumerate(zip(*(column.cells for column in table), strict=True)):
        yield from [""] * bool(number)
        cells = [(column, cell) for column, cell in zip(table, row, strict=True) if cell]
        digits = max((len(cell.partition(".")[0]) for each, cell in cells if each.right), default=0)
        for column, cell in cells:
            shift = digits - len(cell.partition(".")[0]) if column.right else 0
            yield from wrapped(f"{column.name:{indent + shift}}{cell}", width, " " * indent)
