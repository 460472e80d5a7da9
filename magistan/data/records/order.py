"""Putting rows in the order in which they happen, and turning them into records."""

from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.clock import ELAPSED
from magistan.data.columns.covariates import carried_forward
from magistan.data.columns.roles import Columns
from magistan.data.records.doses import Doses
from magistan.data.records.interpolation import interpolated, stated_values, with_still_steady_states
from magistan.data.records.measurements import Measurements
from magistan.data.records.previous import with_previous_values
from magistan.data.records.repeats import with_added_doses
from magistan.data.records.row_kinds import RowKinds
from magistan.data.records.subjects import Placement
from magistan.data.study import Observations, Records


@dataclass(frozen=True)
class TableRows:
    """Everything that was read from the table's rows, in file order."""

    place: Placement
    events: RowKinds
    doses: Doses
    measurements: Measurements
    restarts: Flags  # where time starts again for a new occasion, with no reset record


def starts(values: Ints) -> Flags:
    """Flag where each run of equal values starts."""
    return np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]


def clock_starts(records: Records) -> Flags:
    """Flag where a subject starts, or its time starts again."""
    return starts(records.subject) | (np.diff(records.time, prepend=0) < 0)


def covariates_change(subject: Ints, covariates: Floats) -> Flags:
    """Flag where a subject starts, or a covariate differs from its value in the record before."""
    changed = starts(subject)
    changed[1:] |= (covariates[:, 1:] != covariates[:, :-1]).any(axis=0)
    return changed


def lay_out(columns: Columns, rows: TableRows, kept: Flags, amends: bool) -> tuple[Records, Observations]:
    """Return the records and observations of the kept rows. Subjects keep their index into `rows.place`."""
    place, events, doses, measurements = rows.place, rows.events, rows.doses, rows.measurements
    measured = measurements.used.any(axis=0)
    active = events.any | measured
    order, course, occasion = _sorted_rows(columns, rows, kept)
    covariates = carried_forward(columns, order, place.subject, amends)
    opening = _opening_times(columns, rows, order, active, course)

    # A row that is left out matters only if it changes a covariate. Of those before the initial values hold,
    # only the last one does.
    first, time, since = starts(course[order]), place.time[order], opening[course[order]]
    count = np.cumsum(active[order])
    leading = count == np.maximum.accumulate(np.where(first, count - active[order], 0))
    stale = leading & (time < since) & np.append(~first[1:] & (time[1:] <= since[1:]), False)
    order, covariates = order[~stale], covariates[:, ~stale]
    carries = any(each.earlier for each in columns.spec.covariates)  # so that every row counts, as does their order
    order = order if carries else _settle_ties(rows, order, course[order], covariates)

    # Each row gives up to three records: the opening reset, a value beside a dose, and its own.
    subject, first = place.subject[order], starts(course[order])
    needed = active[order] | (covariates_change(subject, covariates) & ~first)
    needed |= carries & (place.time[order] >= opening[course[order]])
    stated = stated_values(columns, kept)
    for values in stated.values():  # even a value that is the same as the last one ends a stretch
        needed |= ~np.isnan(values[order]) & (place.time[order] >= opening[course[order]])
    slot, kind = np.nonzero(np.column_stack([first, (events.dose & measured)[order], needed]))
    source, opens, own = order[slot], kind == 0, kind == 2
    # A constant infusion has no interval, and any serves. This one reaches steady state in a few.
    interval = np.where(events.constant, np.ptp(place.time[order]) / 4 or 24.0, doses.interval)
    records = Records(
        subject=subject[slot],
        time=np.where(opens, opening[course[source]], place.time[source]),
        row=columns.rows[source],
        reset=opens | (own & events.reset[source]),
        route=np.where(own, doses.route[source], -1),
        amount=own * doses.amount[source],
        rate=own * doses.rate[source],
        steady=own * (doses.steady * interval)[source],
        superposed=own & doses.superposed[source],
        covariates=covariates[:, slot],
    )
    holds_values = np.where(events.dose[source], kind == 1, own)
    record, endpoint = np.nonzero(measurements.used[:, source].T & holds_values[:, None])
    cell = (endpoint, source[record])
    records = interpolated(columns, records, stated, occasion, place.time)
    records, moved = with_added_doses(columns, records, own * doses.added[source], doses.interval[source])
    observed = Observations(
        record=moved[record],
        endpoint=endpoint,
        value=measurements.value[cell],
        censored=~np.isnan(measurements.lower[cell]),
        lower=measurements.lower[cell],
        upper=measurements.upper[cell],
        known_sd=measurements.known_sd[cell],
        truncation=measurements.truncation[cell],
    )
    records = with_previous_values(columns, measurements, records, observed)
    records, moved = with_still_steady_states(columns.spec.covariates, records)
    return records, replace(observed, record=moved[observed.record])


