"""The details of dosing rows: route, rate, steady state and repeats."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.roles import Columns
from magistan.data.records.row_kinds import RowKinds
from magistan.data.study import MODELLED_DURATION, MODELLED_RATE
from magistan.data.text.numbers import label
from magistan.data.text.phrases import listed
from magistan.spec.previous import copies

MOST_ADDL = 100_000  # on one row: a dose every hour for eleven years
MOST_ADDED_DOSES = 2_000_000  # in one table
_RATE_AGREEMENT = 0.01  # a rate that was worked out from a duration is often rounded to three digits


@dataclass(frozen=True)
class Doses:
    """Each array is (rows,). `route`, `amount`, `rate` and `superposed` are as in `Records`."""

    route: Ints
    amount: Floats
    rate: Floats
    steady: Flags
    superposed: Flags
    interval: Floats
    added: Ints  # ADDL


def read_doses(columns: Columns, events: RowKinds) -> Doses:
    """Check the dosing columns. A dose of zero, as for a placebo, gets no route."""
    given = events.dose & (events.amount > 0)
    route = _routes(columns, events, given | events.constant)
    rate = _rates(columns, events, route)
    interval, added, steady = (columns.code(role, events.dose) for role in ("ii", "addl", "ss"))
    columns.refuse(
        ~np.isin(steady, (0, 1, 2)),
        lambda at: (
            f"SS = {steady[at]:g} is not supported. Write 1 for a dose at steady state, 2 for one that adds to the "
            "earlier doses, and otherwise 0. " + columns.or_drop("ss")
        ),
    )
    columns.refuse(
        (steady > 0) & (route < 0),
        "the row is at steady state, but has no amount. Give AMT and II, or RATE alone for a constant infusion.",
    )
    columns.refuse(
        (rate > 0) & (route < 0),
        "the row has a RATE but no amount. Give the infusion's whole amount in AMT, or SS = 1 and no II for the "
        "steady state of a constant infusion.",
    )
    columns.refuse(
        (steady > 0) & given & (interval <= 0),
        lambda at: f"SS = {steady[at]:g} needs the dosing interval. Give a positive II.",
    )
    columns.refuse(
        (added < 0) | (added % 1 != 0),
        lambda at: f"ADDL = {added[at]:g} is no count. Give the number of further doses, or 0.",
    )
    columns.refuse((added > 0) & (interval <= 0), "ADDL needs the dosing interval. Give a positive II.")
    columns.refuse(
        added > MOST_ADDL,
        lambda at: (
            f"ADDL = {added[at]:.12g} is past the limit of {MOST_ADDL:,} on one row. "
            "For dosing that has gone on for long, use SS = 1."
        ),
    )
    columns.refuse(
        (added > 0) & (interval > np.finfo(float).max / (2 * MOST_ADDL)),
        "II is too large for the doses to have a time. Give it in the units of the time column.",
    )
    past = np.cumsum(added) > MOST_ADDED_DOSES
    columns.refuse(
        past & (np.cumsum(past) == 1),
        f"by this row ADDL adds more than the limit of {MOST_ADDED_DOSES:,} doses in one table. "
        "For dosing that has gone on for long, use SS = 1.",
    )
    if "addl" not in columns.roles and "ss" not in columns.roles:
        columns.warn(interval > 0, "II has no effect without an ADDL or SS column, so each dose is given once.")
    dosed, added = route >= 0, (added * given).astype(np.intp)
    return Doses(route, events.amount, rate * dosed, dosed & (steady > 0), dosed & (steady == 2), interval, added)


def _routes(columns: Columns, events: RowKinds, given: Flags) -> Ints:
    routes, column = columns.spec.routes, columns.roles.get("cmt")
    route = np.full(len(columns), -1, dtype=np.intp)
    if not routes:
        return route
    compartment = np.full(len(columns), "", dtype=object)
    if column is not None:
        compartment = columns.labels(column)
        # A model that reads CMT beside previous() of a state says for itself what becomes of the compartment.
        is_read = events.other & (column in columns.covariates and bool(copies(columns.spec)))
        columns.refuse(
            events.any & (columns.parsed(column)[0] < 0) & ~is_read,
            "a negative CMT turns a compartment off, which the model does not provide for. To empty every compartment, "
            "use a reset (EVID = 3). For a collection, observe a state less its previous() on those rows.",
        )
    unnamed = (compartment == "") | (compartment == "0")
    older = events.compartment > 0
    if older.any():
        carried = events.compartment.astype(str).astype(object)
        numeric = columns.parsed(column)[0] > 0 if column is not None else ~unnamed
        columns.refuse(
            given & older & numeric & (compartment != carried),
            lambda at: (
                f"EVID puts the dose in compartment {carried[at]}, but CMT is {compartment[at]}. "
                "Make them agree, or set EVID to 1."
            ),
        )
        compartment, unnamed = np.where(older & unnamed, carried, compartment), unnamed & ~older

    if not routes[0].compartments:
        values = list(dict.fromkeys(compartment[given & ~unnamed]))
        if len(values) > 1:
            example = ", ".join(f'"{value}" = "..."' for value in values[1:4])
            columns.refuse(
                given & ~unnamed & (compartment != values[0]),
                f"doses go to several compartments (CMT {listed(values)}), but [doses] names one state. "
                f'Give each its state, as in into = {{ "{values[0]}" = "{routes[0].state}", {example} }}.',
            )
        route[given] = 0
        return route
    for index, entry in enumerate(routes):
        for value in entry.compartments:
            route[given & (compartment == label(value))] = index
    if len(routes) == 1:
        route[given & unnamed] = 0
    known = listed(value for entry in routes for value in entry.compartments)
    columns.refuse(
        given & (route < 0),
        lambda at: (
            f"the dose has {f'CMT {compartment[at]}' if compartment[at] else 'no CMT'}, but [doses] into "
            f"lists {known}. Give the row one of those, or add its compartment to into."
        ),
    )
    return route


def _modelled(columns: Columns, events: RowKinds, route: Ints) -> Floats:
    """Read RATE, and check it against `[doses]`. Where no dose has one, that section decides."""
    rate, dosed, routes = columns.code("rate", events.dose), route >= 0, columns.spec.routes
    written = [columns.roles.get(role) for role in ("rate", "duration")]
    silent = all(
        column in (None, *columns.covariates) or np.isnan(columns.numbers(column, dosed)[dosed]).all()
        for column in written
    )
    for code, key in ((MODELLED_RATE, "rate"), (MODELLED_DURATION, "duration")):
        has = np.isin(route, [index for index, each in enumerate(routes) if getattr(each, key) is not None])
        columns.refuse(
            dosed & (rate == code) & ~has,
            f"RATE = {code} takes the infusion's {key} from the model, which has none for this dose. Add {key} to "
            "[doses], or give the rate itself in RATE.",
        )
        if silent:
            columns.refuse(
                has & (rate < 0) & (rate != code),
                "[doses] has both a duration and a rate for this dose, and the data do not choose. Remove one, or "
                "add a column RATE with -2 for the duration and -1 for the rate.",
            )
            rate = np.where(has & (rate == 0), code, rate)
        elif not (rate == code).any():
            columns.warn(has & (rate == 0), f"[doses] {key} has no effect: the dose is a bolus unless RATE is {code}.")
    columns.refuse(
        (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION)),
        "RATE is negative. Give a positive rate, 0 for a bolus, or -1 or -2 for a rate or a duration in [doses].",
    )
    columns.refuse(
        events.constant & (rate == MODELLED_DURATION),
        "a constant infusion has no duration. Give its rate in RATE, or -1 for a rate in [doses].",
    )
    return rate


def _rates(columns: Columns, events: RowKinds, route: Ints) -> Floats:
    rate, column = _modelled(columns, events, route), columns.roles.get("duration")
    if column is None:
        return rate
    name, duration = columns.name(column), columns.code("duration", route >= 0)
    columns.refuse(duration < 0, f"{name} is negative. Give a positive duration, or 0 for a bolus.")
    timed = (duration > 0) & (rate == 0)
    if column in columns.covariates:
        columns.refuse(
            timed,
            f"{name} could be the infusion's duration, but the model reads it as a covariate. Give the "
            "infusion a RATE, or rename the column if the dose is a bolus.",
        )
        return rate
    columns.refuse(
        (duration > 0) & (rate > 0) & (np.abs(rate * duration - events.amount) > _RATE_AGREEMENT * events.amount),
        f"RATE × {name} is not the amount. Correct one of them, or give only one.",
    )
    columns.warn((duration > 0) & (rate < 0), f"RATE takes the infusion from [doses], so {name} is not read.")
    scaled = [at for at, entry in enumerate(columns.spec.routes) if not (entry.bioavailability - 1).is_zero]
    columns.refuse(
        timed & np.isin(route, scaled),
        f"an infusion given by {name} cannot be combined with a bioavailability, which changes an "
        f'infusion\'s length and keeps its rate. Give RATE, or keep the length with [doses] duration = "{name}".',
    )
    return np.divide(events.amount, duration, out=rate, where=timed)
