"""What the sections share: the books, the runs and the floor, each made when first needed."""

import uuid
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from benchmarks.books import with_hard_market
from benchmarks.runs import Run, query, time_run
from benchmarks.timing import time_python
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.samples import write_book

WORKERS = 2
_FULL_SIZE = 1_000_000
_WARM_UP_POLICIES = 300
_PAPER_MODELS = ("lower_bound", "three_factor", "levy")  # measured on one market


class Book(NamedTuple):
    mix: str
    policies: int
    market: str

    def __str__(self) -> str:
        return f"{self.mix}, {self.policies:,}, {self.market} market"


@dataclass(eq=False)
class Session:
    folder: Path
    policies: int
    mixes: tuple[str, ...]
    markets: tuple[str, ...]
    postgres: str | None = field(repr=False)
    environment: dict[str, str] = field(repr=False)  # of the commands that are timed
    runs: dict[Book, Run] = field(default_factory=dict)
    postgres_run: Run | None = None
    _compiled: set[tuple[str, str]] = field(default_factory=set)

    def scaled(self, count: int, least: int = 1) -> int:
        """`count` at full size, and fewer in a smaller session."""
        return max(least, count * min(self.policies, _FULL_SIZE) // _FULL_SIZE)

    @property
    def books(self) -> list[Book]:
        """Each chosen mix on each of its markets."""
        return [
            Book(mix, self.policies, market)
            for mix in self.mixes
            for market in (("reference",) if mix in _PAPER_MODELS else self.markets)
        ]

    def book(self, mix: str, policies: int | None = None, market: str = "reference") -> Path:
        """The run file of a sample book with no shocks."""
        policies = policies or self.policies
        run_file = self.folder / f"{mix}-{policies}" / "run.toml"
        if not run_file.exists():
            write_book(run_file.parent, policies, mix=mix, shocks=False)
        return _on(market, run_file)

    def run(self, mix: str, policies: int | None = None, market: str = "reference") -> Run:
        """The book's run on two workers into SQLite, with its kernels compiled beforehand."""
        key = Book(mix, policies or self.policies, market)
        if key not in self.runs:
            self._compile(mix, market)
            run_file, store = self.book(*key), self._store()
            self.runs[key] = time_run(run_file, key.policies, store, WORKERS, self.environment)
        return self.runs[key]

    def large_runs(self) -> dict[Book, Run]:
        """The run of each of `books`, and any larger one that has been made."""
        larger = [book for book in self.runs if book.policies > self.policies]
        return {book: self.run(*book) for book in (*self.books, *larger)}

    def rerun(
        self,
        run: Run,
        *,
        run_file: Path | None = None,
        store: str | None = None,
        workers: int = WORKERS,
    ) -> Run:
        """The same policies again, with one thing changed."""
        run_file, store = run_file or run.run_file, store or self._store()
        return time_run(run_file, run.policies, store, workers, self.environment)

    @property
    def floor_tries(self) -> int:
        return self.scaled(3)

    @cached_property
    def floor(self) -> float:
        """Seconds. The best of several tries, as a slow floor would flatter every ratio."""
        return min(map(self._time_floor, range(self.floor_tries)))

    def _time_floor(self, number: int) -> float:
        script, database = Path(__file__).with_name("floor.py"), self.folder / f"floor-{number}.db"
        book = self.book("plain").with_name("inforce.parquet")
        seconds = time_python([script, book, database], self.folder, self.environment).seconds
        (rows,) = query(f"sqlite:///{database}", "SELECT COUNT(*) AS n FROM results")["n"]
        if rows != self.policies:
            raise RuntimeError(f"the floor wrote {rows} rows of {self.policies}")
        database.unlink()
        return seconds

    def _store(self) -> str:
        return f"sqlite:///{self.folder / uuid.uuid4().hex}.db"

    def _compile(self, mix: str, market: str) -> None:
        """Fills the kernels' cache on disk, by valuing another, small book under shocks."""
        if (mix, market) not in self._compiled:
            run_file = write_book(self.folder / "warm-up", _WARM_UP_POLICIES, seed=1, mix=mix)
            setup = load_run_file(_on(market, run_file))
            # As part of a large book, whose size may choose the methods.
            partition = replace(plan_inforce(setup).partitions[0], book_rows=self.policies)
            setup.valuer().value(read_partition(setup, partition))
            self._compiled.add((mix, market))


def _on(market: str, run_file: Path) -> Path:
    return with_hard_market(run_file) if market == "hard" else run_file
