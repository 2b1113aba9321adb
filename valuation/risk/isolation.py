"""Find the policies that break a pricer, so that the rest can be valued."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from valuation.errors import InputError, RunError
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import REJECTED_SCHEMA, Batch

PRICING_FAILED = "pricing failed: "
# This many failures before any success means a broken model, not bad policies.
_HOPELESS = 200
# What a policy's own numbers can cause. Any other error is the program's or the machine's.
_POLICY_FAULTS = (ArithmeticError, ValueError, AssertionError, InputError)


def isolate_failures(
    price: Callable[[Ints], Floats], rows: Ints, width: int, *, nullable: int = 0
) -> tuple[Floats, dict[int, str]]:
    """`price(rows)`, of shape (rows, width), and the cause of each failure by its entry in `rows`.

    A row fails if, priced alone, it raises one of `_POLICY_FAULTS` or gives a number that is not
    finite; its results are then 0. Any other error becomes a RunError. NaN is allowed in the first
    `nullable` columns. With no failure there is one call.
    """
    results = np.zeros((width, len(rows))).T
    causes: dict[int, str] = {}
    pending = [np.arange(len(rows))] if len(rows) else []
    any_success = False
    while pending:
        part = pending.pop()
        try:
            with np.errstate(all="ignore"):
                priced = price(rows[part])
        except (MemoryError, RunError):
            raise
        except Exception as error:
            cause, failed = f"{type(error).__name__}: {error}", part
            if not isinstance(error, _POLICY_FAULTS):
                raise RunError(
                    f"the pricer failed, through no fault of a policy: {cause}"
                ) from error
        else:
            good = np.isfinite(priced[:, nullable:]).all(axis=1)
            good &= ~np.isinf(priced[:, :nullable]).any(axis=1)
            if len(part) == len(rows) and good.all():
                return priced, causes
            results[part[good]] = priced[good]
            any_success |= bool(good.any())
            cause, failed = "a result is not a finite number", part[~good]
        if len(part) > 1:
            pending += [half for half in np.array_split(failed, 2) if len(half)]
        elif len(failed):
            causes[int(rows[part[0]])] = cause
        if len(causes) >= _HOPELESS and not any_success:
            raise RunError(f"the pricer failed on each of {len(causes)} policies in turn: {cause}")
    return results, causes


def pricing_rejections(batch: Batch, causes: dict[int, str]) -> pa.Table:
    rows = np.array(list(causes), dtype=np.int64)
    reasons = [f"{PRICING_FAILED}{cause}" for cause in causes.values()]
    return pa.table([batch.rows[rows], batch.ids.take(rows), reasons], schema=REJECTED_SCHEMA)
