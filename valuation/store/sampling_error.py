"""The one total that a run does not store."""

import sqlalchemy as sa

from valuation.store.database import Store
from valuation.store.queries import StoredRun

_QUERY = sa.text(
    "SELECT method, SUM(standard_error) FROM policy_results "
    "WHERE run_id = :run_id AND standard_error IS NOT NULL GROUP BY method"
)


def summed_standard_errors(store: Store, run: StoredRun) -> dict[str, float]:
    """By method. The database scans the run's policies for this.

    However the policies' errors are correlated, their sum bounds the standard error of the total.
    """
    rows = store.read(lambda connection: connection.execute(_QUERY, {"run_id": run.run_id}).all())
    return {method: float(error) for method, error in rows}
