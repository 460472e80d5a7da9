"""Pictures of predictions and residuals."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from magistan.results.report.style import (
    BLUE,
    FIGURE_WIDTH,
    GREY,
    Units,
    lay_out,
    logarithmic,
    points,
    quantiles,
    style,
    trend,
)

if TYPE_CHECKING:
    import pandas as pd


def _agreement(axes: Any, own: "pd.DataFrame", column: str, log: bool) -> None:
    points(axes, own[column], own.observed, own.censored, BLUE)
    if log:
        logarithmic(axes, "x")
        logarithmic(axes, "y")
    ends = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(ends, ends, color=GREY, linewidth=0.9)
    axes.set(xlim=ends, ylim=ends)


def _scatter(axes: Any, own: "pd.DataFrame", x: str, y: str, log: bool) -> None:
    axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.1, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.9)
    points(axes, own[x], own[y], own.censored, BLUE)
    trend(axes, own[x], own[y])
    if log and x.endswith("pred") and (own[x] > 0).any():
        logarithmic(axes, "x")


def _panels(own: "pd.DataFrame", is_event: bool) -> list[tuple[str, str]]:
    """Each one's x and y. Where nothing is across, it is the normal's quantiles."""
    if is_event:  # whose residual rises with its own time, under any model
        return [("", "npde"), ("", "iwres"), ("", "")]
    if own.cwres.isna().all():
        return [("time", "npde"), ("pred", "npde"), ("", "npde"), ("time", "iwres"), ("ipred", "iwres"), ("", "iwres")]
    second = ("tad", "cwres") if (own.tad - own.time).abs().max() > 0 else ("time", "npde")
    first = [("pred", "observed"), ("ipred", "observed"), ("ipred", "iwres")]
    return [*first, ("time", "cwres"), second, ("pred", "cwres"), ("", "cwres"), ("pred", "npde"), ("", "npde")]


def draw_goodness(figure: Figure, residuals: "pd.DataFrame", units: Units, log: bool, events: Collection[str]) -> None:
    """Nine panels for each name in the residuals, or fewer of quantile residuals if it is not continuous."""
    frames = [own for _, own in residuals.groupby("name", sort=False)]
    panels = [(own, *each) for own in frames for each in _panels(own, own.name.iloc[0] in events)]
    figure.set_size_inches(FIGURE_WIDTH, 2.7 * (len(panels) // 3))
    grid = lay_out(figure, len(panels) // 3, 3, (0.75, 0.75), (0.75, 0.5, 0.15, 0.3)).ravel()
    for axes, (own, x, y) in zip(grid, panels, strict=True):
        if not y:
            axes.remove()
            continue
        name = own.name.iloc[0]
        labels = {
            "": "normal quantile", "time": units.of_time(), "tad": units.of_time("time after dose"),
            "pred": units.of(name, "population prediction"), "ipred": units.of(name, "individual prediction"),
            "observed": units.of(name, "observed"),
        }  # fmt: skip
        if not x:
            quantiles(axes, own[y])
        elif y == "observed":
            _agreement(axes, own, x, log)
        else:
            _scatter(axes, own, x, y, log)
        title = name if x else f"{name}: mean {own[y].mean():.2f}, variance {own[y].var():.2f}"
        style(axes, title, labels[x], labels.get(y, y.upper()))
