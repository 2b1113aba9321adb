from datetime import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from valuation import InputError
from valuation.outputs import Caption, arrow_pages, write_file, write_workbook

CAPTION = Caption(run_id="=P&L", valuation_date="2025-12-31", notes=["there is a later run"])
BOOK = pd.DataFrame(
    {
        "product": ["a product with a long name", "007"],
        "year": [2030, 2031],
        "policies": [1200, 3],
        "claims": [123_456_789_012.345, -5.0],
        "standard_error": [0.5, 0.25],
        "upper_bound": [1.0, None],
    }
)


def rows(sheet):
    return [[cell for cell in row if cell is not None] for row in sheet.values]


def test_the_first_sheet_is_the_table_alone_and_the_last_has_the_run_and_totals(tmp_path):
    pages = (pa.Table.from_pandas(BOOK[at : at + 1]) for at in range(2))
    write_file(pages, tmp_path / "a.xlsx", caption=CAPTION, total=True)
    pd.testing.assert_frame_equal(pd.read_excel(tmp_path / "a.xlsx"), BOOK)
    results, run = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert results.freeze_panes == "A2"
    formats = [cell.number_format for cell in results[2]]
    assert formats[:5] == ["@", "General", "#,##0", "#,##0.00", "#,##0.0000"]
    assert results.column_dimensions["A"].width > len("a product with a long name")
    assert results.column_dimensions["D"].width > len("123,456,789,012.35")
    for fact in (["run_id", "=P&L"], ["valuation_date", datetime(2025, 12, 31)], ["rows", 2]):
        assert fact in rows(run)
    assert ["note", "there is a later run"] in rows(run)
    assert rows(run)[-2:] == [["policies", "claims"], [1203, pytest.approx(123_456_789_007.345)]]
    assert all(cell.data_type != "f" for row in run for cell in row)


def test_shocks_are_never_added_to_each_other(tmp_path):
    grid = pd.DataFrame({"scenario": list("zzaa"), "product": list("xyxy"), "change": [1, 2, 4, 8]})
    write_file(arrow_pages(grid), tmp_path / "a.xlsx", caption=CAPTION, total=True)
    assert rows(openpyxl.load_workbook(tmp_path / "a.xlsx")["run"])[-2:] == [["z", 3], ["a", 12]]


def test_several_tables_share_a_workbook_and_end_in_their_totals(tmp_path):
    sheets = {"flows": BOOK, "plain": BOOK, "empty": BOOK[:0]}
    write_workbook(sheets, tmp_path / "a.xlsx", CAPTION, {"flows": ["policies"], "empty": True})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames == [*sheets, "run"]
    assert rows(book["flows"])[-1] == ["total", 1203]
    assert (book["plain"].max_row, book["empty"].max_row) == (3, 1)
    with pytest.raises(InputError, match=r"\.xlsx"):
        write_workbook(sheets, tmp_path / "a.csv", CAPTION)
