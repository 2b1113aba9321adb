import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from typer.testing import CliRunner

from valuation.api.reserve_notes import reserve_note
from valuation.cli import app
from valuation.cli.output import say
from valuation.cli.tables import lay_out


@given(
    amounts=st.lists(st.integers(-(10**15), 10**15), min_size=1, max_size=20),
    labels=st.lists(st.text("ab日", min_size=1, max_size=20), max_size=5),
    rows=st.integers(1, 3),
)
def test_any_table_fits_and_shows_every_number_whole(amounts, labels, rows):
    columns = {f"label_{at}": [label] * rows for at, label in enumerate(labels)}
    columns |= {f"amount_{at}": [amount] * rows for at, amount in enumerate(amounts)}
    lines = list(lay_out(pd.DataFrame(columns), 80))
    assert max(map(cell_len, lines)) <= 80
    numbers = [word for word in " ".join(lines).split() if re.fullmatch(r"-?[\d,]+", word)]
    assert sorted(numbers) == sorted([f"{amount:,}" for amount in amounts] * rows)


def test_each_part_of_a_wide_table_has_its_labels_and_totals():
    amounts = {f"amount_{at}": [1e9, 2e9] for at in range(8)}
    frame = pd.DataFrame({"product": ["gmdb", "glwb"], "year": [2030, 2031]} | amounts)
    parts = "\n".join(lay_out(frame, 80, total=True)).split("\n\n")
    assert len(parts) == 2
    for part in parts:
        assert re.search(r"\nglwb +2031 ", part)
        assert part.splitlines()[-1].split() == ["total", *["3,000,000,000"] * 4]


def test_long_text_is_wrapped_between_words():
    reason = "the account of 1,234,567.89 " * 8
    lines = list(lay_out(pd.DataFrame({"id": ["a", "b"], "reason": reason}), 80))
    assert max(map(len, lines)) <= 80
    assert " ".join(lines).split().count("1,234,567.89") == 16


def test_reserve_levels_read_as_ctes():
    lines = list(lay_out(pd.DataFrame({"level": [0.7, 0.995], "hedged": [1e6, 2e6]}), 80))
    assert [line.split()[0] for line in lines[2:]] == ["CTE70", "CTE99.5"]


def test_on_a_terminal_a_message_breaks_at_spaces_but_not_within_a_command(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    command = "valuation export --view rejected_policies --run-id june"
    say(f"Of the policies that were read, 1,234,567 were rejected: {command}")
    assert capsys.readouterr().err.splitlines() == [
        "Of the policies that were read,",
        "  1,234,567 were rejected:",
        f"  {command}",
    ]


@pytest.mark.parametrize("command", [[], ["run"], ["price"], ["backtest"], ["delete"]])
def test_help_is_not_cut_off(command):
    lines = CliRunner().invoke(app, [*command, "--help"], terminal_width=80).stdout.splitlines()
    assert max(map(len, lines)) <= 80
    assert not [line for line in lines[1:] if re.search(r"\w\.\.\.$", line)]


def test_a_hedged_tail_below_the_target_is_explained():
    tails = pd.DataFrame({"level": [0.7, 0.98], "hedged": [80.0, 95.0]})
    calm, wild = (pd.DataFrame({"realised": [each], "implied": [0.18]}) for each in (0.14, 0.2))
    assert "CTE98 is below the hedge target" in reserve_note(tails, 100, calm)
    assert "calmer" in reserve_note(tails, 100, calm)
    assert "CTE70 is below" in reserve_note(tails, 90, wild)
    assert "calmer" not in reserve_note(tails, 90, wild) + reserve_note(tails, 90, pd.DataFrame())
    assert "below" not in reserve_note(tails, 70, calm)
