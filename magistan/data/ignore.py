"""Leaving out the rows that meet `[data] ignore`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magistan.arrays import Flags
from magistan.data.columns.cells import Cells
from magistan.data.columns.covariates import evaluated, values_in
from magistan.data.files.nonmem_format import GAP
from magistan.data.files.typed import Number
from magistan.data.table import Table
from magistan.data.text.names import folded
from magistan.data.text.numbers import parse_number
from magistan.errors import InputError
from magistan.spec.model import Condition, DataOptions

IGNORED = "[data] ignore"


def without_ignored(table: Table, options: DataOptions, partial: bool, written: Table | None = None) -> Table:
    """Return the table, with the rows that meet the condition among those that were skipped.

    A `partial` table may lack a column, which then counts as empty. By NONMEM's rules, text is compared with the
    cells as they were `written`.
    """
    if (condition := options.ignore) is None:
        return table
    cells = Cells(table, replace(options, drop=()))
    columns = [
        cells.find(each.column) if partial else cells.require(each.column, IGNORED) for each in condition.covariates
    ]
    met, failed = _decided(cells, condition, written)
    for covariate, column in zip(condition.covariates, columns, strict=True):
        if (
            column is not None and covariate.text is None
        ):  # text among numbers is an error only where it leaves the answer open
            values_in(cells, column, covariate, ~met & ~failed)
    if len(table) and met.all():
        raise InputError(
            f"{table.origin}: every row meets [data] ignore = {condition.text!r}. Give the condition for the rows "
            "to leave out, not for those to keep." + "".join(f" Note: {each}" for each in cells.warnings[-1:])
        )
    skipped = (*table.skipped, *((row, IGNORED) for row in cells.rows[met].tolist()))
    return replace(table.subset(~met), skipped=skipped, warnings=tuple(cells.warnings))


def _decided(cells: Cells, condition: Condition, written: Table | None) -> tuple[Flags, Flags]:
    """Return the rows that meet a condition, and those that fail it. A comparison with an empty cell does neither."""
    if condition.parts:
        met, failed = np.array([_decided(cells, part, written) for part in condition.parts]).swapaxes(0, 1)
        if condition.logic == "not":
            return failed[0], met[0]
        return (met.all(0), failed.any(0)) if condition.logic == "and" else (met.any(0), failed.all(0))
    inputs, every = [], np.ones(len(cells), bool)
    for covariate in condition.covariates:
        if (column := cells.find(covariate.column)) is None:
            return ~every, ~every
        if covariate.text is None:
            inputs.append(cells.parsed(column)[0])
        elif written is not None and column < len(written.cells):
            inputs.append(1.0 * _same_text(cells, column, written.cells[column], covariate.text))
        else:
            inputs.append(values_in(cells, column, covariate, every))
    result = evaluated(condition, inputs, len(cells))
    return ~np.isnan(result) & (result != 0), result == 0


def _same_text(cells: Cells, column: int, written: Sequence[str], text: str) -> Flags:
    """Compare as NONMEM's .EQ. does, and warn of the cells that differ only in how they are written.

    A DataFrame has lost the way in which its numbers were written, except that whole ones may have had decimals.
    """
    number, texts = parse_number(text, "."), np.array(written, object)
    alike = cells.parsed(column)[0] == (np.nan if number is None else number)
    stored = np.array([type(cell) is Number and not (text.lstrip("-").isdigit() and "." in cell) for cell in written])
    same = (texts == text) | (alike & stored.astype(bool))
    alike |= np.isin(texts, [cell for cell in set(written) if folded(cell) == folded(text)])
    missed = alike & ~same & ((texts != GAP) | (not same.any()))
    if missed.any():
        outcome = "does not meet these rows" if same.any() else "meets no row"
        cells.warn(
            missed,
            f"{cells.name(column)} is written {texts[missed][0]!r}, and NONMEM's .EQ. and .NE. compare text, so the "
            f"filter's {text!r} {outcome}. Write it as the data do, or compare numbers with .EQN. or .NEN.",
        )
    return same
