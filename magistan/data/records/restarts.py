"""Times that start again with no reset record: another occasion, another subject, or rows that are out of order."""

from dataclasses import replace
from itertools import combinations, count

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.clock import CYCLIC, ELAPSED, since_first
from magistan.data.columns.roles import Columns
from magistan.data.records.order import TableRows, starts
from magistan.data.records.subjects import Placement, natural_order

_CHOICES = (
    'Say what that means with [data] restart: "occasion" if the same subject starts afresh, "subject" if the ID is '
    'used again for another one, or "never" to sort the rows by time.'
)


def with_restarts(columns: Columns, rows: TableRows) -> TableRows:
    """Return the rows as `[data] restart` reads them. Without that key, a file whose time starts again is refused."""
    if columns.spec.data.is_nonmem:  # `as_nonmem_places` has settled it
        return rows
    rows = _restarts_read(columns, rows)
    return replace(rows, place=_from_fresh_starts(rows.place, rows.events.reset, rows.restarts))


def as_nonmem_places(columns: Columns, place: Placement, reset: Flags) -> Placement:
    """Make an ID that comes back another subject, and let everything that reads TIME see the time that has elapsed."""
    order = np.argsort(place.subject, kind="stable")
    first = starts(place.subject[order])
    if (again := ~first & (np.diff(order, prepend=0) > 1)).any():
        place = _as_subjects(columns, place, order, first, again)
    place = _from_fresh_starts(place, reset, np.zeros(len(columns), bool))
    if place.clock != ELAPSED and columns.table.edition > 2:
        columns.set_numbers(columns.roles["time"], place.time)
    columns.warn(
        ~starts(place.subject) & ~reset & (np.diff(place.time, prepend=0) < 0) & columns.spec.has_memory,
        "time runs backwards with no reset, which NONMEM refuses. The subject's records were sorted by time.",
    )
    return place


def _from_fresh_starts(place: Placement, reset: Flags, restarts: Flags) -> Placement:
    """Count clock times from the first record after each fresh start."""
    if place.clock == ELAPSED:
        return place
    order = np.argsort(place.subject, kind="stable")
    afresh = restarts[order] | (reset[order] & (np.diff(place.time[order], prepend=0) < 0))
    course = np.cumsum(starts(place.subject[order]) | afresh)[np.argsort(order)]
    return replace(place, time=since_first(course, place.time))


def _restarts_read(columns: Columns, rows: TableRows) -> TableRows:
    place, meaning = rows.place, columns.spec.data.restart or (None if columns.spec.has_memory else "never")
    order = np.argsort(place.subject, kind="stable")
    first, time, reset = starts(place.subject[order]), place.time[order], rows.events.reset[order]
    # In a file that is sorted by time, every ID comes back all the time.
    returns = ~first & (np.diff(order, prepend=0) > 1) & (np.diff(place.time) < 0).any()
    backwards = ~first & ~reset & (time < np.roll(time, 1))
    if meaning == "never" or not (backwards | returns).any():
        return rows
    kinds = np.vstack([rows.events.dose, rows.measurements.used])[:, order]

    def in_file(flags: Flags) -> Flags:
        return flags[np.argsort(order)]

    if meaning == "subject":
        again = _openings(first | reset, backwards | returns, kinds) | (returns & reset)
        return replace(rows, place=_as_subjects(columns, place, order, first, again))
    again = _openings(first | reset, backwards, kinds)
    if meaning == "occasion":
        return replace(rows, restarts=in_file(again))
    columns.refuse(
        in_file(backwards) & (place.clock == CYCLIC),
        "the clock goes back, as it does on a new day or in a new year. Give the whole date in a DATE column, or count "
        f"the hours on, as in 25:30. Or else time starts again. {_CHOICES}",
    )
    columns.refuse(
        in_file(_restarted(columns, rows, order, again, returns)),
        lambda at: f"time starts again, at {place.time[at]:g}, with no reset record. {_CHOICES}",
    )
    columns.warn(
        in_file(returns & reset),
        "the ID comes back after another one, behind a reset, and counts as the same subject. If it is another, as it "
        'is for NONMEM, set [data] restart = "subject". If it is the same, restart = "occasion" says so.',
    )
    columns.warn(
        in_file(backwards) & np.isin(place.subject, place.subject[rows.events.dose | rows.events.reset]),
        f"time runs backwards with no reset, so the subject's records were sorted by time. {_CHOICES}",
    )
    return rows


