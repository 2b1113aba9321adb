"""A record brought forward by the literal projection leaves nothing unexplained."""

import numpy as np
import pandas as pd
import pytest

from tests.literal import follow
from tests.literal.random_contracts import random_contracts
from valuation.contracts.dates import position
from valuation.contracts.walk import amounts_in_use
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.risk.attribution.progression import Indexed, Progression

FORCE = 0.25


def read(run, policy):
    setup = load_run_file(run, inforce=pd.DataFrame([policy]))
    (batch,) = read_partition(setup, plan_inforce(setup).partitions[0]).batches
    return batch.policies


def brought_forward(run, policy, row, share):
    """With `share` of every amount left after a partial surrender."""
    funds = [name for name in run["funds"] if name in policy]
    held = sum(policy[name] for name in funds)
    record = {name: share * row["account"] * policy[name] / (held or 1) for name in funds}
    record |= {} if funds else {"account_value": share * row["account"]}
    bases = amounts_in_use(read(run, policy).terms)[1:]
    record |= {name: share * row[name] for name in bases}
    return read(run | {"valuation_date": row["date"]}, policy | record)


@pytest.mark.parametrize("share", [1.0, 0.7], ids=["passive", "partial_surrender"])
def test_random_contracts_are_explained_by_their_schedule_and_their_returns(share):
    followed = 0
    for run, policy in random_contracts(30, seed=5):
        run["products"]["drawn"].pop("lapse", None)
        ages = run["products"]["drawn"].get("withdrawal_start_age")
        elected = dict(policy)
        if isinstance(ages, dict):
            elected.setdefault("withdrawal_start_age", float(max(ages, key=float)))
        story = follow(run, elected, lambda time: np.exp(FORCE * time))[:-1][:14]
        if not story or not policy.get("account_value", 1) or story[-1]["account"] <= 0:
            continue
        row, opening, followed = story[-1], read(run, policy), followed + 1
        closing = brought_forward(run, elected, row, share)
        years = float(position(row["date"]) - position(run["valuation_date"]))
        growth = np.exp([FORCE * row["time"]])
        indexed = Indexed(growth, closing.weights, closing.fund_fee, np.zeros(1, dtype=bool))
        steps = Progression(opening, closing, years, indexed=indexed)
        assert steps.transacted.item() == (share < 1), policy
        reached = [steps.after_transactions()]
        if share == 1:
            reached.append(Progression(opening, closing, years).after_index_moves())
        for name in [*amounts_in_use(opening.terms), "age", "second_age", "duration"]:
            shown = pytest.approx(getattr(closing, name), rel=3e-4, nan_ok=True)
            assert all(getattr(each, name) == shown for each in reached), (name, policy)
        if share < 1:
            before = steps.after_index_moves()
            for name in amounts_in_use(opening.terms):
                assert getattr(before, name) == pytest.approx(row[name], rel=1e-3), (name, policy)
    assert followed > 15
