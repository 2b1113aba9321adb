"""The accuracy tables."""

import numpy as np

from benchmarks.accuracy.errors import BOOK_LIMIT, MEASURES, REFINEMENT, Errors, basis_point
from benchmarks.accuracy.references import REFERENCES, Reference
from benchmarks.accuracy.sampling import extreme_rows, fetch, random_rows
from benchmarks.markdown import columns, heading, paragraph, row, verdict
from benchmarks.runs import Run
from benchmarks.session import Session
from valuation.inputs import load_run_file
from valuation.numerics.arrays import Ints


def accuracy(session: Session) -> None:
    heading(
        "Accuracy of the stored results",
        "The worst error in bp of max(A, K), and in brackets the worst share of the limit: 1 bp "
        "for values, 1% + 0.2 bp for delta and vega, and 1% + 0.02 bp for rho. The extremes are "
        "the shortest and longest terms, the lowest and highest volatility, moneyness and age, "
        "empty accounts, and the accounts nearest a lapse band's edge. The refined lattice is the "
        f"run's own solver with steps {REFINEMENT} times smaller; the other references share no "
        "pricing code with the run.",
    )
    columns("Book", "Reference", "Policies", *(f"`{name}`" for name in MEASURES), "Result")
    totals, misses = [], []
    for book, run in session.large_runs().items():
        if (mix := book.mix) not in REFERENCES:
            continue
        extremes = extreme_rows(run, max(1, *(each.extremes for each in REFERENCES[mix])))
        for reference in REFERENCES[mix]:
            names = str(book), reference.name
            furthest = extremes.groupby(["direction", "product"]).head(reference.extremes)
            furthest = furthest if reference.extremes else extremes.drop_duplicates("direction")
            for kind, rows in (
                ("random", random_rows(run, session.scaled(reference.sample, least=2))),
                ("extreme", furthest["row"].to_numpy()),
            ):
                errors, labels = _compare(run, reference, rows)
                shares = errors.share_of_limit.max(axis=1)
                met = bool((shares <= 1).all())
                row(*names, f"{len(shares):,} {kind}", *errors.worst(), verdict(met))
                if not met:
                    misses.append(f"{labels[shares.argmax()]} in {' against the '.join(names)}")
                if kind == "random":
                    totals.append((*names, f"{len(shares):,}", errors.of_totals))
    if misses:
        paragraph(f"The worst policy of each miss: {'; '.join(misses)}.")
    paragraph(f"Errors of the random samples' totals, in bp. A book's limit is {BOOK_LIMIT} bp.")
    columns("Book", "Reference", "Policies", *(f"`{name}`" for name in MEASURES[:2]), "Result")
    for *labels, total in totals:
        row(*labels, *map("{:+.4f}".format, total), verdict(np.abs(total).max() <= BOOK_LIMIT))


def _compare(run: Run, reference: Reference, rows: Ints) -> tuple[Errors, list[str]]:
    """The errors on these rows of the inforce, and each policy's id and product."""
    market, parts = load_run_file(run.run_file).market, fetch(run, rows)
    errors = Errors(
        found=np.concatenate([part.figures for part in parts]),
        exact=np.concatenate([reference.solve(part.batch, market) for part in parts]),
        basis_point=np.concatenate([basis_point(part.batch.policies) for part in parts]),
    )
    labels = [f"{each} ({part.batch.product.name})" for part in parts for each in part.batch.ids]
    return errors, labels