def _openings(known: Flags, possible: Flags, kinds: Flags) -> Flags:
    """Flag the `possible` rows that open a block of records, as the `known` ones do.

    A run of rows that only adds other `kinds` (kinds, rows) of record, as in a file that is sorted by EVID or by
    endpoint, belongs to the block before it.
    """
    heads = np.flatnonzero(known | possible)
    opens, held = np.zeros(len(known), bool), np.zeros(len(kinds), bool)
    for head, own in zip(heads, np.logical_or.reduceat(kinds, heads, axis=1).T, strict=True):
        opens[head] = not known[head] and (held & own).any()
        held = own if known[head] or opens[head] else held | own
    return opens


def _restarted(columns: Columns, rows: TableRows, order: Ints, again: Flags, returns: Flags) -> Flags:
    """Flag the rows of `again` whose blocks are courses of their own, which sorting would mix. All are in `order`."""
    subject, time = rows.place.subject[order], rows.place.time[order]
    dose, measured = rows.events.dose[order], np.logical_or.reduce(rows.measurements.used)[order]
    sampled = measured | ~rows.events.any[order]
    covariates = np.array([columns.labels(column)[order] for column in columns.covariates]).reshape(-1, len(order))
    event = np.column_stack([rows.place.time, rows.doses.route, rows.doses.rate != 0, *rows.measurements.used])[order]
    heads = np.append(np.flatnonzero(starts(subject) | rows.events.reset[order]), len(order))
    certain, likely, disordered = np.zeros(len(order), bool), np.zeros(len(order), bool), 0
    for index in np.unique(np.searchsorted(heads, np.flatnonzero(again), "right")):
        own, disordered = np.arange(heads[index - 1], heads[index]), disordered + 1
        blocks = np.split(own, np.flatnonzero(again[own]))
        if columns.spec.routes:
            dosed = [time[block][dose[block]].min(initial=np.inf) for block in blocks]
            whole = [(time[block][sampled[block]] > at).any() for block, at in zip(blocks, dosed, strict=True)]
            repeated = [at for at, is_whole in zip(dosed, whole, strict=True) if is_whole]
            certain[own] = len(set(repeated)) < len(repeated) and 2 * sum(whole) > len(whole)
            # A period with no dose of its own, or whose dose was sorted to the top, shows in what is repeated.
            repeats = any(_repeats(event[own[chosen[own]]]) for chosen in (dose, measured))
            series = repeats and all(measured[block].sum() > 1 for block in blocks)
            likely[own] = (all(whole) or series) and _overlap(time, blocks)
        else:
            # Replicates of one series, one after another, may be sorted. Nothing else may differ between them.
            differ = returns[own][again[own]].any() or any(map(_is_mixed, covariates[:, [each[0] for each in blocks]]))
            likely[own] = differ and all(measured[block].sum() > 1 for block in blocks) and _overlap(time, blocks)
    # Shuffling leaves a few subjects' rows in such blocks by chance, but not most subjects'.
    usual = 2 * likely[heads[:-1]].sum() > disordered
    return again & (certain | (likely & usual))


def _repeats(events: Floats) -> bool:
    """Say whether a third or more of these (events, properties) are the same as an earlier one."""
    return 0 < 3 * len(np.unique(events, axis=0)) <= 2 * len(events)


def _is_mixed(labels: Ints) -> bool:
    return len(set(labels) - {""}) > 1


def _overlap(time: Floats, blocks: list[Ints]) -> bool:
    spans = [(time[block].min(), time[block].max()) for block in blocks]
    return any(max(one[0], other[0]) < min(one[1], other[1]) for one, other in combinations(spans, 2))


def _as_subjects(columns: Columns, place: Placement, order: Ints, first: Flags, again: Flags) -> Placement:
    """Make a new subject of each restart. The second subject with the ID 7 is called `7 (2)`."""
    names: list[str] = []
    taken = set(place.subjects)
    for head in np.flatnonzero(first | again):
        name = place.subjects[place.subject[order[head]]]
        if again[head]:
            name = next(numbered for number in count(2) if (numbered := f"{name} ({number})") not in taken)
        names.append(name)
        taken.add(name)
    subjects = natural_order(taken)
    index = {name: at for at, name in enumerate(subjects)}
    subject = np.array([index[name] for name in names])[np.cumsum(first | again) - 1][np.argsort(order)]
    columns.ids = np.array(subjects, dtype=object)[subject]
    return replace(place, subjects=subjects, subject=subject)
