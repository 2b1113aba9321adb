"""The arithmetic behind the benchmarks' tables."""

import sqlite3
from contextlib import closing

import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks import floor
from benchmarks.accuracy.errors import Errors
from benchmarks.monte_carlo import needed
from valuation.samples import write_book


@pytest.mark.parametrize(("wanted", "expected"), [(2, 16), (100, 100), (1e6, 1e6)])
def test_the_baseline_needs_the_paths_that_its_power_law_gives(wanted, expected):
    paths = np.array([16.0, 64, 256, 1024])
    found = needed(paths, 1e-6 * paths, paths**-0.7, wanted**-0.7)
    assert found == pytest.approx((expected, 1e-6 * expected))


def test_an_error_is_shown_with_its_own_policy_s_noise():
    exact, unit = np.zeros((2, 5)), np.array([10.0, 30.0])
    found, noise = np.outer([5, -3], np.ones(5)), np.outer([1, 0], np.ones(5))
    errors = Errors(found, exact, noise, unit)
    assert errors.worst()[0] == "0.500 ± 0.100 (20%)"
    assert errors.of_totals()[0] == "+0.0500 ± 0.0250"
    assert Errors(found, exact, 0 * noise, unit).worst()[2] == "0.500 (250%)"


def test_the_floor_s_batches_hold_every_row_once(tmp_path):
    book = write_book(tmp_path, 200, mix="plain").with_name("inforce.parquet")
    with closing(sqlite3.connect(tmp_path / "floor.db")) as connection:
        connection.execute(f"CREATE TABLE results ({', '.join(f'c{n}' for n in range(16))})")
        floor.copy_rows(0, str(book), str(tmp_path / "floor.db"))
        stored = connection.execute("SELECT c0, c4 FROM results").fetchall()
    policies = pq.read_table(book).to_pylist()
    assert stored == [(each["policy_id"], each["benefit_base"]) for each in policies]
