"""Fit the Hull-White model to swaptions, and take its rates' part out of implied volatilities."""

import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from valuation.errors import InputError
from valuation.inputs import RunFileLike, Setup, limits, load_run_file, locations
from valuation.inputs.cells.format import Format
from valuation.inputs.names import DECIMALS_HINT, listed, suggestion
from valuation.inputs.short_rates import HULL_WHITE, one_short_rate, product_rates
from valuation.inputs.swaptions import Quotes, chosen, label, read_quotes
from valuation.inputs.swaptions.layouts import MOST_SHIFT
from valuation.inputs.swaptions.meaning import BLACK, KINDS, UNITS
from valuation.market import Market, ShortRate, VolatilityCurve, ZeroCurve
from valuation.market.own_volatility import DECIMALS, implied_volatility, own_volatility
from valuation.market.swaptions import MOST_REVERSION, Swaptions, fit

# One implied volatility stands for every expiry, and the index's own then differs by expiry.
_TENORS_OF_A_FLAT_CURVE = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 40, 50)
_MOST_VOLATILITY = 0.1
_PAYMENTS = {1: "yearly", 2: "half-yearly", 4: "quarterly"}
_POOR_FIT = 0.1  # root mean square of the relative price errors
_QUOTE_COLUMNS = ("swaption", "expiry", "tenor", "forward", "quoted", "model", "error")
_INDEX_COLUMNS = ("index", "tenor", "implied", "own", "model", "possible")


@dataclass(frozen=True, eq=False)
class Calibration:
    """`quotes` has a row a swaption, and `volatilities` a row for each index and tenor.

    `lines` is TOML for the run file. `notes` says how the files were read, and what to beware of.
    """

    reversion: float
    volatility: float
    quotes: pd.DataFrame
    volatilities: pd.DataFrame
    lines: str
    notes: tuple[str, ...]


def calibrate(
    run_file: RunFileLike | None = None,
    swaptions: str | os.PathLike[str] | None = None,
    *,
    rate: float | None = None,
    quoted_as: str | None = None,
    unit: str | None = None,
    shift: float | None = None,
    rows: str | None = None,
    sheet: str | None = None,
    payments: int = 1,
    use: str | Sequence[str] | None = None,
    reversion: float | None = None,
    volatility: float | None = None,
    correlation: float | Mapping[str, float] | None = None,
    model: str | None = None,
) -> Calibration:
    """Fit Hull-White to a file of at-the-money `swaptions`, and find each index's own volatility.

    The curve is the run file's, or flat at the continuous `rate`. `quoted_as` (black, normal),
    `unit` (decimal, percent, bp), `shift`, `rows` (expiry, tenor) and `sheet` settle what the file
    leaves open. Swaps have `payments` fixed payments a year. `use` chooses quotes, as in
    "1x5,5-10x10". A `reversion` or `volatility` that is given is held; without swaptions, those
    and `correlation` are by default the run file's, of its `model`.
    """
    _check_choices(quoted_as=quoted_as, unit=unit, rows=rows, payments=payments)
    _check_ranges(rate=rate, shift=shift, reversion=reversion, volatility=volatility)
    if (run_file is None) == (rate is None):
        raise InputError("give the curve in one way: a run file, or a flat --rate")
    setup = None if run_file is None else load_run_file(run_file)
    market = setup.market if setup else Market(ZeroCurve.of(rate or 0.0), (), (), np.eye(0))
    name, before = (setup and one_short_rate(setup, model)) or (model or "rates", None)
    notes = list(setup.reading_notes if setup else ())
    if swaptions is not None:
        location = locations.resolve(".", os.fspath(swaptions))
        format = setup.format if setup else Format()
        quotes = read_quotes(location, format, kind=quoted_as, unit=unit, rows=rows, sheet=sheet)
        notes += quotes.notes
        priced = Swaptions(market.curve, quotes.expiries, quotes.tenors, payments)
        found, errors = _fit(priced, _shifted(quotes, shift), use, reversion, volatility, notes)
    else:
        found = _given(before, reversion, volatility)
        errors = pd.DataFrame(columns=[*_QUOTE_COLUMNS, "price_error", "fitted", "quoted_as"])
    found = replace(found, correlation=_correlations(market, before, correlation))
    if (least := np.linalg.eigvalsh(found.joint_correlation(market))[0]) < -1e-10:
        raise InputError(
            f"correlation: with the rate's, the matrix is not positive semi-definite (it has the "
            f"eigenvalue {least:.3g}), so no rate can move with the indices like this"
        )
    indices = pd.DataFrame(columns=_INDEX_COLUMNS)
    if setup and market.indices:
        indices = _own_volatilities(setup, found)
        notes += _index_notes(setup, indices, name, had_rates=before is not None)
    lines = _lines(name, found, market, indices)
    return Calibration(found.reversion, found.volatility, errors, indices, lines, tuple(notes))


