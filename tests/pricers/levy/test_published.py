"""Against the paper's tables and integrals, and the reference book.

The paper prints neither the age nor the curve: both were fitted to its tables, so the match with
them is not an independent one. The match with its integrals is.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE, make_policies
from tests.pricers.levy.cases import BOTH, FITTED_MARKET, ROLL_UP, make_model, paper_contract
from tests.pricers.levy.paper_integrals import PaperIntegrals
from valuation.contracts.dates import position, span
from valuation.pricers.levy.benefits import Benefits
from valuation.pricers.levy.dates import surrender_dates
from valuation.pricers.levy.expectations import Channels
from valuation.pricers.levy.pricer import tables

MODEL = make_model()


@cache
def factors(term):
    """The paper's A¹, A² and B, by payment date after the first anniversary."""
    policy, curve = paper_contract(term), FITTED_MARKET.curve
    surrenders = surrender_dates(MODEL, policy, curve)
    [(table, _)] = tables(MODEL, surrenders, insures_death=True, by_scale=False)
    benefits = Benefits(MODEL, policy, surrenders, curve)
    moneyness = benefits.moneyness[:, 2:]
    expected = table.read(surrenders, moneyness, Channels.VALUE)
    a1 = table.read(surrenders, moneyness - 100, Channels.VALUE).put  # a put on nothing
    a2 = expected.put - a1 + np.exp(moneyness) * expected.staying  # put-call parity
    rows = np.concatenate([a1, a2, expected.staying])[:, 0].T
    return dict(zip(benefits.dates[0, 2:], rows, strict=True))


@pytest.mark.parametrize(
    ("term", "date", "a1", "a2", "tolerance", "documented_a2"),
    [
        (3, 3.0, 0.9867, 0.1487, 5e-4, 0.1488),  # Table 2
        (4, 4.0, 0.9703, 0.1669, 5e-4, 0.1669),
        # Table 4. Its quadrature gives 0.1122 here, and we and its own integral give 0.1086, so
        # this one entry is held to two standard errors of the paper's Monte Carlo value.
        (4, 1.5, 0.9866, 0.1114, 2 * 0.020849 * 0.1114, 0.1086),
        (4, 2.0, 0.9866, 0.1239, 5e-4, 0.1239),
        (4, 2.5, 0.9703, 0.1349, 5e-4, 0.1347),
        (4, 3.0, 0.9703, 0.1464, 5e-4, 0.1463),
        (4, 3.5, 0.9703, 0.1570, 5e-4, 0.1570),
        (4, 4.0, 0.9703, 0.1670, 5e-4, 0.1669),
    ],
)
def test_tables_2_and_4(term, date, a1, a2, tolerance, documented_a2):
    assert factors(term)[date][0] == pytest.approx(a1, abs=5e-5)
    assert factors(term)[date][1] == pytest.approx(a2, abs=tolerance)
    assert factors(term)[date][1] == pytest.approx(documented_a2, abs=5e-5)


@pytest.mark.parametrize(("date", "published"), [(2.0, 0.9871), (2.5, 0.9717)])
def test_table_4_surrender_factors(date, published):
    assert factors(4)[date][2] == pytest.approx(published, abs=5e-5)


@pytest.mark.parametrize(
    ("term", "published", "documented"),
    [
        (4, [112.5121, 4.9280, 2.6997], [112.527, 4.915, 2.696]),
        (10, [93.0783, 14.2344, 15.4533], [93.066, 14.182, 15.438]),
    ],
)
def test_table_3(term, published, documented):
    whole = MODEL.value(paper_contract(term), FITTED_MARKET).optional
    ours = [whole[f"{name}_benefit"][0] for name in ("maturity", "death", "surrender")]
    assert ours == pytest.approx(published, rel=0.004)
    assert ours == pytest.approx(documented, abs=5e-4)


@pytest.mark.parametrize(
    ("term", "date", "surrenders"),
    [(3, 3.0, 1), (4, 1.5, 1), (4, 2.5, 2), (4, 4.0, 2), (5, 3.5, 3)],
)
def test_induction_agrees_with_the_papers_integrals(term, date, surrenders):
    paper = PaperIntegrals(MODEL, FITTED_MARKET.curve, term, np.log1p(ROLL_UP))
    integrals = [paper.a1(surrenders, date), paper.a2(surrenders, date), paper.b(surrenders)]
    assert factors(term)[date] == pytest.approx(integrals, abs=2e-5)


def test_reference_book():
    inforce = pd.read_csv(REFERENCE / "levy/inforce.csv")
    expected = pd.read_csv(REFERENCE / "levy/expected.csv", index_col="policy_id")
    today, amounts = position("2025-12-31"), inforce.account_value.to_numpy()
    policies = make_policies(
        BOTH,
        age=span(position(inforce.birth_date.tolist()), today),
        years_left=span(today, position(inforce.maturity_date.tolist())),
        account=amounts,
        benefit_base=inforce.benefit_base.to_numpy(),
        roll_up=ROLL_UP,
    )
    values = MODEL.value(policies, FITTED_MARKET)
    ours = pd.DataFrame({"guarantee_cost": values.guarantee_cost, **values.optional})
    errors = ours[expected.columns].to_numpy() - expected.loc[inforce.policy_id].to_numpy()
    assert np.abs(errors / amounts[:, None]).max() < 1e-4
    assert abs(errors[:, 0].sum()) < 1e-5 * amounts.sum()
