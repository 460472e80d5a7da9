"""Pictures of a patient's forecast, of target attainment, and of covariates' effects on exposure."""

from collections.abc import Iterator
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from magistan.arrays import Floats
from magistan.core.calculus import is_linear
from magistan.data.study import Records
from magistan.data.text.numbers import is_number
from magistan.errors import InputError
from magistan.ode.solve import curves_at
from magistan.results.dosing.attainment import Attainment, Regimen
from magistan.results.dosing.forest import forest_heading, shown
from magistan.results.dosing.regimens import History
from magistan.results.estimates.quantities import TAILS
from magistan.results.prediction.courses import Courses, plotting_times
from magistan.results.prediction.named_curves import usable_definitions, usual_curves
from magistan.results.report.style import (
    BLUE,
    FIGURE_WIDTH,
    GREY,
    INK,
    ORANGE,
    Units,
    logarithmic,
    marks,
    points,
    style,
)

if TYPE_CHECKING:
    import pandas as pd

GREEN = "#2b8a57"
DASHES = ("--", "-.", ":")
MOST_PANELS, MOST_LINES = 12, 8
BAND_DRAWS, DOSES_SHOWN = 500, 3
USUAL_RANGE = (0.8, 1.25)  # of ratios, as in bioequivalence
Found = dict[str, list[Regimen]]


