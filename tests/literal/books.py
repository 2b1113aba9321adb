"""A reference folder as the plain values that the projection takes."""

import csv
import tomllib
from datetime import date

_TEXT = ("policy_id", "product", "sex", "second_sex", "fund")


def read_book(folder):
    """The run file, the policies by id, and the mortality table."""
    run = tomllib.loads((folder / "run.toml").read_text())

    def cell(column, text):
        if column in _TEXT or column in run.get("segments", []):
            return text
        return date.fromisoformat(text) if column.endswith("_date") else float(text)

    def rows(name):
        lines = csv.DictReader((folder / name).read_text().splitlines())
        return [{key: cell(key, text) for key, text in line.items() if text} for line in lines]

    table = rows("mortality.csv")
    mortality = {column: [row[column] for row in table] for column in ("age", "male", "female")}
    return run, {row["policy_id"]: row for row in rows(run["inforce"])}, mortality
