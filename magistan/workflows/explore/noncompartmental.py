"""Cmax, Tmax, AUC and the terminal half-life of one profile, from its samples alone."""

from typing import NamedTuple

import numpy as np

from magistan.arrays import Floats
from magistan.workflows.explore.profiles import Profile

FEWEST_SAMPLES = 3  # that found some drug, for a profile to have figures and for a terminal slope
NEARLY_AS_GOOD = 1e-4  # in adjusted R²: of the terminal lines that come so near the best, the longest is taken


class Figures(NamedTuple):
    cmax: float
    tmax: float  # since the dose
    tlast: float
    auc: float  # up to `tlast`, by trapezoids that are linear on the way up and logarithmic on the way down
    auc_linear: float
    auc_inf: float
    extrapolated: float  # in % of `auc_inf`
    half_life: float
    points: int  # behind the half-life
    r_squared: float  # adjusted


def _samples(profile: Profile) -> tuple[Floats, Floats]:
    """Return each time once, with its mean. A sample that found no drug counts only before any has."""
    kept = (profile.value > 0) | (np.cumsum(profile.measured) == 0)
    if profile.is_bolus:
        kept = (profile.value > 0) & ~profile.after_next
    time, place = np.unique(profile.time[kept], return_inverse=True)
    value = np.bincount(place, np.maximum(profile.value[kept], 0)) / np.bincount(place)
    is_before_bolus = profile.is_bolus and len(time) > 1 and time[0] == 0 and value[0] < value[1]
    return time[int(is_before_bolus) :], value[int(is_before_bolus) :]


def _at_dose(profile: Profile, time: Floats, value: Floats) -> float:
    """Return the concentration at the time of the dose, for a profile with no sample there."""
    if profile.is_bolus:
        return value[0] * max(value[0] / value[1], 1) ** (time[0] / (time[1] - time[0]))
    return 0.0 if profile.is_first else value.min() if profile.is_steady else np.nan


def _areas(time: Floats, value: Floats) -> tuple[float, float]:
    left, right, width = value[:-1], value[1:], np.diff(time)
    linear, falls = width * (left + right) / 2, (right < left) & (right > 0)
    logarithmic = width * (left - right) / np.log(np.where(falls, left, np.e) / np.where(falls, right, 1))
    return np.where(falls, logarithmic, linear).sum(), linear.sum()


def _terminal_line(time: Floats, value: Floats) -> tuple[float, int, float]:
    """Return the rate, the count and the adjusted R² of the best falling line through the last logarithms."""
    lines = []
    for count in range(FEWEST_SAMPLES, len(time) + 1):
        x, y = (each[-count:] - each[-count:].mean() for each in (time, np.log(value)))
        if x @ y < 0:
            unexplained = 1 - (x @ y) ** 2 / (x @ x) / (y @ y)
            lines.append((-(x @ y) / (x @ x), count, 1 - unexplained * (count - 1) / (count - 2)))
    best = max((each[2] for each in lines), default=0)
    return next((each for each in reversed(lines) if each[2] > best - NEARLY_AS_GOOD), (np.nan, 0, np.nan))


def figures_of(profile: Profile) -> Figures | None:
    """Return None if the samples are too few, or if one is above the limit of quantification."""
    time, value = _samples(profile)
    if (value[time > 0] > 0).sum() < FEWEST_SAMPLES or np.isinf(value).any():
        return None
    peak = int(value.argmax())
    terminal = (np.arange(len(time)) >= peak + (not profile.is_bolus)) & ~(time < profile.duration)
    rate, points, r_squared = _terminal_line(time[terminal], value[terminal])
    whole = (time, value) if time[0] == 0 else (np.append(0, time), np.append(_at_dose(profile, time, value), value))
    auc, auc_linear = _areas(*whole)
    tail = value[-1] / rate if profile.is_first else np.nan
    return Figures(
        value[peak], time[peak], time[-1], auc, auc_linear, auc + tail, 100 * tail / (auc + tail), np.log(2) / rate,
        points, r_squared,
    )  # fmt: skip