def _panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(FIGURE_WIDTH if columns > 1 else 7, 0.5 + rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _label(axes: Any, title: str, x: str, y: str) -> None:
    style(axes, "", x, y)
    axes.set_title(title, fontsize=9, loc="left", parse_math=False)


def _colours(count: int) -> Any:
    return colormaps["viridis"](np.linspace(0.25 * (count == 1), 0.85, count))


def _chances(axes: Any, own: Attainment, regimens: list[Regimen], title: str) -> None:
    """Draw the chance of meeting the target against the amount, with a line for each interval."""
    amount, interval, chance = np.array(sorted(regimens)).T[:3]
    for each, colour in zip(own.intervals, _colours(len(own.intervals)), strict=True):
        axes.plot(amount[interval == each], chance[interval == each], "o-", color=colour, ms=3, label=f"every {each:g}")
    axes.plot(regimens[0].amount, regimens[0].probability, "o", color=ORANGE, ms=9, fillstyle="none", label="best")
    per = "" if own.how.per is None else f" per {own.target.system.spec.covariates[own.how.per].column}"
    _label(axes, title, f"amount{per}", "chance of meeting the target")
    axes.set_ylim(-0.02, 1.04)
    axes.legend(fontsize=8, frameon=False)


def _curve(own: Attainment) -> tuple[str, Any]:
    """Return the name and the expression of the curve that the target's first metric is of."""
    system, first = own.target.system, next(iter(own.target.metrics.values()))
    named = (*usable_definitions(system).items(), *usual_curves(system).items())
    return next((name for name, each in named if each == first.curve), first.text), first.curve


def _levels(own: Attainment, patient: int, interval: float) -> Iterator[tuple[str, float]]:
    """Yield each bound on a metric of that curve, as a level of the curve. An area gives its average."""
    target, curve = own.target, _curve(own)[1]
    phi, given = own.patients.phi[:, [patient]], own.history.covariates[:, [patient]]
    for name, metric in target.metrics.items():
        gaps = [each.gap for each in target.comparisons if each.gap.free_symbols & set(target.metrics) == {name}]
        if metric.kind == "fraction_above":
            gaps = [name - metric.level]
        for gap in gaps if metric.curve == curve else ():
            values = np.tile([0.0, 1.0], (len(target.metrics), 1))
            low, high = target.function(gap)(
                np.zeros(len(target.system.states)), target.system.natural(phi), given, values
            )[0]
            if is_linear(gap, {name}) and low != high:
                bound = low / (low - high)
                label = f"{'level' if metric.kind == 'fraction_above' else metric.kind} {bound:.3g}"
                yield (f"{label}, as an average", bound / interval) if metric.kind == "auc" else (label, bound)


def _band(
    axes: Any, own: Attainment, records: Records, phi: Floats, span: Floats, colour: str, shift: float = 0
) -> None:
    time = plotting_times(records, *span)
    record = np.searchsorted(records.time, time, "right") - 1
    values = curves_at(own.target.system, records, phi, [_curve(own)[1]], record, time)[0]
    axes.fill_between(time + shift, *np.nanquantile(values[1:], TAILS, axis=0), color=colour, alpha=0.2, linewidth=0)
    axes.plot(time + shift, values[0], color=colour, linewidth=1.3)


def _forecast(axes: Any, own: Attainment, patient: int, best: Regimen) -> None:
    """Draw the samples and the curve so far, and then the curve on the best regimen, with the target."""
    patients, (name, curve), system = own.patients, _curve(own), own.target.system
    study, random = patients.study.select(np.array([patient])), np.random.default_rng(own.seed)
    phi = np.hstack([patients.phi[:, None, [patient]], patients.draw(BAND_DRAWS, random, np.array([patient]))[1]])
    courses = Courses.of(study)
    past, count = courses.select(np.array([len(courses.owner) - 1])), 1 if own.how.at is None else DOSES_SHOWN
    history = History.of(study, patients.columns, own.how, best.interval * np.arange(count))
    records, start, shift = history.dosed(np.nan_to_num(best.amount), best.interval), history.start[0], 0.0
    if start > past.start[0]:
        _band(axes, own, past.records if own.how.at is None else records, phi, np.array([past.start[0], start]), BLUE)
        shift = 0.15 * (start - past.start[0] + best.interval) * (own.how.at is None)  # a gap before the steady state
    _band(axes, own, records, phi, np.array([start, start + count * best.interval]), ORANGE, shift)
    observed, endpoints = study.observations, system.spec.endpoints
    seen = np.isin(observed.endpoint, [at for at, each in enumerate(endpoints) if each.of == curve])
    seen &= observed.record >= courses.edges[-2]
    points(axes, study.records.time[observed.record[seen]], observed.value[seen], observed.censored[seen])
    axes.axvspan(start + shift, start + shift + best.interval, color=GREEN, alpha=0.08, linewidth=0)
    ends = start + shift + np.array([0, count * best.interval])
    for (label, level), dashes in zip(_levels(own, patient, best.interval), cycle(DASHES), strict=False):
        axes.plot(ends, [level, level], color=GREEN, linestyle=dashes, linewidth=1.1, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, frameon=False, loc="upper left")
    if own.how.at is None:
        axes.text(ends.mean(), 1.01, "steady state", transform=axes.get_xaxis_transform(), ha="center", fontsize=8)
    units = Units(system.spec.data.time_unit, {name: next((each.unit for each in endpoints if each.of == curve), "")})
    when = "at steady state" if own.how.at is None else f"from {start:g}"
    regimen = f"{best.amount:.5g} every {best.interval:g}" if np.isfinite(best.amount) else "no dose"
    _label(axes, f"Subject {study.subjects[0]}: {regimen}, {when}", units.of_time(), units.of(name))


def _refuse_many(count: int, noun: str, remedy: str) -> None:
    if count > MOST_PANELS:
        raise InputError(f"A plot has room for {MOST_PANELS} {noun}, and there are {count:,}. {remedy}")


def draw_patients(own: Attainment, found: Found) -> Figure:
    _refuse_many(len(found), "patients", "Give fewer, pool them, or leave out the plot.")
    has_chances = own.amounts is not None
    figure, grid = _panels(len(found), 1 + has_chances, 3.4, width_ratios=[5, 3][: 1 + has_chances])
    for patient, (row, regimens) in enumerate(zip(grid, found.values(), strict=True)):
        _forecast(row[0], own, patient, regimens[0])
        if has_chances:
            _chances(row[1], own, regimens, "")
    entries = {"so far": Line2D([], [], color=BLUE), "forecast": Line2D([], [], color=ORANGE)}
    entries |= {"95% band": Patch(color=GREY, alpha=0.3), "target": Line2D([], [], color=GREEN, linestyle="--")}  # type: ignore[dict-item]
    entries |= {"interval that is judged": Patch(color=GREEN, alpha=0.15)}  # type: ignore[dict-item]
    entries |= marks(bool(own.patients.study.observations.censored.any()))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries), frameon=False, fontsize=8)
    figure.suptitle(own.target.text, fontsize=10, parse_math=False)
    return figure


