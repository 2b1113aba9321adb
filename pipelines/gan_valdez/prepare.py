"""Write out what Gan and Valdez's layout implies: python prepare.py THEIR_INFORCE.csv

The copy that run.toml reads has three more columns. An accumulation benefit renews for its original
term until their projection ends, and DBWB's death base is its withdrawal balance. A cell that
cannot be read is passed on as it is, for the run to reject its policy with the reason.
"""

import sys
import tomllib
from pathlib import Path

import pandas as pd

PROJECTED_YEARS = 30
EXCEL_DAY_ZERO = "1899-12-30"
COLUMNS = ("productType", "issueDate", "matDate", "currentDate", "gmwbBalance")


def dates(cells: pd.Series) -> pd.Series:
    """From ISO dates or Excel serials; NaT for anything else."""
    serials = pd.to_numeric(cells, errors="coerce")
    counted = pd.to_datetime(
        serials.where(serials.between(1, 1e5)), unit="D", origin=EXCEL_DAY_ZERO
    )
    return counted.fillna(pd.to_datetime(cells.str.strip(), format="%Y-%m-%d", errors="coerce"))


def prepared(book: pd.DataFrame, valuation_date: pd.Timestamp) -> pd.DataFrame:
    if missing := [name for name in COLUMNS if name not in book]:
        raise ValueError(f"it has no column {', '.join(missing)}")
    current = valuation_date + pd.Timedelta(days=1)
    if len(other := book.index[dates(book["currentDate"]) != current]):
        raise ValueError(
            f"row {other[0] + 2}, currentDate {book['currentDate'][other[0]]!r}: is not"
            f" {current:%Y-%m-%d}, the day after run.toml's valuation_date"
        )
    code, maturity = book["productType"].str.strip().str.upper(), dates(book["matDate"])
    years = ((maturity - dates(book["issueDate"])).dt.days / 365.25).round(1)
    accumulates = code.str.startswith("AB") | (code == "DBAB")
    renews = accumulates & (maturity > valuation_date) & (years > 0)
    end = valuation_date + pd.DateOffset(years=PROJECTED_YEARS)
    return book.assign(
        finalDate=book["matDate"].mask(renews, f"{end:%Y-%m-%d}"),
        # A date in another spelling must not leave the policy valued without its renewals.
        renewalYears=years.astype(object).where(renews).mask(accumulates & years.isna(), "unknown"),
        deathBase=book["gmwbBalance"].where(code == "DBWB"),
    )


def prepare(source: Path, folder: Path) -> None:
    run = tomllib.loads((folder / "run.toml").read_text("utf-8"))
    book = pd.read_csv(source, dtype=str, keep_default_na=False).rename(columns=str.strip)
    target = folder / run["inforce"]
    book = prepared(book, pd.Timestamp(run["valuation_date"]))
    target.parent.mkdir(exist_ok=True)
    book.to_csv(target, index=False)
    print(f"Wrote {len(book):,} policies to {target}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Usage: python prepare.py THEIR_INFORCE.csv")
    try:
        prepare(Path(sys.argv[1]), Path(__file__).parent)
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {sys.argv[1]}: {error}")
