"""The sold contracts' cash flows and values at a spread, against the literal projection's."""

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE
from tests.inputs.cases import run_file

FOLDER = REFERENCE / "sold_contracts"
SPREAD = 0.01


def expected(name, index="policy_id"):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col=index)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    """Each policy is a segment of its own, and has the whole of its fees attributed."""
    store = tmp_path_factory.mktemp("sold") / "results.db"
    book = pd.read_csv(FOLDER / "inforce.csv")
    book = book.assign(attributed_share=1.0, own=book["policy_id"])
    run = run_file(
        "sold_contracts",
        segments=["own"],
        cash_flows=True,
        market_risk_benefit={"credit_spread": SPREAD},
    )
    summary = valuation.value(run, inforce=book, store=store, client=client)
    assert summary.policies_valued == len(book)
    return store


def basis_points(store):
    policies = valuation.results(store=store).set_index("policy_id")
    return 1e-4 * np.maximum(policies["account_value"], policies["benefit_base"])


def test_each_year_is_within_a_basis_point_of_the_book(store):
    found = valuation.cash_flows(store=store).set_index("year")[["claims", "fees"]]
    errors = found.sub(expected("expected_cash_flows", "year"), fill_value=0.0)
    assert errors.abs().max(axis=None) <= basis_points(store).sum()


def test_present_values_add_up_for_every_policy(store):
    sums = valuation.cash_flows("own", store=store).groupby("own").sum()
    policies = valuation.results(store=store).set_index("policy_id")
    claims = sums["death_claims_value"] + sums["living_claims_value"]
    for error in (claims - policies["guarantee_cost"], sums["fee_value"] - policies["fee_value"]):
        assert (error.abs() <= 1e-3 * basis_points(store)).all()


@pytest.mark.parametrize(
    ("ours", "theirs"), [("claims", "cost_at_spread"), ("attributed_fees", "fees_at_spread")]
)
def test_values_at_the_spread(store, ours, theirs):
    found = valuation.market_risk_benefit("own", store=store).set_index("own")[ours]
    error, bp = found - expected("expected")[theirs], basis_points(store)
    assert (error.abs() <= bp + 3 * expected("standard_errors")[theirs]).all(), error / bp