def _check_choices(**given: object) -> None:
    known: dict[str, Collection[object]]
    known = {"quoted_as": KINDS, "unit": UNITS, "rows": ("expiry", "tenor"), "payments": _PAYMENTS}
    for name, value in given.items():
        if value is not None and value not in known[name]:
            raise InputError(f"{name} is one of {listed(map(str, known[name]))}, not {value!r}")


def _check_ranges(**given: float | None) -> None:
    ranges = {
        "rate": (limits.MIN_RATE, limits.MAX_RATE),
        "shift": (0, MOST_SHIFT),
        "reversion": (0, MOST_REVERSION),
        "volatility": (0, _MOST_VOLATILITY),
    }
    for name, value in given.items():
        least, most = ranges[name]
        if value is not None and not least <= value <= most:
            raise InputError(f"{name}: {value:g} is not from {least} to {most}; {DECIMALS_HINT}")


def _shifted(quotes: Quotes, shift: float | None) -> Quotes:
    if shift is None:
        return quotes
    if quotes.kind != BLACK or quotes.shifts is not None:
        why = "has shifts of its own" if quotes.kind == BLACK else "holds normal volatilities"
        raise InputError(f"{quotes.file} {why}: leave --shift out")
    return replace(quotes, shifts=np.full(len(quotes.expiries), shift))


def _fit(
    swaptions: Swaptions,
    quotes: Quotes,
    use: str | Sequence[str] | None,
    reversion: float | None,
    volatility: float | None,
    notes: list[str],
) -> tuple[ShortRate, pd.DataFrame]:
    names = list(map(label, quotes.expiries, quotes.tenors))
    wanted = use.split(",") if isinstance(use, str) else use
    used = chosen(quotes, wanted) if wanted else np.ones(len(names), dtype=bool)
    if volatility == 0:
        raise InputError("volatility: 0 fits no swaption; leave it out to have it fitted")
    if used.sum() < 2 and reversion is None and volatility is None:
        raise InputError("one quote cannot fix two parameters: hold one, as in --reversion 0.05")
    normal, is_black = quotes.volatilities, quotes.kind == BLACK
    shifts = np.zeros(len(names)) if quotes.shifts is None else quotes.shifts
    if is_black:
        priceable = swaptions.forwards + shifts > 0
        for at in np.flatnonzero(used & ~priceable):
            raise InputError(
                f"{quotes.file}: {names[at]} has the forward rate {swaptions.forwards[at]:.3%}, "
                "and so no Black price: give the quotes' --shift, or leave it out with --use"
            )
        normal = np.where(priceable, swaptions.normal_from_black(normal, shifts), np.nan)
    found = fit(swaptions, normal, used, reversion=reversion, volatility=volatility)
    found = ShortRate(round(found.reversion, 7), round(found.volatility, 8))  # as printed
    fitted = swaptions.normal_volatilities(found)
    model = swaptions.black_from_normal(fitted, shifts) if is_black else fitted
    columns = names, quotes.expiries, quotes.tenors, swaptions.forwards, quotes.volatilities
    table = dict(zip(_QUOTE_COLUMNS, (*columns, model, model - quotes.volatilities), strict=True))
    errors = fitted / normal - 1
    typical, worst = np.sqrt(np.mean(errors[used] ** 2)), np.where(used, abs(errors), 0).argmax()
    notes.append(
        f"{used.sum():,} of {len(used):,} quotes are fitted, as swaps that pay their fixed rate "
        f"{_PAYMENTS[swaptions.payments]}. Price errors are {typical:.1%} in root mean square, "
        f"and at worst {errors[worst]:+.1%}, for {names[worst]}"
    )
    if typical > _POOR_FIT:
        notes.append(
            "the fit is poor: see that the curve is of the quotes' day and currency, and choose "
            "the expiries and tenors that matter with --use"
        )
    if reversion is None and found.reversion in (0, MOST_REVERSION):
        notes.append(f"the reversion stopped at its limit of {found.reversion:g}")
    return found, pd.DataFrame(
        table | {"price_error": errors, "fitted": used, "quoted_as": quotes.kind}
    )


