"""Add the column guaranteed_annuity_rate to the inforce in `data`: python annuity_rates.py

An income benefit in this book buys a life annuity priced at 5%, so its rate depends on sex and on
age at maturity. The layout has no column for it.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from valuation import ValuationError
from valuation.contracts import Policies
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.numerics.arrays import Floats

INTEREST = 0.05  # continuous
YEARS = np.arange(121)


def annuity_rates(policies: Policies) -> Floats:
    """One over the life annuity-due from maturity; NaN for a life that the table has ended."""
    alive = policies.lives.survival(policies.years_left[:, None] + YEARS)
    with np.errstate(invalid="ignore"):
        return alive[:, 0] / (alive @ np.exp(-INTEREST * YEARS))


def add_rates(folder: Path) -> None:
    setup = load_run_file(folder / "run.toml")
    rates: dict[str, float] = {}
    for partition in plan_inforce(setup).partitions:
        for batch in read_partition(setup, partition).batches:
            if "income" in batch.product.terms.benefits:
                rates.update(zip(batch.ids.to_pylist(), annuity_rates(batch.policies), strict=True))
    for file in folder.glob("data/*.csv"):
        book = pd.read_csv(file, dtype=str, keep_default_na=False)
        book["guaranteed_annuity_rate"] = book["recordID"].str.strip().map(rates)
        partial = file.with_name(f".{file.name}.partial")
        book.to_csv(partial, index=False)
        partial.replace(file)
    print(f"Gave {len(rates):,} income policies their own guaranteed_annuity_rate")


if __name__ == "__main__":
    try:
        add_rates(Path(__file__).parent)
    except ValuationError as error:
        sys.exit(f"Error: {error}")
