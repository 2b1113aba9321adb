"""What goes wrong on Windows, as far as another system can imitate it."""

import io
import os
import subprocess
import sys
from datetime import UTC, date, datetime
from pathlib import PureWindowsPath
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pytest

from tests.store.stores import load_released
from valuation.errors import InputError
from valuation.inputs.cells.dates import to_dates
from valuation.inputs.cells.format import Format
from valuation.inputs.cells.text import to_text
from valuation.outputs import writer
from valuation.store import database


@pytest.mark.skipif(sys.platform == "win32", reason="needs //tmp to be /tmp")
def test_a_store_on_a_network_share(tmp_path):
    file = tmp_path / "Łódź 100% #1?.db"
    file.touch()
    share = PureWindowsPath(f"/{file}")
    assert share.drive.startswith("\\\\")
    database._connect(share).execute("CREATE TABLE written (x)").connection.close()
    assert file.stat().st_size


def test_a_store_on_a_drive():
    assert database._file_uri(PureWindowsPath(r"C:\Q4 close\a.db")) == "file:///C:/Q4%20close/a.db"


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path):
    load_released(store := str(tmp_path / "results.db"))

    def greeks(*options):
        command = [sys.executable, "-m", "valuation", "greeks", "--store", store, *options]
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")

    shown, refused = greeks("--run-id", "models", "--by", "region"), greeks("--by", "Łódź")
    assert (shown.returncode, refused.returncode) == (0, 2)
    assert "Łódź" in shown.stdout
    assert "Łódź" in refused.stderr


@pytest.fixture
def no_arrow_zones(monkeypatch):
    """Arrow's functions that look a zone up fail, as where it has no database."""

    def guard(module, name, looks_up):
        def guarded(given, *rest, **named):
            kinds = given.schema.types if isinstance(given, pa.Table) else [given.type]
            if any(getattr(kind, "tz", None) for kind in kinds) and looks_up(*rest):
                raise pa.ArrowInvalid("Cannot locate timezone")
            return real(given, *rest, **named)

        real = getattr(module, name)
        monkeypatch.setattr(module, name, guarded)

    guard(pc, "local_timestamp", lambda: True)
    guard(pc, "cast", lambda target, *_: target in (pa.string(), pa.date32()))
    guard(pyarrow.csv, "write_csv", lambda *_: True)


@pytest.mark.parametrize("zone", ["Europe/Paris", "Australia/Sydney", "America/St_Johns", "UTC"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_local_midnights_keep_their_dates(no_arrow_zones, zone, unit):
    # The summers after 2037 are those that Arrow's own rules would put a day early.
    days = [date(year, month, 1) for year in (1948, 1969, 2025, 2045) for month in (1, 7)]
    days += [date(9999, 12, 31)] * (unit == "s")
    midnights = [datetime(*day.timetuple()[:3], tzinfo=ZoneInfo(zone)) for day in days]
    for stored, named in (zone, None), ("UTC", zone):
        column = pa.array([*midnights, None], pa.timestamp(unit, stored))
        found, unreadable = to_dates(column, Format(time_zone=named), 2025)
        assert found.tolist() == [*days, None]
        assert not unreadable.any()


def test_instants_are_written_with_their_offsets(no_arrow_zones):
    instants = [datetime(2025, 12, 31, 1, tzinfo=UTC), None]

    def text(zone):
        return to_text(pa.array(instants, pa.timestamp("s", zone))).to_pylist()

    assert text("Asia/Tokyo") == ["2025-12-31 10:00:00+0900", ""]
    assert text("-03:30") == ["2025-12-30 21:30:00-0330", ""]
    with pytest.raises(InputError, match="unknown time zone 'Mars/Olympus'"):
        text("Mars/Olympus")
    table = pa.table({"at": pa.array(instants, pa.timestamp("us", "UTC")), "n": [1, 2]})
    for rows, written in (2, b'"2025-12-31 01:00:00.000000Z",1\n,2\n'), (0, b""):
        writer("csv")(iter([table[:rows]]), file := io.BytesIO())
        assert file.getvalue() == b'"at","n"\n' + written
