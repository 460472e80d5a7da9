"""One endpoint's values, and the bounds of those that are censored."""

import re

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.covariates import covariate_column, evaluated, values_in
from magistan.data.columns.roles import Columns
from magistan.data.text.numbers import parse_number
from magistan.spec.model import Endpoint
from magistan.spec.noise import NOISE_MODELS

BELOW, ABOVE = 1, -1  # as in the CENS column

_BELOW = re.compile(r"<?\s*(blq|bql|bloq|blloq)|<\s*(lloq|loq|llq)", re.IGNORECASE)
_ABOVE = re.compile(r">?\s*(alq|aql|aloq|auloq)|>\s*(uloq|loq|ulq)", re.IGNORECASE)
_BOUND = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
_REMEDY = "Write a number, . for a missing value, or a censored value such as <0.1 or BLQ."


def setting(columns: Columns, endpoint: Endpoint, key: str, rows: Flags) -> Floats:
    """Return an endpoint's `sd` or limit on each row, from a number or a column. NaN where there is none."""
    given = getattr(endpoint, key)
    if key == "sd" and (formula := endpoint.sd_formula) and columns.find(given) is None and rows.any():
        inputs = [values_in(columns, covariate_column(columns, each), each, rows) for each in formula.covariates]
        return np.where(rows, evaluated(formula, inputs, len(rows)), np.nan)
    if isinstance(given, str) and rows.any():
        return columns.numbers(columns.require(given, f"[observations] {endpoint.name} {key}"), rows)
    return np.where(rows, np.nan if given is None or isinstance(given, str) else given, np.nan)


def bounded_values(columns: Columns, endpoint: Endpoint, column: int, rows: Flags) -> tuple[Floats, Floats, Floats]:
    """Return the value, lower bound and upper bound, each (rows of the table,), as `Observations` has them."""
    side, stated = _written_bounds(columns, column, rows)
    number = columns.numbers(column, rows & (side == 0), _REMEDY)
    cens = columns.code("cens", rows)
    columns.refuse(
        ~np.isin(cens, (0, BELOW, ABOVE)),
        lambda at: (
            f"CENS = {cens[at]:g} is not supported. Write 1 for a value below the limit, -1 for one above "
            f"it, otherwise 0. {columns.or_drop('cens')}"
        ),
    )
    low, high = (setting(columns, endpoint, key, rows) for key in ("lower_limit", "upper_limit"))
    columns.refuse(low >= high, f"the lower_limit of {endpoint.name} is not below its upper_limit. Correct one.")
    side = np.where(number < low, BELOW, np.where(number > high, ABOVE, side))
    columns.refuse(
        side * cens < 0,
        lambda at: f"{columns.shown(column, at)}, but CENS puts it past the opposite limit. Correct one.",
    )
    side = np.where(side == 0, cens, side)
    value = np.where(np.isnan(stated), np.where(number < low, low, np.where(number > high, high, number)), stated)
    value = np.where(np.isnan(value), np.where(side == BELOW, low, high), value)
    columns.refuse(
        rows & np.isnan(value),
        lambda at: (
            f"{columns.shown(column, at)} and is censored, but the limit is not known. Give "
            f"[observations] {endpoint.name} {'a lower' if side[at] == BELOW else 'an upper'}_limit, as a "
            "number or a column, or write the limit in the cell, as in <0.1 or >100."
        ),
    )
    logarithmic = NOISE_MODELS[endpoint.error].logarithmic
    if logarithmic:
        columns.refuse(
            rows & (value <= 0),
            lambda at: (
                f"{columns.shown(column, at)}, but lognormal noise needs positive values. Give "
                f"{endpoint.name} a positive lower_limit to censor it, leave it out with MDV = 1, or use "
                'error = "combined".'
            ),
        )
    columns.warn(
        (cens == BELOW) & (value == 0),
        f"CENS = 1 makes {columns.name(column)} the limit, so these values are taken to be below zero. "
        "Put the limit of quantification there, or give lower_limit.",
    )
    far = _far_bounds(columns, endpoint, rows, side, value)
    lower = np.where(side == BELOW, np.where(np.isnan(far), -np.inf, far), value)
    upper = np.where(side == ABOVE, np.where(np.isnan(far), np.inf, far), value)
    return value, np.where(side == 0, np.nan, lower), np.where(side == 0, np.nan, upper)


def _written_bounds(columns: Columns, column: int, rows: Flags) -> tuple[Floats, Floats]:
    """Return the side of cells such as `<0.1` and `BLQ`, and the limit where the cell states it."""
    worded = rows & columns.parsed(column)[1]
    if not worded.any():
        return np.zeros(len(rows)), np.full(len(rows), np.nan)
    levels, codes = columns.levels(column)
    side, limit = np.zeros(len(levels)), np.full(len(levels), np.nan)
    for code in np.unique(codes[worded]):
        cell = levels[code]
        if _BELOW.fullmatch(cell) or _ABOVE.fullmatch(cell):
            side[code] = BELOW if _BELOW.fullmatch(cell) else ABOVE
        elif bound := _BOUND.fullmatch(cell):
            number = parse_number(bound[2], columns.table.marks[column], columns.table.declared)
            if number is not None and np.isfinite(number):
                side[code], limit[code] = BELOW if cell[0] in "<≤" else ABOVE, number
    return np.where(rows, side[codes], 0), np.where(rows, limit[codes], np.nan)


def _limits(columns: Columns, endpoint: Endpoint, rows: Flags, above: Flags | bool = False) -> Floats:
    """Read LIMIT, with NaN where it bounds nothing. For values `above` their limit, it is an upper bound."""
    far = columns.numbers(columns.roles.get("limit"), rows, finite=False)
    far[np.isinf(far) | (NOISE_MODELS[endpoint.error].logarithmic & (far <= 0) & np.logical_not(above))] = np.nan
    return far


def truncations(columns: Columns, endpoint: Endpoint, rows: Flags) -> Floats:
    if "limit" not in columns.roles and rows.any():
        raise columns.absent(
            f"[observations] {endpoint.name} is truncated, but there is no column LIMIT",
            "Add it, with the bound that each value is known to lie beyond, or name it as [data] limit.",
        )
    return _limits(columns, endpoint, rows)


def _far_bounds(columns: Columns, endpoint: Endpoint, rows: Flags, side: Floats, value: Floats) -> Floats:
    """Return the other end of a censored value's interval."""
    far = _limits(columns, endpoint, rows, side == ABOVE)
    columns.refuse(
        (side == 0) & ~np.isnan(far) & (not endpoint.truncated),
        "a LIMIT on a value that is not censored asks for a truncated likelihood (the M2 method). Give "
        f"[observations] {endpoint.name} truncated = true, or clear LIMIT wherever CENS is 0. If the column is the "
        "limit of quantification, name it as lower_limit.",
    )
    columns.refuse(
        (side != 0) & (side * (value - far) <= 0),
        lambda at: (
            f"LIMIT is {far[at]:g}, which leaves no room for a value {'below' if side[at] > 0 else 'above'} "
            f"{value[at]:g}. LIMIT is the far end of the interval: correct it or clear it."
        ),
    )
    return far
