"""A small book of every model, which is valued again and again over the same files."""

import copy
import tomllib

import pandas as pd

import valuation
from valuation.samples import write_book

PRODUCTS = [
    *("gmmb_gmdb", "gmdb_ratchet", "gmab", "gmwb_yearly", "glwb", "gmwb_ratchet"),
    *("savings_plan", "gmmb_three_factor", "va_levy"),
]


class Desk:
    def __init__(self, folder, client, store=None):
        self.client, self.store = client, store or folder / "results.db"
        self.file = folder / "inforce.parquet"
        settings = tomllib.loads(write_book(folder, 200, mix="textbook", shocks=False).read_text())
        settings["mortality"]["annuitants"]["file"] = str(folder / "mortality.csv")
        # By default a larger book takes fewer paths, which moves a simulated policy by its error.
        settings["models"]["steady"] = {"kind": "lognormal", "paths": 4096}
        settings["products"]["gmwb_ratchet"]["model"] = "steady"
        self._settings = settings | {"inforce": str(self.file)}
        book = pd.read_parquet(self.file)
        soon = pd.to_datetime(book["maturity_date"]).between("2027-01-01", "2052-01-01")
        self._book = book[soon & book["product"].isin(PRODUCTS)].groupby("product").head(2)
        self.funds = list(settings["funds"])

    def inputs(self, *products):
        """The run file's content and the inforce, to be changed at will."""
        book = self._book[self._book["product"].isin(products or PRODUCTS)]
        return copy.deepcopy(self._settings), book.reset_index(drop=True)

    def run(self, settings, book, run_id=None):
        book.to_parquet(self.file, index=False)
        return valuation.value(settings, store=self.store, run_id=run_id, client=self.client).run_id
