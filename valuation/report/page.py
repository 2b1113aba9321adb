"""Put the sections together. Each has a module that prepares it and a template that lays it out."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from valuation.report import text
from valuation.report.canvas import house_style
from valuation.report.contents import Contents
from valuation.report.sections import book, closing, evidence, reserves, risk, shocks

# Template, title, and what prepares it, which gives None where the run has nothing to show.
_VALUED = (
    ("movement", "Movement", book.movement),
    ("sensitivities", "Sensitivities", risk.sensitivities),
    ("shocks", "Shocks", shocks.shocks),
    ("products", "Products", book.products),
    ("segments", "Segments", book.segments),
    ("profiles", "Moneyness and maturity", risk.profiles),
    ("cash_flows", "Cash flows", closing.cash_flows),
    ("risk_benefit", "Market risk benefit", closing.risk_benefit),
    ("reserves", "Reserves", reserves.reserves),
    ("methods", "Methods", evidence.methods),
)
_ALWAYS = (
    ("rejected", "Rejected policies", evidence.rejected),
    ("provenance", "Provenance", evidence.provenance),
    ("shock_list", "List of shocks", shocks.shock_list),
)


def render(contents: Contents) -> str:
    wanted = (*_VALUED, *_ALWAYS) if contents.run.policies_valued else _ALWAYS
    with house_style():
        prepared = {name: prepare(contents) for name, _, prepare in wanted}
    titles = {name: title for name, title, _ in wanted if prepared[name] is not None}
    page = _environment().get_template("page.html")
    return page.render(run=contents.run, totals=contents.totals, titles=titles, sections=prepared)


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (text.compact, text.counted, text.long_date, text.number, text.percent)
    environment.filters |= {each.__name__: each for each in filters}
    return environment


def _printable(value: Any) -> Any:
    plain = isinstance(value, str) and not isinstance(value, Markup)
    return text.printable(value) if plain else value
