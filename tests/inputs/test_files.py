"""The inforce as people really save it gives the clean file's policies, or a message."""

import gzip
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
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
from valuation.contracts.dates import position
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.inputs.cells.dates import to_dates
from valuation.inputs.cells.format import Format
from valuation.inputs.cells.numbers import to_numbers

AMOUNTS = list(inforce().select_dtypes(float))
CLEAN = text_inforce().to_csv(index=False, lineterminator="\n")


def save(folder, content, name="book.csv"):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def with_amounts(spell):
    table = inforce()
    table[AMOUNTS] = table[AMOUNTS].map(spell)
    return table


def with_dates(spell):
    table = inforce()
    table[DATES] = table[DATES].map(spell)
    return table


def german(amount):
    return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))


HEADER, BODY = CLEAN.split("\n", 1)
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be without a mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.strip(),
    "title and blank rows": 'Extract, "final\' 5"" x"\n\n' + CLEAN.replace("\n", "\n\n,,,\n"),
    "header case": HEADER.upper().replace("_", " ").replace(",", " , ") + "\n" + BODY,
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "sexes": CLEAN.replace(",M,", ", Male ,").replace(",F,", ",f,"),
    "notes over two lines": text_inforce().assign(note='a "b",\nc'),
    "thousands": with_amounts(lambda amount: f"${amount:,.2f}"),
    "semicolons": "sep=;\n" + with_amounts(german).to_csv(index=False, sep=";"),
    "french": with_amounts(lambda amount: german(amount).replace(".", "\u202f")),
    "serials": with_dates(lambda day: (day - pd.Timestamp("1899-12-30")).days),
    "sas": with_dates(lambda day: day.strftime("%d%b%Y").upper()),
} | {
    form: with_dates(lambda day, form=form: day.strftime(form))
    for form in (
        "%d/%m/%Y",
        "%m/%d/%Y 12:00 AM",
        "%d.%m.%Y",
        "%Y%m%d",
        "%Y-%m-%dT00:00:00Z",
        "%B %d, %Y",
    )
}


@pytest.mark.parametrize("way", SAVED)
def test_csv_as_saved(tmp_path, way):
    assert_as_clean(save(tmp_path, SAVED[way]))


def test_ids_and_segments_stay_text(tmp_path):
    table = text_inforce()[:4].assign(policy_id=["007", "7", '="0042"', "=1+1"], region="NA")
    policies = read(run_file(inforce=save(tmp_path, table)))[0]
    assert policies.id.tolist() == ["007", "7", "0042", "=1+1"]
    assert set(policies.region) == {"NA"}


@pytest.mark.parametrize(("region", "encoding"), [("Zürich", "cp1252"), ("Łódź", "cp1250")])
def test_code_pages(tmp_path, region, encoding):
    run = run_file(inforce=save(tmp_path, CLEAN.replace("east", region).encode(encoding)))
    if encoding != "cp1252":
        assert "encoding" in refusal(run)
        run["format"] = {"encoding": encoding}
    assert read(run)[0].region[0] == region


def test_day_and_month_order_is_decided_for_the_whole_file(tmp_path):
    table = text_inforce().assign(
        **dict(zip(DATES, ["01/02/1970", "01/02/2020", "01/02/2030"], strict=True))
    )
    run = run_file(inforce=save(tmp_path, table), partition_size=5)
    assert "row 2, birth_date '01/02/1970' can be read in two ways: set date_order" in refusal(run)
    day_first = read(run | {"format": {"date_order": "day_first"}})[0].age[0]
    assert day_first == pytest.approx(56 - (1 + 1 / 28) / 12)
    table.loc[31, "birth_date"] = "01/13/1970"
    save(tmp_path, table)
    assert read(run)[0].age[0] == pytest.approx(56 - 2 / 31 / 12)
    assert "but [format] says" in refusal(run | {"format": {"date_order": "day_first"}})
    table.loc[0, "birth_date"] = "13/01/1970"
    save(tmp_path, table)
    assert "opposite ways" in refusal(run)


def test_two_digit_years_need_their_setting(tmp_path):
    path = save(tmp_path, with_dates(lambda day: day.strftime("%m/%d/%y")))
    assert "two_digit_years" in refusal(run_file(inforce=path))
    assert_as_clean(path, format__two_digit_years=True)