def draw_groups(own: Attainment, found: Found, by: str | None) -> Figure:
    """Draw attainment against a column of numbers such as MIC, or else against the amount for each group."""
    if len(found) > 3 and all(map(is_number, found)):
        figure, grid = _panels(1, len(own.intervals), 3.8, sharey=True)
        x, table = np.array(list(map(float, found))), np.array([sorted(each) for each in found.values()])
        amounts = np.unique(table[..., 0])
        amounts = amounts[np.unique(np.linspace(0, len(amounts) - 1, MOST_LINES).round().astype(int))]
        for axes, interval in zip(grid[0], own.intervals, strict=True):
            for amount, colour in zip(amounts, _colours(len(amounts)), strict=True):
                chances = table[(table[..., 0] == amount) & (table[..., 1] == interval)][:, 2]
                axes.plot(x, chances, "o-", color=colour, ms=3, label=f"{amount:g}")
            _label(axes, f"Every {interval:g}", str(by), "chance of meeting the target" * (axes is grid[0, 0]))
            if x.min() > 0 and x.max() > 10 * x.min():
                logarithmic(axes, "x")
                axes.set_xticks(x[:: -(-len(x) // MOST_LINES)])
        axes.set_ylim(-0.02, 1.04)
        figure.legend(handles=axes.lines, title="amount", loc="outside right center", frameon=False, fontsize=8)
    else:
        _refuse_many(len(found), "groups", "Give fewer, or leave out the plot.")
        figure, grid = _panels(-(-len(found) // 3), min(len(found), 3), 3.4)
        for axes, (name, regimens) in zip(grid.flat, found.items(), strict=False):
            _chances(axes, own, regimens, f"{by} = {name}" if by else "")
        for axes in grid.flat[len(found) :]:
            axes.remove()
    figure.suptitle(own.target.text, fontsize=10, parse_math=False)
    return figure


def draw_forest(figure: Figure | None, frame: "pd.DataFrame") -> Figure:
    figure, place = figure or Figure(), np.arange(len(frame)) + 0.6 * frame.covariate.factorize()[0]
    figure.set_size_inches(0.8 * FIGURE_WIDTH, 1.5 + 0.3 * place[-1])
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    axes.axvspan(*USUAL_RANGE, color=GREY, alpha=0.12, linewidth=0)
    axes.axvline(1, color=GREY, linewidth=0.9)
    axes.hlines(place, frame.lower, frame.upper, color=BLUE, linewidth=1.8)
    axes.plot(frame.estimate, place, "o", color=BLUE, ms=5)
    for at, (_, _, ratio, lower, upper) in zip(place, frame.itertuples(index=False), strict=True):
        text = f"{ratio:.2f}" + f" ({lower:.2f} to {upper:.2f})" * bool(np.isfinite(lower))
        axes.annotate(text, (1.02, at), xycoords=axes.get_yaxis_transform(), va="center", fontsize=8, color=INK)
    style(axes, x=f"ratio to the reference, with its 95% interval. The band is {USUAL_RANGE[0]} to {USUAL_RANGE[1]}")
    logarithmic(axes, "x")
    low, high = axes.get_xlim()
    if high < 30 * low:
        axes.set_xticks([each for each in (0.1, 0.2, 0.33, 0.5, *USUAL_RANGE, 1, 2, 3, 5, 10) if low <= each <= high])
    axes.xaxis.set_minor_locator(NullLocator())
    labels = [f"{name} = {shown(value)}" for name, value in zip(frame.covariate, frame.value, strict=True)]
    axes.set_yticks(place, labels, parse_math=False)
    axes.set_ylim(place[-1] + 0.7, -0.7)
    figure.suptitle(forest_heading(frame), fontsize=9, parse_math=False, wrap=True)
    return figure
