"""What a simulated policy costs in a book of a million, and how far its total can be off."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.books import VEGA_AND_RHO, batches
from benchmarks.markdown import columns, duration, heading, row
from benchmarks.session import Session
from benchmarks.timing import cpu_time
from valuation.contracts import Policies
from valuation.inputs import load_run_file
from valuation.market import Market, VolatilityCurve, ZeroCurve
from valuation.pricers.lognormal.simulation import SimulatedModel, Simulation
from valuation.pricers.results import Wanted
from valuation.risk.measures import BASIS_POINT

_REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
_POLICIES, _BOOK, _PATHS_FOR_BIAS = 400, 1e6, 512
_HARD_RATES = {1: -0.005, 10: 0.01, 30: 0.025}
_HARD_VOLATILITIES = (0.25, 0.3, 0.06, 0.01)


def simulation(session: Session) -> None:
    count = session.scaled(_POLICIES, 2)
    heading(
        "Simulated policies",
        f"{count:,} policies of each reference product, with random funds and accounts, simulated "
        "as in a book of a million. The hard market has rates from -0.5% to 2.5%, volatilities up "
        "to 30%, a year of 35% lapse and six multipliers from 0.2 to 2.5. The error is the root "
        "mean square of the policies' standard errors; a million of equal size have a thousandth "
        "of it. The bias is the mean change of cost, and of fees, on a grid two levels finer and "
        f"the same {_PATHS_FOR_BIAS} Brownian paths. Times are a policy's, with all Greeks.",
    )
    columns("Model", "Product", "Market", "Time", "With cash flows", "Error, bp", "Bias, bp")
    for names, engine, policies, market in _cases(count):
        engine.price(policies.take(slice(1)), market, VEGA_AND_RHO, Wanted(121))  # compiles
        seconds, prices = cpu_time(engine.price, policies, market, VEGA_AND_RHO)
        more, _ = cpu_time(engine.price, policies, market, VEGA_AND_RHO, Wanted(121))
        bp = BASIS_POINT * policies.size
        error = np.sqrt(np.mean((prices.values.optional["standard_error"] / bp) ** 2))
        usual, fine = (
            replace(engine, paths=_PATHS_FOR_BIAS, refinement=each).value(policies, market)
            for each in (0, 2)
        )
        gaps = np.array(
            [usual.guarantee_cost - fine.guarantee_cost, usual.fee_value - fine.fee_value]
        )
        bias = ", ".join(f"{each:+.2f}" for each in (gaps / bp).mean(axis=1))
        row(*names, duration(seconds / count), f"{more / seconds - 1:+.0%}", f"{error:.0f}", bias)


def _cases(count: int) -> Iterator[tuple[tuple[str, ...], Simulation, Policies, Market]]:
    random = np.random.default_rng(0)
    for book in ("sold_contracts", "stochastic_rates"):
        setup = load_run_file(_REFERENCE / book / "run.toml")
        volatilities = tuple(map(VolatilityCurve.of, _HARD_VOLATILITIES))
        hard = replace(setup.market, curve=ZeroCurve.of(_HARD_RATES), volatilities=volatilities)
        for batch in batches(setup):
            model, policies = batch.product.model, batch.policies
            assert isinstance(model, SimulatedModel)
            policies = policies.take(np.arange(count) % len(policies))
            policies = replace(
                policies,
                book_size=_BOOK,
                seeds=np.arange(count, dtype=np.uint64),
                weights=random.dirichlet(np.full(len(volatilities), 0.7), count),
                account=policies.benefit_base * np.exp(random.normal(-0.1, 0.3, count)),
            )
            lapse = replace(
                policies.lapse,
                by_policy_year=(*policies.lapse.by_policy_year[:-2], 0.35, 0.08),
                moneyness=(0.5, 0.7, 0.9, 1.1, 1.4),
                multipliers=(0.2, 0.5, 1.0, 1.4, 1.9, 2.5),
                interpolation="step",
            )
            worlds = (
                ("reference", policies, setup.market),
                ("hard", replace(policies, lapse=lapse), hard),
            )
            for name, each, market in worlds:
                names = model.kind, batch.product.name, name
                yield names, model.simulation(each, market), each, market
