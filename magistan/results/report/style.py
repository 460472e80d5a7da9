"""The look that all pictures share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator
from matplotlib.transforms import offset_copy
from scipy.special import ndtri

BLUE, ORANGE, GREY, INK = "#1f6fb2", "#c8551b", "#7a7f87", "#1c1e21"
RED = "#b3001b"
FIGURE_WIDTH = 10.0  # inches
MANY_POINTS = 400  # more are drawn fainter, and as pixels in a vector image
LABEL_GAPS = (17, 33)  # points, from an axis to its label: below, and at the left
TREND_BINS = 10
WIDEST_FINE_LOG = 1000  # a log axis that spans less than this factor has two labels in each decade


@dataclass(frozen=True)
class Units:
    time: str
    values: Mapping[str, str]  # by observation

    def of(self, name: str, label: str | None = None) -> str:
        return (label or name) + (f" ({self.values[name]})" if self.values.get(name) else "")

    def of_time(self, label: str = "time") -> str:
        return f"{label} ({self.time})" if self.time else label


def lay_out(figure: Figure, rows: int, columns: int, gaps: tuple[float, float], margins: tuple[float, ...]) -> Any:
    """Axes with these gaps (across, down) and margins (left, bottom, right, top), in inches.

    Laying out many panels by measuring their labels would take several times as long as drawing them.
    """
    (width, height), (left, bottom, right, top) = figure.get_size_inches(), margins
    across = (width - left - right - (columns - 1) * gaps[0]) / columns
    down = (height - bottom - top - (rows - 1) * gaps[1]) / rows
    edges = {"left": left / width, "bottom": bottom / height, "right": 1 - right / width, "top": 1 - top / height}
    spacing = edges | {"wspace": gaps[0] / across, "hspace": gaps[1] / down}
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)
    for axes in grid.flat if columns > 2 else ():
        axes.locator_params(nbins=4)
    return grid


def style(axes: Any, title: str = "", x: str = "", y: str = "") -> None:
    """Names are the user's text, in which a dollar sign means no mathematics."""
    short = title if len(title) <= 40 else title[:39] + "…"
    axes.set_title(short, fontsize=9, loc="left", y=1.0, parse_math=False)
    axes.set_xlabel(x, fontsize=9, parse_math=False)
    axes.set_ylabel(y, fontsize=9, parse_math=False)
    # Matplotlib would lay out and measure every tick to place these.
    axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, axes.figure, y=-LABEL_GAPS[0], units="points"))
    axes.yaxis.set_label_coords(0, 0.5, offset_copy(axes.transAxes, axes.figure, x=-LABEL_GAPS[1], units="points"))
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right"]].set_visible(False)


def logarithmic(axes: Any, side: str) -> None:
    getattr(axes, f"set_{side}scale")("log", nonpositive="mask")
    axis = getattr(axes, f"{side}axis")
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_data_interval()
    if high < WIDEST_FINE_LOG * max(low, axis.get_minpos()):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_minor_locator(NullLocator())


def points(axes: Any, x: Any, y: Any, censored: Any, colour: str = INK) -> None:
    many = len(x) > MANY_POINTS
    look = {
        "alpha": max(0.08, min(0.75, 12 / np.sqrt(len(x) + 1))),
        "rasterized": many,
        "markersize": 2.5 if many else 3.5,
    }
    x, y, censored = map(np.asarray, (x, y, censored))
    axes.plot(x[~censored], y[~censored], "o", color=colour, markeredgewidth=0, **look)
    if censored.any():
        axes.plot(x[censored], y[censored], "x", color=ORANGE, **look | {"markersize": 4.5})


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    figure.legend(entries.values(), entries, loc="upper center", ncols=len(entries), frameon=False, fontsize=9)


def marks(censored: bool) -> dict[str, Any]:
    marks = {"observed": Line2D([], [], color=INK, marker="o", markersize=3.5, linestyle="")}
    return marks | (
        {"censored, at its limit": Line2D([], [], color=ORANGE, marker="x", linestyle="")} if censored else {}
    )


def trend(axes: Any, x: Any, y: Any) -> None:
    """Means of neighbours, which show a drift that a cloud of points hides."""
    pairs = np.column_stack([x, y]).astype(float)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    distinct, place, counts = np.unique(pairs[:, 0], return_inverse=True, return_counts=True)
    bins = min(TREND_BINS, len(pairs) // 8)
    if bins > 1 and len(distinct) > 1:
        part = np.unique(((np.cumsum(counts) - counts / 2) * bins // len(pairs))[place], return_inverse=True)[1]
        axes.plot(*(np.bincount(part, each) / np.bincount(part) for each in pairs.T), color=ORANGE, linewidth=1.3)


def quantiles(axes: Any, values: Any, sd: float = 1.0) -> None:
    """Against those of a normal with this SD."""
    values = np.sort(np.asarray(values, float))
    values = values[np.isfinite(values)]
    expected = sd * ndtri((np.arange(len(values)) + 0.5) / max(len(values), 1))
    points(axes, expected, values, np.zeros(len(values), bool), BLUE)
    axes.plot(expected[:: max(len(values) - 1, 1)], expected[:: max(len(values) - 1, 1)], color=GREY, linewidth=0.9)
