"""Reading a table that has only part of what the fit's data had: a regimen, or a new subject's samples."""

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


def read_partial(spec: ModelSpec, source: Any, anyone: str) -> tuple[ModelSpec, Table, bool]:
    """The table, the model as it reads it, and whether it has IDs.

    Without IDs all rows are subject `anyone`. A column may have its name in `[data]` or its usual one.
    """
    table = read_table(source, replace(spec.data, sheet=None), partial=True)
    columns = {role: name for role, name in spec.data.columns.items() if has_column(table, name)}
    usual = {name for group in USUAL_NAMES["subject"] for name in group}
    identified = "subject" in columns or not usual.isdisjoint(map(bare, Cells(table, spec.data).names))
    if not identified:
        cells = (*table.cells, (anyone,) * len(table))
        table = replace(table, names=(*table.names, _ANYONE), cells=cells, marks=(*table.marks, "."))
        columns["subject"] = _ANYONE
    return replace(spec, data=replace(spec.data, columns=columns)), table, identified
