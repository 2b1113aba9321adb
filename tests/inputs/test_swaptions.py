import numpy as np
import openpyxl
import pytest

from valuation import InputError
from valuation.inputs.cells.format import Format
from valuation.inputs.swaptions import chosen, read_quotes

NORMAL = {(0.5, 2): 0.0081, (0.5, 10): 0.0092, (5, 2): 0.0088, (5, 10): 0.0075}
LIST = "expiry,tenor,{}\n6M,2Y,{}\n6M,10Y,{}\n5Y,2Y,{}\n5Y,10Y,{}\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="quotes.csv", **given):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_quotes(str(tmp_path / name), Format(), **given)

    return read


def by_swaption(quotes):
    keys = zip(quotes.expiries, quotes.tenors, strict=True)
    return pytest.approx(dict(zip(keys, quotes.volatilities, strict=True)))


@pytest.mark.parametrize(
    ("text", "given"),
    [
        (LIST.format("normal_vol", 0.0081, 0.0092, 0.0088, 0.0075), {}),
        (LIST.format("Normal Vol (%)", 0.81, 0.92, 0.88, 0.75), {}),
        (LIST.format("NormalVol", "0.81%", "0.92%", "0.88%", "0.75%"), {}),
        (LIST.format("vol_bp", 81, 92, 88, 75), {}),
        (LIST.format("vol", 81, 92, 88, 75), {"kind": "normal"}),
        (LIST.format("vol", 0.0081, 0.0092, 0.0088, 0.0075), {}),
        (LIST.format("vol", 81, 92, 88, 75), {"name": "usd_normal_vols.csv"}),
        (LIST.format("black_vol,normal_vol", "2,81", "2,92", "2,88", "2,75"), {"kind": "normal"}),
        (LIST.format("type,value", *(f"Normal,{v}" for v in (81, 92, 88, 75))), {}),
        (
            LIST.format("strike,nvol", "ATM,81", "ATM,92", "0,88", "ATM,75") + "5Y,2Y,+50,99\n",
            {},
        ),
        ("Swaption,Bachelier\n6Mx2Y,81\n6m10y,92\n5x2,88\n5Y x 10Y,75\n", {}),
        ("Expiry (months),Swap Tenor,bp vol\n6,2,81\n6,10,92\n60,2,88\n60,10,75\n", {}),
        ("Option Tenor,Maturity,bpvol\n6M,2,81\n6M,10,92\n5Y,2,88\n5Y,10,75\n", {}),
        (
            "ATM swaptions\n\nExpiry,2Yr,10Yr\n6Mo,81,92\n5Yr,88,75\nSource: desk,,\n",
            {"unit": "bp"},
        ),
        (";2Y;10Y;30Y\n6M;81,0;92,0;-\n5Y;88,0;75,0;#N/A\n", {"kind": "normal"}),
        ("normal\t2\t10\n0.5\t81\t92\n5\t88\t75\n", {}),
        ("Tenor\\Expiry,6M,5Y\n2Y,81,88\n10Y,92,75\n", {"kind": "normal"}),
    ],
)
def test_the_same_quotes_as_people_save_them(read, text, given):
    quotes = read(text, **given)
    assert quotes.kind == "normal" and by_swaption(quotes) == NORMAL
    assert "read as normal volatilities" in quotes.notes[0] and "84.5 bp" in quotes.notes[0]


