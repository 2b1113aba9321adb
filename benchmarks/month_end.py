"""What cash flows and the market risk benefit add to a run."""

from benchmarks.books import with_cash_flows, with_risk_benefit
from benchmarks.markdown import columns, duration, heading, row
from benchmarks.session import Session

_BOOKS = {"plain": 5, "riders": 5, "sold": 50}  # shares of the session's size
_WARM_UP_POLICIES = 300


def month_end(session: Session) -> None:
    heading(
        "Cash flows and the market risk benefit",
        "The pricing stage alone is compared, with reading and writing, and each ratio is to it.",
    )
    columns("Book", "Without", "Cash flows", "Market risk benefit")
    for mix in (each for each in _BOOKS if each in session.mixes):
        small = session.run(mix, _WARM_UP_POLICIES)
        run = session.run(mix, max(session.policies // _BOOKS[mix], 1))
        before, ratios = run.stages["value"], []
        for variant in (with_cash_flows, with_risk_benefit):
            session.rerun(small, run_file=variant(small.run_file))  # compiles its kernels
            ratios += [session.rerun(run, run_file=variant(run.run_file)).stages["value"] / before]
        flows, benefit = ratios
        row(
            *(f"{mix}, {run.policies:,}", duration(before), f"{flows:.2f}"),
            f"{benefit:.2f}",
        )
