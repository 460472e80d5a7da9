"""Curves with their bands."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from magistan.arrays import Floats, offsets
from magistan.data.study import take
from magistan.errors import InputError
from magistan.ode.solve import curves_at
from magistan.results.prediction.courses import plotting_times
from magistan.results.prediction.named_curves import named_curves, usual_curves
from magistan.results.prediction.scenario import Scenario, check_number, pool
from magistan.results.prediction.subjects import runs, summarise

if TYPE_CHECKING:
    import pandas as pd


def predict(scenario: Scenario, until: Any = None, times: Any = None, names: Any = None) -> "pd.DataFrame":
    """A row for each subject, name and time."""
    import pandas as pd

    system = scenario.result.layout.system
    curves = usual_curves(system) if names is None else named_curves(system, np.ravel(names).tolist())
    if not curves:
        raise InputError("The list of names is empty. Name at least one, or leave it out for all.")
    grids = _times(scenario, until, times)
    owner, time = np.repeat(np.arange(len(grids)), list(map(len, grids))), np.concatenate(grids)
    scenario.note_extrapolation(np.resize([own[-1] for own in grids], len(scenario.courses.labels)))
    solve = _pooled if scenario.pooled else _separate
    summaries, failed = [], []
    for values in solve(scenario, list(curves.values()), grids):
        summaries.append(summarise(scenario.result, values, at_estimate=not scenario.pooled))
        failed.append(np.isnan(values[..., [0, -1]]).any(axis=(0, 2)))
    scenario.note_failures(np.bincount(owner, np.concatenate(failed)) > 0)
    estimate, _, lower, upper = np.concatenate(summaries, axis=-1).reshape(4, -1)
    frame = pd.DataFrame(
        {
            "subject": np.tile(np.array(scenario.labels, object)[owner], len(curves)),
            "time": np.tile(time, len(curves)),
            "name": np.repeat(np.array(list(curves), object), len(time)),
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
    )
    return frame.iloc[np.argsort(np.tile(owner, len(curves)), kind="stable")].reset_index(drop=True)


def _times(scenario: Scenario, until: Any, times: Any) -> list[Floats]:
    """For each of the scenario's labels."""
    courses = scenario.courses
    if times is not None:
        chosen = np.unique([check_number("times", time) for time in np.ravel(np.array(times, object))])
        if until is not None or not len(chosen):
            raise InputError("Give either until, or times with at least one time in it.")
        scenario.require_started(f"The time {chosen[0]:g}", chosen[0])
        return [chosen] * len(scenario.labels)
    end = courses.end
    if until is not None:
        end = np.full_like(end, check_number("until", until))
        scenario.require_started(f"until = {end[0]:g}", end)
    records = [take(courses.records, np.arange(*courses.edges[at : at + 2])) for at in range(len(end))]
    if scenario.pooled:  # only the doses that all have are marked
        doses = [set(own.time[own.route >= 0].tolist()) for own in records]
        shared = np.flatnonzero(np.isin(records[0].time, list(set.intersection(*doses))))
        return [plotting_times(take(records[0], shared), courses.start.max(), end.max())]
    return list(map(plotting_times, records, courses.start, end))


def _separate(scenario: Scenario, outputs: Sequence[sympy.Expr], grids: list[Floats]) -> Iterator[Floats]:
    """Values (outputs, times, 1 + draws), for one run of all courses' times after another."""
    courses = scenario.courses
    record = np.concatenate([courses.record_at(course, grid) for course, grid in enumerate(grids)])
    time, system = np.concatenate(grids), scenario.result.layout.system
    cost = scenario.draws * (2 * len(outputs) + len(system.theta) * len(grids) // len(time))
    for run in runs(len(time), cost, offsets(np.array(list(map(len, grids))))):
        own = np.unique(courses.records.subject[record[run]])
        first = courses.edges[own[0]]
        values = curves_at(
            system, courses.select(own).records, scenario.phi(own), outputs, record[run] - first, time[run]
        )
        yield values.transpose(0, 2, 1)


def _pooled(scenario: Scenario, outputs: Sequence[sympy.Expr], grids: list[Floats]) -> Iterator[Floats]:
    """As `_separate`, with all courses' draws together."""
    courses, everyone = scenario.courses, np.arange(len(scenario.courses.labels))
    phi = scenario.phi(everyone)
    for run in runs(len(grids[0]), 2 * len(outputs) * phi[0].size):
        time = grids[0][run]
        record = np.concatenate([courses.record_at(course, time) for course in everyone.tolist()])
        values = curves_at(
            scenario.result.layout.system, courses.records, phi, outputs, record, np.tile(time, len(everyone))
        )
        yield pool(values.reshape(len(outputs), -1, len(everyone), len(time)).transpose(0, 3, 1, 2))
