"""The curves of unknown functions, with their bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from magistan.arrays import Floats
from magistan.results.report.style import BLUE, FIGURE_WIDTH, GREY, lay_out, logarithmic, style
from magistan.results.smooths import COLUMNS, FittedSmooth

if TYPE_CHECKING:
    import pandas as pd

MOST_COLUMNS = 3


class Panel(NamedTuple):
    title: str
    across: str
    up: str
    curve: Floats  # (`COLUMNS`, points)
    is_factor: bool = False  # the curve is a factor's logarithm, and the factor is drawn


def _draw(figure: Figure, panels: Sequence[Panel]) -> None:
    columns = min(len(panels), MOST_COLUMNS)
    rows = -(-len(panels) // columns)
    figure.set_size_inches(min(FIGURE_WIDTH, 5 * columns), 3.2 * rows)
    grid = lay_out(figure, rows, columns, (0.8, 0.9), (0.75, 0.55, 0.15, 0.35)).ravel()
    for axes, (title, across, up, (x, *values), is_factor) in zip(grid, panels, strict=False):
        estimate, lower, upper = np.exp(values) if is_factor else values
        axes.axhline(float(is_factor), color=GREY, linewidth=0.9)
        axes.fill_between(x, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(x, estimate, color=BLUE)
        if is_factor and estimate.max() > 10 * estimate.min():
            logarithmic(axes, "y")
        style(axes, title, across, up)
    for axes in grid[len(panels) :]:
        axes.remove()


def draw_smooths(figure: Figure, terms: Sequence[FittedSmooth]) -> None:
    _draw(figure, [Panel(each.label, each.text, f"smooth({each.text})", each.curve) for each in terms])


def draw_findings(findings: "pd.DataFrame") -> Figure:
    """Draw the table of `Fit.misfit`."""
    figure, panels = Figure(), []
    for each in findings.to_dict("records"):
        name, curve = each["parameter"], np.array([[point[key] for point in each["curve"]] for key in COLUMNS], float)
        up = {
            "log": f"factor on {name}",
            "input": f"added to the equation of {name}",
            "logit": f"added to logit({name})",
        }
        title = f"Rise of {each['rise']:.1f}, with a 95% band"
        panels.append(
            Panel(title, each["against"], up.get(each["scale"], f"added to {name}"), curve, each["scale"] == "log")
        )
    if panels:
        _draw(figure, panels)
    else:
        figure.set_size_inches(5, 1)
        figure.text(0.5, 0.5, "No term shows a fault in the equations.", ha="center", va="center")
    return figure
