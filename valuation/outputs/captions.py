"""Which run a table is of."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Caption:
    """A frame carries these in `attrs`. Dates are ISO text, as Parquet stores `attrs` as JSON."""

    valuation_date: str
    run_id: str | None = None  # None for figures priced from a run file, and not stored
    run_file: str | None = None
    since: str | None = None  # the earlier run of a comparison
    since_date: str | None = None
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Caption | None":
        if "valuation_date" not in frame.attrs:
            return None
        return cls(**{f.name: frame.attrs[f.name] for f in fields(cls) if f.name in frame.attrs})

    def stamp(self, frame: pd.DataFrame) -> pd.DataFrame:
        """`frame`, with this caption in its `attrs`."""
        facts = vars(self) | {"notes": list(self.notes)}
        frame.attrs |= {name: fact for name, fact in facts.items() if fact is not None}
        return frame

    def __str__(self) -> str:
        dated = f"valuation date {self.valuation_date}"
        if self.since:
            return (
                f"From run {self.since} to run {self.run_id}, "
                f"valuation dates {self.since_date} and {self.valuation_date}"
            )
        if self.run_id:
            return f"Run {self.run_id}, {dated}"
        return f"Run file {self.run_file}, {dated}" if self.run_file else dated.capitalize()
