"""The one total that a run does not store."""

import math

import sqlalchemy as sa

from valuation.store.database import Store
from valuation.store.queries import StoredRun

_SHARED_DRAWS = "0.1.0"  # in this version policies shared their draws, so errors did not cancel
_SIMULATED = "FROM profile_totals WHERE run_id = :run_id AND bucket = 'simulation'"
_SUMS = (
    "SUM(standard_error), SUM(standard_error * standard_error) FROM policy_results "
    "WHERE run_id = :run_id AND standard_error IS NOT NULL"
)


def total_standard_error(store: Store, run: StoredRun) -> float | None:
    """Of the run's hedge target; None if no policy was simulated. Otherwise it scans the run."""

    def read(connection: sa.Connection) -> float | None:
        given = {"run_id": run.run_id}
        if not connection.scalar(sa.text(f"SELECT COUNT(*) {_SIMULATED}"), given):
            return None
        total, squares = connection.execute(sa.text(f"SELECT {_SUMS}"), given).one()
        if total is None or run.package_version == _SHARED_DRAWS:
            return total
        return math.sqrt(squares)

    return store.read(read)
