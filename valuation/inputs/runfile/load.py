"""From a run file to a `Setup`, and from a `Setup` to a snapshot and back."""

import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from valuation.errors import InputError
from valuation.inputs import limits, locations
from valuation.inputs.curves import read_curve
from valuation.inputs.inforce.layout import column_problems, products_without_rates
from valuation.inputs.mortality import read_basis
from valuation.inputs.names import listed, refuse
from valuation.inputs.readings import describe_basis, describe_quotes, describe_zero_rates
from valuation.inputs.runfile.kinds import tenor_quotes
from valuation.inputs.runfile.market import build_funds, build_market, falling_variance
from valuation.inputs.runfile.problems import explain
from valuation.inputs.runfile.products import age_range, build_models, build_products
from valuation.inputs.runfile.schema import MarketTable, RiskBenefitTable, RunFile
from valuation.inputs.setup import IN_MEMORY, Setup, Source
from valuation.inputs.shocks import build_shocks, read_shocks
from valuation.inputs.tables.encodings import decode
from valuation.inputs.tables.frames import arrow_table
from valuation.market import Market, ZeroCurve
from valuation.risk.risk_benefit import RiskBenefitBasis
from valuation.risk.shocks import Shocks
from valuation.urls import meant_as_url

RunFileLike = str | os.PathLike[str] | Mapping[str, Any]  # a path, or a run file's content
DateLike = date | str | None  # text is YYYY-MM-DD

_CONTAINERS = (Mapping, list, tuple)
_TOO_DEEP = f"tables and lists are nested deeper than the limit of {limits.MAX_NESTING} levels"
_SQLITE_PATH = re.compile(r"(sqlite(?:\+\w+)?:///)(?!:memory:|file:)([^?]+)(.*)")


def load_run_file(
    run_file: RunFileLike,
    *,
    inforce: Any = None,
    valuation_date: DateLike = None,
    shares_from: str | None = None,
) -> Setup:
    """Reads and checks a run file and the small files that it names. Raises InputError.

    A mapping stands for the file's content, with paths relative to the working directory.
    `inforce` (a path, or a pandas or Arrow table) and the other keywords replace its own.
    """
    if isinstance(run_file, Mapping):
        subject, files, content = "the run file", _Files(str(Path.cwd())), run_file
    else:
        location = locations.resolve(".", os.fspath(run_file))
        subject, files = locations.shown(os.fspath(run_file)), _Files(locations.folder_of(location))
        _refuse_folder(os.fspath(run_file))
        content = _parse(location)
        files.hashes[locations.shown(location).rsplit("/", 1)[-1]] = locations.content_hash(
            location
        )
    _require_shallow(subject, content)
    if shares_from is not None:
        if not isinstance(table := content.get("market_risk_benefit"), Mapping):
            raise InputError(f"{subject} has no [market_risk_benefit], and so takes no shares")
        content = {**content, "market_risk_benefit": {**table, "shares_from": str(shares_from)}}
    redated = {} if valuation_date is None else {"valuation_date": _date(valuation_date)}
    setup = _build(subject, {**content, **redated}, files, inforce)
    refuse(subject, _inforce_problems(setup))
    if (own := str(content.get("valuation_date", setup.valuation_date))) != str(
        setup.valuation_date
    ):
        note = (
            f"valued at {setup.valuation_date}, though {subject} is dated {own}: "
            "see that its rates and volatilities are those of the new date"
        )
        setup = replace(
            setup, notes=(note, *setup.notes), reading_notes=(note, *setup.reading_notes)
        )
    return setup


def named_store(run_file: str | os.PathLike[str]) -> str | None:
    """A run file's `store`, for which nothing else in it need be right."""
    location = locations.resolve(".", os.fspath(run_file))
    store = _parse(location).get("store")
    files = _Files(locations.folder_of(location))
    return _resolved_store(store, files) if isinstance(store, str) else None


def _date(given: date | str) -> date:
    try:
        return date.fromisoformat(str(given)[:10] if isinstance(given, date) else str(given))
    except ValueError:
        raise InputError(f"the valuation date {given} is not a date, such as 2025-12-31") from None


def setup_to_json(setup: Setup) -> str:
    """A snapshot that needs no file but the inforce and the scenarios."""
    return json.dumps({"configuration": setup.configuration, "input_hashes": setup.input_hashes})


