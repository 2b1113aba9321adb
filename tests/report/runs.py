"""Runs of any shape, written straight into a store, and their reports as trees."""

from dataclasses import dataclass, field, replace
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa

from tests.risk.books import MARKET, make_batch, make_book
from tests.store.filled import RUN, commit
from valuation.risk.shocks import Shocks
from valuation.risk.valuer import Valuer
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.runs import begin_run, complete_run

AWKWARD = [
    *("<b>", "=1+1", "$x$", "$\\oops$", "</svg>", "{{ 7 * 7 }}", "a&amp;b", '"><i x="'),
    *("<img src=/leak>", "<script>leak()</script>", "変額年金", "ضمان", "Ünïcödé"),
]
LONG = "Guaranteed lifetime withdrawal benefit with annual ratchet, closed series of "


def shock_grid(returns, rates=(0.0,), names=None):
    equity, rate = (each.ravel() for each in np.meshgrid(returns, rates, indexing="ij"))
    names = names or [f"shock_{k}" for k in range(len(rate))]
    return Shocks(tuple(names), np.column_stack([equity, 0 * equity]), rate, 0 * rate, equity)


def store_run(
    url,
    run_id="june",
    *,
    products=("put",),
    each=40,
    regions=("east", "west"),
    key_rates=(1, 5, 10),
    shocks=None,
    rejected=(),
    losses=None,
    **policy,
):
    """`rejected` has pairs of id and reason; `losses` is unhedged and hedged, by scenario."""
    batches = []
    for first, product in zip(range(0, 10**9, each), products, strict=False):
        batch = make_batch(each, product=product, first_row=first, **policy)
        values = pa.array([regions[row % len(regions)] for row in batch.rows])
        batches.append(replace(batch, segments={"region": values}))
    rows = enumerate(rejected, each * len(products))
    book = make_book(
        *batches, rejected=[{"row": k, "policy_id": i, "reason": why} for k, (i, why) in rows]
    )
    store = Store.open(Location.choose(url), create=True)
    described = {"segments": ["region"], "configuration": _configuration(shocks)}
    run = begin_run(store, replace(RUN, run_id=run_id, policies_read=book.rows_read, **described))
    commit(store, run, 0, Valuer(MARKET, key_rates, shocks).value(book))
    if losses is not None:
        _store_losses(store, run.key, *losses)
    complete_run(store, run, {})
    return url


def _configuration(shocks):
    moves = zip(shocks.names, shocks.returns, shocks.rate, strict=True) if shocks else ()
    return {
        "inforce": "book.csv",
        "market": {"zero_rates": {"10": 0.041, "1": -0.002}, "volatility": {"bonds": 0.05}},
        "reserve": {"rebalance_months": 3, "hedged_share": 0.9, "transaction_cost": 0.0005},
        "shocks": [
            {"scenario": name, "equity": equity, "bonds": bonds, "rate": rate, "volatility": 0}
            for name, (equity, bonds), rate in moves
        ],
    }


def _store_losses(store, key, unhedged, hedged):
    names = ("unhedged_loss", "hedged_loss", "unhedged_greatest_loss", "hedged_greatest_loss")
    scenarios = [
        {"run_key": key, "scenario": k, **dict(zip(names, pair * 2, strict=True))}
        for k, pair in enumerate(zip(unhedged.tolist(), hedged.tolist(), strict=True))
    ]
    reserves = [
        {"run_key": key, "level": level, "unhedged_standard_error": 0.01 * float(unhedged.std())}
        | {
            name: float(np.sort(each)[int(level * len(each)) :].mean())
            for name, each in (("unhedged", unhedged), ("hedged", hedged))
        }
        for level in (0.7, 0.95, 0.995)
    ]
    store.write(lambda connection: connection.execute(schema.scenarios.insert(), scenarios))
    store.write(lambda connection: connection.execute(schema.reserves.insert(), reserves))


def skewed_losses(count):
    draws = np.random.default_rng(0).standard_normal((2, count))
    return 4e6 * (np.exp(0.6 * draws[0]) - 1.1), 3e5 * (1 + draws[1] + 0.2 * draws[0] ** 2)


def crowded_run(url):
    """Everything at once, with awkward and long names wherever a user chooses one."""
    grid = shock_grid(np.linspace(-0.5, 0.45, 20), (-0.02, -0.01, 0, 0.01, 0.02))
    return store_run(
        url,
        "<i>june</i>",
        products=[*AWKWARD, *(f"{LONG}{year}" for year in range(2001, 2012)), "W" * 200],
        regions=[*AWKWARD * 9, "", *(f"branch {k}" for k in range(300))],
        shocks=replace(grid, names=(*AWKWARD, *grid.names[len(AWKWARD) :])),
        rejected=[(name, f"book.csv row 2, sex '{name}': is {name}") for name in AWKWARD],
        losses=skewed_losses(5000),
        account=np.linspace(4e7, 2.2e8, 40),
        benefit_base=1e8,
    )


@dataclass
class Node:
    tag: str
    attributes: dict
    children: list = field(default_factory=list)

    @property
    def text(self):
        parts = (each if isinstance(each, str) else each.text for each in self.children)
        return " ".join(" ".join(parts).split())

    def all(self, *tags):
        for child in self.children:
            if isinstance(child, Node):
                if child.tag in tags or not tags:
                    yield child
                yield from child.all(*tags)

    def by_id(self, name):
        return next((each for each in self.all() if each.attributes.get("id") == name), None)

    def rows(self, table=0):
        """The body of a table, by the text of each row's first cell."""
        body = list(self.all("tbody"))[table]
        cells = ([cell.text for cell in row.all("td")] for row in body.all("tr"))
        return {first: rest for first, *rest in cells}


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Node("", {})]

    def handle_starttag(self, tag, attributes):
        node = Node(tag, dict(attributes))
        self.open[-1].children.append(node)
        self.open.append(node)
        if tag in ("meta", "link", "br"):
            self.open.pop()

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def parsed(path):
    parser = _Parser()
    parser.feed(path.read_text(encoding="utf-8"))
    (root,) = parser.open
    return root


def amount(text):
    return float(text.replace(",", "").replace("−", "-"))
