"""The products that a run file describes, each with its model and assumptions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from valuation.assumptions import LapseBasis, Mortality, MortalityTable
from valuation.assumptions.projected import DeathRates, Generations, Improvement, ProjectedTable
from valuation.contracts import Terms
from valuation.contracts.dates import position
from valuation.inputs.names import suggestion
from valuation.inputs.runfile.problems import explain
from valuation.inputs.runfile.schema import (
    ImprovementScale,
    MortalityBasis,
    ProductTable,
    RateTable,
    RunFile,
    ScaleTable,
)
from valuation.numerics.arrays import Floats
from valuation.pricers.model import Model
from valuation.pricers.registry import MODELS
from valuation.risk.book import Product

# A table that stops before this age, with people still alive, is taken to be incomplete.
_CLOSING_AGE = 100


@dataclass(frozen=True, eq=False)
class AgeRange:
    """The exact ages that a mortality table covers. Arrays hold male, then female."""

    table: str
    first: Floats
    end: Floats
    closed: tuple[bool, bool]  # whether it is right to say that nobody outlives it


def required_rate(terms: Terms) -> str | None:
    """The term without which the product's living benefit would pay nothing."""
    if terms.withdraws:
        return "withdrawal_rate"
    has_no_basis = "income" in terms.benefits and terms.purchase_basis is None
    return "guaranteed_annuity_rate" if has_no_basis else None


def build_models(run: RunFile, problems: list[str]) -> dict[str, Model | None]:
    """The tables of [models]; None for one that is refused."""
    models: dict[str, Model | None] = dict.fromkeys(run.models)
    for name, table in run.models.items():
        kind = str(table.get("kind", name))
        if kind not in MODELS:
            cause = f"{kind!r} is not a kind of model" if "kind" in table else "is required"
            problems.append(f"models.{name}.kind: {cause}; {suggestion(kind, MODELS)}")
            continue
        try:
            models[name] = MODELS[kind].model_validate(table)
        except ValidationError as error:
            problems += explain(error, MODELS[kind], "models", name)
    return models


def build_products(
    run: RunFile, models: Mapping[str, Model | None], problems: list[str]
) -> dict[str, Product]:
    today = float(position(np.datetime64(run.valuation_date)))
    tables = {name: _mortality(basis, today) for name, basis in run.mortality.items()}
    bases = {name: LapseBasis(**table.model_dump()) for name, table in run.lapse.items()}
    products = {}
    for name, table in run.products.items():
        causes = _unknown_names(table, tables, bases)
        model = _model(table.model, models, causes)
        if model and not causes:
            lapse = bases.get(table.lapse or "", LapseBasis())
            product = Product(name, table.terms, model, tables.get(table.mortality or ""), lapse)
            causes = _refusals(product, table, run)
            products[name] = product
        problems += [f"products.{name}: {cause}" for cause in causes]
    return products


def _unknown_names(
    table: ProductTable, tables: Mapping[str, Any], bases: Mapping[str, Any]
) -> list[str]:
    named = ("mortality", table.mortality, tables), ("lapse", table.lapse, bases)
    return [
        f"there is no [{key}.{name}]; {suggestion(name, known)}"
        for key, name, known in named
        if name is not None and name not in known
    ]


def _model(name: str, models: Mapping[str, Model | None], causes: list[str]) -> Model | None:
    if name in models:
        return models[name]
    if name not in MODELS:
        causes.append(f"there is no model {name!r}; {suggestion(name, [*models, *MODELS])}")
        return None
    try:
        return MODELS[name].model_validate({})
    except ValidationError:
        causes.append(
            f"the {name} model has parameters: give them in a table [models.NAME] with kind = "
            f'"{name}", and set model = "NAME"'
        )
        return None


def _refusals(product: Product, table: ProductTable, run: RunFile) -> list[str]:
    causes = product.model.refusals(
        product.terms,
        has_mortality=product.mortality is not None,
        dynamic_lapse=None if table.lapse is None else product.lapse.is_dynamic,
    )
    if product.lapse.partial_withdrawals and not product.model.prices_partial_withdrawals:
        causes.append(
            f"the {product.model.kind} model cannot price the partial_withdrawals of "
            f"[lapse.{table.lapse}]: name a lapse basis without them, or use the lognormal model"
        )
    if product.mortality is None:
        causes += [
            f"the benefit {benefit} lasts until death, so it needs a mortality table"
            for benefit in product.terms.benefits
            if benefit in ("lifetime_withdrawal", "income")
        ]
    if product.model.uses_indices and not run.funds:
        causes.append(f"the {product.model.kind} model needs [funds] and [market.volatility]")
    return causes


def _sexes(basis: MortalityBasis) -> tuple[RateTable, RateTable]:
    assert isinstance(basis.male, RateTable) and isinstance(basis.female, RateTable), "read first"
    return basis.male, basis.female


def age_range(name: str, basis: MortalityBasis) -> AgeRange:
    male, female = _sexes(basis)
    first = np.array([male.first_age, female.first_age], dtype=float)
    end = first + np.array([len(male.rates), len(female.rates)])
    closed = end >= _CLOSING_AGE
    for at, sex in enumerate((male, female)):
        if 1.0 in sex.rates:
            end[at], closed[at] = sex.first_age + sex.rates.index(1.0), True
    shift = 0.5 * (basis.age_basis == "nearest_birthday")
    return AgeRange(name, first - shift, end - shift, (bool(closed[0]), bool(closed[1])))


def _mortality(basis: MortalityBasis, today: float) -> Mortality:
    male, female = _sexes(basis)
    nearest = basis.age_basis == "nearest_birthday"
    aligned = (male.first_age, len(male.rates)) == (female.first_age, len(female.rates))
    adjusted = basis.improvement or male.by_year or female.by_year or basis.multiplier != 1
    if aligned and not (nearest or male.select or female.select or adjusted):
        return MortalityTable(male.first_age, np.array(male.rates), np.array(female.rates))
    return ProjectedTable(
        _death_rates(male, _improvement(basis.improvement, "male"), basis.multiplier),
        _death_rates(female, _improvement(basis.improvement, "female"), basis.multiplier),
        nearest,
        today,
    )


def _death_rates(
    table: RateTable, improvement: Improvement | None, multiplier: float
) -> DeathRates:
    select = np.full((len(table.select), max(map(len, table.select), default=0)), np.nan)
    for row, rates in zip(select, table.select, strict=True):
        row[: len(rates)] = np.array(rates, dtype=float)
    generations = None
    if grid := table.by_year:
        generations = Generations(grid.first_year, np.array(grid.rates), grid.years == "birth")
    return DeathRates(
        table.first_age,
        np.array(table.rates),
        table.first_select_age,
        select,
        improvement,
        generations,
        multiplier,
    )


def _improvement(scale: ImprovementScale | None, sex: str) -> Improvement | None:
    if scale is None:
        return None
    table: ScaleTable = getattr(scale, sex)
    return Improvement(table.first_age, table.first_year, np.array(table.rates), scale.base_year)