@pytest.mark.parametrize(("amount", "separator"), [("100,000", ","), ("100.000", ";")])
def test_a_thousand_or_a_fraction_needs_its_setting(tmp_path, amount, separator):
    path = save(tmp_path, with_amounts(lambda _: amount).to_csv(index=False, sep=separator))
    assert "decimal_mark" in refusal(run_file(inforce=path))
    bases = [read(run_file(inforce=path, format__decimal_mark=m))[0].benefit_base[0] for m in ".,"]
    assert sorted(bases) == [100, 100_000]


def test_one_cell_with_the_other_mark_is_rejected_alone(tmp_path):
    reasons = read(run_file(inforce=save(tmp_path, CLEAN.replace("138955.49", '"138955,49"'))))[1]
    assert reasons == {0: "book.csv row 2, benefit_base '138955,49': is not a number"}


@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_rows_whose_cells_have_shifted_are_rejected(tmp_path, end):
    text = text_inforce().assign(rider_fee="").to_csv(index=False, lineterminator="\n")
    text = text.replace("138955.49", "138,955.49").replace("\n", end)[:-20]
    reasons = read(run_file(inforce=save(tmp_path, text)))[1]
    assert list(reasons) == [0, 31]
    assert all("cells, but the header has" in reason for reason in reasons.values())


def test_an_unclosed_quote_does_not_swallow_policies(tmp_path):
    path = save(tmp_path, CLEAN.replace("P0000003,", 'P0000003,"'))
    assert "row 5: a quotation mark is not closed" in refusal(run_file(inforce=path))


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as out:
        pd.DataFrame({"About": ["December"]}).to_excel(out, sheet_name="Cover")
        inforce().to_excel(out, sheet_name="Policies", startrow=3, startcol=1, index=False)
    assert_as_clean(path)
    book = openpyxl.load_workbook(path)
    sheet = book["Policies"]
    sheet["B5"], sheet["B5"].number_format, sheet["I5"], sheet["I6"] = 42, "00000", 1.234, "#REF!"
    book.copy_worksheet(sheet)
    book.save(path)
    assert "name one with `sheet`" in refusal(run_file(inforce=path))
    policies, reasons = read(run_file(inforce=path, format__sheet="Policies"))
    assert (policies.id[0], policies.benefit_base[0]) == ("00042", 1.234)
    assert reasons == {1: "book.xlsx row 6, benefit_base '#REF!': is not a number"}


def arrow_inforce(**types):
    table = pa.Table.from_pandas(inforce(), preserve_index=False).replace_schema_metadata()
    return table.cast(
        pa.schema([(each.name, types.get(each.name, each.type)) for each in table.schema])
    )


def test_binary_uuids_become_text():
    ids = pa.array([bytes([255, number] * 8) for number in range(32)], pa.binary(16))
    assert read(run_file(), arrow_inforce().set_column(0, "policy_id", ids))[0].id[1] == "ff01" * 8


def test_parquet_decimals_dictionaries_and_zoned_timestamps(tmp_path):
    table = with_amounts(lambda amount: Decimal(f"{amount:.2f}"))
    table = table.astype({"product": "category", "sex": "category"})
    for name, zone in zip(DATES, ["Asia/Tokyo", "America/New_York", "UTC"], strict=True):
        table[name] = table[name].dt.tz_localize(zone)
    table.to_parquet(tmp_path / "book.parquet")
    assert_as_clean(tmp_path / "book.parquet")


@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_does_not_wrap_in_9999(tmp_path, store_schema):
    table = arrow_inforce(**dict.fromkeys(DATES, pa.timestamp("us")))
    last = pa.array(np.full(32, np.datetime64("9999-12-31", "us")))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pq.write_table(table, tmp_path / "plain.parquet", **options)
    assert_as_clean(tmp_path / "plain.parquet")
    pq.write_table(table.set_column(6, "maturity_date", last), tmp_path / "far.parquet", **options)
    policies, reasons = read(run_file(inforce=tmp_path / "far.parquet"))
    assert not reasons
    assert (policies.age + policies.years_left > 120).all()


