"""The accuracy tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.accuracy import simulated
from benchmarks.accuracy.errors import MEASURES, REFINEMENT, Errors, basis_point, root_mean_square
from benchmarks.accuracy.references import REFERENCES, Reference
from benchmarks.accuracy.sampling import Stored, extreme_rows, fetch, random_rows
from benchmarks.markdown import columns, heading, paragraph, row
from benchmarks.parallel import in_parallel
from benchmarks.runs import Run
from benchmarks.session import Book, Session
from valuation.inputs import load_run_file
from valuation.numerics.arrays import Ints

_AT_ONCE = 8  # policies in a task


def accuracy(session: Session) -> None:
    heading(
        "Accuracy of the stored results",
        "The worst error in bp of max(A, K), and in brackets the worst share of the limit: 1 bp "
        "for values, 1% + 0.2 bp for delta and vega, and 1% + 0.02 bp for rho. The extremes are "
        "each product's shortest and longest terms, lowest and highest volatility, moneyness and "
        "age, empty accounts, and accounts nearest a lapse band's edge. The refined lattice has "
        f"steps {REFINEMENT} times smaller than a run's. The simulation is the product's, "
        "which reads a contract's dates as the run does but shares no solver with these policies. "
        f"It takes {simulated.PATHS:,} quasi-random paths, and up to {simulated.MORE_PATHS[-1]:,} "
        f"for values whose standard error is over {simulated.NOISE} bp. Its noise is part of each "
        "error, as is the bias of its Greeks' finite bumps: ± is its standard error on that "
        "policy, and its shares of a limit count only what lies beyond three standard errors. The "
        "other references share no pricing code with the run.",
    )
    check(session, {book: session.run(*book) for book in session.books})


def check(session: Session, runs: dict[Book, Run]) -> None:
    measures = [f"`{name}`" for name in MEASURES]
    columns("Book", "Reference", "Policies", *measures, "Furthest policy")
    totals, noisy = [], []
    for book, run in runs.items():
        for reference, kind, rows in _samples(session, book.mix, run):
            names = str(book), reference.name
            if parts := fetch(run, rows, simulated=False):
                errors, furthest = _compare(run, reference, parts)
                row(*names, f"{len(errors.found):,} {kind}", *errors.worst(), furthest)
                if kind == "random":
                    totals.append((*names, f"{len(errors.found):,}", *errors.of_totals()))
            if parts := fetch(run, rows, simulated=True):
                noisy.append((str(book), *_compare_simulated(run, kind, parts)))
    paragraph("Errors of the random samples' totals, in bp. A book's limit is 0.1 bp.")
    columns("Book", "Reference", "Policies", *measures[:2])
    for each in totals:
        row(*each)
    if noisy:
        paragraph(
            "The policies of those samples that the run simulated are compared instead with the "
            f"tests' literal projection, on {simulated.LITERAL_PATHS:,} paths, which shares no "
            "code with the product. Figures are of the hedge target, in bp; the first three are "
            "root mean squares."
        )
        errors_named = "Stored standard error", "Reference's standard error"
        columns("Book", "Policies", "Error", *errors_named, "Error of their total")
        for each in noisy:
            row(*each)


def _samples(session: Session, mix: str, run: Run) -> Iterator[tuple[Reference, str, Ints]]:
    extremes = extreme_rows(run, max(each.extremes for each in REFERENCES[mix]))
    for reference in REFERENCES[mix]:
        yield reference, "random", random_rows(run, session.scaled(reference.sample, least=2))
        furthest = extremes.groupby(["direction", "product"]).head(reference.extremes)
        yield reference, "extreme", furthest["row"].to_numpy()


def _compare(run: Run, reference: Reference, parts: list[Stored]) -> tuple[Errors, str]:
    """The errors, and the policy that takes the greatest share of a limit."""
    market = load_run_file(run.run_file).market
    pieces = [
        part.batch.take(rows)
        for part in parts
        for rows in np.array_split(np.arange(len(part.rows)), -(-len(part.rows) // _AT_ONCE))
    ]
    solved = in_parallel(partial(reference.solve, market=market), pieces)
    exact, noise = map(np.concatenate, zip(*solved, strict=True))
    unit = np.concatenate([basis_point(part.batch.policies) for part in parts])
    errors = Errors(np.concatenate([part.figures for part in parts]), exact, noise, unit)
    labels = [f"{each} ({part.batch.product.name})" for part in parts for each in part.batch.ids]
    return errors, labels[errors.share_of_limit.max(axis=1).argmax()]


def _compare_simulated(run: Run, kind: str, parts: list[Stored]) -> list[str]:
    rows = np.concatenate([part.rows for part in parts])
    exact, noise = simulated.literal_targets(run, rows)
    gaps = np.concatenate([part.figures[:, :2] @ [1, -1] for part in parts]) - exact
    stored = np.concatenate([part.standard_error for part in parts])
    unit = np.concatenate([basis_point(part.batch.policies) for part in parts])
    total, spread = gaps.sum() / unit.sum(), np.linalg.norm([stored, noise]) / unit.sum()
    typical = (f"{root_mean_square(each / unit):.2f}" for each in (gaps, stored, noise))
    return [f"{len(rows):,} {kind}", *typical, f"{total:+.2f} ± {spread:.2f}"]
