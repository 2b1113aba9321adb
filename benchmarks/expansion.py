"""The eigenfunction expansion against the lattice, and the cost of a cohort's table."""

from dataclasses import replace

import numpy as np

from benchmarks.books import VEGA_AND_RHO, batches
from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.session import Session
from benchmarks.timing import cpu_time
from valuation.contracts import Policies
from valuation.inputs import load_run_file
from valuation.market import Market
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.expansion.cohorts import last_change
from valuation.pricers.lognormal.lattice import Lattice

_PRODUCT = "gmmb_gmdb"
_FUND_FEE = 0.0042  # no sample fund's, so that no table is left from another section


def expansion(session: Session) -> None:
    setup = load_run_file(session.book("plain", session.scaled(50_000, least=100)))
    market, tables = setup.market, session.scaled(8, least=2)
    (book,) = (each.policies for each in batches(setup) if each.product.name == _PRODUCT)
    shared, own = _accepted(_one_cohort(book), market), _accepted(book, market)
    # Before its last change of lapse rate, each duration is a cohort.
    own = own.take(np.flatnonzero(own.duration < last_change(own.lapse))[:tables])
    heading(
        "The expansion against the lattice",
        f"CPU a policy with all five Greeks, for `{_PRODUCT}` with dynamic lapse. A cohort is the "
        "policies of one fund mix and charge that are past the last change of lapse rate, or else "
        "have one duration. Its table has a part for each of the market, vega and rho.",
    )
    for solver in (Expansion(), Lattice()):  # compiles, on a cohort that is not timed
        solver.price(shared.take(slice(1)).with_term("base_fee", 0.0141), market, VEGA_AND_RHO)
    table = _seconds_each(Expansion(), shared.take(slice(1)), market)
    look_up, lattice = (
        _seconds_each(solver, shared, market) for solver in (Expansion(), Lattice())
    )
    columns("Book", "Policies timed", "Expansion", "Lattice")
    row("One cohort, its table built", f"{len(shared):,}", duration(look_up), duration(lattice))
    each_own = _seconds_each(Expansion(), own, market), _seconds_each(Lattice(), book, market)
    row("Each policy its own cohort", f"{len(own)} and {len(book):,}", *map(duration, each_own))
    repaid = f"{table / (lattice - look_up):,.0f} policies" if lattice > look_up else "no number"
    paragraph(f"The shared cohort's table takes {duration(table)} to build, repaid by {repaid}.")


def _one_cohort(book: Policies) -> Policies:
    """Seasoned policies in one fund, each still with its own age, term and amounts."""
    weights = np.zeros_like(book.weights)
    weights[:, 0] = 1
    seasoned = book.duration + last_change(book.lapse)
    return replace(book, weights=weights, fund_fee=np.full(len(book), _FUND_FEE), duration=seasoned)


def _accepted(policies: Policies, market: Market) -> Policies:
    return policies.take(Expansion().accepts(policies, market))


def _seconds_each(solver: Expansion | Lattice, policies: Policies, market: Market) -> float:
    return cpu_time(solver.price, policies, market, VEGA_AND_RHO)[0] / len(policies)
