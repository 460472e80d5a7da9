"""A new dosing regimen. From its first time on, it takes the place of a subject's recorded doses."""

import os
from dataclasses import fields, replace
from typing import Any

import numpy as np

from magistan.arrays import Ints
from magistan.data.build import build_study
from magistan.data.columns.clock import ELAPSED
from magistan.data.columns.roles import Columns
from magistan.data.records.interpolation import moved_on, with_still_steady_states
from magistan.data.records.previous import refuse_new_doses
from magistan.data.records.row_kinds import read_events
from magistan.data.records.subjects import place_rows
from magistan.data.study import Records, Study, take
from magistan.data.text.phrases import listed, named
from magistan.errors import InputError
from magistan.results.prediction.courses import Courses, snapped
from magistan.results.prediction.partial_tables import has_column, read_partial
from magistan.spec.functions import symbol
from magistan.spec.model import Endpoint, ModelSpec
from magistan.spec.occasions import occasion_covariate


def with_regimen(spec: ModelSpec, study: Study, courses: Courses, source: Any) -> tuple[Courses, list[str]]:
    """The courses under the doses and covariates of a table, and warnings. Without IDs it is for everyone."""
    import pandas as pd

    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"doses must be a pandas DataFrame or a file's path, not {type(source).__name__}. Give one such "
            "as "
            'pd.DataFrame({"TIME": [0], "AMT": [100]}).'
        )
    # What the model says of the study's own file does not hold for this one.
    options = replace(spec.data, start=None, restart=None, ignore=None, drop=())
    reader, table, identified = read_partial(replace(spec, data=options), source, "all")
    refuse_new_doses(spec, table.names)
    given = np.flatnonzero([bool(each.column) and has_column(table, each.column) for each in spec.covariates])
    reader = replace(
        reader,
        covariates=tuple(spec.covariates[index] for index in given),
        endpoints=tuple(Endpoint(each.name, each.of, each.column) for each in spec.endpoints[:1]),
    )
    if not spec.routes and not len(given):
        raise InputError(
            f"{table.origin}: the model has no [doses], so a regimen can only change the columns that it "
            f"reads ({listed(each.column for each in spec.covariates if each.column) or 'none'}). Give one of "
            "those, or fit a model with [doses]."
        )
    columns = Columns(reader, table)
    if place_rows(columns).clock != ELAPSED:
        raise InputError(
            f"{table.origin}: a regimen cannot have clock times or dates. Give the hours since the subject's first "
            "record, as numbers."
        )
    regimen = build_study(reader, table, design=True, amends=True)
    plans = Courses.of(regimen)
    if len(plans.labels) > len(regimen.subjects):
        raise InputError(f"{table.origin}: time starts again at a reset. Give one regimen, in which it runs on.")
    if identified and (unknown := [name for name in regimen.subjects if name not in study.subjects]):
        raise InputError(
            f"{table.origin}: the fit has no {named('subject', unknown)}. Use its IDs "
            f"({listed(study.subjects)}), or leave out the ID column to give everyone the same regimen."
        )
    warnings = list(dict.fromkeys([*regimen.warnings, *_check_columns(columns)]))
    place = {name: index for index, name in enumerate(regimen.subjects)}
    parts, end, unchanged = [], courses.end.copy(), []
    for course, subject in enumerate(courses.owner):
        records = take(courses.records, np.arange(*courses.edges[course : course + 2]))
        plan = place.get(study.subjects[subject]) if identified else 0
        if plan is None:
            unchanged.append(study.subjects[subject])
        else:
            new = take(regimen.records, np.arange(*plans.edges[plan : plan + 2])[1:])
            where = f"{table.origin}, row {{}} (subject {courses.labels[course]})"
            end[course] = max(end[course], new.time[-1] + _last_interval(records, new))
            known, named_here = (
                study.occasions.get(study.subjects[subject]),
                regimen.occasions.get(regimen.subjects[plan]),
            )
            if known and named_here:
                new = _with_occasions_of(reader, new, known, named_here)
            records = _merged(spec, records, new, given, where)
            if known and not named_here:  # doses that have not been given are a new occasion
                later = records.time >= snapped(new.time[:1], records.time)
                records.covariates[occasion_covariate(spec), later] = len(known)
        parts.append(records)
    if unchanged:
        warnings.append(f"{table.origin} has no row for {named('subject', unchanged)}: the recorded doses hold.")
    return replace(courses, records=joined(parts), end=end), warnings


