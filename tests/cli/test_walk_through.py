"""The walk-through's own files and commands, against the output that it shows."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from valuation import InputError
from valuation.cli import app

PAGE = Path(__file__).parents[2] / "docs" / "walk-through.md"
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?(0|[1-9][\d,]*)(\.\d+)?")
LIMIT = 8.0  # 0.1 bp of the book


def invoke(arguments):
    """The exit status and what a terminal would show."""
    try:
        done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    except InputError as error:
        return 2, f"Error: {error}"
    return done.exit_code, done.output


def same_word(shown, printed):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    shown, printed = (float(each.replace(",", "")) for each in (shown, printed))
    return abs(shown - printed) <= min(LIMIT, 0.5 + 0.02 * abs(shown))


def same_line(shown, printed):
    return len(shown) == len(printed) and all(map(same_word, shown, printed))


def words(text):
    """By line, without blank lines and rules."""
    return [line.split() for line in text.splitlines() if line.strip("─ ")]


def matches(shown, printed):
    """`...` stands for any number of lines."""
    if not shown:
        return not printed
    if shown[0] == ["..."]:
        return any(matches(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and matches(shown[1:], printed[1:])


def write(file, language, text):
    if language == "diff":
        old, new = (re.findall(rf"^{sign}(.*)", text, re.MULTILINE) for sign in ("-", r"\+"))
        lines = file.read_text().splitlines()
        for before, after in zip(old, new, strict=True):
            lines[lines.index(before)] = after
        text = "\n".join([*lines, ""])
    elif text.startswith("["):  # a further table of the run file
        text = f"{file.read_text()}\n{text}"
    file.write_text(text)


def follow_the_page(monkeypatch):
    """Each command's exit status."""
    statuses = []
    for name, language, text in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        if language != "console":
            write(Path(name), language, text)
            continue
        for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
            command, shown = step.split("\n", 1)
            program, *arguments = shlex.split(command)
            if program == "cd":
                monkeypatch.chdir(*arguments)
                continue
            assert program == "valuation"
            status, printed = invoke(arguments)
            assert matches(words(shown), words(printed)), f"{command}\n{printed}"
            statuses.append(status)
    return statuses


def test_the_page_closes_a_month(runs_on_client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    init, unmapped, rejecting, *rest = follow_the_page(monkeypatch)
    assert (init, unmapped, rejecting, set(rest)) == (0, 2, 3, {0})

    policies = pd.read_csv("policies.csv", dtype={"policy_id": str})
    assert list(policies.policy_id) == list(pd.read_csv("january.csv", dtype=str).Contract)
    sheets = pd.read_excel("close.xlsx", sheet_name=None)
    steps = sheets["roll_forward"].groupby("step").market_risk_benefit.sum()
    assert steps["closing"] == pytest.approx(policies.market_risk_benefit.sum())
    assert steps["closing"] == pytest.approx(steps.drop("closing").sum())
    assert abs(steps["residual"]) < 0.5
    report = Path("january.html").read_text(encoding="utf-8")
    assert "2025-12" in report and f"{policies.guarantee_cost.sum():,.0f}" in report
