"""Pictures of the predictive check."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from magistan.results.predictive_check import CENSORED, PERCENTILE, PROPORTION, SURVIVAL
from magistan.results.report.style import (
    BLUE,
    FIGURE_WIDTH,
    GREY,
    INK,
    ORANGE,
    RED,
    Units,
    lay_out,
    legend,
    logarithmic,
    points,
    style,
)

if TYPE_CHECKING:
    import pandas as pd

MOST_ACROSS = 3  # panels


def _statistic(axes: Any, rows: "pd.DataFrame", colour: str, line: str) -> None:
    is_single, is_survival = len(rows) == 1, rows.statistic.iloc[0] == SURVIVAL
    axes.fill_between(rows.time, rows.lower, rows.upper, color=colour, alpha=0.22, linewidth=is_single and 8)
    axes.plot(
        rows.time,
        rows.observed,
        line,
        color=INK,
        linewidth=1.2,
        marker="_" * is_single,
        drawstyle="steps-post" if is_survival else "default",
    )
    outside = rows[(rows.observed < rows.lower) | (rows.observed > rows.upper)]
    axes.plot(
        outside.time, outside.observed, "o", color=RED, markerfacecolor="none", markersize=4 if is_survival else 8
    )


def draw_predictive_check(
    figure: Figure, check: "pd.DataFrame", observed: "pd.DataFrame", units: Units, across: str, log: Mapping[str, bool]
) -> None:
    """A panel for each name, statistic, level and stratum in the check."""
    panels = list(check.fillna({"level": 0}).groupby(["name", "statistic", "level", "stratum"], sort=False))
    panels.sort(key=lambda each: (list(check.name).index(each[0][0]), each[0][1] != PERCENTILE, each[0][2]))
    strata = check.stratum.nunique()
    columns = min(len(panels), strata if 1 < strata <= MOST_ACROSS else 2 if len(panels) in (2, 4) else MOST_ACROSS)
    rows = -(-len(panels) // columns)
    figure.set_size_inches(FIGURE_WIDTH, 0.5 + (4.0 if columns == 1 else 3.2) * rows)
    grid = lay_out(figure, rows, columns, (0.8, 0.8), (0.8, 0.5, 0.15, 0.65)).ravel()
    for axes, ((name, statistic, level, stratum), own) in zip(grid, panels, strict=False):
        if statistic == PERCENTILE:
            seen = observed[(observed.name == name) & (observed.stratum == stratum)]
            points(axes, seen.time, seen.observed, seen.censored, GREY)
            for percentile, each in own.groupby("percentile"):
                _statistic(axes, each, *((ORANGE, "-") if percentile == 50 else (BLUE, "--")))
            if log.get(name):
                logarithmic(axes, "y")
        else:
            _statistic(axes, own, ORANGE, "-")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.02))
        labels = {
            PERCENTILE: units.of(name) + ", prediction-corrected" * bool(own.corrected.any()),
            PROPORTION: f"proportion with {name} = {level:g}",
            CENSORED: f"fraction of {name} censored",
            SURVIVAL: f"free of {name}",
        }
        style(axes, stratum, units.of_time(across), labels[statistic])
    for axes in grid[len(panels) :]:
        axes.remove()
    entries = {"data": Line2D([], [], color=INK), "model": Patch(color=ORANGE, alpha=0.22, linewidth=0)}
    if (check.statistic == PERCENTILE).any():
        entries = {f"{key}: median": each for key, each in entries.items()} | {
            "data: 5th, 95th percentile": Line2D([], [], color=INK, linestyle="--"),
            "model: 5th, 95th": Patch(color=BLUE, alpha=0.22, linewidth=0),
        }
    legend(
        figure,
        entries | {"outside its 95% band": Line2D([], [], color=RED, marker="o", markerfacecolor="none", linestyle="")},
    )