def test_midnight_elsewhere_saved_in_utc_needs_its_zone(tmp_path):
    table = with_dates(lambda day: day.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    table.to_parquet(tmp_path / "book.parquet")
    for path in tmp_path / "book.parquet", save(tmp_path, table):
        assert "time_zone" in refusal(run_file(inforce=path))
        assert_as_clean(path, format__time_zone="Asia/Tokyo")


def test_a_hive_folder_with_differing_schemas(tmp_path):
    table = arrow_inforce()
    pq.write_to_dataset(table[:20], tmp_path, partition_cols=["region"])
    other = arrow_inforce(birth_date=pa.date32(), benefit_base=pa.string())[20:]
    pq.write_table(other.select(other.column_names[::-1]), tmp_path / "rest.parquet")
    pq.write_table(pa.table({"nothing": []}), tmp_path / "empty.parquet")
    save(tmp_path, "", "_SUCCESS")
    save(tmp_path, "x", ".rest.parquet.crc")
    for location in tmp_path, f"{tmp_path}/**/*.parquet", f"file://{tmp_path}":
        policies = read(run_file(inforce=location))[0].sort_values("id", ignore_index=True)
        pd.testing.assert_frame_equal(policies, read(run_file())[0].reset_index(drop=True))
    pq.write_table(table.drop_columns("bond_fund"), tmp_path / "short.parquet")
    assert "short.parquet: no column bond_fund" in refusal(run_file(inforce=tmp_path))


def test_one_giant_row_group_is_split_and_read_in_any_order(tmp_path):
    table = arrow_inforce().take(np.arange(70_000) % 32)
    table = table.set_column(0, "policy_id", pa.array(np.arange(70_000)))
    pq.write_table(table, tmp_path / "book.parquet", row_group_size=60_000)
    setup = load_run_file(run_file(inforce=tmp_path / "book.parquet", partition_size=9_000))
    partitions = plan_inforce(setup).partitions
    assert [each.rows for each in partitions] == [9_000] * 7 + [7_000]
    for index in (1, 2, 4, 0, 6, 7, 7):
        for batch in read_partition(setup, partitions[index]).batches:
            assert batch.ids.cast(pa.int64()).to_pylist() == batch.rows.tolist()
            assert batch.rows[0] // 9_000 == index


def test_files_that_are_not_whole_are_refused(tmp_path):
    inforce().to_parquet(tmp_path / "whole.parquet")
    inforce()[:0].to_parquet(tmp_path / "none.parquet")
    inforce().to_excel(tmp_path / "whole.xlsx")
    cases = {
        save(tmp_path, (tmp_path / "whole.parquet").read_bytes()[:-99], "a.parquet"): "cut short",
        save(tmp_path, (tmp_path / "whole.xlsx").read_bytes()[:-99], "a.xlsx"): "cannot be read",
        save(tmp_path, gzip.compress(CLEAN.encode())[:-99], "a.csv.gz"): "cut short",
        save(tmp_path, b"", "b.parquet"): "0 bytes",
        save(tmp_path, HEADER): "no policies",
        tmp_path / "none.parquet": "no policies",
    }
    for path, cause in cases.items():
        message = refusal(run_file(inforce=path))
        assert path.name in message
        assert cause in message


@given(st.integers(-(10**14), 10**14))
def test_every_spelling_of_an_amount_is_the_same_number(cents):
    text = f"{Decimal(cents) / 100:,.2f}"
    comma = text.translate(str.maketrans(",.", ".,"))
    for mark, spellings in {
        ".": [text, text.replace(",", "'")],
        ",": [comma, comma + " €"],
    }.items():
        values, unreadable = to_numbers(pa.array(spellings), Format(decimal_mark=mark))
        assert not unreadable.any()
        assert set(values) == {float(text.replace(",", ""))}


@given(st.dates(pd.Timestamp("1907-01-01").date(), pd.Timestamp("2170-01-01").date()))
def test_every_spelling_of_a_date_is_the_same_day(day):
    serial = str((pd.Timestamp(day) - pd.Timestamp("1899-12-30")).days)
    forms = ("%Y/%m/%d", "%d-%b-%Y", "%m/%d/%Y", "%Y%m%d", "%d%b%Y:00:00:00")
    texts = pa.array([serial, *map(day.strftime, forms)])
    dates, _ = to_dates(texts, Format(date_order="month_first"), 2025)
    assert set(dates.tolist()) == {day}
    assert set(position(dates)) == {float(position(day))}
