"""Reading a table that has only part of what the fit's data had: a regimen, or a new subject's samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from magistan.data.columns.cells import Cells
from magistan.data.read import read_table
from magistan.data.table import Table
from magistan.data.text.names import USUAL_NAMES, bare, without_unit
from magistan.spec.model import ModelSpec

_ANYONE = "(subject)"  # a name that no model drops


def has_column(table: Table, name: str) -> bool:
    return without_unit(name) in map(without_unit, table.names)


def usual_column(spec: ModelSpec, table: Table, role: str) -> bool:
    """Say whether the table has a column for this role, under its name in `[data]` or its usual one."""
    usual = {name for group in USUAL_NAMES[role] for name in group}
    is_named = role in spec.data.columns and has_column(table, spec.data.columns[role])
    return is_named or not usual.isdisjoint(map(bare, Cells(table, spec.data).names))


def with_column(table: Table, name: str, cells: str | Sequence[str]) -> Table:
    """Add or replace a column. One cell serves for every row."""
    at, own = [*table.names, name].index(name), (cells,) * len(table) if isinstance(cells, str) else tuple(cells)
    parts = ((table.names, name), (table.cells, own), (table.marks, "."))
    names, columns, marks = ((*old[:at], new, *old[at + 1 :]) for old, new in parts)
    return replace(table, names=names, cells=columns, marks=marks)  # type: ignore[arg-type]


def read_partial(spec: ModelSpec, source: Any, anyone: str) -> tuple[ModelSpec, Table, bool]:
    """The table, the model as it reads it, and whether it has IDs.

    Without IDs all rows are subject `anyone`. A column may have its name in `[data]` or its usual one.
    """
    table = read_table(source, replace(spec.data, sheet=None), partial=True)
    columns = {role: name for role, name in spec.data.columns.items() if has_column(table, name)}
    if not (identified := usual_column(spec, table, "subject")):
        table, columns["subject"] = with_column(table, _ANYONE, anyone), _ANYONE
    return replace(spec, data=replace(spec.data, columns=columns)), table, identified