def _with_occasions_of(spec: ModelSpec, new: Records, known: tuple[str, ...], names: tuple[str, ...]) -> Records:
    """A regimen's occasions, which have these `names`, counted as the subject's `known` ones and then on from those."""
    every, row, covariates = list(dict.fromkeys(known + names)), occasion_covariate(spec), new.covariates.copy()
    covariates[row] = np.array(list(map(every.index, names)))[covariates[row].astype(int)]
    return replace(new, covariates=covariates)


def _check_columns(columns: Columns) -> list[str]:
    """Warnings about gaps and spare columns, which are usual in data but here may be a lost dose."""
    every, events = np.ones(len(columns), bool), read_events(columns)
    if columns.spec.routes:
        gaps = ~events.any & ~events.coded & np.isnan(columns.numbers(columns.roles["amount"], every))
        problem = "the amount is missing. Give it, or write 0 for no dose."
        (columns.warn if columns.covariates else columns.refuse)(gaps, problem)
    if "addl" in columns.roles:
        gaps = np.isnan(columns.numbers(columns.roles["addl"], every)) & (columns.code("ss", every) == 0)
        columns.warn(gaps & (columns.code("ii", every) > 0), "ADDL is missing, so the dose is given once.")
    used = {*columns.roles.values(), *columns.covariates}
    if unread := [name for at, name in enumerate(columns.table.names) if name and at not in used]:
        columns.warnings.append(f"{columns.table.origin}: a regimen has no use for the {named('column', unread)}.")
    return columns.warnings


def joined(parts: list[Records]) -> Records:
    return Records(*(np.hstack([getattr(part, field.name) for part in parts]) for field in fields(Records)))


def _last_interval(old: Records, new: Records) -> float:
    """How long to follow the last dose: one dosing interval, or as long as the subject was followed."""
    times = np.unique(new.time[new.route >= 0])
    if len(times) > 1:
        return times[-1] - times[-2]
    return new.steady.max() or old.time[-1] - old.time[0]


def _merged(spec: ModelSpec, old: Records, new: Records, given: Ints, where: str) -> Records:
    """One course. `given` are the covariates that the regimen has, and `where` has {} for a row."""
    new = replace(new, time=snapped(new.time, old.time))
    cut = new.time[0]
    if cut < old.time[0]:
        raise InputError(
            f"{where.replace('{}', str(new.row[0]), 1)}: the time {cut:g} is before the subject's initial "
            f"values hold, at {old.time[0]:g}. Start the regimen then or later."
        )
    kept = old.time < cut
    covariates = old.covariates.copy()
    stated, later = new.covariates[:, np.searchsorted(new.time, old.time[~kept], "right") - 1], np.ix_(given, ~kept)
    covariates[later] = np.where(np.isnan(stated), covariates[later], stated)
    own = moved_on(spec.covariates, old.covariates[:, np.searchsorted(old.time, new.time, "right") - 1], new.time)
    own[given] = np.where(np.isnan(new.covariates), own[given], new.covariates)
    old = replace(
        old, reset=old.reset & (old.time <= cut), route=np.where(kept, old.route, -1),
        amount=old.amount * kept, rate=old.rate * kept, steady=old.steady * kept, superposed=old.superposed & kept,
        covariates=covariates,
    )  # fmt: skip
    both = joined([old, replace(new, subject=np.full_like(new.subject, old.subject[0]), covariates=own)])
    order = np.argsort(both.time, kind="stable")
    merged = take(both, order)
    opened = np.maximum.accumulate(np.where(merged.reset, np.arange(len(order)), 0))
    for index in _only_in_initial(spec, given):
        idle = (order >= len(kept)) & (merged.covariates[index] != merged.covariates[index, opened])
        if (
            not spec.routes and len({spec.covariates[each].column for each in given}) == 1
        ):  # the row can have no other purpose than a further dose
            idle |= (order >= len(kept)) & (merged.time > merged.time[opened])
        if idle.any():
            raise InputError(
                f"{where.replace('{}', str(merged.row[idle][0]), 1)}: only [initial] reads "
                f"{spec.covariates[index].column}, so a value after the start has no effect. Give it at the "
                f"time {merged.time[opened][idle][0]:g} only, or for further doses fit a model with [doses]."
            )
    return with_still_steady_states(spec.covariates, merged)[0]


def _only_in_initial(spec: ModelSpec, covariates: Ints) -> list[int]:
    expressions = [
        *spec.equations,
        *(endpoint.of for endpoint in spec.endpoints),
        *(value for route in spec.routes for value in route.expressions),
    ]
    read = set().union(*(expression.free_symbols for expression in expressions))
    columns = {each.column for each in spec.covariates if symbol(each.name) in read}
    return [
        index
        for index in covariates
        if spec.covariates[index].column not in columns and not spec.covariates[index].part
    ]
