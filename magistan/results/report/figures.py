"""Which numbers go into each kind of plot."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from magistan.arrays import Floats
from magistan.core.numerics import numerics
from magistan.errors import InputError
from magistan.options import check_choice
from magistan.results.diagnostics.effects import random_effects
from magistan.results.diagnostics.residuals import MEDIAN_DRAWS
from magistan.results.estimates.uncertainty import Samples
from magistan.results.fitted import Fitted
from magistan.results.prediction.courses import Courses
from magistan.results.prediction.curves import predict
from magistan.results.prediction.individuals import flagged
from magistan.results.prediction.scenario import Scenario
from magistan.results.predictive_check import Check, predictive_check
from magistan.results.report import check_plots, effect_plots, residual_plots, smooth_plots, subject_plots
from magistan.results.report.style import Units
from magistan.spec.noise import BERNOULLI, CUSTOM, EVENT, NORMAL

if TYPE_CHECKING:
    import pandas as pd

MOST_PANELS = 24
BAND_DRAWS = 500  # enough for the eye
WIDE_RANGE = 30  # positive observations that span more than this factor are plotted on a log scale


def telling_subjects(fit: Fitted, most: int) -> list[str]:
    """All subjects if they are few.

    Otherwise the half of `most` that fit worst, and an even spread of the rest.
    """
    study = fit.result.study
    if len(study.subjects) <= most:
        return list(study.subjects)
    owner = study.records.subject[study.observations.record]
    misfit = np.bincount(owner, np.fmax(fit.diagnostics.iwres**2, 0)) / np.bincount(owner)
    order = np.argsort(-misfit, kind="stable")
    worst = most // 2
    rest = np.linspace(worst, len(order) - 1, most - worst).round().astype(int)
    return [study.subjects[index] for index in sorted([*order[:worst], *order[rest]])]


def units_of(fit: Fitted) -> Units:
    spec = fit.result.layout.system.spec
    return Units(spec.data.time_unit, {each.name: each.unit for each in spec.endpoints})


def spans_decades(fit: Fitted, name: str) -> bool:
    """Zeros before the first dose do not count against it."""
    endpoint = next(each for each in fit.result.layout.system.spec.endpoints if each.name == name)
    own = fit.residuals[(fit.residuals.name == name) & (fit.residuals.pred != 0)].observed
    positive = own[own > 0]
    is_wide = len(positive) >= max(0.98 * len(own), 1) and positive.max() > WIDE_RANGE * positive.quantile(0.02)
    return bool(endpoint.distribution == NORMAL and is_wide)


def dose_times(fit: Fitted) -> dict[str, Floats]:
    courses = Courses.of(fit.result.study)
    given = np.flatnonzero(courses.records.route >= 0)
    parts = np.split(courses.records.time[given], np.searchsorted(given, courses.edges[1:-1]))
    return dict(zip(courses.labels, parts, strict=True))


def _as_observed(fit: Fitted, curves: "pd.DataFrame") -> "pd.DataFrame":
    """With a binary outcome's curve as its probability, an ordinal one's as its mean, and an event's as survival."""
    layout, band = fit.result.layout, ["estimate", "lower", "upper"]
    noise = layout.population(fit.result.uncertainty.omega).noise
    for index, endpoint in enumerate(layout.system.spec.endpoints):
        own = curves.name == endpoint.name
        cuts = noise[[term.endpoint == index for term in layout.noise]] if endpoint.levels else np.zeros(1)
        if levels := endpoint.levels or (0.0, 1.0) * (endpoint.distribution == BERNOULLI):
            curves.loc[own, band] = levels[0] + expit(curves.loc[own, band].to_numpy()[..., None] - cuts) @ np.diff(
                levels
            )
    return curves


