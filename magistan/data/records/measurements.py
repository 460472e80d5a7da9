"""Which cells are measurements of which endpoint, in wide or long form."""

from dataclasses import dataclass

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.covariates import select, values_of
from magistan.data.columns.roles import Columns
from magistan.data.records.censoring import bounded_values, setting, truncations
from magistan.data.records.outcomes import outcomes
from magistan.data.records.row_kinds import RowKinds
from magistan.errors import InputError
from magistan.spec.model import Endpoint
from magistan.spec.noise import NORMAL
from magistan.spec.text import nearest


@dataclass(frozen=True)
class Measurements:
    """Each array is (endpoints, rows), with the meaning that it has in `Observations` where `used`."""

    used: Flags
    value: Floats
    lower: Floats
    upper: Floats
    known_sd: Floats
    truncation: Floats
    sources: tuple[int | None, ...]  # each endpoint's column, which a design may lack
    left_out: dict[str, Flags]  # the rows that are neither events nor measurements, by reason


def read_measurements(columns: Columns, events: RowKinds, design: bool) -> Measurements:
    """Read the measurements. In a design, every row that is no event is a measurement still to be made."""
    endpoints = columns.spec.endpoints
    sources = tuple(_source(columns, endpoint, design) for endpoint in endpoints)
    used = np.zeros((len(endpoints), len(columns)), bool)
    value, lower, upper, known_sd, truncation = np.full((5, *used.shape), np.nan)
    matched, undecided = np.zeros((2, len(columns)), bool)
    for index, (endpoint, column) in enumerate(zip(endpoints, sources, strict=True)):
        if design or column is None:
            rows = filled = ~events.any & design
        else:
            rows, filled = _candidates(columns, events, column)
        if endpoint.where is not None and (design or filled.any() or not columns.spec.data.of_patients):
            rows, unknown = select(columns, endpoint.where, rows)
            undecided |= unknown & filled
        matched |= rows
        used[index] = rows = rows & filled
        if not design and column is not None:
            _require_some(columns, endpoint, column, rows, filled)
        if not design and column is not None and rows.any():
            if endpoint.distribution == NORMAL:
                value[index], lower[index], upper[index] = bounded_values(columns, endpoint, column, rows)
            else:
                value[index] = outcomes(columns, endpoint, column, rows)
        if endpoint.truncated and (rows.any() or design):
            truncation[index] = truncations(columns, endpoint, rows)
        if rows.any() or design:
            known_sd[index] = setting(columns, endpoint, "sd", rows)
        if endpoint.sd is not None:
            columns.refuse(
                rows & ~(known_sd[index] > 0),
                f"the sd of {endpoint.name} ({endpoint.sd}) is missing or not positive. Give a positive "
                "standard deviation for every measurement.",
            )
    _check_overlaps(columns, used, sources, design)
    measured = np.logical_or.reduce(used)
    _check_values_beside_doses(columns, events, measured)
    columns.warn(undecided & ~measured, "a column that `where` reads is missing, so the value is not used.")
    idle = ~events.any & ~measured
    flagged = idle & events.unmeasured & (not design)
    left_out = {
        "MDV is 1": flagged,
        "no endpoint's `where` selects it": idle & ~flagged & ~matched,
        "the value is missing": idle & ~flagged & matched,
    }
    return Measurements(used, value, lower, upper, known_sd, truncation, sources, left_out)


def _source(columns: Columns, endpoint: Endpoint, design: bool) -> int | None:
    column = columns.find(endpoint.column)
    told_apart = len(columns.spec.endpoints) == 1 or endpoint.where is not None
    if column is None and told_apart and endpoint.column == endpoint.name:
        column = columns.find("DV")
    if column is None and not (design or columns.spec.data.of_patients):
        close = nearest(endpoint.column, columns.names)
        remedy = f"Did you mean {close!r}? " if close else ""
        remedy += f'Name its column with column = "{close or "..."}"'
        if not told_apart and columns.usual("dv"):
            remedy += ", or if the endpoints share DV, select each one's rows with where"
        raise columns.absent(f"there is no column {endpoint.column!r} for [observations] {endpoint.name}", remedy + ".")
    return column


def _candidates(columns: Columns, events: RowKinds, column: int) -> tuple[Flags, Flags]:
    """Return the rows that may hold a measurement, and those of them that have something in this column."""
    numbers, text = columns.parsed(column)
    filled = text | ~np.isnan(numbers)
    real = filled & (numbers != 0) & ~events.unmeasured  # a zero beside an event is a placeholder
    columns.warn(
        events.any & events.coded & real,
        f"{columns.name(column)} has a value, but EVID says that the row is no observation, so the value is "
        "not used. To use it, give it a row of its own with EVID = 0.",
    )
    rows = np.where(events.any, real & ~events.coded, ~events.unmeasured)
    long_form = len(columns.spec.endpoints) == 1 or all(endpoint.where for endpoint in columns.spec.endpoints)
    if long_form and "cens" in columns.roles:  # a censored row needs no value where the model gives the limit
        filled = filled | (np.nan_to_num(columns.parsed(columns.roles["cens"])[0]) != 0)
    return rows, rows & filled


def _require_some(columns: Columns, endpoint: Endpoint, column: int, rows: Flags, filled: Flags) -> None:
    if rows.any() or columns.spec.data.of_patients:
        return
    if endpoint.where is not None and filled.any():
        values = "; ".join(
            dict.fromkeys(
                f"{covariate.column} has {values_of(columns, covariate, filled)}"
                for covariate in endpoint.where.covariates
            )
        )
        cause = f"no row with a value meets where = {endpoint.where.text!r} ({values}). Correct the condition"
    else:
        cause = f"{columns.name(column)} has no value outside events and rows with MDV = 1. Add values"
    raise InputError(
        f"{columns.table.origin}: [observations] {endpoint.name} has no observations, because {cause}, "
        "or remove the endpoint."
    )


def _check_overlaps(columns: Columns, used: Flags, sources: tuple[int | None, ...], design: bool) -> None:
    endpoints = columns.spec.endpoints
    for second, column in enumerate(sources):
        for first in range(second):
            if column is not None and sources[first] == column:
                columns.refuse(
                    used[first] & used[second],
                    f"{endpoints[first].name} and {endpoints[second].name} both read this row's "
                    f"{columns.name(column)}. Give each its own column, or a where that excludes the other.",
                )
    if not design:
        columns.refuse(
            columns.code("cens", used.sum(axis=0) > 1) != 0,
            "CENS does not say which of the row's measurements is censored. Give each a row of its own, or "
            "write the limit in the cell, as in <0.1.",
        )


def _check_values_beside_doses(columns: Columns, events: RowKinds, measured: Flags) -> None:
    both = events.dose & measured
    if not both.any():
        return
    name = columns.name(columns.roles["amount"])
    if not (measured & ~both).any():
        columns.refuse(
            both,
            f"every measurement is on a row that {name} makes a dose. If the column only repeats the "
            "subject's dose, clear it on those rows, or read it in [initial] and remove [doses]. If each row "
            "is a dose too, give the doses rows of their own.",
        )
    columns.warn(
        both,
        "the row holds both a dose and a value. The value is taken as measured just before the dose. "
        "Give it a row of its own to set the order, or MDV = 1 to leave it out.",
    )
