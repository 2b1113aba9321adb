"""The amounts of an attribution: summed by group, and kept by policy for one step."""

from collections import defaultdict

import numpy as np
import pandas as pd

from valuation.numerics.arrays import Floats, Ints, Texts
from valuation.run.matching import Listed

_ROUNDING = 1e-9  # of a policy's size


class Postings:
    def __init__(self, listed_step: str | None) -> None:
        # By product and group, then by step, then by reason, which only exits have.
        self.sums: dict[tuple[str, int], dict[str, dict[str, float]]] = defaultdict(
            lambda: defaultdict(lambda: defaultdict(float))
        )
        self._listed_step = listed_step
        self._policies: list[pd.DataFrame] = []

    def post(
        self, step: str, listed: Listed, rows: Ints, amounts: Floats, reasons: Texts | None = None
    ) -> None:
        """`amounts` and `reasons` have one entry for each of the `rows` of `listed`."""
        codes, names = pd.factorize(reasons) if reasons is not None else (0, [""])
        keys, places = np.unique(listed.groups[rows] * len(names) + codes, return_inverse=True)
        for key, total in zip(keys.tolist(), np.bincount(places, amounts).tolist(), strict=True):
            group, reason = divmod(key, len(names))
            self.sums[listed.product, group][step][names[reason]] += total
        if step == self._listed_step:
            kept = np.abs(amounts) > _ROUNDING * (listed.sizes * listed.counts)[rows]
            columns = {
                "policy_id": listed.ids.take(rows[kept]).to_pandas(),
                "product": listed.product,
                "group": listed.groups[rows[kept]],
                "exit_reason": "" if reasons is None else reasons[kept],
                "amount": amounts[kept],
            }
            self._policies.append(pd.DataFrame(columns))

    def policies(self) -> pd.DataFrame:
        """Those behind the listed step, the largest amount of either sign first."""
        types = {
            "policy_id": str,
            "product": str,
            "group": int,
            "exit_reason": str,
            "amount": float,
        }
        none = pd.DataFrame(columns=list(types)).astype(types)
        frame = pd.concat([each for each in self._policies if len(each)] or [none])
        # One row for a policy whose count fell in part. It also sorts: tasks finish in any order.
        frame = frame.groupby(list(types)[:-1], as_index=False).sum()
        return frame.sort_values("amount", key=lambda x: -x.abs(), kind="stable", ignore_index=True)
