"""A small run file and inforce that tests vary one way at a time."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.builders import REFERENCE
from valuation.errors import InputError
from valuation.inputs import load_run_file, plan_inforce, read_partition

DATES = ["birth_date", "issue_date", "maturity_date"]


def run_file(name="lognormal", **changes):
    """A reference run file as a mapping. `a__b=1` sets a key of a table, and None removes one."""
    folder = REFERENCE / name
    run = tomllib.loads((folder / "run.toml").read_text())
    run |= {key: str(folder / run[key]) for key in ("inforce", "shocks") if key in run}
    for basis in run.get("mortality", {}).values():
        basis["file"] = str(folder / basis["file"])
    for path, value in changes.items():
        *tables, key = path.split("__")
        table = run
        for each in tables:
            table = table.setdefault(each, {})
        if value is None:
            table.pop(key)
        else:
            table[key] = str(value) if hasattr(value, "suffix") else value
    return run


def inforce(name="lognormal"):
    return pd.read_csv(REFERENCE / name / "inforce.csv", parse_dates=DATES)


def text_inforce(name="lognormal"):
    return pd.read_csv(REFERENCE / name / "inforce.csv", dtype=str, keep_default_na=False)


def read_books(run, table=None):
    setup = load_run_file(run, inforce=table)
    plan = plan_inforce(setup)
    books = [read_partition(setup, partition) for partition in plan.partitions]
    for book in books:
        assert book.rows_read == len(book.rejected) + sum(len(each.ids) for each in book.batches)
    assert plan.rows == sum(book.rows_read for book in books)
    return books


def read(run, table=None):
    """The valid policies as one frame by row, and the reasons by row."""
    books = read_books(run, table)
    frames = [_frame(batch) for book in books for batch in book.batches]
    reasons = {row["row"]: row["reason"] for book in books for row in book.rejected.to_pylist()}
    return (pd.concat(frames).sort_index() if frames else pd.DataFrame()), reasons


def _frame(batch):
    policies = batch.policies
    arrays = {name: v for name, v in vars(policies).items() if isinstance(v, np.ndarray)}
    columns = {name: v for name, v in arrays.items() if v.shape == (len(policies),)}
    columns |= {f"weight_{at}": weights for at, weights in enumerate(policies.weights.T)}
    columns |= {name: values.to_pylist() for name, values in batch.segments.items()}
    columns |= {"id": batch.ids.to_pylist(), "product": batch.product.name}
    return pd.DataFrame(
        columns | {"charge": policies.schedule.charge, "count": batch.counts}, batch.rows
    )


def assert_as_clean(path, **changes):
    policies, reasons = read(run_file(inforce=path, partition_size=13, **changes))
    assert not reasons
    pd.testing.assert_frame_equal(policies, read(run_file())[0], check_exact=True)


def refusal(run, table=None):
    with pytest.raises(InputError) as error:
        plan_inforce(load_run_file(run, inforce=table))
    return str(error.value)
