import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.pricers.lognormal.model import Lognormal


@pytest.mark.parametrize("book", ["lognormal", "riders"])
def test_the_reference_books_are_matched_within_sampling_error(book):
    setup = load_run_file(REFERENCE / book / "run.toml")
    expected = pd.read_csv(REFERENCE / book / "expected.csv", index_col="policy_id")
    for batch in read_partition(setup, *plan_inforce(setup).partitions).batches:
        found = Lognormal().simulate(batch.policies, setup.market, paths=2**14, seed=0)
        limit = 0.2e-4 * np.maximum(batch.policies.account, batch.policies.benefit_base)
        for measure in ("guarantee_cost", "fee_value"):
            gap = getattr(found, measure) - expected.loc[batch.ids.to_pylist(), measure]
            assert all(abs(gap) <= limit + 4 * getattr(found, f"{measure}_error")), gap
