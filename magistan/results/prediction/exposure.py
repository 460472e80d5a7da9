"""Measures of exposure, such as Cmax and AUC, and the chances of crossing thresholds, from draws of each curve."""

from typing import TYPE_CHECKING, Any

import numpy as np

from magistan.arrays import Floats, Ints
from magistan.errors import InputError
from magistan.ode.solve import MEASURES, measures_at
from magistan.results.prediction.named_curves import named_curves
from magistan.results.prediction.scenario import Scenario, check_number, pool
from magistan.results.prediction.subjects import runs, summarise, wide_table
from magistan.results.prediction.wide_tables import wide_text

if TYPE_CHECKING:
    import pandas as pd

PROBABILITIES = ("p_above", "p_below")
# The solver's measures in its order, and then the average.
TITLES = {"cmax": "Cmax", "tmax": "Tmax", "cmin": "Cmin", "auc": "AUC", "minimum": "Minimum", "average": "Average"}
DEFINITIONS = "Cmin is the lowest value after the peak. The minimum and the average are over the whole window."


def common_window(scenario: Scenario, start: Any, end: Any) -> Floats:
    """The same window for every course: (2, courses)."""
    start, end = check_number("The window's start", start), check_number("The window's end", end)
    if end <= start:
        raise InputError(
            f"The window from {start:g} to {end:g} is empty. Give an end after its start, or use predict for "
            "the value at one time."
        )
    scenario.require_started(f"The window's start, {start:g},", start)
    return np.repeat([[start], [end]], len(scenario.courses.labels), axis=1)


def exposure(scenario: Scenario, of: str, window: Floats, above: Any = None, below: Any = None) -> "pd.DataFrame":
    """A row for each subject, over `window` (2, courses)."""
    system, courses = scenario.result.layout.system, scenario.courses
    output = named_curves(system, [of])[of]
    window = np.column_stack([courses.snapped(course, own) for course, own in enumerate(window.T)])
    high, low = (np.nan if x is None else check_number(name, x) for name, x in (("above", above), ("below", below)))

    scenario.note_extrapolation(window[1])

    def measures(run: Ints) -> Floats:
        found = measures_at(system, courses.select(run).records, scenario.phi(run), output, window[:, run])
        return np.vstack([found[:-1], found[[MEASURES.index("auc")]] / np.diff(window[:, run], axis=0)])

    parts = map(measures, runs(len(courses.labels), scenario.each * (len(system.theta) + 20)))
    summaries, shares = [], []
    for part in [pool(np.concatenate(list(parts), axis=-1))[..., None]] if scenario.pooled else parts:
        values = part.transpose(0, 2, 1)
        peak, _, trough, *_ = values[..., 1:]
        solved = np.isfinite(peak)
        shares.append([*(np.sum([peak > high, trough < low], axis=-1) / solved.sum(axis=-1)), ~solved.all(axis=-1)])
        summaries.append(summarise(scenario.result, values, at_estimate=not scenario.pooled))
    summary, (*probabilities, failed) = np.concatenate(summaries, axis=-1), np.concatenate(shares, axis=-1)
    scenario.note_failures(failed > 0)
    frame = wide_table(scenario.labels, list(TITLES), summary)
    for name, threshold, share in zip(PROBABILITIES, (above, below), probabilities, strict=True):
        if threshold is not None:
            frame[name] = np.where(np.isnan(summary[2, 0]), np.nan, share)
    return frame


def exposure_text(frame: "pd.DataFrame", above: float | None, below: float | None) -> str:
    asked = {"p_above": f"P(Cmax > {above or 0:g})", "p_below": f"P(Cmin < {below or 0:g})"}
    return f"{wide_text(frame, TITLES | asked)}\n\n{DEFINITIONS}"
