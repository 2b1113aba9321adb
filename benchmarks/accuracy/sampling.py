"""Choose policies of a run, and fetch them with what the run stored."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.dataset

from benchmarks.accuracy.errors import MEASURES
from benchmarks.books import batches
from benchmarks.runs import Run, query
from valuation.contracts import Policies
from valuation.inputs import load_run_file
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import Batch


@dataclass(frozen=True, eq=False)
class Stored:
    """Policies of one product, and their figures in the store."""

    batch: Batch
    rows: Ints  # of the run's inforce
    figures: Floats
    standard_error: Floats  # of the hedge target, where it was simulated


def random_rows(run: Run, count: int) -> Ints:
    return np.random.default_rng(0).choice(run.policies, min(count, run.policies), replace=False)


def extreme_rows(run: Run, each: int) -> pd.DataFrame:
    """The `each` furthest policies of every product in every direction, the furthest first.

    The columns are `direction`, `product`, `row` and `score`.
    """
    setup = load_run_file(run.run_file)
    found: dict[str, list[object]] = defaultdict(list)
    for batch in batches(setup):
        for direction, scores in _scores(batch.policies, setup.market).items():
            lowest = np.argpartition(scores, min(each, len(scores)) - 1)[:each]
            found["direction"] += [direction] * len(lowest)
            found["product"] += [batch.product.name] * len(lowest)
            found["row"] += batch.rows[lowest].tolist()
            found["score"] += scores[lowest].tolist()
    # Shuffled, so that ties do not all go to the first product.
    frame = pd.DataFrame(found).sample(frac=1, random_state=0).sort_values("score", kind="stable")
    return frame[frame["score"] < np.inf].groupby(["direction", "product"]).head(each)


def _scores(policies: Policies, market: Market) -> dict[str, Floats]:
    """The lower a score, the more extreme the policy; infinite where it does not apply."""
    term_withdrawals = "withdrawal" in policies.terms.benefits
    base = policies.withdrawal_balance if term_withdrawals else policies.benefit_base
    moneyness, empty = policies.account / base, policies.account == 0
    variance = market.account_variance(policies.weights, np.zeros(1))[:, 0]
    gaps = np.abs(moneyness[:, None] / np.array(policies.lapse.moneyness) - 1)
    return {
        "shortest term": policies.years_left,
        "longest term": -policies.years_left,
        "lowest volatility": np.where(empty, np.inf, variance),
        "highest volatility": np.where(empty, np.inf, -variance),
        "lowest moneyness": np.where(empty, np.inf, moneyness),
        "highest moneyness": -moneyness,
        "empty account": np.where(empty, 0.0, np.inf),
        "youngest": policies.age,
        "oldest": -policies.age,
        "nearest a band edge": gaps.min(axis=1, initial=np.inf),
    }


def inforce_rows(run: Run, rows: Ints) -> pyarrow.Table:
    return pyarrow.dataset.dataset(run.run_file.with_name("inforce.parquet")).take(rows)


def fetch(run: Run, rows: Ints, *, simulated: bool) -> list[Stored]:
    """Of the policies on these rows of the inforce, those that the run simulated, or the others."""
    stored = query(
        run.store,
        f"SELECT policy_id, inforce_row, method, standard_error, {', '.join(MEASURES)} "
        f"FROM policy_results WHERE inforce_row IN ({', '.join(map(str, rows))})",
    ).set_index("policy_id")
    if missing := sorted(set(rows.tolist()) - set(stored["inforce_row"])):
        raise RuntimeError(f"the run has no result for the inforce's rows {missing}")
    stored = stored[(stored["method"] == "simulation") == simulated]
    if stored.empty:
        return []
    table, parts = inforce_rows(run, stored["inforce_row"].to_numpy()), []
    for batch in batches(load_run_file(run.run_file, inforce=table)):
        own = stored.loc[batch.ids.to_pylist()]
        figures, errors = own[list(MEASURES)].to_numpy(), own["standard_error"].to_numpy(float)
        parts.append(Stored(batch, own["inforce_row"].to_numpy(), figures, errors))
    return parts
