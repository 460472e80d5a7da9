"""The further doses that ADDL and II stand for."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Flags, Floats, Ints, ranges
from magistan.data.columns.roles import Columns
from magistan.data.study import Records, take
from magistan.spec.functions import symbol
from magistan.spec.occasions import occasion_covariate
from magistan.tolerances import SAME_TIME

_DOSING_ROLES = ("amount", "rate", "duration", "evid", "cmt", "ii", "addl", "ss")


def with_added_doses(columns: Columns, records: Records, added: Ints, interval: Floats) -> tuple[Records, Ints]:
    """Return the records with ADDL written out, and where each of the given records now is.

    An added dose has the dosing columns of its own record, and whatever else `[doses]` reads there, but the occasion
    that it falls in.
    """
    count, spec = len(records.time), columns.spec
    if not added.any():
        return records, np.arange(count)
    origin, time = _added_doses(records, added, interval)
    source = np.concatenate([np.arange(count), origin])
    time = np.concatenate([records.time, time])
    order = np.lexsort((time, np.cumsum(records.reset)[source]))
    written = order < count
    merged = take(records, source[order])
    merged.time[:] = time[order]
    merged.reset[~written] = False
    merged.steady[~written] = 0.0
    merged.superposed[~written] = False

    dosing_columns = {columns.roles[role] for role in _DOSING_ROLES if role in columns.roles}
    read = set().union(*(expression.free_symbols for route in spec.routes for expression in route.expressions))
    dosing = np.array([columns.find(each.column) in dosing_columns for each in spec.covariates], bool)[:, None]
    borrowed = np.array([symbol(each.name) in read for each in spec.covariates], bool)[:, None]
    in_force = np.where(dosing, merged.covariates, records.covariates[:, np.cumsum(written) - 1])
    if (row := occasion_covariate(spec)) is not None and columns.table.edition > 2:
        in_force[row], borrowed[row] = _occasions(columns, merged, written, in_force[row]), False
    at_dose = np.where(borrowed, merged.covariates, in_force)
    # A second record at the same time gives back to the equations what the dose has borrowed.
    slot = np.repeat(np.arange(len(order)), 1 + (np.abs(at_dose - in_force) > 0).any(axis=0))
    own, merged = np.diff(slot, prepend=-1) > 0, take(merged, slot)
    merged = replace(
        merged, route=np.where(own, merged.route, -1), amount=own * merged.amount, rate=own * merged.rate,
        covariates=np.where(own, at_dose[:, slot], in_force[:, slot]),
    )  # fmt: skip
    return merged, np.flatnonzero(written[slot])


def _occasions(columns: Columns, records: Records, written: Flags, occasion: Floats) -> Floats:
    """Return each record's occasion, given that of the last written one.

    An occasion starts with a dose. If it has none at the time of its first record, the added dose before is its own.
    """
    moment = np.cumsum(np.diff(records.subject + 1j * records.time, prepend=np.nan) != 0) - 1
    firsts = np.flatnonzero((np.diff(occasion) != 0) & ~written[:-1] & ~records.reset[1:]) + 1
    before = np.flatnonzero(written)[np.cumsum(written)[firsts - 1] - 1]
    opens = (records.route >= 0) | records.reset
    dosed, dosed_in_writing = (np.isin(moment[firsts], moment[opens & own]) for own in (True, written))
    unclear = ~dosed_in_writing & (moment[firsts - 1] > moment[before + 1])
    columns.warn(
        np.isin(columns.rows, records.row[firsts[unclear]]),
        "several doses from ADDL lie between this row and the last one of the occasion before, so their occasion is "
        "unclear. This occasion is taken to start with the last dose up to this row. If it starts earlier, give its "
        "first dose a row of its own.",
    )
    opened = np.full(moment[-1] + 1, -1)
    opened[moment[firsts[~dosed] - 1]] = firsts[~dosed]
    return np.where(~written & (opened[moment] >= 0), occasion[opened[moment]], occasion)


def _added_doses(records: Records, added: Ints, interval: Floats) -> tuple[Ints, Floats]:
    """Return the record that each further dose repeats, and its time.

    The doses stop at the next reset or dose with SS = 1. Where time starts again at the reset, they stop
    at the occasion's last record.
    """
    count = len(records.time)
    origin = np.repeat(np.arange(count), added)
    first = records.time[origin]
    time = first + ranges(np.ones(count, np.intp), added) * interval[origin]
    time[np.abs(time) < SAME_TIME * np.abs(first)] = 0.0
    time = _snapped(records, origin, time, SAME_TIME * np.maximum(np.abs(first), np.abs(time)))

    stops = np.flatnonzero(records.reset | ((records.steady > 0) & ~records.superposed))
    following = np.searchsorted(stops, origin, side="right")
    stop = stops[np.minimum(following, len(stops) - 1)]
    stopped = (following < len(stops)) & (records.subject[stop] == records.subject[origin])
    keep = ~stopped | (time < np.maximum(records.time[stop], records.time[stop - 1]))
    # Time may run on past a reset that rounding puts just after the dose.
    keep &= ~(stopped & records.reset[stop] & np.isclose(time, records.time[stop], rtol=SAME_TIME, atol=0)) | (
        records.time[stop] < records.time[stop - 1]
    )
    return origin[keep], time[keep]


def _snapped(records: Records, origin: Ints, time: Floats, tolerance: Floats) -> Floats:
    """Move each time onto a record of its occasion, or another added dose, that is only rounding away."""
    count, occasion = len(records.time), np.cumsum(records.reset)
    occasion = np.concatenate([occasion, occasion[origin]])
    time = np.concatenate([records.time, time])
    order = np.lexsort((time, occasion))
    tolerance = np.concatenate([np.zeros(count), tolerance])[order]
    time, occasion, written = time[order], occasion[order], order < count
    apart = (np.diff(occasion) != 0) | (np.diff(time) > np.maximum(tolerance[1:], tolerance[:-1]))
    edges = np.flatnonzero(np.concatenate([[True], apart]))
    latest_written = np.maximum.reduceat(np.where(written, time, -np.inf), edges)
    common = np.where(np.isfinite(latest_written), latest_written, time[edges])
    snapped = np.empty(len(time))
    snapped[order] = np.repeat(common, np.diff(np.append(edges, len(time))))
    return snapped[count:]