@numerics()
def curve_tables(
    fit: Fitted, names: list[str], subjects: Any, until: float | None = None
) -> tuple["pd.DataFrame", "pd.DataFrame", "pd.DataFrame", list[str]]:
    """Subjects' curves, the typical subject's on the same designs, the points that go with them, and warnings."""
    own, residuals = Scenario.of(fit.result, fit.seed, subjects, draws=BAND_DRAWS), fit.residuals
    # Only a sampler's estimate needs draws.
    draws = MEDIAN_DRAWS if isinstance(fit.result.uncertainty, Samples) else 1
    typical = replace(own, who="typical", draws=draws, warnings=[])
    events = {
        each.name: f"{each.name} (survival)"
        for each in fit.result.layout.system.spec.endpoints
        if each.distribution == EVENT
    }
    curves, usual = (
        _as_observed(fit, predict(each, until, names=[events.get(name, name) for name in names]))
        for each in (own, typical)
    )
    # An event is a point at zero, and the end of follow-up one at 1.
    seen = residuals.assign(
        name=residuals.name.replace(events),
        observed=residuals.observed.mask(residuals.name.isin(events), 1 - residuals.observed),
    )
    return curves, usual, seen if until is None else seen[seen.time <= until], own.warnings


def draw_check(figure: Figure, fit: Fitted, names: list[str], log: Mapping[str, bool], check: Check) -> None:
    table, compared = predictive_check(fit, check)
    across = "time" if check.against == "time" else "time after dose"
    check_plots.draw_predictive_check(figure, table[table.name.isin(names)], compared, units_of(fit), across, log)


def draw_effects(figure: Figure, fit: Fitted) -> None:
    sds = {each.quantity.name: each.estimate for each in fit.result.shown if each.quantity.kind == "random_sd"}
    effect_plots.draw_effects(figure, random_effects(fit.result), sds)


def checked_names(fit: Fitted, against: str = "time") -> list[str]:
    """The observations that have residuals, and a predictive check `against` this."""
    without = (CUSTOM,) if against == "time" else (CUSTOM, EVENT)
    endpoints, measured = fit.result.layout.system.spec.endpoints, fit.residuals
    shown = measured.name[measured.tad.notna() | (against == "time")]
    return [each.name for each in endpoints if each.distribution not in without and (shown == each.name).any()]


def curve_names(fit: Fitted) -> list[str]:
    endpoints = fit.result.layout.system.spec.endpoints
    return [each.name for each in endpoints if each.has_curve and (fit.residuals.name == each.name).any()]


def plot(fit: Fitted, kind: str, names: Any, subjects: Any, until: float | None, log: bool, check: Check) -> Figure:
    """See `Fit.plot`. The figure is pyplot's, so that `show` and notebooks find it."""
    from matplotlib import pyplot

    measured = curve_names(fit) if kind == "subjects" else checked_names(fit, check.against)
    names, effects = measured if names is None else np.ravel(names).tolist() or measured, random_effects(fit.result)
    needs = {
        "effects": (effects, "a random effect"),
        "smooth": (fit.result.smooths, "a smooth(x) in the model"),
        "covariates": (effects and fit.traits, "a random effect and a covariate in the data"),
    }
    has, what = needs.get(
        kind, (names, "an observation with a distribution, and for time after dose one that follows a dose")
    )
    if not has:
        raise InputError(f'The plot "{kind}" needs {what}, and this fit has none. Choose another plot.')
    if kind == "subjects":
        shown = telling_subjects(fit, max(2, MOST_PANELS // len(names))) if subjects is None else subjects
        curves, typical, seen, doubts = curve_tables(fit, names, shown, until)
        subject_plots.draw_curves(
            figure := pyplot.figure(), flagged(curves, doubts), typical, seen, dose_times(fit), units_of(fit), log
        )
        return figure
    for name in names:
        check_choice("names", name, measured)
    figure = pyplot.figure()
    if kind == "goodness":
        residual_plots.draw_goodness(
            figure,
            fit.residuals[fit.residuals.name.isin(names)],
            units_of(fit),
            log,
            fit.result.layout.system.spec.events,
        )
    elif kind == "smooth":
        smooth_plots.draw_smooths(figure, fit.result.smooths)
    elif kind == "effects":
        draw_effects(figure, fit)
    elif kind == "covariates":
        effect_plots.draw_covariates(figure, effects, fit.traits)
    else:
        draw_check(figure, fit, names, dict.fromkeys(names, log), check)
    return figure
