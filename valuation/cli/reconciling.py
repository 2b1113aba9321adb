"""`verify --scenarios`: the tests of the user's paths, and then the values along them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from valuation.cli.options import FAILED, Format, for_people
from valuation.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from valuation import Verification

Scenarios = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE",
        help="Test your own risk-neutral paths, and value along them in place of simulating: a "
        "file, a folder, or INDEX=FILE once for each index.",
    ),
]
PathTests = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write every test of the scenarios to a file.")
]
_VERDICTS = {True: "yes", False: "NO"}
# Short enough for a table to fit 80 columns whole.
_SHORT = {
    "expected": "target",
    "simulated": "paths",
    "standard_error": "error",
    "difference_bp": "gap_bp",
}
_MEASURES = {"guarantee_cost": "cost", "fee_value": "fees", "hedge_target": "net"}
_LEFT_OUT = ["method", "difference_in_errors", "allowed", "allowed_bp"]


def report(
    found: "Verification", output_format: Format, output: Path | None, path_tests: Path | None
) -> None:
    from valuation.cli.output import print_caption, print_table, say, say_notes, show
    from valuation.outputs import Caption

    tests, frame, totals = found.path_tests, found.comparisons, found.totals
    assert tests is not None and totals is not None
    if path_tests:
        show(tests, Format.table, path_tests)
    if for_people(output_format, output):
        print_caption(Caption.of(frame))
        print("The paths: each test at its worst horizon\n")
        print_table(_worst(tests))
        print("\nThe sample: our values, and the means along the paths\n")
        print_table(_shortened(frame))
        print("\nThe sample's totals\n")
        print_table(_shortened(totals))
    else:
        show(frame, output_format, output)
    say_notes(found.notes)
    if found.policies_rejected:
        say(f"Not sampled: {found.policies_rejected:,} rejected policies; see `valuation check`.")
    say(_verdict_on_paths(tests))
    sampled = f"{frame['policy_id'].nunique():,} policies sampled from {found.policies_read:,}"
    if len(wrong := frame[~frame["agrees"]]):
        products = ", ".join(wrong["product"].unique())
        say(f"The values DISAGREE on {wrong['policy_id'].nunique():,} of {sampled}: {products}.")
    else:
        say(f"The values agree on all {sampled}.")
    if not found.agrees:
        raise typer.Exit(FAILED)


def files(given: list[str] | None, path_tests: Path | None) -> str | dict[str, str] | None:
    if not given:
        if path_tests:
            raise InputError("--path-tests needs --scenarios")
        return None
    pairs = [re.fullmatch(r"([^=/\\:]+)=(.+)", each) for each in given]
    if len(given) == 1 and (not pairs[0] or Path(given[0]).exists()):
        return given[0]
    if len(named := {pair[1].strip(): pair[2] for pair in pairs if pair}) < len(given):
        raise InputError("--scenarios takes one file or folder, or INDEX=FILE once for each index")
    return named


def _worst(tests: "pd.DataFrame") -> "pd.DataFrame":
    strain = (tests["found"] - tests["expected"]).abs() / tests["allowed"]
    worst = tests.loc[strain.groupby([tests["test"], tests["of"]], sort=False).idxmax()]
    return _shortened(worst.assign(years=worst["years"].map("{:.3g}".format)))


def _shortened(frame: "pd.DataFrame") -> "pd.DataFrame":
    words: dict[str, dict[Any, str]]
    words = {"measure": _MEASURES, "passes": _VERDICTS, "agrees": _VERDICTS}
    frame = frame.assign(**{name: frame[name].map(words[name]) for name in words if name in frame})
    kept = frame.drop(columns=_LEFT_OUT, errors="ignore").dropna(axis=1, how="all")
    return kept.rename(columns=_SHORT)


def _verdict_on_paths(tests: "pd.DataFrame") -> str:
    if tests["passes"].all():
        return f"The paths pass all {len(tests):,} tests."
    failed = tests[~tests["passes"]]
    names = failed.groupby("test", sort=False)["of"].unique()
    which = "; ".join(f"{test} of {', '.join(series)}" for test, series in names.items())
    return f"The paths FAIL {len(failed):,} of {len(tests):,} tests: {which}."
