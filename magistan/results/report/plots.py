"""The pictures by which a fit is judged. Each function draws on a figure that it is given, and sizes it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullLocator

from magistan.results.prediction.exposure import TITLES

if TYPE_CHECKING:
    import pandas as pd

BLUE, ORANGE, GREY, INK = "#1f6fb2", "#c8551b", "#7a7f87", "#1c1e21"
FIGURE_WIDTH = 10.0  # inches
MANY_POINTS = 400  # more are drawn fainter, and as pixels in a vector image
MOST_NAMED = 40  # subjects, along one axis
TREND_BINS = 8
WIDEST_FINE_LOG = 1000  # a log axis that spans less than this factor has two labels in each decade


def _panels(figure: Figure, rows: int, columns: int, gaps: tuple[float, float], margins: tuple[float, ...]) -> Any:
    """Axes with these gaps (across, down) and margins (left, bottom, right, top), in inches.

    Laying out many panels by measuring their labels would take several times as long as drawing them.
    """
    (width, height), (left, bottom, right, top) = figure.get_size_inches(), margins
    across = (width - left - right - (columns - 1) * gaps[0]) / columns
    down = (height - bottom - top - (rows - 1) * gaps[1]) / rows
    edges = {"left": left / width, "bottom": bottom / height, "right": 1 - right / width, "top": 1 - top / height}
    spacing = edges | {"wspace": gaps[0] / across, "hspace": gaps[1] / down}
    return figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)


def _style(axes: Any, title: str = "", x: str = "", y: str = "") -> None:
    """Names are the user's text, in which a dollar sign means no mathematics."""
    short = title if len(title) <= 40 else title[:39] + "…"
    axes.set_title(short, fontsize=9, loc="left", y=1.0, parse_math=False)
    axes.set_xlabel(x, fontsize=9, parse_math=False)
    axes.set_ylabel(y, fontsize=9, parse_math=False)
    for axis in (axis for axis, label in ((axes.xaxis, x), (axes.yaxis, y)) if not label):
        axis.set_label_coords(0, 0)  # or Matplotlib measures every tick to place it
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right"]].set_visible(False)


def _logarithmic(axes: Any, side: str) -> None:
    getattr(axes, f"set_{side}scale")("log", nonpositive="mask")
    axis = getattr(axes, f"{side}axis")
    axis.set_major_formatter("{x:g}")
    low, high = axis.get_data_interval()
    if high < WIDEST_FINE_LOG * max(low, axis.get_minpos()):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_minor_locator(NullLocator())


def _points(axes: Any, x: Any, y: Any, censored: Any, colour: str = INK) -> None:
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


def _legend(figure: Figure, entries: dict[str, Any]) -> None:
    figure.legend(entries.values(), entries, loc="upper center", ncols=len(entries), frameon=False, fontsize=9)


def _marks(censored: bool) -> dict[str, Any]:
    marks = {"observed": Line2D([], [], color=INK, marker="o", markersize=3.5, linestyle="")}
    return marks | (
        {"censored, at its limit": Line2D([], [], color=ORANGE, marker="x", linestyle="")} if censored else {}
    )


def draw_curves(
    figure: Figure, curves: "pd.DataFrame", typical: "pd.DataFrame", observed: "pd.DataFrame", log: bool = False
) -> None:
    """A panel for each subject and name in `curves`. Several names get a column each."""
    subjects, names = list(dict.fromkeys(curves.subject)), list(dict.fromkeys(curves.name))
    panels = [(subject, name) for subject in subjects for name in names]
    columns = min(len(panels), len(names) * max(1, 4 // len(names)))
    rows = -(-len(panels) // columns)
    figure.set_size_inches(min(FIGURE_WIDTH, 5.0 * columns), 0.8 + rows * (1.7 if columns > 2 else 3.0))
    grid = _panels(figure, rows, columns, (0.55, 0.5), (0.8, 0.5, 0.15, 0.6)).ravel()
    frames = [dict(list(frame.groupby(["subject", "name"]))) for frame in (curves, typical, observed)]
    nothing = observed[:0]
    for axes, (subject, name) in zip(grid, panels, strict=False):
        own, usual, seen = (each.get((subject, name), nothing) for each in frames)
        time, estimate, *band = (own[column].to_numpy() for column in ("time", "estimate", "lower", "upper"))
        axes.fill_between(time, *band, color=BLUE, alpha=0.22, linewidth=0)
        axes.plot(usual.time.to_numpy(), usual.estimate.to_numpy(), color=GREY, linestyle="--", linewidth=0.9)
        axes.plot(time, estimate, color=BLUE, linewidth=1.3)
        _points(axes, seen.time, seen.observed, seen.censored)
        axes.locator_params(nbins=4 if columns > 2 else 8)
        _style(axes, subject if len(names) == 1 else f"{subject}: {name}")
        if log and (top := own.estimate.max()) > 0:
            _logarithmic(axes, "y")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], min(1e-4 * top, seen.observed[seen.observed > 0].min() / 2)))
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.supxlabel("time", fontsize=9, y=0.06 / figure.get_figheight())
    if len(names) == 1:
        figure.supylabel(names[0], fontsize=9, x=0.06 / figure.get_figwidth(), parse_math=False)
    entries = {
        "subject": Line2D([], [], color=BLUE),
        "95% interval": Patch(color=BLUE, alpha=0.22, linewidth=0),
        "typical subject": Line2D([], [], color=GREY, linestyle="--"),
    }
    if curves.lower.isna().all():
        del entries["95% interval"]
    _legend(figure, entries | _marks(observed.censored.any()))


