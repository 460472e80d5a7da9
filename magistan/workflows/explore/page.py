"""The page of an exploration, with its plots."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from magistan.arrays import Flags, Floats, Ints
from magistan.data.baseline_covariates import BaselineCovariate
from magistan.data.usual_columns import UsualColumns
from magistan.errors import InputError
from magistan.results.prediction.simulation import SIMULATED_COLUMN
from magistan.results.report import style
from magistan.results.report.html import templates
from magistan.results.report.page import _picture
from magistan.results.saving.csv_text import csv_text
from magistan.results.saving.folder import as_folder, is_our_report, replace_file
from magistan.version import __version__

PAGE, TABLE = "explore.html", "noncompartmental.csv"
ACROSS, MOST_COVARIATES = 4, 24


@dataclass(frozen=True)
class Curves:
    """Arrays are (observations,). A course is a subject's records from one reset to the next."""

    time: Floats
    value: Floats
    censored: Flags
    suspicious: Flags
    course: Ints
    groups: dict[str, Flags]  # by dose, in rising order
    names: tuple[str, str]  # of the time's column and the value's

    @classmethod
    def of(cls, found: UsualColumns, labels: np.ndarray, order: Ints, suspicious_rows: Ints) -> "Curves":
        """Gather the observations by their courses' `labels`, which are shown in this `order`."""
        records, observed, columns = found.study.records, found.study.observations, found.columns
        course, suspicious = np.cumsum(records.reset)[observed.record], np.isin(records.row, suspicious_rows)
        groups = {label: own for label in dict.fromkeys(labels[order]) if (own := labels[course] == label).any()}
        names = columns.name(columns.roles["time"]), next(iter(found.observations.values()))["column"]
        time = records.time[observed.record]
        return cls(time, observed.value, observed.censored, suspicious[observed.record], course, groups, names)


def draw_curves(figure: Figure, curves: Curves) -> None:
    """Draw a row for each dose, on axes that all rows share: a linear one, and then a logarithmic one."""
    figure.set_size_inches(style.FIGURE_WIDTH, 0.5 + 2.7 * len(curves.groups))
    grid = style.lay_out(figure, len(curves.groups), 2, (0.8, 0.75), (0.7, 0.5, 0.15, 0.6))
    for row, (label, own) in zip(grid, curves.groups.items(), strict=True):
        time, value, breaks = curves.time[own], curves.value[own], 1 + np.flatnonzero(np.diff(curves.course[own]))
        look = {"alpha": float(np.clip(3 / np.sqrt(len(breaks) + 1), 0.05, 0.6)), "linewidth": 0.9}
        lines = np.insert(time, breaks, np.nan), np.insert(value, breaks, np.nan)
        marked = time[curves.suspicious[own]], value[curves.suspicious[own]]
        for axes, is_log in zip(row, (False, True), strict=True):
            axes.plot(*lines, color=style.BLUE, rasterized=len(time) > style.MANY_POINTS, **look)
            style.points(axes, time, value, curves.censored[own])
            axes.plot(*marked, "o", color=style.RED, markerfacecolor="none", markersize=9)
            axes.plot(curves.time, curves.value, visible=False)  # which gives every row the same limits
            axes.relim()
            if is_log and (curves.value > 0).any():
                style.logarithmic(axes, "y")
            title = label if label == "no dose" else f"dose {label}"
            style.style(axes, title + ", log scale" * is_log, *curves.names)
    ring = Line2D([], [], color=style.RED, marker="o", markerfacecolor="none", markersize=9, linestyle="")
    style.legend(
        figure, style.marks(bool(curves.censored.any())) | ({"suspicious": ring} if curves.suspicious.any() else {})
    )


def draw_covariates(figure: Figure, traits: Sequence[BaselineCovariate]) -> None:
    rows = -(-len(traits) // ACROSS)
    figure.set_size_inches(style.FIGURE_WIDTH, 2.0 * rows)
    grid = list(style.lay_out(figure, rows, ACROSS, (0.75, 0.7), (0.7, 0.35, 0.15, 0.35)).flat)
    for axes, trait in zip(grid, traits, strict=False):
        if trait.numbers is None or trait.is_category:
            places, room = range(len(trait.levels)), max(24 // len(trait.levels), 2)
            axes.bar(places, [(trait.codes == each).sum() for each in places], color=style.BLUE, alpha=0.6)
            axes.set_xticks(places, [each[:room] for each in trait.levels], parse_math=False)
        else:
            known = trait.numbers[np.isfinite(trait.numbers)]
            axes.hist(known, int(np.clip(np.sqrt(2 * len(known)), 5, 25)), color=style.BLUE, alpha=0.6)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        style.style(axes, trait.name, y="subjects")
    for axes in grid[len(traits) :]:
        axes.remove()


def write_page(
    out: str | os.PathLike[str],
    found: UsualColumns,
    texts: Mapping[str, Any],
    curves: Curves,
    traits: Sequence[BaselineCovariate],
    profiles: pd.DataFrame,
) -> None:
    """Write the page and the table. Files of those names are replaced only if they are an earlier exploration's."""
    folder, table = as_folder(out), found.table
    if not is_our_report(folder / PAGE):
        for path in filter(os.path.lexists, (folder / PAGE, folder / TABLE)):
            raise InputError(f"{path} exists, and is not one that magistan wrote. Move it, or choose another folder.")
    page = templates().get_template("explore.html.jinja").render(
        title=f"A first look at {table.origin}",
        version=__version__,
        simulated="1" in dict(zip(table.names, table.cells, strict=True)).get(SIMULATED_COLUMN, ()),
        curves=_picture(draw_curves, curves),
        histograms=traits and _picture(draw_covariates, traits[:MOST_COVARIATES]),
        table_name=TABLE,
        **texts,
    )  # fmt: skip
    try:
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(folder / PAGE, page.encode("utf-8", "replace"))
        replace_file(folder / TABLE, csv_text(profiles).encode("utf-8", "replace"))
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another place.") from None
