"""Kaplan-Meier curves of the time to the first event, in the data and in studies simulated from the fit."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.core.system import System
from magistan.results.prediction.events import FollowUp, endings
from magistan.results.prediction.levels import new_subjects
from magistan.results.prediction.subjects import runs
from magistan.results.result import Result

STUDIES, TIMES = 400, 41


def kaplan_meier(time: Floats, happened: Flags, at: Floats) -> Floats:
    """(studies, at), from (studies, subjects)."""
    order = np.lexsort((~happened, time))
    time, happened = np.take_along_axis(time, order, 1), np.take_along_axis(happened, order, 1)
    curve = np.cumprod(np.insert(1 - happened / np.arange(time.shape[1], 0, -1), 0, 1.0, axis=1), axis=1)
    return np.array([own[np.searchsorted(times, at, "right")] for own, times in zip(curve, time, strict=True)])


def _first_events(
    system: System, follow_up: FollowUp, phi: Floats, ends: Floats, random: np.random.Generator
) -> Floats:
    """Return times (draws, all runs of the study), which are infinite where there is no event before `ends`."""
    follow_up = replace(follow_up, end=ends.max(axis=0))
    along = follow_up.along(system, phi, TIMES)[1]
    level = random.exponential(size=(*along.shape[:2], 1))
    share = np.clip(np.nan_to_num((level - along[..., :-1]) / np.diff(along), nan=1.0), 0, 1).mean(axis=-1)
    time = follow_up.start + share * (follow_up.end - follow_up.start)
    found = np.full((len(time), follow_up.study.records.runs[-1] + 1), np.inf)
    found[:, follow_up.run] = np.where((level[..., 0] < along[..., -1]) & (time <= ends), time, np.inf)
    return found


def survival_curves(result: Result, index: int, subjects: Ints, seed: int) -> tuple[Floats, Ints, Floats]:
    """Return times since each subject's start, how many are then at risk, and the curves (times, 1 + studies).

    The data's curve comes first. A competing event censors a simulated subject, as it does a real one.
    """
    layout, study, random = result.layout, result.study.select(subjects), np.random.default_rng([seed, 3])
    system, observed, records = layout.system, study.observations, study.records
    enders = endings(system.spec, result.study, result.study.observations.value)
    rivals = [each for each in np.unique(observed.endpoint).tolist() if enders[each, index] and each != index]
    follow_up, *others = (FollowUp.of(system.spec, study, each, observed.value, enders) for each in (index, *rivals))
    own = np.flatnonzero(np.diff(follow_up.subject, prepend=-1) > 0)
    events = observed.record[follow_up.rows[observed.value[follow_up.rows] == 1]]
    first, run = np.full(records.runs[-1] + 1, np.inf), follow_up.run[own]
    np.minimum.at(first, records.runs[events], records.time[events])
    times, ends = [first[None, run]], [follow_up.end[None, own]]
    starts = result.uncertainty.phi[len(system.parameters) :, None, subjects]
    for part in runs(STUDIES, 4 * TIMES * len(follow_up.run)):
        phi = new_subjects(layout, np.tile(result.uncertainty.omega, (len(part), 1)), starts, random, study)
        share = random.random(phi.shape[1:])
        drawn = [_first_events(system, each, phi, each.planned_ends(share), random) for each in (follow_up, *others)]
        times.append(drawn[0][:, run])
        ends.append(np.minimum(follow_up.planned_ends(share)[:, own], np.min(drawn, axis=0)[:, run]))
    event, end = np.vstack(times), np.vstack(ends)
    time = np.minimum(event, end) - follow_up.start[own]
    at = np.linspace(0, time[0].max(), TIMES)
    return at, (time[0] >= at[:, None]).sum(axis=1), kaplan_meier(time, event <= end, at).T
