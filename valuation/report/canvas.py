"""Matplotlib figures as inline SVG. One point of a figure is one pixel of the page.

Text stays text, so the browser's fonts draw every script, and a reader can search and copy it.
"""

import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from valuation.report.text import tick

FULL, HALF, THIRD = 960, 464, 298  # the widths of the style sheet's columns
FONT = 12
# The style sheet's keys have the same colours. They differ in lightness too, for grey printing.
NAVY, BLUE, ORANGE, TEAL = "#1d3557", "#8fb3d4", "#c8553d", "#3f9c95"
INK, MUTED, RULE = "#1c2430", "#5b6675", "#e3e7ec"

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "valuation",  # the same run gives the same file
    "text.parse_math": False,  # or a name with two dollar signs would be a formula
    "text.color": INK,
    "font.size": FONT,
    "axes.axisbelow": True,
    "axes.labelcolor": MUTED,
    "axes.labelpad": 7,
    "grid.color": RULE,
    **{f"axes.spines.{side}": False for side in ("left", "right", "top", "bottom")},
    **{f"{axis}tick.major.size": 0 for axis in "xy"},
    **{f"{axis}tick.major.pad": 6 for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
    **{f"{axis}tick.labelsize": FONT - 1 for axis in "xy"},
}
_SETTINGS_IN_USE = threading.Lock()  # matplotlib keeps them in a global
# What suits a file but not a page: a prologue, a rule for every element, and ids that would repeat.
_STANDALONE = re.compile(r'\A.*?<svg [^>]*>|<style.*?</style>|(?<=<g) id="[^"]*"', re.DOTALL)


@contextmanager
def house_style() -> Iterator[None]:
    """Charts are drawn inside this. The caller's own settings are ignored, and restored."""
    defaults = {key: each for key, each in matplotlib.rcParamsDefault.items() if key != "backend"}
    with _SETTINGS_IN_USE, warnings.catch_warnings(), matplotlib.rc_context(defaults | _STYLE):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes(
    width: float, height: float, *, left: float, bottom: float, right: float = 8, top: float = 8
) -> Axes:
    """Margins are given, in pixels: having matplotlib find them would double a chart's time."""
    figure = Figure(figsize=(width / 72, height / 72), dpi=72, frameon=False)
    inner = (width - left - right) / width, (height - bottom - top) / height
    return figure.add_axes((left / width, bottom / height, *inner), facecolor="none")


def money_axis(axis: Axis, ticks: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(lambda value, _: tick(value))
    axis.grid(True)


def svg(axes: Axes) -> Markup:
    """Safe to put in a page as it is, since matplotlib escapes the text."""
    figure, out = axes.figure, io.StringIO()
    assert isinstance(figure, Figure)
    no_links = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    matplotlib.rcParams["svg.hashsalt"] += "+"  # or charts of one size would share their ids
    FigureCanvasSVG(figure).print_svg(out, metadata=no_links)
    width, height = figure.bbox.size
    return Markup(f'<svg viewBox="0 0 {width:g} {height:g}">{_STANDALONE.sub("", out.getvalue())}')
