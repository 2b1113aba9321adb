"""Inforce files as SAS, Excel's other formats, Polars and cloud stores hold them."""

import csv
import io
import uuid
import zipfile
from importlib import import_module

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.cases import (
    DATES,
    assert_as_clean,
    inforce,
    read,
    refusal,
    run_file,
    text_inforce,
)
from valuation.errors import InputError
from valuation.inputs import limits, load_run_file, plan_inforce, setup_from_json, setup_to_json
from valuation.inputs.tables.quotes import Quotes


def with_day_numbers(zero):
    frame = inforce()
    return frame.assign(**{name: (frame[name] - pd.Timestamp(zero)).dt.days for name in DATES})


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(("name", "zero"), [("sas", "1960-01-01"), ("unix", "1970-01-01")])
def test_day_numbers_from_another_epoch_need_a_setting(tmp_path, kind, name, zero):
    file = tmp_path / f"i.{kind}"
    getattr(with_day_numbers(zero), f"to_{kind}")(file, index=False)
    assert "set day_numbers under [format]" in refusal(run_file(inforce=file))
    assert_as_clean(file, format__day_numbers=name)


def test_birth_dates_alone_can_show_another_epoch():
    frame = inforce().assign(birth_date=3833)
    assert "birth_date '3833' is too long ago" in refusal(run_file(), frame)


def test_a_dot_is_an_empty_number_or_date(tmp_path):
    text_inforce().assign(premium=".", premium_frequency=" . ").to_csv(tmp_path / "i.csv")
    assert_as_clean(tmp_path / "i.csv")
    _, reasons = read(run_file(), text_inforce().assign(issue_date="."))
    assert reasons[0].endswith("is missing")


def save_workbook(frame, file, **options):
    book = openpyxl.Workbook()
    for key, value in options.items():
        setattr(book, key, value)
    for row in [frame.columns, *frame.astype(object).where(frame.notna(), None).to_numpy()]:
        book.active.append(list(row))
    book.save(file)


@pytest.mark.parametrize("plain", [True, False])
def test_a_workbook_on_the_1904_epoch(tmp_path, plain):
    frame = with_day_numbers("1904-01-01") if plain else inforce()
    save_workbook(frame, tmp_path / "i.xlsx", epoch=openpyxl.utils.datetime.CALENDAR_MAC_1904)
    assert_as_clean(tmp_path / "i.xlsx")


def test_a_strict_open_xml_workbook(tmp_path):
    usual = io.BytesIO()
    save_workbook(inforce(), usual, iso_dates=True)
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(tmp_path / "i.xlsx", "w") as strict:
        for name in source.namelist():
            part = source.read(name).replace(b"<workbook ", b'<workbook conformance="strict" ')
            for family in b"spreadsheetml", b"officeDocument", b"drawingml":
                old = b"schemas.openxmlformats.org/%s/2006" % family
                part = part.replace(old, b"purl.oclc.org/ooxml/" + family)
            strict.writestr(name, part)
    assert_as_clean(tmp_path / "i.xlsx")


def test_a_flipped_bit_fails_a_parquet_checksum(tmp_path):
    file, base = tmp_path / "i.parquet", np.float64(123456.789)
    options = {"compression": None, "write_statistics": False, "write_page_checksum": True}
    inforce().assign(benefit_base=base).to_parquet(file, **options)
    content = bytearray(file.read_bytes())
    content[content.index(base.tobytes()) + 6] ^= 0x10
    file.write_bytes(content)
    with pytest.raises(InputError, match=r"i\.parquet: the Parquet file is cut short or damaged"):
        read(run_file(inforce=file))


