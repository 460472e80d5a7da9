"""DataFrames and workbooks, whose cells have types, as text."""

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from magistan.arrays import Flags
from magistan.data.files.header import HEADER_SEARCH, Row, Sheet, above_header, arrange, header_score, under_names
from magistan.data.table import Numbers
from magistan.data.text.dates import DAY, LONGEST_CLOCK
from magistan.data.text.numbers import NO_RESULT
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.process_state import ignoring_warnings

_FLOATS = (float, np.floating)
_ELAPSED, _CLOCK, _DATED = "elapsed", "clock", "dated"  # as shown by [h]:mm, by h:mm, and by a format with a date


class Number(str):
    """The text of a cell that was stored as a number, so that its point is surely a decimal point."""

    __slots__ = ()


def cell_text(value: Any) -> str:
    """Return a cell's text. That of a number reads back as the same number, in the precision it was stored in."""
    if isinstance(value, _FLOATS):
        return "" if value != value else Number(str(value).removesuffix(".0"))
    if isinstance(value, timedelta):  # as a spreadsheet stores 25:30
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()


def frame_columns(frame: Any) -> tuple[list[str], list[Sequence[str]], Flags]:
    """Return the names and cells of a DataFrame's columns, after those of its index that have names of their own.

    Rows that are wholly empty are left out. Also returns which were kept.
    """
    if frame.columns.nlevels > 1:
        raise InputError("the data: the columns have several levels of names. Give each column one name.")
    names = [str(name).strip() for name in frame.columns]
    columns = [frame.iloc[:, at] for at in range(len(names))]
    for level, name in reversed(list(enumerate(frame.index.names))):
        if name is not None and str(name).strip() not in names:
            names.insert(0, str(name).strip())
            columns.insert(0, frame.index.get_level_values(level))
    cells = list(map(_column_cells, columns))
    filled = np.zeros(len(frame), bool)
    for own in cells:
        filled |= own.astype(bool) if own.dtype == object else ~np.isnan(own)
    return (
        names,
        [tuple(own[filled].tolist()) if own.dtype == object else Numbers(own[filled]) for own in cells],
        filled,
    )


def _column_cells(column: Any) -> np.ndarray:
    """Return a column's cells as texts, or as they are if they are plain numbers."""
    if column.dtype in (np.float64, np.int64):
        return column.to_numpy()
    if column.dtype.kind == "m":  # elapsed time, in hours
        return column.to_numpy() / np.timedelta64(1, "h")
    try:
        codes, levels = column.factorize()
    except TypeError:  # cells such as lists cannot be hashed
        codes, levels = column.map(str).factorize()
    # Python's floats are quicker to write than NumPy's, but would lengthen a single-precision 0.1.
    values = levels.to_numpy() if str(levels.dtype).lower() == "float32" else levels.tolist()
    return np.array([*map(cell_text, values), ""], object)[codes]  # a missing cell has the code -1


def workbook_sheet(raw: bytes, wanted: str | None, known: frozenset[str], names: tuple[str, ...], origin: str) -> Sheet:
    """Return the records of the sheet that was asked for, or of the only one that holds any."""
    sheets = _sheets(raw, wanted, origin)
    headers = {}
    for title, rows in sheets.items():
        filled = [at for at, (_, cells) in enumerate(rows) if any(cells)][:HEADER_SEARCH]
        if filled:
            scores = [(header_score(rows[at][1], known), sum(map(bool, rows[at][1])) > 1, -at) for at in filled]
            headers[title] = max(scores)
    if not headers:
        raise InputError(f"{origin} is empty. It needs a header and one row for each record.")
    best = max(score for score, _, _ in headers.values())
    titles = [title for title, (score, _, _) in headers.items() if score[0] == best[0]]
    if len(titles) > 1:
        raise InputError(
            f"{origin}: the data could be on several sheets ({listed(titles)}). "
            f'Choose one, as in [data] sheet = "{titles[0]}".'
        )
    rows, at = sheets[titles[0]], -headers[titles[0]][2]
    while not any(rows[-1][1]):
        rows.pop()
    if names and best[:2] != (2, True):
        return under_names(names, rows, origin)
    sheet = arrange(rows[at][1], rows[at + 1 :], origin)
    sheet.skipped[:0] = above_header(rows[:at])
    return sheet


def _sheets(raw: bytes, wanted: str | None, origin: str) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with ignoring_warnings(module="openpyxl"):  # about styles and extensions, which hold no data
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            values._date_formats = set()  # so that dates stay the numbers that they are stored as
            titles = [sheet.title for sheet in values.worksheets]
            chosen = [title for title in titles if wanted is None or title.lower() == wanted.lower()]
            sheets = {title: _sheet_rows(values[title], formulas[title]) for title in chosen}
    except Exception as error:  # a damaged workbook fails in the zip, the XML or the cell layer
        raise InputError(
            f"{origin} cannot be read as an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if wanted is not None and not sheets:
        raise InputError(f"{origin} has no sheet {wanted!r}. Set [data] sheet to one of: {listed(titles)}.")
    return sheets


@lru_cache
def _time_kind(number_format: str) -> str | None:
    """Return what a cell of this format shows, or None if that is a plain number."""
    from openpyxl.styles import numbers

    if not numbers.is_date_format(number_format):
        return None
    if numbers.is_timedelta_format(number_format):
        return _ELAPSED
    letters = re.sub(r'".*?"|\[.*?\]|\\.', "", number_format.split(";")[0].lower())
    return _CLOCK if re.search("[hs]", letters) and not re.search("[dy]", letters) else _DATED


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    """Read a sheet's rows. A formula saved without its result is marked, lest it pass for an empty cell."""
    from openpyxl.utils.datetime import from_excel

    values.reset_dimensions()
    formulas.reset_dimensions()
    rows: list[list[str]] = []
    clocks = defaultdict(list)
    for computed, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        cells = []
        for at, (cell, formula) in enumerate(zip(computed, written, strict=True)):
            is_numeric = cell.data_type == "n"
            cells.append(
                NO_RESULT if cell.value is None and is_numeric and formula is not None else cell_text(cell.value)
            )
            if is_numeric and cell.value is not None and (kind := _time_kind(cell.number_format)):
                clocks[at, kind].append((cells, cell.value))
        rows.append(cells)
    for (at, kind), own in clocks.items():
        # h:mm shows 25:30 as 1:30. But times that are all of one day are times of day, whichever day that is.
        runs_on = kind == _CLOCK and len({days // 1 for _, days in own}) > 1
        for cells, days in own:
            is_elapsed = (kind == _ELAPSED or runs_on) and days * DAY <= LONGEST_CLOCK
            try:
                cells[at] = cell_text(from_excel(days, values.parent.epoch, timedelta=is_elapsed))
            except (OverflowError, ValueError):
                cells[at] = "#VALUE!"
    width = max(map(len, rows), default=0)
    return [(at + 1, cells + [""] * (width - len(cells))) for at, cells in enumerate(rows)]
