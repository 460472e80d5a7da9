"""The time column: elapsed time as it is, or clock times and dates as hours since the subject's first record."""

import re

import numpy as np

from magistan.arrays import Flags, Floats, Ints
from magistan.data.columns.roles import Columns
from magistan.data.text.dates import COUNTED, DAY, YEARLESS, day_number, parse_date, parse_stamp
from magistan.data.text.names import bare
from magistan.data.text.numbers import MISSING, is_number

ELAPSED, DATED, CYCLIC = "elapsed", "dated", "cyclic"  # a cyclic clock starts again each day, or each year

_NONMEM_ORDERS = {"dat1": "dmy", "dat2": "ymd", "dat3": "ydm"}
_DATE_NAMES = (("date", *_NONMEM_ORDERS), ("day",))  # in order of preference
_DATE_LIKE = re.compile(r"date|datum|day")
_YEARS = (2001, 2000)  # for dates with no year: one without a leap day, and one with
_FORMS = "Write all times in one form: as numbers, as clock times such as 08:30, or as in 2024-03-15T08:30."


def read_times(columns: Columns, subject: Ints) -> tuple[Floats, str]:
    """Return each row's time, and which kind of clock that is."""
    column, every = columns.roles["time"], np.ones(len(columns), bool)
    numbers, text = columns.parsed(column)
    name = columns.name(column)
    columns.refuse(np.isnan(numbers) & ~text, f"{name} is missing. Give the time, or remove the row.")
    levels, codes = columns.levels(column) if text.any() else ([], subject)
    stamps = [None if is_number(cell) else parse_stamp(cell) for cell in levels]
    stamped = np.array(list(map(bool, stamps)))[codes] if stamps else ~every
    if 2 * stamped.sum() <= len(columns):
        time = columns.numbers(column, every, _FORMS) + 0.0
        if "date" not in columns.roles:
            return time, ELAPSED
        return _with_dates(columns, subject, 3600 * time, columns.roles["date"])
    _refuse_cells(columns, column, ~stamped, "which is no clock time or date like the rest. Write it as they are.")
    written = [stamp for stamp in stamps if stamp]
    for part, has in (
        ("a date", [bool(each.date) for each in written]),
        ("a time of day", [each.seconds is not None for each in written]),
        ("a time zone", [each.offset is not None for each in written]),
    ):
        if any(has):
            _refuse_cells(columns, column, ~np.array(has)[codes], f"which lacks {part}, unlike other rows. Add it.")
    seconds = np.array([each.seconds or 0.0 for each in written])[codes]
    offset = np.array([each.offset or 0 for each in written])[codes]
    dates = [each.date for each in written]
    # A time of day that was stored as a date-time has a date that means nothing.
    beside = _date_column(columns) if len(set(dates)) == 1 or "date" in columns.roles else None
    if beside is not None:
        return _with_dates(columns, subject, seconds, beside, offset)
    if dates[0]:
        return _hours(columns, subject, seconds - offset, column, dates, codes)
    _check_unread_dates(columns, subject)
    return since_first(subject, seconds - offset) / 3600, CYCLIC


def since_first(group: Ints, time: Floats) -> Floats:
    """Return each time less the earliest in its group."""
    first = np.full(group.max() + 1, np.inf)
    np.minimum.at(first, group, time)
    return time - first[group]


def _refuse_cells(columns: Columns, column: int, wrong: Flags, problem: str) -> None:
    columns.refuse(wrong, lambda at: f"{columns.shown(column, at)}, {problem}")


def _date_column(columns: Columns) -> int | None:
    if "date" in columns.roles:
        return columns.roles["date"]
    for names in _DATE_NAMES:
        if matches := [at for at in columns.usual(*names) if at != columns.roles["time"]]:
            return columns.only(matches, "the date", 'Choose one with [data] date = "...".')
    return None


def _check_unread_dates(columns: Columns, subject: Ints) -> None:
    """Check that no column under another name holds dates, since clock times alone are taken to be of one day."""
    first = np.unique(subject, return_index=True)[1][subject]
    for column in columns.spare:
        levels, codes = columns.levels(column)
        dates = (not is_number(cell) and (stamp := parse_stamp(cell)) and stamp.date for cell in set(levels) - MISSING)
        if _DATE_LIKE.search(bare(columns.name(column))) or (set(levels) - MISSING and all(dates)):
            name = columns.name(column)
            columns.refuse(
                codes != codes[first],
                f"{name} changes, and looks like the date of the clock times. If it is, set [data] date = "
                f'"{name}". If not, set [data] drop = ["{name}"].',
            )


def _with_dates(
    columns: Columns, subject: Ints, seconds: Floats, column: int, offset: Ints | int = 0
) -> tuple[Floats, str]:
    name = columns.name(column)
    _refuse_cells(
        columns, columns.roles["time"], (seconds < 0) | (seconds > DAY),
        f"which is no time of day, yet {name} gives the date. If the times are elapsed ones, remove [data] date or "
        f'set [data] drop = ["{name}"].',
    )  # fmt: skip
    levels, codes = columns.levels(column)
    dates = [stamp.date if (stamp := parse_stamp(cell)) else "" for cell in levels]
    return _hours(columns, subject, seconds - offset, column, dates, codes)


def _hours(
    columns: Columns, subject: Ints, seconds: Floats, column: int, texts: list[str], codes: Ints
) -> tuple[Floats, str]:
    """Work out hours from each row's date, `texts[codes]`. Every reading that the dates allow must agree."""
    parsed = list(map(parse_date, texts))
    _refuse_cells(
        columns, column, np.array([each is None for each in parsed])[codes],
        "which is no date. Give one on every row, such as 2024-03-15, or the day's number.",
    )  # fmt: skip
    dates = [each for each in parsed if each]
    forms = np.array([each.form for each in dates])[codes]
    _refuse_cells(
        columns, column, forms != forms[0],
        f"in another form than {columns.cell(column, 0)!r} above. Write all dates alike, best as 2024-03-15.",
    )  # fmt: skip
    stated = columns.spec.data.date_order or _NONMEM_ORDERS.get(bare(columns.name(column)))
    readings = [
        np.array([day_number(each, order, year) for each in dates], dtype=float)[codes]
        for order in ([stated] if stated else ["dmy", "mdy", "ymd"])
        for year in _YEARS
    ]
    fewest = min(map(np.isnan, readings), key=np.count_nonzero)
    _refuse_cells(columns, column, fewest, "which is no day in the order that the other dates have. Correct it.")
    if forms[0] == COUNTED and {-1, 1} <= set(readings[0]) and 0 not in readings[0]:
        columns.warn(readings[0] == -1, "day -1 counts as two days before day 1. If there is no day 0, call it that.")
    hours, *others = (
        since_first(subject, (day - day.min()) * DAY + seconds) / 3600 for day in readings if not np.isnan(day).any()
    )
    differs = np.ptp([hours, *others], axis=0) > 0
    doubt = "the year, or the order of day and month," if forms[0] == YEARLESS else "the order of day, month and year"
    remedy = "Write" if stated else 'Set [data] date_order = "dmy", "mdy" or "ymd", or write'
    _refuse_cells(
        columns, column, differs, f"which is ambiguous: {doubt} changes the time elapsed. {remedy} dates as 2024-03-15."
    )
    return hours, CYCLIC if forms[0] == YEARLESS else DATED