def _sorted_rows(columns: Columns, rows: TableRows, kept: Flags) -> tuple[Ints, Ints, Ints]:
    """Order the kept rows by subject, occasion, time and file order, and give each row's course and occasion.

    A course opens with the initial values, at a subject's start and at each of `rows.restarts`.
    """
    place, events = rows.place, rows.events
    order = np.flatnonzero(kept)
    order = order[np.argsort(place.subject[order], kind="stable")]
    subject, time, reset = place.subject[order], place.time[order], events.reset[order]
    course = np.zeros(len(columns), np.intp)
    course[order] = np.cumsum(starts(subject) | rows.restarts[order]) - 1
    opens = starts(course[order]) | reset
    occasion = np.cumsum(opens) - 1
    head = np.flatnonzero(opens)[occasion]

    def mask(flags: Flags) -> Flags:
        result = np.zeros(len(columns), bool)
        result[order[flags]] = True
        return result

    columns.refuse(
        mask(reset[head] & (time < time[head])),
        "the row follows a reset but has an earlier time, so its occasion is unclear. Move it above the "
        "reset, or give the reset the occasion's earliest time.",
    )
    backwards = ~opens & (time < np.roll(time, 1))
    for column in columns.usual("date", "dat1", "dat2", "dat3") if place.clock == ELAPSED else ():
        dates = columns.levels(column)[1][order]
        by_time = np.lexsort((time, occasion))
        # Sorting elapsed times gathers each date's rows. Sorting times of day scatters them.
        runs = (starts(occasion[by_time]) | starts(dates[by_time])).sum()
        if runs > np.unique(np.column_stack([occasion, dates]), axis=0).shape[0]:
            columns.refuse(
                mask(backwards & starts(dates)),
                f"time starts again on a new {columns.name(column)}, but a number counts as elapsed time. If these "
                f'are hours of the day, set [data] date = "{columns.name(column)}".',
            )
    by_row = np.full(len(columns), -1)
    by_row[order] = occasion
    return order[np.lexsort((time, occasion))], course, by_row


def _opening_times(columns: Columns, rows: TableRows, order: Ints, active: Flags, course: Ints) -> Floats:
    """Find when each course's initial values hold. `active` marks the rows that are in use."""
    place, start = rows.place, columns.spec.data.start
    counted = order if start == "first" else order[active[order]]
    first, opening = counted[starts(course[counted])], np.zeros(course.max() + 1)
    if isinstance(start, str):
        opening[course[first]] = place.time[first]
    elif start is None:
        opening[course[first]] = np.minimum(0.0, place.time[first])
    else:
        opening[:], early = start, np.zeros(len(columns), bool)
        early[first] = place.time[first] < start
        columns.refuse(
            early,
            lambda at: (
                f"the time {place.time[at]:g} is before [data] start = {start:g}, when the initial values "
                "hold. Set an earlier start, or remove the row."
            ),
        )
    return opening


def _settle_ties(rows: TableRows, order: Ints, course: Ints, covariates: Floats) -> Ints:
    """Sort the measurements at one time of a subject without events, whose file order means nothing."""
    subject, measurements = rows.place.subject[order], rows.measurements
    breaks = covariates_change(course, covariates) | starts(rows.place.time[order])
    breaks |= np.isin(subject, subject[rows.events.any[order]])
    if breaks.all():
        return order
    keys = (measurements.known_sd, measurements.upper, measurements.lower, measurements.value)
    unused = ~measurements.used[::-1, order]
    return order[np.lexsort((*np.concatenate(keys)[:, order], *unused, np.cumsum(breaks)))]
