"""Kaplan-Meier curves of the time to the first event, in the data and in studies simulated from the fit."""

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.results.prediction.events import FollowUp
from magistan.results.prediction.generate import new_phi
from magistan.results.prediction.subjects import runs
from magistan.results.result import Result

STUDIES, TIMES = 400, 41


def kaplan_meier(time: Floats, happened: Flags, at: Floats) -> Floats:
    """(studies, at), from (studies, subjects)."""
    order = np.lexsort((~happened, time))
    time, happened = np.take_along_axis(time, order, 1), np.take_along_axis(happened, order, 1)
    curve = np.cumprod(np.insert(1 - happened / np.arange(time.shape[1], 0, -1), 0, 1.0, axis=1), axis=1)
    return np.array([own[np.searchsorted(times, at, "right")] for own, times in zip(curve, time, strict=True)])


def survival_curves(result: Result, index: int, subjects: Flags, seed: int) -> tuple[Floats, Ints, Floats]:
    """Times since each subject's start, how many are then at risk, and the curves (times, data and then studies)."""
    layout, study, random = result.layout, result.study, np.random.default_rng([seed, 3])
    observed, records = study.observations, study.records
    follow_up = FollowUp.of(study, index, layout.system.spec.endpoints[index], observed.value)
    own = np.flatnonzero((np.diff(follow_up.subject, prepend=-1) > 0) & subjects[follow_up.subject])
    events = observed.record[follow_up.rows[observed.value[follow_up.rows] == 1]]
    first = np.full(records.runs[-1] + 1, np.inf)
    np.minimum.at(first, records.runs[events], records.time[events])
    start, end = follow_up.start[own], follow_up.end[own]
    times = [first[None, follow_up.run[own]]]
    starts = result.uncertainty.phi[len(layout.system.parameters) :, None]
    for part in runs(STUDIES, 4 * TIMES * len(follow_up.run)):
        phi = new_phi(layout, np.tile(result.uncertainty.omega, (len(part), 1)), starts, random)
        along = follow_up.along(layout.system, phi, TIMES)[1][:, own]
        level = random.exponential(size=(*along.shape[:2], 1))
        share = np.clip(np.nan_to_num((level - along[..., :-1]) / np.diff(along), nan=1.0), 0, 1).mean(axis=-1)
        times.append(np.where(level[..., 0] < along[..., -1], start + share * (end - start), np.inf))
    event = np.vstack(times)
    time = np.minimum(event, end) - start
    at = np.linspace(0, time[0].max(), TIMES)
    return at, (time[0] >= at[:, None]).sum(axis=1), kaplan_meier(time, np.isfinite(event), at).T
