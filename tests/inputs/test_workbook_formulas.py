"""A formula is read as its saved value, and never as an empty cell."""

import zipfile

import openpyxl
import pytest

from tests.inputs.cases import read, refusal, run_file, text_inforce


def workbook(path, rows, saved=None):
    """openpyxl saves no values, so `saved` rewrites the XML of the formula =5*2."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            if saved and "<f>" in text:
                before, _, after = text.partition("><f>5*2</f>")
                text = before + saved + after[after.index("</c>") :]
            archive.writestr(name, text)
    return path


def book_with(tmp_path, column, saved=None):
    table = text_inforce().head(3).assign(**{column: [None, "=5*2", "3"]}).astype(object)
    rows = [table.columns, *table.where(table.notna(), None).to_numpy()]
    return read(run_file(inforce=workbook(tmp_path / "book.xlsx", rows, saved)))


@pytest.mark.parametrize("saved", [None, "><f>5*2</f><v>0</v>"])
def test_a_policy_with_an_uncalculated_formula_is_rejected(tmp_path, saved):
    policies, reasons = book_with(tmp_path, "policy_count", saved)
    assert list(policies["count"]) == [1, 3]
    assert "3 is a formula with no saved value; open the file" in reasons[1]


@pytest.mark.parametrize(
    ("saved", "count"), [("><f>5*2</f><v>10</v>", 10), (' t="str"><f>""</f><v></v>', 1)]
)
def test_a_saved_value_is_read_even_if_it_is_empty_text(tmp_path, saved, count):
    assert list(book_with(tmp_path, "policy_count", saved)[0]["count"]) == [1, count, 3]


def test_a_formula_in_an_unused_column_does_no_harm(tmp_path):
    assert not book_with(tmp_path, "workings")[1]


@pytest.mark.parametrize(
    ("key", "rows", "cell"),
    [
        ("shocks", [["scenario", "bonds"], ["a", 0.1], ["=A2", "=B2"]], "3"),
        ("shocks", [["scenario", '="bonds"'], ["a", 0.1]], "B1"),
        ("mortality__annuitants__file", [["age", "q"], [0, 0.1], [1, "=B2"]], "B3"),
    ],
)
def test_any_other_table_is_refused(tmp_path, key, rows, cell):
    path = workbook(tmp_path / "table.xlsx", rows)
    assert f"{cell} is a formula with no saved value" in refusal(run_file(**{key: path}))


def test_a_zipped_csv_is_named_for_what_it_is(tmp_path):
    text_inforce().to_csv(tmp_path / "book.csv.zip", index=False)
    assert "unzip it" in refusal(run_file(inforce=tmp_path / "book.csv.zip"))
