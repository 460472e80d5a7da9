"""Observations that proportional or log-normal noise cannot explain, because their prediction is zero."""

from dataclasses import replace

import numpy as np
import sympy

from magistan.core.classes import copies, in_every_class, known_classes
from magistan.core.clusters import without_clusters
from magistan.core.likelihood import Readings, has_no_density
from magistan.core.occasions import without_occasions
from magistan.core.system import System
from magistan.data.build import leave_out
from magistan.data.study import Study
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.initial.dimensional_analysis import draw_trial_values
from magistan.magi.curves import swept_readings
from magistan.magi.refinement import coarse_grid
from magistan.spec.noise import NOISE_MODELS, NORMAL

TRIALS = 3  # a prediction that is exactly zero at this many random parameter values is zero at all of them
ROUNDING = 1e-12  # of the largest prediction
SHORTEST_LAG = 1e-9  # of the study's longest time


def without_zero_predictions(system: System, study: Study) -> Study:
    """The study less those observations, which its account and warnings then name."""
    system = without_clusters(without_occasions(known_classes(system)))
    spec, observed = system.spec, study.observations
    fragile = np.array([NOISE_MODELS[each.error].needs_signal for each in spec.endpoints])[observed.endpoint]
    given = np.array([each.distribution == NORMAL and each.companion is not None for each in spec.endpoints])
    if not fragile.any() and not given.any():
        return study
    lagged = bool(system.lag_parameters)
    if lagged:
        lag = sympy.Float(SHORTEST_LAG * np.abs(study.records.time).max())
        routes = tuple(replace(each, lag=lag) if system.is_estimated(each.lag) else each for each in spec.routes)
        system = system.changed(spec=replace(spec, routes=routes))
    tried = in_every_class(spec, study)
    phi = np.repeat(draw_trial_values(system, tried, TRIALS).phi[..., None], len(tried.subjects), axis=2)
    grid = coarse_grid(system, tried, phi[:, 0])
    by_class = np.argsort(grid.observations.subject % copies(spec), kind="stable")  # each class is one more trial
    readings = np.array(swept_readings(grid, phi, rough=True))[..., by_class]
    prediction, companion = readings.reshape(2, -1, len(observed.value))
    # With no dose a prediction may be a difference of equal terms, such as a free amount, and zero but for rounding.
    undosed = (np.bincount(study.records.subject, study.records.route >= 0) == 0)[
        study.records.subject[observed.record]
    ]
    for own in (observed.endpoint == index for index in range(len(spec.endpoints)) if undosed.any()):
        rounding = ROUNDING * np.fmax.reduce(np.abs(prediction[:, own & ~undosed]), axis=1, initial=0, keepdims=True)
        prediction[own & undosed & (np.abs(prediction) < rounding)] = 0.0
    zero = has_no_density(spec, study, Readings(prediction, companion))
    suspect = fragile & ~zero & ~observed.censored & (observed.value == 0)
    if suspect.any():
        records, chosen = study.records, observed.record[suspect]
        subjects = named("subject", [study.subjects[index] for index in records.subject[chosen]])
        place = f"{study.origin}, {named('row', records.row[chosen].tolist())} ({subjects})"
        remedy = (
            'If it stands for a value too low to measure, give [observations] a lower_limit; or use error = "combined".'
        )
        if lagged:
            raise InputError(
                f"{place}: a value of 0 under proportional noise becomes infinitely likely as the lag approaches "
                f"it. {remedy}"
            )
        warning = f"{place}: a value of 0 is taken as measured, which inflates proportional noise. {remedy}"
        study = replace(study, warnings=(*study.warnings, warning))
    return leave_out(
        study, zero, "the prediction is exactly zero, where proportional or log-normal noise has no density"
    )
