"""The values of observations that are not normal: counts, categories and events."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.roles import Columns
from magistan.data.study import Observations, Records, Study
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.spec.model import Endpoint, ModelSpec
from magistan.spec.noise import BERNOULLI, COUNTS, EVENT, MOST_LEVELS, ORDINAL


def outcomes(columns: Columns, endpoint: Endpoint, column: int, rows: Flags) -> Floats:
    kind = endpoint.distribution
    values = columns.numbers(column, rows, f"Write a number, or . for a missing value: {kind} values are numbers.")
    columns.refuse(
        columns.code("cens", rows) != 0,
        f"CENS marks a value of {endpoint.name}, but only normal noise can be censored. Write CENS = 0"
        + (", and a value of 0 where follow-up ends with no event." if kind == EVENT else "."),
    )
    if kind in COUNTS:
        wrong, rule = (values < 0) | (values % 1 != 0), "a count is a whole number from 0 up. Correct it"
    elif kind == BERNOULLI:
        wrong, rule = ~np.isin(values, (0, 1)), 'a binary outcome is 0 or 1. Recode it, or use distribution = "ordinal"'
    elif kind == EVENT:
        wrong, rule = ~np.isin(values, (0, 1)), "1 is an event at this time, and 0 is none up to it. Recode it"
    else:
        wrong = ~np.isin(values, endpoint.levels) & bool(endpoint.levels)
        rule = f"the levels of {endpoint.name} are {_shown(endpoint.levels)}. Correct it"
    columns.refuse(rows & wrong, lambda at: f"{columns.shown(column, at)}, but {rule}.")
    return values


def _shown(levels: tuple[float, ...] | Floats) -> str:
    return listed(f"{level:g}" for level in levels)


def with_levels(spec: ModelSpec, study: Study) -> ModelSpec:
    """Return the model with each ordinal observation's levels, every one of which the study must have."""
    endpoints = list(spec.endpoints)
    for index, endpoint in enumerate(endpoints):
        if endpoint.distribution == ORDINAL:
            found = np.unique(study.observations.value[study.observations.endpoint == index])
            if len(absent := np.setdiff1d(endpoint.levels, found)):
                raise InputError(
                    f"{study.origin}: {endpoint.name} is never {_shown(absent)}, so the cuts around that level cannot "
                    "be estimated. Remove it from levels."
                )
            if not 2 <= len(found) <= MOST_LEVELS:
                raise InputError(
                    f"{study.origin}: {endpoint.name} has {len(found):,} different values, and an ordinal observation "
                    f"needs 2 to {MOST_LEVELS}. Check its column, or choose another distribution."
                )
            endpoints[index] = replace(endpoint, levels=tuple(found.tolist()))
    return spec if tuple(endpoints) == spec.endpoints else replace(spec, endpoints=tuple(endpoints))


def check_time_at_risk(columns: Columns, records: Records, observations: Observations) -> None:
    """Check that no steady state drops time at risk unnoticed, since it empties the cumulative hazard too."""
    for index, endpoint in enumerate(columns.spec.endpoints):
        if endpoint.distribution != EVENT:
            continue
        place, course = np.arange(len(records.time)), np.cumsum(records.reset)
        own = np.isin(place, observations.record[observations.endpoint == index])
        counted = records.time[np.maximum.accumulate(np.where(own | records.reset, place, 0))]
        last = np.full(course[-1] + 1, -1)
        last[course[own]] = place[own]
        lost = (records.steady > 0) & (records.time > np.roll(counted, 1)) & ~records.reset & (place < last[course])
        columns.refuse(
            np.isin(columns.rows, records.row[lost]),
            f"a dose at steady state empties every state, and with them the hazard of {endpoint.name} since its last "
            "row. Put a row with a value of 0 just before the dose, or if follow-up begins here, set "
            '[data] start = "first".',
        )
