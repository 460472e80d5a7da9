"""Putting rows in the order in which they happen, and turning them into records."""

from dataclasses import dataclass, fields

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns import Columns
from magistan.data.covariates import carried_forward
from magistan.data.doses import Doses
from magistan.data.measurements import Measurements
from magistan.data.repeats import added_doses
from magistan.data.row_kinds import RowKinds
from magistan.data.study import Observations, Records
from magistan.data.subjects import Placement


@dataclass(frozen=True)
class TableRows:
    """Everything that was read from the table's rows, in file order."""

    place: Placement
    events: RowKinds
    doses: Doses
    measurements: Measurements


def starts(values: Ints) -> Flags:
    """Where each run of equal values starts."""
    return np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]


def covariates_change(subject: Ints, covariates: Floats) -> Flags:
    """Where a subject starts, or a covariate differs from its value in the record before."""
    changed = starts(subject)
    changed[1:] |= (covariates[:, 1:] != covariates[:, :-1]).any(axis=0)
    return changed


def take(records: Records, index: Ints) -> Records:
    """The records at these positions."""
    return Records(**{field.name: getattr(records, field.name)[..., index] for field in fields(Records)})


def lay_out(columns: Columns, rows: TableRows, kept: Flags) -> tuple[Records, Observations]:
    """The records and observations of the kept rows. Subjects keep their index into `rows.place`."""
    place, events, doses, measurements = rows.place, rows.events, rows.doses, rows.measurements
    measured = measurements.used.any(axis=0)
    active = events.any | measured
    order = _sorted_rows(columns, rows, kept)
    covariates = carried_forward(columns, order, place.subject)
    opening = _opening_times(columns, rows, order, active)

    # A row that is left out matters only if it changes a covariate. Of those before the initial values hold,
    # only the last one does.
    subject, time = place.subject[order], place.time[order]
    count = np.cumsum(active[order])
    leading = count == np.maximum.accumulate(np.where(starts(subject), count - active[order], 0))
    early = leading & (time < opening[subject])
    stale = early & np.append(~starts(subject)[1:] & (time[1:] <= opening[subject[1:]]), False)
    order, covariates = order[~stale], covariates[:, ~stale]
    order = _settle_ties(rows, order, covariates)

    # Each row gives up to three records: the subject's opening reset, a value beside a dose, and its own.
    subject = place.subject[order]
    first = starts(subject)
    needed = active[order] | (covariates_change(subject, covariates) & ~first)
    slot, kind = np.nonzero(np.column_stack([first, (events.dose & measured)[order], needed]))
    source, opens, own = order[slot], kind == 0, kind == 2
    records = Records(
        subject=subject[slot],
        time=np.where(opens, opening[subject[slot]], place.time[source]),
        row=columns.rows[source],
        reset=opens | (own & events.reset[source]),
        route=np.where(own, doses.route[source], -1),
        amount=own * doses.amount[source],
        rate=own * doses.rate[source],
        steady=own * doses.steady[source],
        covariates=covariates[:, slot],
    )
    holds_values = np.where(events.dose[source], kind == 1, own)
    record, endpoint = np.nonzero(measurements.used[:, source].T & holds_values[:, None])
    cell = (endpoint, source[record])
    records, moved = _with_added_doses(records, own * doses.added[source], doses.interval[source])
    return records, Observations(
        record=moved[record],
        endpoint=endpoint,
        value=measurements.value[cell],
        censored=~np.isnan(measurements.lower[cell]),
        lower=measurements.lower[cell],
        upper=measurements.upper[cell],
        known_sd=measurements.known_sd[cell],
    )


def _sorted_rows(columns: Columns, rows: TableRows, kept: Flags) -> Ints:
    """Positions of the kept rows by subject, occasion, time and file order."""
    place, events = rows.place, rows.events
    order = np.flatnonzero(kept)
    order = order[np.argsort(place.subject[order], kind="stable")]
    subject, time, reset = place.subject[order], place.time[order], events.reset[order]
    opens = starts(subject) | reset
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
    for column in columns.usual("date", "dat1", "dat2", "dat3"):
        dates = columns.levels(column)[1][order]
        by_time = np.lexsort((time, occasion))
        # Sorting elapsed times gathers each date's rows. Sorting times of day scatters them.
        runs = (starts(occasion[by_time]) | starts(dates[by_time])).sum()
        if runs > np.unique(np.column_stack([occasion, dates]), axis=0).shape[0]:
            columns.refuse(
                mask(backwards & starts(dates)),
                f"time starts again on a new {columns.name(column)}, and dates are not read. Give the time "
                "elapsed since the subject's first record.",
            )
    columns.warn(
        mask(backwards & np.isin(subject, subject[(events.dose | events.reset)[order]])),
        "time runs backwards with no reset, so the subject's records were sorted by time. If a new occasion "
        "starts here, mark it with EVID = 3 or 4. If another subject does, give it its own ID.",
    )
    return order[np.lexsort((time, occasion))]


def _opening_times(columns: Columns, rows: TableRows, order: Ints, active: Flags) -> Floats:
    """When each subject's initial values hold, (subjects,)."""
    place, start = rows.place, columns.spec.data.start
    order = order[active[order]]
    first = order[starts(place.subject[order])]
    opening = np.full(len(place.subjects), 0.0 if start is None else float(start))
    if start is None:
        opening[place.subject[first]] = np.minimum(0.0, place.time[first])
    else:
        early = np.zeros(len(columns), bool)
        early[first] = place.time[first] < start
        columns.refuse(
            early,
            lambda at: (
                f"the time {place.time[at]:g} is before [data] start = {start:g}, when the initial values "
                "hold. Set an earlier start, or remove the row."
            ),
        )
    return opening


def _settle_ties(rows: TableRows, order: Ints, covariates: Floats) -> Ints:
    """Sort the measurements at one time of a subject without events, whose file order means nothing."""
    subject, measurements = rows.place.subject[order], rows.measurements
    breaks = covariates_change(subject, covariates) | starts(rows.place.time[order])
    breaks |= np.isin(subject, subject[rows.events.any[order]])
    if breaks.all():
        return order
    keys = (measurements.known_sd, measurements.upper, measurements.lower, measurements.value)
    unused = ~measurements.used[::-1, order]
    return order[np.lexsort((*np.concatenate(keys)[:, order], *unused, np.cumsum(breaks)))]


def _with_added_doses(records: Records, added: Ints, interval: Floats) -> tuple[Records, Ints]:
    """The records with ADDL written out, and where each of the given records now is."""
    count = len(records.time)
    if not added.any():
        return records, np.arange(count)
    origin, time = added_doses(records, added, interval)
    source = np.concatenate([np.arange(count), origin])
    time = np.concatenate([records.time, time])
    order = np.lexsort((time, np.cumsum(records.reset)[source]))
    written = order < count
    merged = take(records, source[order])
    merged.time[:] = time[order]
    merged.reset[~written] = False
    merged.steady[~written] = 0.0
    merged.covariates[:] = records.covariates[:, np.cumsum(written) - 1]
    return merged, np.flatnonzero(written)