@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary()])
def test_ids_of_raw_bytes_are_hexadecimal(tmp_path, kind):
    table = pa.table(inforce().drop(columns="policy_id"))
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, str(at)).bytes for at in range(len(table) - 2)]
    ids.append(uuid.UUID(int=1).bytes)  # valid UTF-8, by chance
    column = pa.array([*ids, "Łódź-1".encode()], kind)
    pq.write_table(table.append_column("policy_id", column), tmp_path / "i.parquet")
    policies, reasons = read(run_file(inforce=tmp_path / "i.parquet", partition_size=1))
    assert not reasons
    assert policies["id"].tolist() == [*(each.hex() for each in ids), "Łódź-1"]


@pytest.mark.parametrize("pattern", ["part-*.csv", "part-[0-9].csv", "../*/part-?.csv"])
def test_a_glob_in_a_folder_with_brackets(tmp_path, monkeypatch, pattern):
    folder = tmp_path / "Q4 [final]"
    folder.mkdir()
    text_inforce()[:9].to_csv(folder / "part-1.csv")
    text_inforce()[9:].to_csv(folder / "part-2.csv")
    monkeypatch.chdir(folder)
    assert_as_clean(pattern)


class Azure(MemoryFileSystem):
    """As adlfs does, it leaves the account out of its paths."""

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("abfss://").replace("@bank.example", ""))


@pytest.mark.parametrize("ending", ["", "/", "/*.csv"])
def test_a_folder_on_azure_keeps_its_container_and_account(monkeypatch, ending):
    monkeypatch.setattr(Azure, "store", {})
    monkeypatch.setitem(import_module("fsspec.registry")._registry, "abfss", Azure)
    folder = "abfss://books@bank.example/q4"
    Azure().pipe(f"{folder}/a.csv", text_inforce().to_csv().encode())
    assert_as_clean(folder + ending)
    stored = setup_from_json(setup_to_json(load_run_file(run_file(inforce=folder + ending))))
    assert plan_inforce(stored).partitions[0].location == f"{folder}/a.csv"


def test_a_literal_quotation_mark_does_not_shift_the_rows_cited(tmp_path):
    frame = text_inforce().assign(remark="x")
    frame.loc[[1, 8], "remark"], frame.loc[20, "benefit_base"] = "INCH", "-1"
    frame.loc[12, "remark"] = "two\nlines"
    (tmp_path / "i.csv").write_text(frame.to_csv(index=False).replace("INCH", '5" pipe'))
    _, reasons = read(run_file(inforce=tmp_path / "i.csv", partition_size=3))
    assert reasons == {20: "i.csv row 22, benefit_base '-1': is negative"}


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text('a,"\n ', max_size=30), st.integers(1, 12))
def test_rows_end_where_pythons_reader_ends_them(text, block):
    text += "\n"
    lines, expected = io.StringIO(text + "end"), []
    for _ in csv.reader(lines, skipinitialspace=True):
        expected.append(lines.tell() - 1)
    quotes, units, found = Quotes(","), np.frombuffer(text.encode(), np.uint8), []
    for start in range(0, len(units), block):
        part = units[start : start + block]
        found += (start + quotes.outside(part, np.flatnonzero(part == 10))).tolist()
    assert found == expected[:-1]


@pytest.mark.parametrize("cell", ["x" * 131_073, "x" * 3_000_000, "words\n" * 30_000], ids=len)
def test_a_giant_cell_is_refused_by_the_limit(tmp_path, cell):
    frame = text_inforce().assign(remark="x" * 10)
    frame.loc[0, "remark"], frame.loc[3, "remark"] = "x" * limits.MAX_CELL_CHARACTERS, cell
    frame.to_csv(tmp_path / "i.csv", index=False)
    message = refusal(run_file(inforce=tmp_path / "i.csv"))
    assert "row 5: a cell is longer than the limit of 131,072 characters" in message


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{a=" * 5000 + "1" + "}" * 5000,
        "a." * 1500 + "a=1",
    ],
    ids=["lists", "tables", "dotted keys"],
)
def test_a_deeply_nested_run_file_is_refused_by_the_limit(tmp_path, text):
    (tmp_path / "run.toml").write_text(text)
    assert "deeper than the limit of 20 levels" in refusal(tmp_path / "run.toml")
