"""Reading a DataFrame, a text file, a workbook or another program's data file into a `Table`."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from magistan.data.columns.cells import Cells
from magistan.data.files.binary import binary_frame
from magistan.data.files.comments import without_comments
from magistan.data.files.delimited import split_text
from magistan.data.files.header import EMPTY, Sheet, header_names, miscounted
from magistan.data.files.nonmem_format import frame_sheet, swapped, text_sheet, translated, with_gap_warnings
from magistan.data.files.typed import Number, frame_columns, workbook_sheet
from magistan.data.ignore import without_ignored
from magistan.data.table import Numbers, Table
from magistan.data.text.names import bare, matching
from magistan.data.text.numbers import UNKNOWN_MARK, marks_shown
from magistan.errors import InputError
from magistan.spec.model import DataOptions
from magistan.spec.text import decode, encoding_of, nearest

if TYPE_CHECKING:
    import pandas as pd

_ZIP = b"PK\x03\x04"
_EXPONENT = re.compile(r"-?\d\.\d+[eE]\+(0\d|1[0-4])")  # as in NONMEM's tables


def read_table(
    source: "pd.DataFrame | str | Path", options: DataOptions, partial: bool = False, also: Iterable[str] = ()
) -> Table:
    """Return the cells of a DataFrame or a file, less the rows that are ignored.

    A `partial` table, such as a design, need not have the columns that the options name. `also` names columns that
    will be read although the model does not name them.
    """
    written = _nonmem_table(source, options) if options.is_nonmem and not partial else None
    if written is not None:
        table = _with_marks(translated(written, options), replace(options, decimal=None), ",")
    else:
        table, separator = _whole_table(source, options)
        table = _with_marks(without_comments(_renamed(table, options, partial), options), options, separator)
    for name in () if partial else options.drop:
        if not matching(table.names, name):
            Cells(table, options).require(name, "[data] drop")
    table = without_ignored(table, options, partial, written)
    return table if written is None else with_gap_warnings(table, written, options, also)


def _nonmem_table(source: "pd.DataFrame | str | Path", options: DataOptions) -> Table:
    """Return the cells as they are written, under the names that their positions give them."""
    if isinstance(source, str | os.PathLike):
        origin, raw = Path(source).name, _read_bytes(Path(source))
        return _table(text_sheet(decode(raw, origin, options.encoding), options, origin), origin)
    table = _frame_table(source, "the data")
    _check_order(table, options)
    return _table(frame_sheet(table, options), table.origin)


def _whole_table(source: "pd.DataFrame | str | Path", options: DataOptions) -> tuple[Table, str]:
    """Return the cells, and what separates them. A file's format is told from its content, whatever its name."""
    if not isinstance(source, str | os.PathLike):
        return _frame_table(source, "the data"), ","
    origin, raw, known = Path(source).name, _read_bytes(Path(source)), header_names(options)
    expected = {word for each in options.expected for word in (each.column, each.text or "")}
    doubts: dict[str, None] = {}

    def encoding(text: bytes) -> str:
        name, certain = encoding_of(text, options.encoding, expected)
        if not certain:
            doubts[
                f"{origin} is not in UTF-8, and its text was read as {name}, which is a guess. Set [data] encoding, "
                'such as "cp1251", "cp932", "gbk" or "big5", or save the file as UTF-8.'
            ] = None
        return name

    separator = ","
    if raw.startswith(_ZIP):
        table = _table(workbook_sheet(raw, options.sheet, known, options.names, origin), origin)
    elif (frame := binary_frame(raw, origin, encoding, options, doubts.setdefault)) is not None:
        table = _frame_table(frame, origin)
    else:
        sheet, separator = split_text(decode(raw, origin, encoding(raw)), known, options.names, origin)
        table = _table(sheet, origin)
    return replace(table, warnings=(*doubts, *table.warnings)), separator


def _renamed(table: Table, options: DataOptions, partial: bool) -> Table:
    """Give the table the names of `[data] columns`, unless its own agree with them or it is partial."""
    given, own = list(map(bare, options.names)), list(map(bare, table.names))
    if given == own[: len(given)] or (partial and not header_names(options).isdisjoint(own)):
        return table
    if len(given) != len(own):
        raise miscounted(options.names, len(own), table.origin)
    _check_order(table, options)
    return replace(table, names=options.names)


def _check_order(table: Table, options: DataOptions) -> None:
    if (at := swapped(list(map(bare, table.names)), list(map(bare, options.names)))) is not None:
        raise InputError(
            f"{table.origin}: column {at + 1} is {table.names[at]} in the header, but {options.names[at]} in "
            "[data] columns. Give the names in the file's order, or remove that key."
        )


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


def _frame_table(frame: "pd.DataFrame", origin: str) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame or a file's path, not {type(frame).__name__}.")
    names, columns, filled = frame_columns(frame)
    rows = np.arange(1, len(frame) + 1)
    return Table(
        names=tuple(names),
        cells=tuple(columns),
        rows=tuple(rows[filled].tolist()),
        origin=origin,
        marks=(),
        skipped=tuple((row, EMPTY) for row in rows[~filled].tolist()),
    )


def _table(sheet: Sheet, origin: str) -> Table:
    return Table(
        names=tuple(map(str, sheet.names)),
        cells=tuple(tuple([cells[at] for _, cells in sheet.rows]) for at in range(len(sheet.names))),
        rows=tuple(number for number, _ in sheet.rows),
        origin=origin,
        marks=(),
        skipped=tuple(sheet.skipped),
        warnings=sheet.warnings,
    )


def _with_marks(table: Table, options: DataOptions, separator: str) -> Table:
    written = [() if isinstance(column, Numbers) else column for column in table.cells]
    marks = [options.decimal] * len(written) if options.decimal else _marks(written, separator)
    marks = ["." if isinstance(column, Numbers) else mark for column, mark in zip(table.cells, marks, strict=True)]
    cells = tuple(map(_rewritten, table.cells, marks))
    return replace(table, cells=cells, marks=tuple(marks), declared=options.decimal is not None)


def _marks(columns: Sequence[Sequence[str]], separator: str) -> list[str]:
    """Return each column's decimal mark: the one that it shows, or else the one that the whole table shows."""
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
    """Give stored numbers the mark of the text around them, and turn 1.0000E+00, which may be a name, into 1."""
    if mark == ".":
        if isinstance(column, Numbers) or "+" not in "".join(column):
            return column
        whole = {
            cell: f"{float(cell):.0f}" for cell in set(column) if _EXPONENT.fullmatch(cell) and float(cell) % 1 == 0
        }
        return tuple(whole.get(cell, cell) for cell in column)
    return tuple(str(cell).replace(".", mark) if type(cell) is Number else cell for cell in column)
