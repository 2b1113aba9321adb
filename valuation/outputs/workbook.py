"""Workbooks for the ledger: formatted sheets, and a last one with the run and the totals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from itertools import chain
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils import get_column_letter

from valuation.outputs import columns
from valuation.outputs.captions import Caption

CONTROL_SHEET = "run"

_SHEET_ROWS = 1_048_576  # Excel's limit, the header included
_WIDEST = 80  # characters
_MEASURED_ROWS = 2_000
_ROOM = 4  # characters: for larger numbers further down
_LONGEST_HEADER = 120  # Excel allows 255 characters, of which each & takes two
_PLAIN, _BOLD = (Font(name="Calibri", size=11, bold=bold) for bold in (False, True))
_HEADER = {"font": _BOLD, "fill": PatternFill("solid", fgColor="E7EBF0")}
_TOTAL = {"font": _BOLD, "border": Border(top=Side(style="thin"))}
_LEFT = {"alignment": Alignment(horizontal="left")}


def write(
    file: BinaryIO,
    tables: Mapping[str, tuple[Iterator[pa.Table], columns.Total]],
    caption: Caption | None,
    *,
    footed: bool,
) -> None:
    """Each table's header is its sheet's first row. Only if `footed` do totals follow its rows."""
    workbook = Workbook(write_only=True)
    workbook.properties.creator = "valuation"
    workbook.properties.title = caption and _legal(str(caption))
    controls = {
        name: _write_table(workbook, name, pages, total, caption, footed)
        for name, (pages, total) in tables.items()
    }
    if caption or any(len(sums) for _, sums in controls.values()):
        _write_controls(workbook, caption, controls)
    workbook.save(file)


def _write_table(
    workbook: Workbook,
    name: str,
    pages: Iterator[pa.Table],
    total: columns.Total,
    caption: Caption | None,
    footed: bool,
) -> tuple[int, pd.DataFrame]:
    first = next(pages)
    sample = first.to_pandas()
    formats, parts, rows = _formats(sample), [], 0
    widths = _widths(sample, columns.totals(sample, total))

    def new_sheet() -> tuple[Any, list[Any]]:
        number = rows // (_SHEET_ROWS - 1) + 1
        sheet = _new_sheet(workbook, name if number == 1 else f"{name} {number}", widths, caption)
        sheet.freeze_panes, sheet.print_title_rows = "A2", "1:1"
        sheet.append(_header(sheet, sample))
        return sheet, _cells(sheet, formats)

    sheet, cells = new_sheet()
    for page in chain([first], pages):
        parts.append(columns.totals(page.to_pandas(), total) if total else pd.DataFrame())
        for row in zip(*(column.to_pylist() for column in page.columns), strict=True):
            if rows and rows % (_SHEET_ROWS - 1) == 0:
                sheet, cells = new_sheet()
            sheet.append(_filled(cells, row))
            rows += 1
    sums = columns.combined(parts).dropna(axis="columns", how="all")
    if footed and len(sums) == 1 and 1 < rows < _SHEET_ROWS - 1:
        foot = {sample.columns[0]: "total"} | dict(sums.iloc[0])
        sheet.append(_filled(_cells(sheet, formats, _TOTAL), map(foot.get, sample.columns)))
    return rows, sums


def _write_controls(
    workbook: Workbook, caption: Caption | None, controls: Mapping[str, tuple[int, pd.DataFrame]]
) -> None:
    facts = [(name, fact) for name, fact in vars(caption).items() if fact] if caption else []
    lines: list[tuple[str, Any]] = []
    for name, fact in facts:
        if name == "notes":
            lines += [("note", note) for note in fact]
        else:
            lines.append((name, date.fromisoformat(fact) if name.endswith("date") else fact))
    measured = [_widths(sums) for _, sums in controls.values()] + [[18, 14]]
    count = max(map(len, measured))
    widths = [max(each[at] for each in measured if at < len(each)) for at in range(count)]
    sheet = _new_sheet(workbook, CONTROL_SHEET, widths, caption)

    def say(name: str, fact: Any, number_format: str = "yyyy-mm-dd") -> None:
        cells = _cells(sheet, ["@"], _HEADER) + _cells(sheet, [number_format], _LEFT)
        sheet.append(_filled(cells, (name, fact)))

    for line in lines:
        say(*line)
    for name, (rows, sums) in controls.items():
        sheet.append([])
        say("sheet", name)
        say("rows", rows, "#,##0")
        if len(sums) and (len(sums) < rows or rows == 1):
            say("totals", None)
            sheet.append(_header(sheet, sums))
            cells = _cells(sheet, _formats(sums))
            for row in sums.itertuples(index=False):
                sheet.append(_filled(cells, row))


def _new_sheet(
    workbook: Workbook, name: str, widths: Sequence[int], caption: Caption | None
) -> Any:
    sheet = workbook.create_sheet(name)
    for place, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(place)].width = width
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    if caption:
        sheet.oddHeader.left.text = _legal(str(caption))[:_LONGEST_HEADER].replace("&", "&&")
    return sheet


def _header(sheet: Any, frame: pd.DataFrame) -> list[Any]:
    cells = _cells(sheet, ["@"] * len(frame.columns), _HEADER)
    for cell, (_, values) in zip(cells, frame.items(), strict=True):
        if pd.api.types.is_numeric_dtype(values):
            cell.alignment = Alignment(horizontal="right")
    return _filled(cells, frame.columns)


def _formats(frame: pd.DataFrame) -> list[str]:
    return [_format(values) for _, values in frame.items()]


def _format(values: pd.Series) -> str:
    if columns.is_figure(values):
        return "#,##0" + ("." + "0" * _decimals(values)).rstrip(".")
    kind = pd.api.types.infer_dtype(values)
    formats = {"string": "@", "date": "yyyy-mm-dd", "datetime64": "yyyy-mm-dd hh:mm:ss"}
    return formats.get(kind, "General")


def _decimals(values: pd.Series) -> int:
    """A ledger shows cents, however large the sum."""
    if pd.api.types.is_integer_dtype(values):
        return 0
    return 2 if values.name == "policy_count" else max(2, columns.decimals(values))


def _widths(frame: pd.DataFrame, sums: pd.DataFrame | None = None) -> list[int]:
    widths = []
    for name, values in frame.items():
        if columns.is_figure(values):
            whole = sums[name].abs().max() if sums is not None and name in sums else 0
            largest = pd.Series([values.abs().max(), whole]).max()
            texts = [f"-{largest:,.{_decimals(values)}f}"]
        else:
            texts = [str(value) for value in values[:_MEASURED_ROWS].dropna()]
        widths.append(min(max(map(len, [str(name), *texts])) + _ROOM, _WIDEST))
    return widths


def _cells(sheet: Any, formats: Sequence[str], style: Mapping[str, Any] = {}) -> list[Any]:
    """A styled cell for each column. A row is written at once, so every row can use the same."""
    cells = [WriteOnlyCell(sheet) for _ in formats]
    for cell, number_format in zip(cells, formats, strict=True):
        for name, part in {"number_format": number_format, "font": _PLAIN, **style}.items():
            setattr(cell, name, part)
    return cells


def _filled(cells: Sequence[Any], row: Iterable[Any]) -> list[Any]:
    filled: list[Any] = []
    for cell, value in zip(cells, row, strict=True):
        if value is None or value is pd.NA or value != value:
            filled.append(None)
            continue
        if isinstance(value, str):
            cell.value = _legal(value)
            cell.data_type = "s"  # or =1+1 would be a formula, and #N/A an error
        else:  # Excel has no time zones
            cell.value = value.replace(tzinfo=None) if isinstance(value, datetime) else value
        filled.append(cell)
    return filled


def _legal(text: str) -> str:
    return str(ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
