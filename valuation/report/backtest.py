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
        ("constrained", "Hedge portfolio, surplus released", ORANGE),
    ),
    (("delta", "Delta, for +1%", BLUE),),
)
_SUFFIXES = (".png", ".svg", ".pdf")


def plot_backtest(months: pd.DataFrame, title: str, file: Path) -> None:
    if file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw {file}: end the plot's name in {', '.join(_SUFFIXES)}")
    with house_style():
        figure = Figure(figsize=(10, 9), layout="constrained")
        panels = figure.subplots(len(_PANELS), sharex=True, height_ratios=(2, 3, 1.3))
        for axes, lines in zip(panels, _PANELS, strict=True):
            for column, label, colour in lines:
                axes.plot(months["month"], months[column], label=label, color=colour)
            money_axis(axes.yaxis)
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(lines), frameon=False)
        panels[-1].set_xlabel("Months from the valuation date")
        figure.suptitle(title)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(file)
        except OSError as error:
            raise RunError(f"cannot write {file}: {error.strerror or error}") from None
