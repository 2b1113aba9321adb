"""Measure speed and accuracy side by side, and print Markdown tables as the figures arrive."""

import argparse
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

# Imported when their turn comes: numpy and numba read their settings on import.
SECTIONS = {
    "books": "speed:books",
    "workers": "speed:workers",
    "accuracy": "accuracy.section:accuracy",
    "monte_carlo": "monte_carlo:monte_carlo",
    "startup": "startup:startup",
    "postgres": "speed:postgres",
    "scale": "speed:scale",
    "costs": "costs:costs",
    "desk": "desk:desk",
    "month_end": "month_end:month_end",
    "attribution": "attribution:attribution",
    "expansion": "expansion:expansion",
    "simulation": "simulation:simulation",
    "lifelib": "lifelib_savings:lifelib_savings",
    "reserve": "reserve:reserve",
    "hedging": "sold_reserve:hedging",
    "sold_reserve": "sold_reserve:sold_reserve",
    "model_points": "sold_reserve:model_points",
    "sampling_error": "sold_reserve:sampling_error",
}
MIXES = ("sold", "stochastic_rates", "riders", "plain", "lower_bound", "three_factor", "levy")
MARKETS = ("reference", "hard")
_LONGEST = (
    "At the default size on two cores, `scale` takes as long as ten runs of the sold book, "
    "`accuracy` and `monte_carlo` some minutes beyond the runs that they use. "
    "`scale` and `workers` value the sold book on the first of the markets."
)
_FEWEST_POLICIES = 100
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main(arguments: Sequence[str] | None = None) -> int:
    """1 if a section could not be measured."""
    options = _parse(arguments)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="valuation-benchmarks-") as folder:
        os.environ.setdefault("NUMBA_CACHE_DIR", f"{folder}/kernels")
        os.environ.pop("VALUATION_STORE", None)
        environment = dict(os.environ)  # commands run as a user's would
        os.environ.update(_ONE_THREAD)  # and what is timed in this process, as a worker's would

        from benchmarks.machine import describe_machine
        from benchmarks.session import Session

        chosen = tuple(options.mixes), tuple(options.markets)
        session = Session(Path(folder), options.policies, *chosen, options.postgres, environment)
        describe_machine(options.policies)
        failed = [name for name in SECTIONS if name in options.only and not _ran(name, session)]
    print(f"\nMeasured in {(time.perf_counter() - started) / 60:.1f} minutes.")
    if failed:
        print(f"Sections that failed: {', '.join(failed)}")
    return 1 if failed else 0


def _ran(name: str, session: object) -> bool:
    """A failure is shown, and does not cost the other sections their minutes."""
    module, function = SECTIONS[name].split(":")
    try:
        getattr(import_module(f"benchmarks.{module}"), function)(session)
    except Exception:
        traceback.print_exc()
        return False
    return True


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description=__doc__, epilog=_LONGEST
    )
    parser.add_argument(
        "--policies", type=int, default=1_000_000, metavar="N", help="in each book (1,000,000)"
    )
    for flag, names, what in (
        ("--only", SECTIONS, "sections"),
        ("--mixes", MIXES, "books"),
        ("--markets", MARKETS, "markets"),
    ):
        parser.add_argument(
            flag,
            nargs="+",
            choices=list(names),
            default=list(names),
            metavar="NAME",
            help=f"{what} to measure, of: {', '.join(names)}",
        )
    parser.add_argument(
        "--postgres",
        default=os.environ.get("VALUATION_TEST_POSTGRES"),
        metavar="URL",
        help="a database in which a schema is made and dropped (VALUATION_TEST_POSTGRES)",
    )
    options = parser.parse_args(arguments)
    if options.policies < _FEWEST_POLICIES:
        parser.error(f"--policies must be at least {_FEWEST_POLICIES}")
    return options


if __name__ == "__main__":
    sys.exit(main())