def _trend(axes: Any, x: Any, y: Any) -> None:
    """Means of neighbours, which show a drift that a cloud of points hides."""
    order = np.argsort(x.to_numpy()[y.notna()], kind="stable")
    bins = min(TREND_BINS, len(order) // 8)
    if bins > 1:
        parts = np.array_split(np.column_stack([x, y])[y.notna()][order], bins)
        axes.plot(*np.array([part.mean(axis=0) for part in parts]).T, color=ORANGE, linewidth=1.3)


def draw_goodness(figure: Figure, residuals: "pd.DataFrame", log: bool = False) -> None:
    """Six panels for each name in the residuals."""
    names = list(dict.fromkeys(residuals.name))
    figure.set_size_inches(FIGURE_WIDTH, 5.4 * len(names))
    panels = _panels(figure, 2 * len(names), 3, (0.75, 0.75), (0.75, 0.5, 0.15, 0.3))
    for name, grid in zip(names, panels.reshape(-1, 6), strict=True):
        own = residuals[residuals.name == name]
        for axes, column, label in ((grid[0], "pred", "population"), (grid[1], "ipred", "individual")):
            _points(axes, own[column], own.observed, own.censored, BLUE)
            _style(axes, name, f"{label} prediction", "observed")
            if log:
                _logarithmic(axes, "x")
                _logarithmic(axes, "y")
            ends = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
            axes.plot(ends, ends, color=GREY, linewidth=0.9)
            axes.set(xlim=ends, ylim=ends)
        against = (("ipred", "iwres", "individual prediction"), ("time", "cwres", "time"), ("time", "npde", "time"))
        for axes, (x, y, label) in zip(grid[2:5], against, strict=True):
            axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.1, linewidth=0)
            axes.axhline(0, color=GREY, linewidth=0.9)
            _points(axes, own[x], own[y], own.censored, BLUE)
            _trend(axes, own[x], own[y])
            _style(axes, name, label, y.upper())
        npde, along = own.npde.dropna(), np.linspace(-3.6, 3.6, 100)
        grid[5].hist(
            npde, np.linspace(-3.5, 3.5, 15), weights=np.full(len(npde), 2 / max(len(npde), 1)), color=BLUE, alpha=0.45
        )
        grid[5].plot(along, np.exp(-(along**2) / 2) / np.sqrt(2 * np.pi), color=GREY)
        _style(grid[5], f"mean {npde.mean():.2f}, variance {npde.var():.2f}", "NPDE", "density")


def draw_predictive_check(figure: Figure, check: "pd.DataFrame", observed: "pd.DataFrame", log: bool = False) -> None:
    """A panel for each name in the check."""
    names = list(dict.fromkeys(check.name))
    figure.set_size_inches(FIGURE_WIDTH, 0.4 + 4.0 * len(names))
    for name, axes in zip(names, _panels(figure, len(names), 1, (0, 0.6), (0.8, 0.5, 0.15, 0.45))[:, 0], strict=True):
        own, seen = check[check.name == name], observed[observed.name == name]
        _points(axes, seen.time, seen.observed, seen.censored, GREY)
        for percentile, rows in own.groupby("percentile"):
            colour, line = (ORANGE, "-") if percentile == 50 else (BLUE, "--")
            axes.fill_between(
                rows.time, rows.lower, rows.upper, color=colour, alpha=0.22, linewidth=len(rows) == 1 and 8
            )
            axes.plot(rows.time, rows.observed, line, color=INK, linewidth=1.2, marker="_" if len(rows) == 1 else "")
            outside = rows[(rows.observed < rows.lower) | (rows.observed > rows.upper)]
            axes.plot(outside.time, outside.observed, "o", color="#b3001b", markerfacecolor="none", markersize=8)
        _style(axes, "", "time", f"{name}, prediction-corrected" if own.corrected.any() else name)
        if log:
            _logarithmic(axes, "y")
    entries = {
        "data: median": Line2D([], [], color=INK),
        "data: 5th, 95th percentile": Line2D([], [], color=INK, linestyle="--"),
        "model: median": Patch(color=ORANGE, alpha=0.22, linewidth=0),
        "model: 5th, 95th": Patch(color=BLUE, alpha=0.22, linewidth=0),
        "outside its 95% band": Line2D([], [], color="#b3001b", marker="o", markerfacecolor="none", linestyle=""),
    }
    _legend(figure, entries)


def draw_exposure(figure: Figure, frame: "pd.DataFrame", measures: Sequence[str] = ("cmax", "cmin", "auc")) -> None:
    """Subjects in the order of their Cmax, with intervals."""
    frame, named = frame.sort_values("cmax"), len(frame) <= MOST_NAMED
    figure.set_size_inches(FIGURE_WIDTH, 1.2 + 0.17 * len(frame) if named else 4.5)
    labels, place = [label[:24] for label in frame.index], np.arange(len(frame))
    left = 0.45 + 0.1 * max(map(len, labels)) if named else 0.7
    grid = _panels(figure, 1, len(measures), (0.25, 0), (left, 0.5, 0.15, 0.1))[0]
    for axes, name in zip(grid, measures, strict=True):
        axes.hlines(
            place,
            frame[f"{name}_lower"],
            frame[f"{name}_upper"],
            color=BLUE,
            alpha=0.45,
            linewidth=1.5 if named else 0.7,
            rasterized=not named,
        )
        axes.plot(frame[name], place, "o", color=BLUE, markersize=3.5 if named else 1.8, rasterized=not named)
        _style(axes, x=TITLES[name], y=("subject" if named else "subjects, by Cmax") * (axes is grid[0]))
        axes.set_ylim(-0.02 * len(frame) - 0.5, 1.02 * len(frame) - 0.5)
    for axes in grid[1:]:
        axes.set_yticks([])
    if named:
        grid[0].set_yticks(place, labels, parse_math=False)
