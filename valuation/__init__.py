"""Values and Greeks of variable-annuity guarantees.

The public API is what `__all__` names. Each name is imported on first use, so that the command
line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from valuation.errors import InputError, RunError, ValuationError

if TYPE_CHECKING:
    from valuation.api.attributing import attribute
    from valuation.api.calibrating import Calibration, calibrate
    from valuation.api.closing import cash_flows, market_risk_benefit, write_workbook
    from valuation.api.explaining import explain
    from valuation.api.projecting import backtest, scenarios
    from valuation.api.quoting import price
    from valuation.api.reading import delete_runs, export, greeks, results, runs, shocks
    from valuation.api.reporting import write_report
    from valuation.api.valuing import BookCheck, RunSummary, check, demo, init, value
    from valuation.api.verifying import Verification, verify

# No name here may be that of a subpackage (run, report, ...): importing it would replace the name.
_HOMES = {
    "valuing": ("BookCheck", "RunSummary", "check", "demo", "init", "value"),
    "projecting": ("backtest", "scenarios"),
    "quoting": ("price",),
    "attributing": ("attribute",),
    "calibrating": ("Calibration", "calibrate"),
    "closing": ("cash_flows", "market_risk_benefit", "write_workbook"),
    "explaining": ("explain",),
    "reporting": ("write_report",),
    "verifying": ("Verification", "verify"),
    "reading": ("delete_runs", "export", "greeks", "results", "runs", "shocks"),
}

__all__ = [
    "BookCheck",
    "Calibration",
    "InputError",
    "RunError",
    "RunSummary",
    "ValuationError",
    "Verification",
    "attribute",
    "backtest",
    "calibrate",
    "cash_flows",
    "check",
    "delete_runs",
    "demo",
    "explain",
    "export",
    "greeks",
    "init",
    "market_risk_benefit",
    "price",
    "results",
    "runs",
    "scenarios",
    "shocks",
    "value",
    "verify",
    "write_report",
    "write_workbook",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"valuation.api.{module}"), name)
    raise AttributeError(f"module 'valuation' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
