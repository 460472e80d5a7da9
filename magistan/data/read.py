"""Reading a DataFrame, a text file or a workbook into a `Table`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from magistan.data.cells import Cells
from magistan.data.delimited import split_text
from magistan.data.header import EMPTY, Sheet, header_names
from magistan.data.ignore import without_ignored
from magistan.data.names import matching
from magistan.data.numbers import UNKNOWN_MARK, marks_shown
from magistan.data.table import Numbers, Table
from magistan.data.typed import Number, frame_columns, workbook_sheet
from magistan.errors import InputError
from magistan.spec.model import DataOptions
from magistan.spec.text import decode, nearest

if TYPE_CHECKING:
    import pandas as pd

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"HEADER RECORD*": "a SAS transport file",
    b"<stata_dta>": "a Stata file",
    b"%PDF": "a PDF",
}


def read_table(source: "pd.DataFrame | str | Path", options: DataOptions, partial: bool = False) -> Table:
    """The cells of a DataFrame or a file, less the rows that are ignored.

    A `partial` table, such as a design, need not have the columns that the options name.
    """
    table = _whole_table(source, options)
    for name in () if partial else options.drop:
        if not matching(table.names, name):
            Cells(table).require(name, "[data] drop")
    return table if options.ignore is None else without_ignored(table, options.ignore, partial)


def _whole_table(source: "pd.DataFrame | str | Path", options: DataOptions) -> Table:
    """A file's format is told from its content, whatever its name."""
    if not isinstance(source, str | os.PathLike):
        return _frame_table(source, options)
    path = Path(source)
    raw, known = _read_bytes(path), header_names(options)
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"{path.name} is {kind}, which cannot be read. Save the table as CSV or xlsx.")
    if raw.startswith(_ZIP):
        return _table(workbook_sheet(raw, options.sheet, known, path.name), path.name, options)
    sheet, separator = split_text(decode(raw, path.name, options.encoding), known, path.name)
    return _table(sheet, path.name, options, separator)


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        close = nearest(path.name, [Path(name).name for name in path.parent.glob("*")])
        hint = f"Did you mean {close}?" if close else "A path in [data] file is relative to the model file."
        raise InputError(f"{path}: there is no such data file. {hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read ({cause}). Give the path of a readable data file.") from None


def _frame_table(frame: "pd.DataFrame", options: DataOptions) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame or a file's path, not {type(frame).__name__}.")
    names, columns, filled = frame_columns(frame)
    rows = np.arange(1, len(frame) + 1)
    table = Table(
        names=tuple(names),
        cells=tuple(columns),
        rows=tuple(rows[filled].tolist()),
        origin="the data",
        marks=(),
        skipped=tuple((row, EMPTY) for row in rows[~filled].tolist()),
    )
    return _with_marks(table, options)


def _table(sheet: Sheet, origin: str, options: DataOptions, separator: str = ",") -> Table:
    table = Table(
        names=tuple(map(str, sheet.names)),
        cells=tuple(tuple([cells[at] for _, cells in sheet.rows]) for at in range(len(sheet.names))),
        rows=tuple(number for number, _ in sheet.rows),
        origin=origin,
        marks=(),
        skipped=tuple(sheet.skipped),
        warnings=sheet.warnings,
    )
    return _with_marks(table, options, separator)


def _with_marks(table: Table, options: DataOptions, separator: str = ",") -> Table:
    written = [() if isinstance(column, Numbers) else column for column in table.cells]
    marks = [options.decimal] * len(written) if options.decimal else _marks(written, separator)
    marks = ["." if isinstance(column, Numbers) else mark for column, mark in zip(table.cells, marks, strict=True)]
    cells = tuple(map(_rewritten, table.cells, marks))
    return replace(table, cells=cells, marks=tuple(marks), declared=options.decimal is not None)


def _marks(columns: Sequence[Sequence[str]], separator: str) -> list[str]:
    """Each column's decimal mark: the one that it shows, or else the one that the whole table shows."""
    shown = [marks_shown([cell for cell in column if type(cell) is str]) for column in columns]
    anywhere = set().union(*shown)
    if "," in anywhere:
        # Where commas could separate the cells, one column's 1,2 is too little to make another's 1,234 small.
        overall = UNKNOWN_MARK if "." in anywhere or separator == "," else ","
    else:
        # Semicolons come from places where 1.234 is often a whole number.
        overall = UNKNOWN_MARK if separator == ";" and not anywhere else "."
    marks = []
    for column, own in zip(columns, shown, strict=True):
        if own:
            marks.append("." if "." in own else ",")
        else:
            marks.append("." if Number in map(type, column) else overall)
    return marks


def _rewritten(column: Sequence[str], mark: str) -> Sequence[str]:
    """Stored numbers take the mark of the text around them."""
    if mark == ".":
        return column
    return tuple(str(cell).replace(".", mark) if type(cell) is Number else cell for cell in column)
