"""The curves of each arm, with its samples and their windows."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import expit

from magistan.arrays import Floats, Ints
from magistan.data.records.order import clock_starts
from magistan.ode.solve import curves_at, predictions_at
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.values import PopulationValues
from magistan.results.report import style
from magistan.results.text import counted
from magistan.spec.noise import BERNOULLI, EVENT, ORDINAL
from magistan.workflows.design.optimise import Optimised
from magistan.workflows.design.samples import Design

MOST_PANELS, TIMES, DRAWS = 12, 300, 500
SCALES = {BERNOULLI: "probability", ORDINAL: "shift", EVENT: "hazard"}
SAMPLE: dict[str, Any] = {"color": style.ORANGE, "marker": "o", "linestyle": ""}
AS_GIVEN: dict[str, Any] = SAMPLE | {"color": style.GREY, "markerfacecolor": "white", "markersize": 5}


def _panels(design: Design) -> Ints:
    """Return each observation's panel (2, observations): its run of one clock, and what it measures."""
    observed = design.study.observations
    return np.array([np.cumsum(clock_starts(design.study.records))[observed.record], observed.endpoint])


def _draw_samples(axes: Any, time: Floats, height: Floats, spacing: float) -> None:
    """Mark the samples, and count those whose marks would hide each other."""
    axes.plot(time, height, **SAMPLE)
    for at, count in zip(*np.unique(np.round(time / spacing), return_index=True, return_counts=True)[1:], strict=True):
        if count > 1:
            axes.annotate(f"×{count}", (time[at], height[at]), (5, 5), textcoords="offset points", fontsize=9)


def draw_design(values: PopulationValues, given: Design, best: Optimised | None) -> Figure:
    """Draw a panel for each observation in each period of the first arms."""
    system, study, records, random = values.layout.system, given.study, given.study.records, np.random.default_rng(1)
    mean, sd = values.starts[:, :, None, None]
    starts = mean + sd * random.standard_normal((len(mean), DRAWS, len(study.subjects)))
    phi = new_subjects(values.layout, np.tile(values.omega, (DRAWS, 1)), starts, random, study)
    designs, period = [given, *([best.design] if best else [])], np.cumsum(clock_starts(records))
    heights = [np.nanmedian(predictions_at(system, each.study, phi), axis=0) for each in designs]
    every = np.unique(_panels(given), axis=1).T
    count = min(len(every), MOST_PANELS)
    across = 1 + (count > 2)
    figure = Figure(figsize=(style.FIGURE_WIDTH, 0.6 + 3.0 * (rows := -(-count // across))))
    grid = list(style.lay_out(figure, rows, across, (0.8, 0.8), (0.7, 0.5, 0.15, 0.65)).flat)
    units = style.Units(system.spec.data.time_unit, {each.name: each.unit for each in system.spec.endpoints})
    for axes, panel in zip(grid, every, strict=False):
        record, endpoint = np.flatnonzero(period == panel[0]), system.spec.endpoints[panel[1]]
        shown = expit if endpoint.distribution == BERNOULLI else np.asarray
        own = [(panel == _panels(each).T).all(axis=1) for each in designs]
        times = [each.place.time[each.position[chosen]] for each, chosen in zip(designs, own, strict=True)]
        windows = best.windows[:, given.position[own[0]]] if best else np.empty((2, 0))
        start, end = records.time[record[0]], np.nanmax(np.concatenate([*times, windows[1]]))
        doses, spacing = records.time[record][records.route[record] >= 0], (end - start or 1) / TIMES
        along = np.unique(np.clip([*np.linspace(start, end, TIMES), *doses, *doses - spacing / 100], start, end))
        before = record[np.searchsorted(records.time[record], along, "right") - 1]
        curves = shown(curves_at(system, records, phi, [endpoint.of], before, along)[0])
        low, middle, high = np.nanquantile(curves, (0.05, 0.5, 0.95), axis=0)
        axes.fill_between(along, low, high, color=style.BLUE, alpha=0.15, linewidth=0)
        axes.plot(along, middle, color=style.BLUE)
        for window in np.unique(windows[:, ~np.isnan(windows[0])], axis=1).T:
            axes.axvspan(*window, color=style.ORANGE, alpha=0.15, linewidth=0)
        if best:
            axes.plot(times[0], shown(heights[0][own[0]]), **AS_GIVEN)
        _draw_samples(axes, times[-1], shown(heights[-1][own[-1]]), 3 * spacing)
        arm = records.subject[record[0]]
        periods = np.unique(period[records.subject == arm]).tolist()
        title = f"arm {study.subjects[arm]}, {counted(given.sizes[arm], 'subject')}"
        title += f", period {periods.index(panel[0]) + 1}" * (len(periods) > 1)
        scale = SCALES.get(endpoint.distribution)
        style.style(axes, title, units.of_time(), f"{endpoint.name} ({scale})" if scale else units.of(endpoint.name))
    for axes in grid[count:]:
        axes.remove()
    entries = {"median": Line2D([], [], color=style.BLUE), "90% of subjects": Patch(color=style.BLUE, alpha=0.15)}
    entries["sample"] = Line2D([], [], **SAMPLE)
    if best:
        entries |= {"window": Patch(color=style.ORANGE, alpha=0.15), "as given": Line2D([], [], **AS_GIVEN)}
    if len(every) > count:
        entries[f"the first {count} of {len(every)} panels"] = Patch(visible=False)
    style.legend(figure, entries)
    return figure
