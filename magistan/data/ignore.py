"""Leaving out the rows that meet `[data] ignore`."""

from dataclasses import replace

import numpy as np

from magistan.arrays import Flags
from magistan.data.cells import Cells
from magistan.data.covariates import evaluated, values_in
from magistan.data.table import Table
from magistan.errors import InputError
from magistan.spec.model import Condition, DataOptions

IGNORED = "[data] ignore"


def without_ignored(table: Table, options: DataOptions, partial: bool) -> Table:
    """The table, with the rows that meet the condition among those that were skipped.

    A `partial` table may lack a column, which then counts as empty.
    """
    if (condition := options.ignore) is None:
        return table
    cells = Cells(table, replace(options, drop=()))
    columns = [
        cells.find(each.column) if partial else cells.require(each.column, IGNORED) for each in condition.covariates
    ]
    met, failed = _decided(cells, condition)
    for covariate, column in zip(condition.covariates, columns, strict=True):
        if (
            column is not None and covariate.text is None
        ):  # text among numbers is an error only where it leaves the answer open
            values_in(cells, column, covariate, ~met & ~failed)
    if len(table) and met.all():
        raise InputError(
            f"{table.origin}: every row meets [data] ignore = {condition.text!r}. Give the condition for the rows "
            "to leave out, not for those to keep."
        )
    skipped = (*table.skipped, *((row, IGNORED) for row in cells.rows[met].tolist()))
    return replace(table.subset(~met), skipped=skipped, warnings=tuple(cells.warnings))


def _decided(cells: Cells, condition: Condition) -> tuple[Flags, Flags]:
    """The rows that meet a condition, and those that fail it. A comparison with an empty cell does neither."""
    if condition.parts:
        met, failed = np.array([_decided(cells, part) for part in condition.parts]).swapaxes(0, 1)
        if condition.logic == "not":
            return failed[0], met[0]
        return (met.all(0), failed.any(0)) if condition.logic == "and" else (met.any(0), failed.all(0))
    inputs, every = [], np.ones(len(cells), bool)
    for covariate in condition.covariates:
        if (column := cells.find(covariate.column)) is None:
            return ~every, ~every
        inputs.append(cells.parsed(column)[0] if covariate.text is None else values_in(cells, column, covariate, every))
    result = evaluated(condition, inputs, len(cells))
    return ~np.isnan(result) & (result != 0), result == 0
