import numpy as np
import pandas as pd
import pytest

from tests.literal import follow
from tests.literal.random_contracts import random_contracts
from valuation.contracts.records import AMOUNTS
from valuation.contracts.walk import Walk, amounts_in_use
from valuation.inputs import load_run_file, plan_inforce, read_partition

MONTHS = 30


@pytest.mark.parametrize("seed", range(4))
def test_random_contracts_go_as_in_the_literal_projection(seed):
    for run, policy in random_contracts(15, seed):
        run["products"]["drawn"].pop("lapse", None)
        if isinstance(ages := run["products"]["drawn"].get("withdrawal_start_age"), dict):
            policy.setdefault("withdrawal_start_age", float(min(ages, key=float)))
        setup = load_run_file(run, inforce=pd.DataFrame([policy]))
        (batch,) = read_partition(setup, plan_inforce(setup).partitions[0]).batches
        policies, force = batch.policies, (-0.5, -0.1, 0.05, 0.3)[seed]
        story = follow(run, policy, lambda time, force=force: np.exp(force * time))
        # The last row is after the final payout.
        for row in story[:-1][:MONTHS][::-7]:
            day, years = np.datetime64(row["date"]), row["time"]
            found = Walk(policies, day, years).along(np.exp(force * years))
            amounts = dict(zip(AMOUNTS, found.amounts[:, 0], strict=True))
            limit = 1e-4 * max(row["account"], row["benefit_base"])
            for name in amounts_in_use(policies.terms):
                assert amounts[name] == pytest.approx(row[name], abs=limit), (name, policy)
            assert not found.ended