def _given(
    before: ShortRate | None, reversion: float | None, volatility: float | None
) -> ShortRate:
    if before:
        reversion = before.reversion if reversion is None else reversion
        volatility = before.volatility if volatility is None else volatility
    if reversion is None or volatility is None:
        raise InputError("give a file of swaption quotes, or both --reversion and --volatility")
    return ShortRate(reversion, volatility)


def _correlations(
    market: Market, before: ShortRate | None, given: float | Mapping[str, float] | None
) -> dict[str, float]:
    values = (before or ShortRate(0.0, 0.0)).correlations(market.indices).tolist()
    if given is not None and not market.indices:
        raise InputError("correlation: there is no index; give a run file that has one")
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(market.indices, given)
    for index, value in given.items():
        if index not in market.indices:
            hint = suggestion(index, market.indices)
            raise InputError(f"correlation: there is no index {index!r}; {hint}")
        if not -1 <= value <= 1:
            raise InputError(f"correlation: {value:g} for {index} is not from -1 to 1")
    return dict(zip(market.indices, values, strict=True)) | dict(given)


def _own_volatilities(setup: Setup, rate: ShortRate) -> pd.DataFrame:
    market, frames = setup.market, []
    each = zip(market.indices, market.volatilities, rate.correlations(market.indices), strict=True)
    for index, implied, correlation in each:
        if not isinstance(setup.configuration["market"]["volatility"][index], dict):
            implied = VolatilityCurve.of(dict.fromkeys(_TENORS_OF_A_FLAT_CURVE, implied.implied[0]))
        own, possible = own_volatility(implied, rate, correlation)
        model = implied_volatility(own, rate, correlation, own.tenors)
        columns = index, own.tenors, implied.implied, own.implied, model, possible
        frames.append(pd.DataFrame(dict(zip(_INDEX_COLUMNS, columns, strict=True))))
    return pd.concat(frames, ignore_index=True)


def _index_notes(setup: Setup, indices: pd.DataFrame, name: str, *, had_rates: bool) -> list[str]:
    notes = []
    for index, rows in indices[~indices["possible"]].groupby("index", sort=False):
        first = rows.iloc[0]
        notes.append(
            f"{index}: no own volatility gives the implied one at {_years(rows)}. The rates, with "
            f"any earlier tenors, already give {first['model']:.2%} at {first['tenor']:g}, against "
            f"{first['implied']:.2%} implied. The lines come as near as they can"
        )
    if had_rates:
        notes.append(
            f"[market.volatility] is taken as IMPLIED. If it already holds the own volatilities "
            f"for [models.{name}], these lines take the rates' part out twice: put the implied "
            "ones back, and calibrate again"
        )
    rates = product_rates(setup)
    others = [n for n, each in setup.products.items() if each.model.uses_indices and not rates[n]]
    if others:
        notes.append(
            f"all products read [market.volatility], and only a {HULL_WHITE} model adds the rates' "
            f'part back. Give these model = "{name}", or another run file: {listed(others)}'
        )
    return notes


def _years(rows: pd.DataFrame) -> str:
    return listed(f"{tenor:g}" for tenor in rows["tenor"]) + " years"


def _lines(name: str, rate: ShortRate, market: Market, indices: pd.DataFrame) -> str:
    lines = [
        f"[models.{_key(name)}]",
        f'kind = "{HULL_WHITE}"',
        f"reversion = {_number(rate.reversion)}",
        f"volatility = {_number(rate.volatility)}",
    ]
    pairs = zip(market.indices, rate.correlations(market.indices), strict=True)
    if correlations := {index: value for index, value in pairs if value}:
        lines.append(f"correlation = {_inline(correlations)}")
    if len(indices):
        lines += ["", "[market.volatility]  # each index's own, beyond the rates' part"]
    for index, rows in indices.groupby("index", sort=False):
        tenors = [_number(tenor) for tenor in rows["tenor"]]
        implied = rows["implied"]
        flat = implied.nunique() == 1 and tuple(rows["tenor"]) == _TENORS_OF_A_FLAT_CURVE
        was = _number(implied.iloc[0]) if flat else _inline(dict(zip(tenors, implied, strict=True)))
        missed = rows[~rows["possible"]]
        lines.append(f"# implied: {was}" + f"; exceeded at {_years(missed)}" * (len(missed) > 0))
        own = dict(zip(tenors, rows["own"].round(DECIMALS), strict=True))
        lines.append(f"{_key(str(index))} = {_inline(own)}")
    return "\n".join(lines) + "\n"


def _inline(values: Mapping[str, float]) -> str:
    return "{ " + ", ".join(f"{_key(key)} = {_number(v)}" for key, v in values.items()) + " }"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _number(value: float) -> str:
    return np.format_float_positional(float(value), trim="-")