def test_a_workbook_with_a_sheet_of_each_kind(tmp_path):
    book = openpyxl.Workbook()
    for name, scale in {"Lognormal": 30, "Normal": 1e4}.items():
        sheet = book.create_sheet(name)
        for row in (["Swaptions"], [], [None, None, 2, 10]):
            sheet.append(row)
        for label, expiry in {"6M": 0.5, "5Y": 5}.items():
            sheet.append([None, label, scale * NORMAL[expiry, 2], scale * NORMAL[expiry, 10]])
    book.save(file := str(tmp_path / "quotes.xlsx"))
    with pytest.raises(InputError, match="any of the sheets"):
        read_quotes(file, Format())
    assert by_swaption(read_quotes(file, Format(), sheet="Normal")) == NORMAL
    black = read_quotes(file, Format(), sheet="Lognormal")
    assert black.kind == "black" and black.volatilities[0] == pytest.approx(0.243)


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        (LIST.format("vol", 81, 92, 88, 75), {}, "could be 84.5% Black or 84.5 bp normal"),
        (LIST.format("vol", 0.2, 0.2, 0.2, 0.2), {}, "could be 20% Black or 20 bp normal"),
        (LIST.format("vol", *["0.8%"] * 3, 0.8), {}, "row 5, vol '0.8': has no % sign"),
        (LIST.format("Black (%)", 0.2, 0.2, 0.2, 0.2), {}, "unlike any market's as 0.2% Black"),
        (LIST.format("normal_vol", 5, 6, 5, 5), {}, "unlike any market's"),
        (LIST.format("vol bp/day", 15, 16, 15, 15), {}, "must be annual"),
        (LIST.format("black_vol", 20, 20, 20, 20), {"kind": "normal"}, "are black, not normal"),
        (LIST.format("vol", 20, 20, 20, 20), {"kind": "black", "unit": "bp"}, "cannot be a Black"),
        (LIST.format("black_vol", 0.2, 21, 0.2, 0.2), {}, "row 3, black_vol '21': .* another unit"),
        (LIST.format("black_vol", 0.2, 0, 0.2, 0.2), {}, "row 3, .* above 0"),
        (LIST.format("black_vol", 0.2, "x", 0.2, 0.2), {}, "row 3, .* not a number"),
        (
            LIST.format("black_vol", *[0.2] * 4) + "0.5,2,0.3\n",
            {},
            "row 6, .* second quote for 6Mx2Y",
        ),
        (LIST.format("black_vol", *[0.2] * 4) + "soon,2,0.3\n", {}, "row 6, expiry 'soon'"),
        (LIST.format("black,normal", *["20,80"] * 4), {}, "say --quoted-as"),
        (LIST.format("type,vol", *["black,20"] * 3, "normal,80"), {}, "row 5, type 'normal'"),
        (LIST.format("strike,black", *["0.03,20"] * 4), {}, "is not ATM or 0"),
        (LIST.format("shift,black", *["2,20"] * 4), {}, "is not a shift"),
        (LIST.format("price", *[0.2] * 4), {}, "no column holds the quote"),
        ("Tenor,2Y,10Y\n1Y,81,92\n5Y,88,75\n", {"kind": "normal"}, "say --rows"),
        ("Expiry,2Y,1OY\n1Y,81,92\n5Y,88,75\n", {"kind": "normal"}, "column 3 .* '1OY'"),
        ("Expiry,12,120\n1,81,92\n", {"kind": "normal"}, "write months as"),
    ],
)
def test_a_doubt_or_a_bad_cell_is_refused_by_name(read, text, given, message):
    with pytest.raises(InputError, match=message):
        read(text, **given)


def test_shifts_and_rows_of_tenors(read):
    assert read(LIST.format("Shift (%),SLN vol", *["2,20"] * 4)).shifts.tolist() == [0.02] * 4
    quotes = read("Tenor,1Y,5Y\n2Y,81,88\n", kind="normal", rows="tenor")
    assert by_swaption(quotes) == {(1, 2): 0.0081, (5, 2): 0.0088}


def test_quotes_are_chosen_singly_or_in_blocks(read):
    quotes = read(LIST.format("normal_vol", 81, 92, 88, 75))
    np.testing.assert_array_equal(chosen(quotes, ["6Mx2Y", "1-10x5-30"]), [1, 0, 0, 1])
    for text, message in {"3x3": "no quote for 3x3; there are 6Mx2Y", "5y": "not a choice"}.items():
        with pytest.raises(InputError, match=message):
            chosen(quotes, [text])
