"""The kinds of chart. Each takes amounts of money and returns SVG."""

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from valuation.numerics.arrays import Floats
from valuation.report import text
from valuation.report.canvas import (
    BLUE,
    FONT,
    FULL,
    HALF,
    MUTED,
    NAVY,
    ORANGE,
    TEAL,
    money_axis,
    new_axes,
    svg,
)
from valuation.report.tables import BLANK

_ROW = 26  # pixels
_VALUE_LABEL = 52
_AXIS_LABELS = 54
_FEWEST_SLOTS = 5  # or a lone column would fill its chart
_BINS = 80
_MOST_POINTS = 1000


def _by_sign(values: Floats) -> list[str]:
    return [ORANGE if each > 0 else TEAL for each in values]


def _rows(labels: pd.Index, values: Floats, width: int) -> Axes:
    """Axes with a named row for each label, and room for a figure at the end of each bar."""
    names = [text.shortened(text.printable(each or BLANK), 0.4 * width / FONT) for each in labels]
    left = FONT * max(map(text.width, names)) + 12
    axes = new_axes(width, _ROW * len(names) + 8, left=left, bottom=4, right=0, top=4)
    low, high = min(values.min(), 0), max(values.max(), 0)
    before, after = _VALUE_LABEL * (low < 0), _VALUE_LABEL * (values.max() >= 0) + 2
    pixel = ((high - low) or 1) / (width - left - before - after)
    axes.set_xlim(low - before * pixel, low + (width - left - before) * pixel)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.set_axis_off()
    axes.axvline(0, color=MUTED, linewidth=0.8, clip_on=False)
    for row, name in enumerate(names):
        axes.text(low - (before + 10) * pixel, row, name, ha="right", va="center_baseline")
    return axes


def _label_ends(
    axes: Axes, rows: Floats, values: Floats, *, signed: bool = False, size: int = FONT - 1
) -> None:
    gap = 5 * np.ptp(axes.get_xlim()) / axes.bbox.width
    for row, value in zip(rows, values, strict=True):
        end, side = (value - gap, "right") if value < 0 else (value + gap, "left")
        label = text.compact(value, signed=signed)
        axes.text(end, row, label, ha=side, va="center_baseline", size=size, color=MUTED)


def bars(series: pd.Series, width: int, *, changes: bool = False) -> Markup:
    """A row for each label. Changes are signed, and coloured by their direction."""
    values, rows = series.to_numpy(float), np.arange(len(series), dtype=float)
    axes = _rows(series.index, values, width)
    axes.barh(rows, values, 0.62, color=_by_sign(values) if changes else NAVY)
    _label_ends(axes, rows, values, signed=changes)
    return svg(axes)


def cost_and_fee_bars(frame: pd.DataFrame) -> Markup:
    values = frame[["guarantee_cost", "fee_value"]].to_numpy(float).T
    axes = _rows(frame.index, values, HALF)
    for amounts, offset, colour in zip(values, (-0.2, 0.2), (NAVY, BLUE), strict=True):
        rows = np.arange(len(frame), dtype=np.float64) + offset
        axes.barh(rows, amounts, 0.37, color=colour)
        _label_ends(axes, rows, amounts, size=FONT - 2)
    return svg(axes)


def _columns(width: int, height: int, title: str, *, bottom: int = 44) -> Axes:
    axes = new_axes(width, height, left=_AXIS_LABELS, bottom=bottom)
    money_axis(axes.yaxis)
    axes.set_xlabel(title)
    return axes


def cost_and_fee_columns(frame: pd.DataFrame, title: str) -> Markup:
    axes, places = _columns(HALF, 220, title), np.arange(len(frame))
    axes.bar(places - 0.19, frame["guarantee_cost"], 0.36, color=NAVY)
    axes.bar(places + 0.19, frame["fee_value"], 0.36, color=BLUE)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xticks(places, list(frame.index), size=FONT - 2)
    spare = 0.5 + max(_FEWEST_SLOTS - len(frame), 0) / 2
    axes.set_xlim(-spare, len(frame) - 1 + spare)
    return svg(axes)


def claims_and_fees_by_year(frame: pd.DataFrame) -> Markup:
    """Claims as stacked columns, and fees as a line."""
    axes, years = _columns(FULL, 260, "Year from the valuation date"), frame.index.to_numpy()
    axes.bar(years, frame["living_claims"], 0.72, color=NAVY)
    axes.bar(years, frame["death_claims"], 0.72, frame["living_claims"], color=BLUE)
    axes.plot(years, frame["fees"], color=ORANGE, linewidth=1.8, marker="o", ms=3.5)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    step = 1 if len(years) <= 20 else 5
    axes.set(xticks=np.union1d(1, years[step - 1 :: step]))
    axes.set_xlim(0.3, max(len(years), _FEWEST_SLOTS) + 0.7)
    return svg(axes)


