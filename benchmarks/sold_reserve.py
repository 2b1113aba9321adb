"""Hedged reserves for contracts as sold: the hedge, a million policies, and their model points."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import valuation
from benchmarks.books import batches
from benchmarks.markdown import columns, duration, heading, megabytes, paragraph, row
from benchmarks.runs import Run, query
from benchmarks.session import WORKERS, Session
from valuation.inputs import Setup, load_run_file, open_scenarios
from valuation.numerics.arrays import Floats
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.model_points import KNOWN, candidates_of, choose, merged
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.tails import tail_expectation, tail_shares

_REFERENCE = Path(__file__).parents[1] / "tests" / "reference" / "sold_contracts"
_PATHS, _NEUTRAL_PATHS, _TRIAL_PATHS = 1000, 10_000, 200
_POINTS, _SMALL_BOOK, _FEW_POINTS, _TRIALS = 5000, 20_000, 2000, 400
_LOSSES = ("unhedged", "hedged")


def hedging(session: Session) -> None:
    paths = session.scaled(_NEUTRAL_PATHS, 200)
    heading(
        "The hedge of contracts as sold",
        f"`tests/reference/sold_contracts`, hedged monthly along {paths:,} risk-neutral paths. "
        "Each mean loss is given with its standard error, beside the reference's hedge target.",
    )
    run_file = shutil.copytree(_REFERENCE, session.folder / "hedging") / "run.toml"
    setup = load_run_file(_with_paths(run_file, paths, kind="risk-neutral"))
    expected = pd.read_csv(_REFERENCE / "expected.csv", index_col="policy_id")
    targets, outer, found = expected["guarantee_cost"] - expected["fee_value"], _outer(setup), {}
    for batch in batches(setup):
        losses = losses_of(project_book([batch], outer, setup.reserve), setup.reserve)
        target = np.full(paths, targets[batch.ids.to_pylist()].sum())
        found[f"`{batch.product.name}`"] = target, losses.unhedged_loss, losses.hedged_loss
    found["book"] = np.sum(list(found.values()), axis=0)
    columns("Product", "Hedge target", "Unhedged", "Hedged", "Deviation left")
    for name, (target, *both) in found.items():
        means = [(each.mean(), each.std() / np.sqrt(paths)) for each in both]
        left = both[1].std() / both[0].std()
        row(name, f"{target[0]:,.0f}", *(f"{m:,.0f} ± {e:,.1f}" for m, e in means), f"{left:.1%}")


def sold_reserve(session: Session) -> None:
    points, paths = session.scaled(_POINTS, 50), session.scaled(_PATHS, 40)
    heading(
        "Reserves of a book as sold",
        f"{session.policies:,} distinct policies of the `sold` mix, as {points:,} model points "
        f"hedged monthly along {paths:,} two-regime paths to run-off, on {WORKERS} workers. The "
        "time beyond the valuation is all of the process's but for its `value` stage.",
    )
    run = _run(session, session.policies, paths, points)
    size, tail = _size(run), _tails(run).loc[0.7]
    columns("Measure", "Figure")
    row("valuation", duration(run.stages["value"]))
    row("beyond it", duration(run.seconds - run.stages["value"]))
    row("worker memory", megabytes(max(run.worker_memory)))
    row("client memory", megabytes(run.client_memory))
    for name in _LOSSES:
        row(f"{name} CTE70", f"{1e4 * tail[name] / size:,.1f} bp of the book")
        row("its sampling error", f"{1e4 * tail[f'{name}_sampling_error'] / size:.2f} bp")


def model_points(session: Session) -> None:
    policies, points = session.scaled(_SMALL_BOOK, 100), session.scaled(_FEW_POINTS, 40)
    paths = session.scaled(_TRIAL_PATHS, 40)
    heading(
        "Model points against the whole book",
        f"{policies:,} policies of the `sold` mix along {paths:,} two-regime paths, in full and as "
        f"{points:,} model points. Amounts are in bp of the book.",
    )
    whole, sampled = (_run(session, policies, paths, each) for each in (None, points))
    exact, found = (_tails(run) * 1e4 / _size(whole) for run in (whole, sampled))
    columns("Tail", "Whole book", "Model points", "Difference", "Sampling error")
    for name in _LOSSES:
        for level in exact.index:
            true, estimate = exact[name][level], found[name][level]
            figures = true, estimate, estimate - true, found[f"{name}_sampling_error"][level]
            row(f"{name} CTE{100 * level:g}", *(f"{each:,.1f}" for each in figures))
    paragraph(
        f"The reserve stage takes {duration(whole.stages['reserve'])} for the whole book, and "
        f"{duration(sampled.stages['reserve'])} for the model points."
    )


def sampling_error(session: Session) -> None:
    policies, trials = session.scaled(_SMALL_BOOK, 100), session.scaled(_TRIALS, 20)
    paths = session.scaled(_TRIAL_PATHS, 40)
    heading(
        "Is the sampling error honest?",
        f"Each of {policies:,} policies of the `sold` mix is projected along {paths:,} two-regime "
        f"paths, and model points are then chosen with {trials:,} seeds. Errors are root mean "
        "squares, in bp of the book. An honest error has 95% of the trials within two of it.",
    )
    valued = session.run("sold", policies)
    setup = load_run_file(_with_paths(valued.run_file, paths))
    known = query(valued.store, "SELECT * FROM policy_results").set_index("inforce_row")
    book, losses = list(batches(setup)), np.zeros((policies, len(_LOSSES), paths))
    project_book(book, _outer(setup), setup.reserve, itemise=lambda *each: np.add.at(losses, *each))
    losses *= 1e4 / _size(valued)
    columns("Model points", "Tail", "Actual error", "Stated error", "Within two")
    for count in (max(policies // 100, 10), max(policies // 10, 40)):
        found = np.array([_trial(setup, book, known, losses, count, at) for at in range(trials)])
        for place, level in enumerate(setup.reserve.levels):
            for kind, name in enumerate(_LOSSES):
                actual, stated = found[:, place, kind].T
                errors = (f"{np.sqrt(np.mean(each**2)):.2f}" for each in (actual, stated))
                within = np.mean(np.abs(actual) < 2 * stated)
                row(f"{count:,}", f"{name} CTE{100 * level:g}", *errors, f"{within:.0%}")


def _trial(
    setup: Setup, book: list, known: pd.DataFrame, losses: Floats, count: int, seed: int
) -> Floats:
    """The actual and the stated error, shape (levels, losses, 2)."""
    offers = []
    for batch in book:
        figures = {name: known[name][batch.rows].to_numpy() for name in KNOWN}
        offers.append(candidates_of(batch, figures, setup.market, count, seed))
    points = choose(merged(offers, count), count, seed)
    own = losses[points.states["inforce_row"].to_numpy()] * points.weights[:, None, None]
    errors = np.empty((len(setup.reserve.levels), len(_LOSSES), 2))
    for place, kind in np.ndindex(errors.shape[:2]):
        level, estimate = setup.reserve.levels[place], own[:, kind].sum(axis=0)
        found, true = (
            tail_expectation(each, level)[0] for each in (estimate, losses[:, kind].sum(axis=0))
        )
        draws = own[:, kind] @ tail_shares(estimate, level) @ points.replicates
        errors[place, kind] = found - true, np.sqrt(np.mean(draws**2))
    return errors


def _with_paths(
    run_file: Path, paths: int, points: int | None = None, kind: str = "two-regime"
) -> Path:
    scenarios = run_file.with_name(f"paths-{paths}.parquet")
    if not scenarios.exists():
        valuation.scenarios(run_file, kind=kind, paths=paths, output=scenarios)
    keys = f'scenarios = "{scenarios.name}"\n' + f"reserve.model_points = {points}\n" * bool(points)
    variant = run_file.with_stem(f"reserve-{paths}-{points}")
    variant.write_text(keys + run_file.read_text("utf-8"), "utf-8")
    return variant


def _run(session: Session, policies: int, paths: int, points: int | None) -> Run:
    """A tiny run comes first, to compile the kernels."""
    tiny = session.run("sold", 16)
    session.rerun(tiny, run_file=_with_paths(tiny.run_file, 8))
    run_file = _with_paths(session.book("sold", policies), paths, points)
    return session.rerun(replace(tiny, policies=policies), run_file=run_file)


def _outer(setup: Setup) -> OuterPaths:
    return OuterPaths(open_scenarios(setup).read(), setup.market)


def _tails(run: Run) -> pd.DataFrame:
    return (
        query(run.store, "SELECT * FROM reserves")
        .drop(columns="run_id")
        .set_index("level")
        .astype(float)
    )


def _size(run: Run) -> float:
    larger = "CASE WHEN account_value > benefit_base THEN account_value ELSE benefit_base END"
    return float(query(run.store, f"SELECT SUM({larger}) AS size FROM policy_results")["size"][0])
