"""Random combinations of terms against the literal projection.

VALUATION_TEST_CONTRACTS=400 runs it deeply, on longer contracts and more paths.
"""

import os

import numpy as np
import pandas as pd
import pytest

from tests.literal import project
from tests.literal.random_contracts import random_contract
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.pricers.results import Wanted

DEEP = int(os.environ.get("VALUATION_TEST_CONTRACTS", "0"))
YEARS, PATHS = (25, 2**14) if DEEP else (12, 2**12)


@pytest.mark.parametrize("seed", [f"2-{n}" for n in range(DEEP or 24)])
def test_random_contracts_match_the_literal_projection(seed, record_property):
    run, policy = random_contract(seed, max_years=YEARS, hull_white=0.25, premiums=0)
    setup = load_run_file(run, inforce=pd.DataFrame([policy]))
    (batch,) = read_partition(setup, *plan_inforce(setup).partitions).batches
    model, wanted = batch.product.model, Wanted(YEARS + 2)
    found = model.price(batch.policies, setup.market, [], wanted)
    literal = project(run, policy, paths=PATHS, seed=0)

    own = found.values.optional.get("standard_error", [0.0])[0]
    noise = np.hypot(np.nan_to_num(own), [literal.cost_error, literal.fees_error])
    values = [found.values.guarantee_cost[0], found.values.fee_value[0]]
    gaps = np.abs(np.subtract(values, [literal.cost, literal.fees]))
    (method,) = model.methods(batch.policies, setup.market, wanted)
    record_property(str(method), float(max(gaps - 3 * noise) / literal.bp))
    assert np.all(gaps <= literal.bp + 3 * noise), (gaps / literal.bp, noise / literal.bp)
    years = found.by_year[0, : len(literal.in_force)]
    yearly = np.column_stack([literal.death_claims, literal.living_claims, literal.fees_by_year])
    assert years[:, :3] == pytest.approx(yearly, abs=2 * literal.bp + 8 * noise.sum())
    assert years[:, -1] == pytest.approx(literal.in_force, abs=0.01)
