"""Commands that price a contract or a sample, and store nothing."""

import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer

import valuation
from valuation.cli import options, reconciling
from valuation.cli.options import Format
from valuation.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()


@commands.command()
def verify(
    run_file: options.RunFile,
    sample: Annotated[
        int, typer.Option(metavar="N", help="Policies to compare; at least one of each product.")
    ] = 50,
    paths: Annotated[
        int, typer.Option(metavar="N", help="A doubtful or noisy policy gets 16 times more.")
    ] = 16_384,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the sample and the paths.")] = 0,
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    scenarios: reconciling.Scenarios = None,
    path_tests: reconciling.PathTests = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Price sampled policies again by simulation. Exits with 1 on a real disagreement."""
    from valuation.cli.output import say, show

    found = valuation.verify(
        run_file,
        sample=sample,
        paths=paths,
        seed=seed,
        inforce=inforce,
        valuation_date=valuation_date,
        scenarios=reconciling.files(scenarios, path_tests),
    )
    if scenarios:
        reconciling.report(found, output_format, output, path_tests)
        return
    frame = found.comparisons
    if options.for_people(output_format, output):
        empty = [name for name in ("upper_bound", "failure") if frame[name].isna().all()]
        verdict = frame["agrees"].map({True: "yes", False: "NO"})
        first = ["policy_id", "measure", "agrees"]
        table = frame.assign(agrees=verdict)[first + [name for name in frame if name not in first]]
        show(table, output_format, hidden=empty, labels=2)
    else:
        show(frame, output_format, output)
    if found.policies_rejected:
        say(f"Not sampled: {found.policies_rejected:,} rejected policies; see `valuation check`.")
    sampled = f"{frame['policy_id'].nunique():,} policies sampled from {found.policies_read:,}"
    if found.agrees:
        say(f"The simulation agrees on all {sampled}.")
        return
    wrong = frame[~frame["agrees"]]
    products = ", ".join(wrong["product"].unique())
    say(f"The simulation DISAGREES on {wrong['policy_id'].nunique():,} of {sampled}: {products}.")
    raise typer.Exit(options.FAILED)


def _setting(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@commands.command()
def price(
    run_file: Annotated[
        str | None,
        typer.Argument(metavar="[RUN.toml]", help="Without one, give --rate and --volatility."),
    ] = None,
    policy: Annotated[str | None, _setting("ID", "A policy of the run file's inforce.")] = None,
    product: Annotated[str | None, _setting("NAME", "A new policy of this product.")] = None,
    benefits: Annotated[str | None, _setting("NAMES", "Such as maturity,death.")] = None,
    term_years: Annotated[float | None, _setting("YEARS", "From issue to maturity.")] = None,
    issue_age: Annotated[float | None, _setting("AGE", "A new policy's is 50.")] = None,
    account_value: Annotated[float | None, _setting("A", "A new policy's is its base.")] = None,
    benefit_base: Annotated[
        float | None, _setting("K", "A new policy's is its account, or 100.")
    ] = None,
    rider_fee: Annotated[float | None, _setting("RATE", "0.01 is 1% a year.")] = None,
    rate: Annotated[float | None, _setting("RATE", "A flat zero curve.")] = None,
    volatility: Annotated[float | None, _setting("RATE", "Flat, for every index.")] = None,
    others: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="A product term, an inforce column or a dotted key of the run file, such as "
            "roll_up=0.02, death_base.fee=0.002, 'withdrawal_rate={60=0.04,70=0.05}' or "
            "mortality=table.csv; may be repeated.",
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        _setting(
            "NAME=VALUES",
            "Price at each value of any setting: 0.1,0.2,0.4 or FIRST:LAST:COUNT. "
            "Repeat it for a grid.",
        ),
    ] = None,
    fair_fee: Annotated[
        bool, typer.Option("--fair-fee", help="Solve for the rider fee at which fees equal cost.")
    ] = False,
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Quote one contract, solve for its fair fee, or sweep a parameter."""
    from valuation.cli.output import say, show

    flags = {
        "benefits": benefits,
        "term_years": term_years,
        "issue_age": issue_age,
        "account_value": account_value,
        "benefit_base": benefit_base,
        "rider_fee": rider_fee,
        "rate": rate,
        "volatility": volatility,
    }
    settings = {name: value for name, value in flags.items() if value is not None}
    settings |= {name: _value(text) for name, text in _pairs("--set", others)}
    axes = {name: _values(text) for name, text in _pairs("--sweep", sweep)}
    frame = valuation.price(
        run_file,
        policy_id=policy,
        product=product,
        settings=settings,
        sweep=axes,
        fair_fee=fair_fee,
        inforce=inforce,
        valuation_date=valuation_date,
    )
    if options.for_people(output_format, output):
        _print_quotes(frame.drop(columns=["rider_fee", "note"] if fair_fee else []), list(axes))
    else:
        show(frame, output_format, output)
    if fair_fee and len(notes := frame["note"][frame["note"] != ""]):
        where = f" at {len(notes):,} of {len(frame):,} points" if axes else ""
        say(f"No fair fee{where}: {notes.iloc[0]}.")


def _print_quotes(frame: "pd.DataFrame", axes: list[str]) -> None:
    """What describes every point once, a line each, and then a table of what varies.

    Numbers that were given are not rounded.
    """
    from valuation.cli.output import print_caption, print_record, print_table
    from valuation.outputs import Caption

    print_caption(Caption.of(frame))
    given = [name for name in (*axes, "rider_fee") if name in frame and frame[name].dtype == float]
    frame = frame.assign(**{name: frame[name].map("{:,.10g}".format) for name in given})
    described = frame.columns[: frame.columns.get_loc("guarantee_cost")]
    fixed = [
        name
        for name in described
        if name not in (*axes, "fair_fee_bp") and frame[name].nunique() == 1
    ]
    print_record(frame[fixed][:1] if axes else frame)
    if axes:
        print()
        print_table(frame.drop(columns=fixed), labels=len(axes))


def _pairs(flag: str, given: list[str] | None) -> list[tuple[str, str]]:
    pairs = [each.partition("=") for each in given or []]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, such as roll_up=0.02, not {name}")
    return [(name.strip(), text.strip()) for name, _, text in pairs]


def _value(text: str) -> Any:
    """As a run file would read it, but text needs no quotes, and nothing at all means none."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text or None


def _values(text: str) -> list[Any]:
    if ":" not in text:
        values = _value(f"[{text}]")
        return values if isinstance(values, list) else [_value(x.strip()) for x in text.split(",")]
    from valuation.api.quoting import MAX_SWEEP_POINTS

    try:
        first, last, count = text.split(":")
        low, high, gaps = float(first), float(last), int(count) - 1
    except ValueError:
        gaps = 0
    if not 0 < gaps < MAX_SWEEP_POINTS:
        raise InputError(
            f"--sweep takes FIRST:LAST:COUNT, with 2 to {MAX_SWEEP_POINTS:,} points, not {text}"
        )
    return [float(f"{low + (high - low) * step / gaps:.12g}") for step in range(gaps + 1)]