def ranked(changes: pd.Series, title: str, rows: int) -> Markup:
    """Too many changes to name, from the greatest to the least; as tall as `rows` of bars."""
    axes = _columns(HALF, _ROW * rows + 8, title, bottom=24)
    values = np.sort(changes.to_numpy(float))[::-1]
    axes.stairs(np.maximum(values, 0), fill=True, color=ORANGE)
    axes.stairs(np.minimum(values, 0), fill=True, color=TEAL)
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set(xticks=[], xlim=(0, len(values)))
    return svg(axes)


def waterfall(steps: pd.Series) -> Markup:
    """The first and last steps are levels, and those between are changes.

    Where the changes would be lost beside the levels, the axis leaves out zero. The levels are then
    drawn as lines, as a bar that is cut short would misstate its size.
    """
    values, places = steps.to_numpy(float), np.arange(len(steps))
    levels, ends = np.cumsum(values[:-1]), [0, len(steps) - 1]
    zoomed = 1e-6 < np.ptp(levels) / (np.abs(levels).max() or 1) < 0.25
    axes = new_axes(FULL, 260, left=_AXIS_LABELS + 20, bottom=26)
    money_axis(axes.yaxis)
    axes.use_sticky_edges = False
    axes.margins(x=0.02, y=0.12)
    axes.hlines(levels, places[:-1] - 0.31, places[1:] + 0.31, color=MUTED, linewidth=0.7)
    axes.bar(places[1:-1], values[1:-1], 0.62, levels[:-1], color=_by_sign(values[1:-1]))
    if zoomed:
        axes.hlines(values[ends], places[ends] - 0.31, places[ends] + 0.31, color=NAVY, linewidth=4)
    else:
        axes.bar(ends, values[ends], 0.62, color=NAVY)
        axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xticks(places, list(steps.index), size=FONT)
    first, last = values[ends] if zoomed else np.maximum(values[ends], 0)
    tops = [first, *np.maximum(levels[:-1], levels[1:]), last]
    for place, value, top in zip(places, values, tops, strict=True):
        level = place in ends
        label = text.compact(value, signed=not level, digits=5 if level and zoomed else 3)
        axes.annotate(label, (float(place), top), (0, 6), textcoords="offset points", ha="center")
    return svg(axes)


def loss_distributions(losses: pd.DataFrame, tail: pd.Series) -> Markup:
    """A panel for each of two columns, on the same bins, with its entry of `tail` marked."""
    lower = new_axes(HALF, 270, left=_AXIS_LABELS, bottom=44, right=20, top=141)
    upper = lower.inset_axes((0, 1.4, 1, 1), sharex=lower, facecolor="none")
    edges = np.histogram_bin_edges(losses.to_numpy(float), _BINS)
    for axes, name, colour in zip((upper, lower), losses, (BLUE, NAVY), strict=True):
        shares = 100 * np.histogram(losses[name], edges)[0] / len(losses)
        axes.stairs(shares, edges, fill=True, color=colour)
        axes.axvline(tail[name], color=ORANGE, linewidth=1.2)
        axes.axhline(0, color=MUTED, linewidth=0.8, clip_on=False)
        caption = f"{name.capitalize()}: {tail.name} is {text.compact(tail[name])}"
        axes.text(0, 1.08, caption, transform=axes.transAxes)
        money_axis(axes.xaxis)
        money_axis(axes.yaxis, 3)
        axes.yaxis.set_major_formatter("{x:g}%")
    upper.tick_params(labelbottom=False)
    lower.set_xlabel("Present value of loss")
    return svg(lower)


def hedge_effectiveness(unhedged: Floats, hedged: Floats) -> Markup:
    """A point a scenario; of very many, those at even ranks, and the extremes of both losses."""
    ranks = np.linspace(0, len(unhedged) - 1, _MOST_POINTS).round().astype(int)
    shown = np.union1d(np.argsort(unhedged)[ranks], [hedged.argmin(), hedged.argmax()])
    axes = new_axes(HALF, 270, left=_AXIS_LABELS + 14, bottom=44, right=20)
    ends = [unhedged.min(), unhedged.max()]
    axes.plot(ends, ends, color=BLUE, linewidth=2)
    axes.plot(unhedged[shown], hedged[shown], "o", color=NAVY, ms=3.5, mew=0, alpha=0.55)
    money_axis(axes.xaxis)
    money_axis(axes.yaxis)
    axes.set(xlabel="Loss without the hedge", ylabel="Loss with the hedge")
    return svg(axes)