def setup_from_json(text: str, *, inforce: Any = None) -> Setup:
    snapshot = json.loads(text)
    files = _Files(".")
    files.hashes = snapshot["input_hashes"]
    return _build("the stored run", snapshot["configuration"], files, inforce)


class _Files:
    """Finds the files that a run file names, and keeps the hashes of those that are read."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.hashes: dict[str, str] = {}

    def resolve(self, name: str) -> str:
        return locations.resolve(self.folder, name)

    def use(self, name: str) -> str:
        self.hashes[locations.shown(name)] = locations.content_hash(self.resolve(name))
        return self.resolve(name)


def _refuse_folder(name: str) -> None:
    with locations.reaching(name):
        if not locations.is_url(name) and Path(name).is_dir():
            inside = sorted(Path(name).glob("*.toml"), key=lambda file: file.name != "run.toml")
            hint = f"; did you mean {inside[0]}?" if inside else ""
            raise InputError(f"{name} is a folder, not a run file{hint}")


def _parse(location: str) -> dict[str, Any]:
    file = locations.shown(location)
    text = re.sub("\r\n?", "\n", decode(file, locations.read_whole(location)))
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")  # as pasted from a web page
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{file}: {_TOO_DEEP}") from None
    except ValueError as error:
        hint = ""
        if re.search(r"escape|hex|\\", str(error), re.I):
            hint = "; write Windows paths with / or in 'single quotes'"
        elif re.search("[“”‘’]", text):
            hint = "; quotation marks must be straight ones"
        elif re.search(r"\d\.\d+ *=", text):
            hint = '; put a tenor with a fraction in quotes, as in "1.5" = 0.04'
        raise InputError(f"{file}: not valid TOML: {error}{hint}") from None


def _require_shallow(subject: str, content: Mapping[str, Any]) -> None:
    level: list[Any] = [content]
    for _ in range(limits.MAX_NESTING + 1):
        inner = (each.values() if isinstance(each, Mapping) else each for each in level)
        nested = (each for items in inner for each in items if isinstance(each, _CONTAINERS))
        level = list({id(each): each for each in nested}.values())
    if level:
        raise InputError(f"{subject}: {_TOO_DEEP}")


def _build(subject: str, content: Mapping[str, Any], files: _Files, inforce: Any) -> Setup:
    if isinstance(inforce, str | os.PathLike):
        content, inforce = {**content, "inforce": locations.resolve(".", os.fspath(inforce))}, None
    try:
        run = RunFile.model_validate(dict(content))
    except ValidationError as error:
        refuse(subject, explain(error, RunFile))
        raise
    problems: list[str] = []
    notes: list[str] = []
    run, readings = _with_files_read(run, files, problems, notes)
    refuse(subject, problems)
    reading_notes = tuple(dict.fromkeys(notes))
    market, funds = build_market(run.market, problems), build_funds(run, problems)
    models = build_models(run, problems)
    problems += [
        f"models.{name}.{cause}"
        for name, model in models.items()
        for cause in (model.market_refusals(market) if model else ())
    ]
    products = build_products(run, models, problems)
    notes += [each.no_deaths_note for each in products.values() if each.no_deaths_note]
    shocks = None
    if isinstance(run.shocks, list) and run.shocks:
        shocks = build_shocks(
            run.shocks, market.indices, problems, notes, has_funds=bool(run.funds)
        )
        notes += _floored_shocks(shocks, market)
        if any(basis.rate_volatility for basis in shocks.bases) and all(
            each.model.kind != "hull_white" for each in products.values()
        ):
            notes.append("no product has a hull_white model, so `rate_volatility` moves nothing")
        problems += [
            f"products.{name}: {cause}"
            for name, product in products.items()
            for cause in shocks.refusals(product)
        ]
    refuse(subject, problems + column_problems(run))
    run = _with_paths_resolved(run, files, keep_inforce=inforce is None)
    resolved = {name: model.model_dump(mode="json") for name, model in models.items() if model}
    return Setup(
        valuation_date=run.valuation_date,
        market=market,
        products=products,
        segments=tuple(name for name in run.segments if name != "product"),  # always there
        key_rates=tuple(sorted(run.key_rates)),
        fund_mix=run.fund_mix,
        shocks=shocks,
        cash_flows=run.cash_flows,
        risk_benefit=_risk_benefit(run.market_risk_benefit),
        scenarios=run.scenarios,
        reserve=run.reserve,
        store=run.store,
        partition_size=run.partition_size,
        inforce=locations.shown(run.inforce or IN_MEMORY),
        configuration=_without_secrets(run) | {"models": resolved},
        input_hashes=files.hashes,
        notes=tuple(dict.fromkeys(notes)),
        reading_notes=reading_notes,
        readings=readings,
        source=Source(run.inforce, None if inforce is None else arrow_table(inforce)),
        funds=funds,
        columns=run.columns,
        format=run.format,
        ages={
            name: age_range(table.mortality, run.mortality[table.mortality])
            for name, table in run.products.items()
            if table.mortality
        },
    )


@contextmanager
def _collecting(key: str, problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems.append(f"{key}: {error}")
    except ValidationError as error:
        problems += explain(error, RunFile, key)[:3]


def _with_files_read(
    run: RunFile, files: _Files, problems: list[str], notes: list[str]
) -> tuple[RunFile, tuple[str, ...]]:
    market, shocks, mortality, readings = run.market, run.shocks, {}, []
    if market.zero_rates is not None:
        readings.append(describe_zero_rates(tenor_quotes(market.zero_rates)))
    if spec := market.curve:
        with _collecting("market.curve", problems):
            read = read_curve(files.use(spec.file), spec, run.valuation_date, run.format, notes)
            readings.append(describe_quotes(spec, read))
            rates = dict(zip(read.curve.tenors.tolist(), read.curve.rates.tolist(), strict=True))
            market = MarketTable.model_validate(dict(market) | {"curve": None, "zero_rates": rates})
    if isinstance(shocks, str):
        with _collecting("shocks", problems):
            shocks = read_shocks(files.use(shocks), tuple(market.volatility), run.format)
    for name, basis in run.mortality.items():
        with _collecting(f"mortality.{name}", problems):
            mortality[name], titles = read_basis(basis, files.use, run.format, notes)
            readings += describe_basis(name, mortality[name], titles, run.valuation_date)
    run = run.model_copy(update={"market": market, "shocks": shocks, "mortality": mortality})
    return run, tuple(readings)


def _risk_benefit(table: RiskBenefitTable | None) -> RiskBenefitBasis | None:
    if table is None:
        return None
    spread = ZeroCurve.of(tenor_quotes(table.credit_spread))
    return RiskBenefitBasis(spread, table.base_fees, table.shares_from)


def _floored_shocks(shocks: Shocks, market: Market) -> Iterator[str]:
    for index, curve in zip(market.indices, market.volatilities, strict=True):
        moves = [(shocks.names[at], shocks.volatility[at]) for at in shocks.volatility.nonzero()[0]]
        floored = {
            "implied volatility": [name for name, move in moves if curve.implied.min() + move < 0],
            "forward variance": [
                name for name, move in moves if falling_variance(curve.plus(move))
            ],
        }
        for what, names in floored.items():
            if names:
                subject = (
                    f"shock {names[0]} leaves"
                    if len(names) == 1
                    else f"shocks {listed(names)} leave"
                )
                yield f"the {subject} {index} a negative {what}, taken as 0"


def _resolved_store(store: str | None, files: _Files) -> str | None:
    if store and not meant_as_url(store):
        store = f"sqlite:///{store}"
    if store and (match := _SQLITE_PATH.fullmatch(store)) and not locations.is_url(files.folder):
        store = match[1] + files.resolve(match[2]) + match[3]
    return store


def _with_paths_resolved(run: RunFile, files: _Files, *, keep_inforce: bool) -> RunFile:
    paths = {
        "inforce": _each_path(run.inforce if keep_inforce else None, files.resolve),
        "scenarios": _each_path(run.scenarios, files.resolve),
    }
    return run.model_copy(update=paths | {"store": _resolved_store(run.store, files)})


def _each_path(paths: str | dict[str, str] | None, change: Any) -> str | dict[str, str] | None:
    if isinstance(paths, dict):
        return {key: change(path) for key, path in paths.items()}
    return paths and change(paths)


def _without_secrets(run: RunFile) -> dict[str, Any]:
    configuration = run.model_dump(mode="json", exclude_none=True, exclude={"store"})
    return configuration | {
        key: _each_path(configuration[key], locations.shown)
        for key in ("inforce", "scenarios")
        if key in configuration
    }


def _inforce_problems(setup: Setup) -> list[str]:
    if setup.source.table is None:
        if setup.source.location is None:
            return ["inforce: is required"]
        try:
            locations.list_files(setup.source.location)
        except InputError as error:
            return [f"inforce: {error}"]
    return products_without_rates(setup)
