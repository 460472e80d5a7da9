"""Dates and clock times as people write them."""

import re
from datetime import date
from typing import NamedTuple

DAY = 86_400  # seconds
LONGEST_CLOCK = 99_999 * 3600  # seconds; a stored time that is longer than these 11 years holds a date
ISO, NAMED, NUMERIC, YEARLESS, COUNTED = "year first", "named month", "numbers", "no year", "day number"

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_STAMP = re.compile(
    r"(?:(?P<date>.+?)(?:T|[\s:,]+))??"
    r"(?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<east>\d\d):?(?P<more>\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})[-/.\s]*(\d{1,2}|[a-z]{3,9})(?:[-/.,\s]*(\d{1,4}))?\.?", re.IGNORECASE)
_CENTURY_TURN = 69  # a year of two digits from here on is in the 1900s, as for strptime


class Stamp(NamedTuple):
    """A cell with a date, a clock time or both."""

    date: str  # as written, or empty
    seconds: float | None  # since midnight
    offset: int | None = None  # of its time zone, in seconds


class Date(NamedTuple):
    """A date before the order of its numbers is known. Only `NUMERIC` and `YEARLESS` ones have a choice."""

    form: str
    numbers: tuple[int, ...]  # year, month and day where there is no choice


def parse_stamp(cell: str) -> Stamp | None:
    found = _STAMP.fullmatch(cell)
    if found is None:
        return Stamp(cell, None) if parse_date(cell) else None
    hours = int(found["hours"])
    if found["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (found["half"].lower() == "p")
    seconds = 3600 * hours + 60 * int(found["minutes"]) + float((found["seconds"] or "0").replace(",", "."))
    offset = (3600 * int(found["east"] or 0) + 60 * int(found["more"] or 0)) * (-1 if found["sign"] == "-" else 1)
    if found["date"] and not parse_date(found["date"]):
        return None
    return Stamp(found["date"] or "", seconds, offset if found["zone"] else None)


def parse_date(text: str) -> Date | None:
    if re.fullmatch(r"-?\d{1,5}", text):
        return Date(COUNTED, (int(text),))
    if re.fullmatch(r"\d{8}", text):
        return Date(ISO, (int(text[:4]), int(text[4:6]), int(text[6:])))
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if not _DATE.fullmatch(text) or len(parts) not in (2, 3):
        return None
    numbers = tuple(int(part) for part in parts if part.isdigit())
    if len(numbers) == len(parts):
        return Date(YEARLESS if len(parts) == 2 else ISO if len(parts[0]) == 4 else NUMERIC, numbers)
    name = next(part for part in parts if not part.isdigit())
    months = [number for number, month in enumerate(_MONTHS, 1) if month.startswith(name)]
    if len(numbers) != 2 or not months:
        return None
    day, year = numbers[::-1] if len(parts[0]) == 4 and parts[0].isdigit() else numbers
    return Date(NAMED, (year, months[0], day))


def day_number(written: Date, order: str, year: int) -> int | None:
    """Return a date's day, or None if there is none. `order` is such as "dmy", and `year` is for a date without."""
    if written.form == COUNTED:
        return written.numbers[0]
    if written.form == NAMED or (written.form == ISO and order != "ydm"):
        order = "ymd"
    parts = dict(zip(order.replace("y", "") if written.form == YEARLESS else order, written.numbers, strict=True))
    year = parts.get("y", year)
    if year < 100:
        year += 1900 if year >= _CENTURY_TURN else 2000
    try:
        return date(year, parts["m"], parts["d"]).toordinal()
    except ValueError:
        return None
