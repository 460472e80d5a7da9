"""Pictures of each subject's curve and exposure. Each function draws on a figure that it is given, and sizes it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from magistan.arrays import Floats
from magistan.results.prediction.exposure import TITLES
from magistan.results.report.style import (
    BLUE,
    FIGURE_WIDTH,
    GREY,
    MANY_POINTS,
    Units,
    lay_out,
    legend,
    logarithmic,
    marks,
    points,
    style,
)

if TYPE_CHECKING:
    import pandas as pd

MOST_NAMED = 40  # subjects, along one axis
_DOSE: dict[str, Any] = {"marker": "^", "linestyle": "", "color": "#2b8a57", "markersize": 4, "markeredgewidth": 0}


def draw_curves(
    figure: Figure,
    curves: "pd.DataFrame",
    typical: "pd.DataFrame",
    observed: "pd.DataFrame",
    doses: Mapping[str, Floats],
    units: Units,
    log: bool = False,
) -> None:
    """A panel for each subject and name in `curves`. Several names get a column each."""
    subjects, names = list(dict.fromkeys(curves.subject)), list(dict.fromkeys(curves.name))
    panels = [(subject, name) for subject in subjects for name in names]
    columns = min(len(panels), len(names) * max(1, 4 // len(names)))
    rows = -(-len(panels) // columns)
    figure.set_size_inches(min(FIGURE_WIDTH, 5.0 * columns), 0.8 + rows * (1.7 if columns > 2 else 3.0))
    grid = lay_out(figure, rows, columns, (0.55, 0.5), (0.8, 0.5, 0.15, 0.6)).ravel()
    frames = [dict(list(frame.groupby(["subject", "name"]))) for frame in (curves, typical, observed)]
    nothing = observed[:0]
    for axes, (subject, name) in zip(grid, panels, strict=False):
        own, usual, seen = (each.get((subject, name), nothing) for each in frames)
        time, estimate, *band = (own[column].to_numpy() for column in ("time", "estimate", "lower", "upper"))
        axes.fill_between(time, *band, color=BLUE, alpha=0.22, linewidth=0)
        axes.plot(usual.time.to_numpy(), usual.estimate.to_numpy(), color=GREY, linestyle="--", linewidth=0.9)
        axes.plot(time, estimate, color=BLUE, linewidth=1.3)
        points(axes, seen.time, seen.observed, seen.censored)
        if len(given := doses.get(subject, ())):
            shown = np.asarray(given)[np.asarray(given) <= time.max(initial=-np.inf)]
            axes.plot(
                shown,
                0 * shown + 0.025,
                transform=axes.get_xaxis_transform(),
                rasterized=len(shown) > MANY_POINTS,
                **_DOSE,
            )
        style(axes, subject if len(names) == 1 else f"{subject}: {units.of(name)}")
        if log and (top := own.estimate.max()) > 0:
            logarithmic(axes, "y")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], min(1e-4 * top, seen.observed[seen.observed > 0].min() / 2)))
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.supxlabel(units.of_time(), fontsize=9, parse_math=False, y=0.06 / figure.get_figheight())
    if len(names) == 1:
        figure.supylabel(units.of(names[0]), fontsize=9, x=0.06 / figure.get_figwidth(), parse_math=False)
    entries = {
        "subject": Line2D([], [], color=BLUE),
        "95% interval": Patch(color=BLUE, alpha=0.22, linewidth=0),
        "typical subject": Line2D([], [], color=GREY, linestyle="--"),
    }
    if curves.lower.isna().all():
        del entries["95% interval"]
    if any(len(doses.get(each, ())) for each in subjects):
        entries["dose"] = Line2D([], [], **_DOSE)
    legend(figure, entries | marks(observed.censored.any()))


def draw_exposure(figure: Figure, frame: "pd.DataFrame", name: str, units: Units) -> None:
    """Subjects in the order of their Cmax, with intervals."""
    unit, measures = units.values.get(name, ""), ("cmax", "cmin", "auc")
    suffixes = [f" ({unit})" * bool(unit)] * 2 + [f" ({unit} × {units.time})" * bool(unit and units.time)]
    frame, named = frame.sort_values("cmax"), len(frame) <= MOST_NAMED
    figure.set_size_inches(FIGURE_WIDTH, 1.2 + 0.17 * len(frame) if named else 4.5)
    labels, place = [label[:24] for label in frame.index], np.arange(len(frame))
    left = 0.45 + 0.1 * max(map(len, labels)) if named else 0.7
    grid = lay_out(figure, 1, len(measures), (0.25, 0), (left, 0.5, 0.15, 0.1))[0]
    for axes, measure, suffix in zip(grid, measures, suffixes, strict=True):
        axes.hlines(
            place,
            frame[f"{measure}_lower"],
            frame[f"{measure}_upper"],
            color=BLUE,
            alpha=0.45,
            linewidth=1.5 if named else 0.7,
            rasterized=not named,
        )
        axes.plot(frame[measure], place, "o", color=BLUE, markersize=3.5 if named else 1.8, rasterized=not named)
        title = TITLES[measure] + " after the peak" * (measure == "cmin")
        style(axes, x=title + suffix, y=("subject" if named else "subjects, by Cmax") * (axes is grid[0]))
        axes.set_ylim(-0.02 * len(frame) - 0.5, 1.02 * len(frame) - 0.5)
    for axes in grid[1:]:
        axes.set_yticks([])
    if named:
        grid[0].set_yticks(place, labels, parse_math=False)
