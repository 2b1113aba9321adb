"""`backtest` beside model point 9 of `VA_US_S`, in the uslib library of lifelib 0.17.2 (MIT).

The returns and the quoted figures are that model's. Its month t runs from our month t to t + 1, and
opens with the withdrawal that we take at the end of the month before.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.test_riders import PAGE, product_in

MONTHS = 215  # its fee of $35 is first taken at the end of the next
# Its two subaccounts: their shares at issue, their expenses, and gross returns from each month on.
SHARES, EXPENSES = np.array([0.6, 0.4]), np.array([0.0095, 0.0065])
RETURNS = {
    0: (0.00691200072, 0.006660136293),
    12: (0.010209265371, 0.009956576182),
    24: (-0.009316853803, -0.009564658817),
    26: (0.012, -0.003),
    27: (0.005, 0.002),
}
RATE = 0.0575
# By our month: the account, the benefit base and that month's rider fee.
QUOTED = {
    3: (101_202.56, 100_000.00, 312.50),
    12: (104_920.66, 106_000.00, 312.50),  # the first bonus
    24: (114_507.46, 114_507.46, 331.25),  # a step-up
    27: (112_076.85, 114_507.46, 357.84),
    36: (113_066.91, 121_377.91, 357.84),  # a bonus on the stepped-up base
    120: (111_807.53, 169_471.04, 508.13),  # the last bonus, and the first withdrawal
    123: (112_045.34, 169_471.04, 499.15),  # the fee follows the balance down
    180: (67_006.57, 169_471.04, 377.34),
    213: (48_492.18, 169_471.04, 285.98),
    215: (48_719.46, 169_471.04, 0.00),
}


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """One index stands for the subaccounts: every deduction is pro rata, so their mix is known."""
    folder, months = tmp_path_factory.mktemp("lifelib"), np.arange(1, 241)
    returns = pd.DataFrame(RETURNS).T.reindex(months - 1).ffill().to_numpy()
    units = np.append(1, np.cumprod((1 + returns) * (1 - EXPENSES / 12), axis=0) @ SHARES)
    path = {"scenario": 1, "month": months, "blend": units[1:] / units[:-1]}
    pd.DataFrame(path).to_csv(folder / "path.csv", index=False)
    until_80 = {"first_age": 60, "rates": [0.0] * 20 + [1.0]}  # so that fees are per survivor
    product = product_in(PAGE.split("## Beside lifelib")[1])
    run = {
        "valuation_date": "2025-12-31",
        "scenarios": str(folder / "path.csv"),
        "market": {"zero_rates": 0.04, "volatility": {"blend": 0.12}},
        "funds": {"account": {"weights": {"blend": 1}}},
        "mortality": {"table": {"male": until_80, "female": until_80}},
        "products": {"rider": product | {"mortality": "table"}},
    }
    policy = {"policy_id": "9", "product": "rider", "sex": "M", "issue_age": 60}
    policy |= {"issue_date": "2025-12-31", "benefit_base": 100_000, "account": 100_000}
    rows = valuation.backtest(run, "9", inforce=pd.DataFrame([policy])).set_index("month")
    return rows[["account_value", "benefit_base", "fees"]]


def test_the_quoted_months(ours):
    expected = np.array(list(QUOTED.values()))
    assert ours.loc[list(QUOTED)].to_numpy() == pytest.approx(expected, abs=0.01)


def test_every_month_of_the_live_model(ours):
    why = "lifelib is not installed; it comes with the `benchmark` extra"
    lifelib, modelx = (pytest.importorskip(name, reason=why) for name in ("lifelib", "modelx"))
    folder = Path(lifelib.__file__).parent / "libraries/uslib/products/variable_annuity/VA_US_S"
    if not folder.exists():
        pytest.skip("this release of lifelib has no VA_US_S")
    model = modelx.read_model(folder)
    try:
        point = model.Projection[9]
        theirs = [
            (
                point.av_pp_at(month, "BEF_INV"),
                point.gawa_pp_at(month, "BEF_ANNIV") / RATE or point.gwb_pp_at(month, "BEF_WD"),
                point.fee_glwb_pp(month - 1),
            )
            for month in range(MONTHS + 1)
        ]
        charged = [month for month in range(MONTHS + 1) if point.maint_fee_pp(month)]
    finally:
        model.close()
    assert ours.loc[:MONTHS].to_numpy() == pytest.approx(np.array(theirs), abs=0.01)
    assert charged == [MONTHS]
