"""Columns that the model's expressions read: covariates, and the conditions that select rows."""

from collections.abc import Callable

import numpy as np
import sympy
from scipy.special import erf, gammaln, log_ndtr

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.cells import Cells
from magistan.data.columns.occasions import occasion_codes
from magistan.data.columns.roles import Columns
from magistan.data.text.names import folded
from magistan.data.text.numbers import label
from magistan.data.text.phrases import listed, quoted
from magistan.spec.functions import symbol
from magistan.spec.model import Condition, Covariate
from magistan.spec.occasions import OCCASION
from magistan.spec.text import nearest

_FUNCTIONS = {
    "Step": lambda value: np.greater(value, 0).astype(float), "Larger": np.maximum, "lgamma": gammaln, "erf": erf,
    "trunc": np.trunc, "atan": np.arctan, "LogCdf": lambda value, _: log_ndtr(value),
}  # fmt: skip


def covariate_column(columns: Columns, covariate: Covariate) -> int:
    """Return the column behind a name that the model does not define."""
    column = columns.find(covariate.column)
    if column is None:
        spec = columns.spec
        defined = [*spec.states, *(parameter.name for parameter in spec.parameters), *spec.definitions]
        close = nearest(covariate.column, [*columns.names, *defined])
        raise columns.absent(
            f"{covariate.column!r}, used in {covariate.used_in or 'an expression'} of {spec.origin}, is "
            "neither a state, a parameter, a definition nor a column",
            f"Did you mean {close!r}?" if close else "Add it to [parameters], [definitions] or the data.",
        )
    return column


def values_of(columns: Columns, covariate: Covariate, rows: Flags) -> str:
    """Return the distinct values of a covariate's column, for a message."""
    labels = columns.labels(covariate_column(columns, covariate))[rows]
    return listed(quoted(text) for text in dict.fromkeys(labels) if text) or "none"


def carried_forward(columns: Columns, order: Ints, subject: Ints, amends: bool) -> Floats:
    """Return the covariates, (covariates, len(order)), of the rows at `order`, which is sorted by subject.

    Gaps before a subject's first value take that value, unless the table `amends` a study.
    """
    rows = np.zeros(len(columns), bool)
    rows[order] = True
    owner, position = subject[order], np.arange(len(order))
    filled = np.zeros((len(columns.spec.covariates), len(order)))
    for index, covariate in enumerate(columns.spec.covariates):
        if covariate.earlier:  # which `records/previous.py` fills in
            continue
        column = covariate_column(columns, covariate)
        counts = covariate.name == OCCASION
        values = (occasion_codes(columns, rows) if counts else values_in(columns, column, covariate, rows))[order]
        known = ~np.isnan(values)
        before = np.maximum.accumulate(np.where(known, position, -1))
        after = np.minimum.accumulate(np.where(known, position, len(order) - 1)[::-1])[::-1]
        carried = (before >= 0) & (owner[before] == owner)
        source = np.where(carried, before, position if amends else after)
        lacking = np.zeros(len(columns), bool)
        lacking[order] = ~known[source] | (owner[source] != owner)
        columns.refuse_lacking(
            column,
            lacking & (not amends),
            "The model needs it: give a value on at least one row, or remove the subject.",
        )
        filled[index] = values[source]
        if covariate.text is not None and not filled[index].any():
            columns.warnings.append(
                f"{columns.table.origin}: {columns.name(column)} is never {covariate.text!r}, which "
                f"{covariate.used_in or 'the model'} compares it with. Its values are "
                f"{values_of(columns, covariate, rows)}."
            )
        if column == columns.roles.get("time") and not covariate.part and not columns.spec.data.is_nonmem:
            columns.warnings.append(
                f"{columns.spec.origin}: {covariate.column} is a column, so it holds its value from one "
                "record to the next. Write t for time that runs on."
            )
    return filled


def select(columns: Columns, condition: Condition, rows: Flags) -> tuple[Flags, Flags]:
    """Flag the `rows` that meet a condition, and those where a cell that it needs is missing.

    Nothing is carried forward here: a gap in a column such as DVID must not inherit the endpoint above it.
    """
    if not rows.any():
        return rows, rows
    inputs = [values_in(columns, covariate_column(columns, each), each, rows) for each in condition.covariates]
    result = evaluated(condition, inputs, len(rows))
    unknown = rows & np.isnan(result)
    return rows & ~unknown & (result != 0), unknown


def numerical(inputs: list[sympy.Symbol], expressions: list[sympy.Expr]) -> Callable[..., list]:
    """Return expressions of the data as one function of arrays."""
    dummies = {each: sympy.Dummy() for each in inputs}
    outputs = [each.xreplace(dummies) for each in expressions]
    return sympy.lambdify(list(dummies.values()), outputs, modules=[_FUNCTIONS, np])


def evaluated(condition: Condition, inputs: list[Floats], size: int) -> Floats:
    """Evaluate a condition, (size,), from the values of its covariates. It is NaN where one of them is."""
    function = numerical([symbol(covariate.name) for covariate in condition.covariates], [condition.expression])
    with np.errstate(all="ignore"):
        result = np.broadcast_to(np.asarray(function(*inputs)[0], dtype=float), size)
    return np.where(np.isnan([result, *inputs]).any(axis=0), np.nan, result)


def values_in(columns: Cells, column: int, covariate: Covariate, rows: Flags) -> Floats:
    """Return a covariate in the given rows, with NaN for its gaps."""
    if covariate.text is None:
        remedy = f"Correct it, or if the column holds categories, compare it: {covariate.column} == {{cell}}."
        return columns.numbers(column, rows, remedy)
    levels, codes = columns.levels(column)
    text, labels = label(covariate.text.strip()), columns.labels(column)
    equal = labels == text
    columns.refuse_faults(column, rows & ~equal)
    alike = np.array([folded(cell) == folded(text) for cell in levels], dtype=bool)[codes]
    columns.warn(
        rows & alike & ~equal,
        f"{columns.name(column)} differs from {covariate.text!r} only in letter case or the like, and counts "
        "as another value. Spell them alike if they are the same.",
    )
    return np.where(rows & (labels != ""), equal, np.nan)
