"""Which numbers go into each kind of plot."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from magistan.core.numerics import numerics
from magistan.options import check_choice
from magistan.results.diagnostics.predictive_check import predictive_check
from magistan.results.diagnostics.residuals import MEDIAN_DRAWS
from magistan.results.fitted import Fitted
from magistan.results.prediction.curves import predict
from magistan.results.prediction.individuals import flagged
from magistan.results.prediction.scenario import Scenario
from magistan.results.report import plots
from magistan.results.uncertainty import Samples

if TYPE_CHECKING:
    import pandas as pd

MOST_PANELS = 24
BAND_DRAWS = 500  # enough for the eye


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


@numerics()
def curve_tables(
    fit: Fitted, names: list[str], subjects: Any, until: float | None = None
) -> tuple["pd.DataFrame", "pd.DataFrame", list[str]]:
    """Subjects' curves, the typical subject's on the same designs, and warnings."""
    own = Scenario.of(fit.result, fit.seed, subjects, draws=BAND_DRAWS)
    # Only a sampler's estimate needs draws.
    typical = replace(
        own, who="typical", draws=MEDIAN_DRAWS if isinstance(fit.result.uncertainty, Samples) else 1, warnings=[]
    )
    return predict(own, until, names=names), predict(typical, until, names=names), own.warnings


def draw_check(figure: Figure, fit: Fitted, names: list[str], log: bool) -> None:
    check, compared = predictive_check(fit.result, fit.table, fit.diagnostics, None, None)
    plots.draw_predictive_check(figure, check[check.name.isin(names)], fit.residuals.assign(observed=compared), log)


def plot(fit: Fitted, kind: str, names: Any, subjects: Any, until: float | None, log: bool) -> Figure:
    """See `Fit.plot`. The figure is pyplot's, so that `show` and notebooks find it."""
    from matplotlib import pyplot

    residuals = fit.residuals
    measured = list(dict.fromkeys(residuals.name))
    names = measured if names is None else np.ravel(names).tolist() or measured
    if kind == "subjects":
        shown = telling_subjects(fit, max(2, MOST_PANELS // len(names))) if subjects is None else subjects
        curves, typical, doubts = curve_tables(fit, names, shown, until)
        seen = residuals if until is None else residuals[residuals.time <= until]
        figure = pyplot.figure()
        plots.draw_curves(figure, flagged(curves, doubts), typical, seen, log)
        return figure
    for name in names:
        check_choice("names", name, measured)
    figure = pyplot.figure()
    if kind == "goodness":
        plots.draw_goodness(figure, residuals[residuals.name.isin(names)], log)
    else:
        draw_check(figure, fit, names, log)
    return figure
