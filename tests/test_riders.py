"""docs/riders.md names every term, and the contract's own events give its worked years."""

import re
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from tests.inputs.cases import read_books
from valuation.contracts import Terms
from valuation.contracts.dates import position
from valuation.contracts.records import AMOUNTS
from valuation.contracts.terms import DeathBase, PurchaseBasis
from valuation.contracts.walk import Walk

PAGE = (Path(__file__).parents[1] / "docs/riders.md").read_text(encoding="utf-8")
RIDERS = PAGE.split("\n## Five riders")[1].split("\n## ")[0].split("\n### ")[1:]
LETTERS = dict(zip("AKDBRS", AMOUNTS, strict=True))


def product_in(section):
    return tomllib.loads(re.search(r"```toml\n(.*?)```", section, re.S)[1])


def test_every_term_is_on_the_page():
    terms = [*Terms.model_fields, *DeathBase.model_fields, *PurchaseBasis.model_fields]
    assert [name for name in terms if not re.search(f"`({{ )?{name}[` ]", PAGE)] == []
    assert len(RIDERS) == 5


@pytest.mark.parametrize("section", RIDERS, ids=lambda section: section.splitlines()[0])
def test_a_worked_year(section):
    header, _, *lines = (
        [cell.strip().replace(",", "") for cell in line.split("|")[1:-1]]
        for line in re.findall(r"^\|.*", section, re.M)
    )
    born, issued = re.search(r"Born (\S+), issued (\S+)\.", section).groups()
    policy = {"policy_id": "P", "product": "rider", "sex": "F", "maturity_date": "2045-12-31"}
    policy |= {"birth_date": born, "issue_date": issued}
    run = {
        "market": {"zero_rates": 0.03, "volatility": {"equity": 0.2}},
        "funds": {"account": {"weights": {"equity": 1}}},
        "mortality": {"table": {"file": str(REFERENCE / "lognormal/mortality.csv")}},
        "products": {"rider": product_in(section) | {"mortality": "table"}},
    }
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    for before, after in pairwise(rows):
        amounts = {LETTERS[name]: float(before[name]) for name in header[4:]}
        table = pd.DataFrame([policy | amounts])
        (batch,) = read_books(run | {"valuation_date": before["Date"]}, table)[0].batches
        years = float(position(after["Date"]) - position(before["Date"]))
        walk = Walk(batch.policies, np.datetime64(after["Date"]), years)
        outcome = walk.along(at_once=1 + float(after["Return"].rstrip("%")) / 100)
        found = dict(zip(LETTERS, outcome.amounts, strict=True))
        found |= {"Fees": outcome.fees, "Claim": outcome.claims}
        written = {name: int(after[name]) for name in header[2:]}
        assert {name: round(found[name].item()) for name in written} == written, after["Date"]
    assert rows[-1]["Date"] == "2026-12-31"
