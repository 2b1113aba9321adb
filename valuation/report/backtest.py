"""The plot of one policy's hedge along one path."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from valuation.errors import InputError, RunError
from valuation.report.canvas import BLUE, NAVY, ORANGE, TEAL, house_style, money_axis

# Each panel's lines: the column, its label and its colour.
_PANELS = (
    (("account_value", "Account", NAVY), ("benefit_base", "Benefit base", ORANGE)),
    (
        ("liability", "Liability", NAVY),
        ("self_financing", "Hedge portfolio, self-financing", TEAL),
        ("constrained", "Hedge portfolio, constrained", ORANGE),
    ),
    (
        ("self_financing_gap", "Self-financing, less the liability", TEAL),
        ("constrained_gap", "Constrained, less the liability", ORANGE),
    ),
    (("delta", "Delta, for +1%", BLUE),),
)
_SUFFIXES = (".png", ".svg", ".pdf")


def plot_backtest(months: pd.DataFrame, title: str, file: Path) -> None:
    if file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw {file}: end the plot's name in {', '.join(_SUFFIXES)}")
    gaps = months[["self_financing", "constrained"]].sub(months["liability"], axis=0)
    months = months.join(gaps.add_suffix("_gap"))
    with house_style():
        figure = Figure(figsize=(10, 10), layout="constrained")
        panels = figure.subplots(len(_PANELS), sharex=True, height_ratios=(2, 3, 2, 1.5))
        for axes, lines in zip(panels, _PANELS, strict=True):
            for column, label, colour in lines:
                style = "--" if column.startswith("constrained") else "-"  # it may hide the other
                axes.plot(months["month"], months[column], style, label=label, color=colour)
            money_axis(axes.yaxis, ticks=5)
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(lines), frameon=False)
        panels[-1].set_xlabel("Months from the valuation date")
        figure.suptitle(title)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(file)
        except OSError as error:
            raise RunError(f"cannot write {file}: {error.strerror or error}") from None
