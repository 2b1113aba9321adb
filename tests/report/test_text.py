import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.report.runs import amount
from valuation.report import count_causes, tables, text

SIZES = {"tn": 1e12, "bn": 1e9, "m": 1e6, "k": 1e3, "": 1}
UNITS = {"currency units": 1, "thousands": 1e3, "millions": 1e6, "billions": 1e9}


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        *[(0, "0"), (-1e-9, "0"), (0.25, "0.25"), (0.99996, "1.00"), (100, "100")],
        *[(999.6, "1.00k"), (-534_811, "−535k"), (999_999_999, "1.00bn"), (2e15, "2,000tn")],
    ],
)
def test_compact_numbers(value, shown):
    assert text.compact(value) == shown


@given(st.floats(-2, 15), st.sampled_from([-1, 1]))
def test_a_compact_number_reads_back_as_itself(power, sign):
    shown = text.compact(sign * 10**power, signed=True)
    digits = shown.rstrip("tbnmk")
    assert amount(digits) * SIZES[shown[len(digits) :]] == pytest.approx(sign * 10**power, rel=6e-3)


@given(st.floats(-1, 16))
def test_a_table_states_the_unit_that_it_uses(power):
    group = tables.amounts(pd.DataFrame({"delta": [-(10**power), None]}))
    shown, missing = group.columns[0].cells
    assert amount(shown) * UNITS[group.unit[3:]] == pytest.approx(-(10**power), rel=6e-3)
    assert missing == "–"


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [text.percent(each) for each in (0, 1e-6, 0.5, 1 - 1e-6, 1)]
    assert shares == ["0.0%", "under 0.1%", "50.0%", "over 99.9%", "100.0%"]


def test_long_names_keep_both_ends():
    short = text.shortened("lifetime " + "withdrawal " * 9 + "2009", 12)
    assert short.startswith("lifetime")
    assert short.endswith("2009")
    assert text.width(short) <= 12
    assert text.width(text.shortened("年" * 99, 12)) <= 12


def test_causes_are_counted_without_their_file_row_or_cell():
    reasons = [
        "a.csv row 2, bond_fund '-5': is negative",
        "C:/b row.csv row 30, bond_fund '-7': x': \n row 4, y': is negative",
        "a.csv row 4, sex: is missing",
        "a.csv row 5: has 3 cells, but the header has 9",
        "pricing failed: KeyError: 'x': y",
    ]
    page = pa.table({"policy_id": list("abcde"), "reason": reasons})
    causes = count_causes([page, page.slice(0, 0), page])
    assert [(cause.text, cause.policies) for cause in causes] == [
        ("bond_fund: is negative", 4),
        ("sex: is missing", 2),
        ("has 3 cells, but the header has 9", 2),
        ("pricing failed: KeyError: 'x': y", 2),
    ]
    assert [each["policy_id"] for each in causes[0].examples] == ["a", "b", "a"]
