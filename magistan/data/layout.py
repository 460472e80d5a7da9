"""Finding the header among titles and comments, and the records among the rows below it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from magistan.data.names import USUAL_NAMES, bare
from magistan.data.numbers import is_number
from magistan.data.phrases import named
from magistan.errors import InputError
from magistan.spec.model import DataOptions

Row = tuple[int, list[str]]  # the user's row number, and the cells

HEADER_SEARCH = 200  # rows that are searched for the header, empty ones aside
COMMENT = "a comment"
EMPTY = "an empty row"

_UNIT = re.compile(
    r"\(.*\)|\[.*\]|units?|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|wks?|weeks?|months?"
    r"|y|yrs?|years?|[mµμunpk]?(g|mol)(/\w+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Sheet:
    """A header and the records under it, each as wide as the header."""

    names: list[str]
    rows: list[Row]
    skipped: list[tuple[int, str]]
    warnings: tuple[str, ...] = ()


def header_names(options: DataOptions) -> frozenset[str]:
    """The names, in bare form, by which a row is recognised as the header."""
    usual = (name for groups in USUAL_NAMES.values() for group in groups for name in group)
    return frozenset({"dv", *usual, *map(bare, options.columns.values())} - {""})


def header_score(cells: Sequence[str], known: frozenset[str]) -> tuple[int, bool, int]:
    """Greater for a likelier header. A comment can be one, as in NONMEM's `#ID,TIME,DV`."""
    matches = len(known.intersection(bare(cell.lstrip("#@")) for cell in cells))
    return min(matches, 2), not (cells and cells[0].startswith("#")), matches


def above_header(rows: Iterable[Row]) -> list[tuple[int, str]]:
    """Why each row above the header is skipped."""
    return [
        (number, EMPTY if not any(cells) else COMMENT if cells[0].startswith("#") else "above the header")
        for number, cells in rows
    ]


def arrange(header: list[str], body: list[Row], origin: str, padded: bool = True) -> Sheet:
    """Set aside the rows that are no records. With `padded`, a short row's last cells count as empty."""
    names = [header[0].lstrip("#@ "), *header[1:]]
    while names and not names[-1]:
        names.pop()
    width = len(names)
    flag_column = bool(names) and names[0].upper() == "C"
    end = _end_of_records(body)
    rows: list[Row] = []
    skipped, short = [], []
    for at, (number, cells) in enumerate(body):
        if not any(cells):
            skipped.append((number, EMPTY))
        elif cells[0].startswith("#") or (flag_column and cells[0].upper() == "C"):
            skipped.append((number, COMMENT))
        elif cells == header:
            skipped.append((number, "the header again"))
        elif not rows and _holds_units(cells):
            skipped.append((number, "units"))
        elif at >= end:
            skipped.append((number, "a note below the table"))
        elif len(cells) == width:
            rows.append((number, cells))
        elif any(cells[len(header) :]) or (len(cells) < width and not padded):
            raise InputError(
                f"{origin}, row {number}: there are {len(cells)} cells, but the header has {width}. Give each "
                "column a name and one cell in every row, with . for a missing value, and put quotes around "
                "a cell that holds the separator, such as a decimal comma."
            )
        else:
            if len(cells) < width:
                short.append(number)
            rows.append((number, (cells + [""] * width)[:width]))
    warning = (
        f"{origin}, {named('row', short)}: there are fewer cells than the header has, so the last columns "
        "were taken as missing. Check that no cell was lost further left."
    )
    return Sheet(names, rows, skipped, (warning,) if short else ())


def _holds_units(cells: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, cells)) and not any(
        is_number(cell) or re.match(r"\d+[:/.-]\d", cell) for cell in cells
    )


def _end_of_records(body: list[Row]) -> int:
    """Where the closing notes start: rows with only a first cell, which holds several words."""
    end = len(body)
    while end:
        cells = body[end - 1][1]
        if any(cells) and not cells[0].startswith("#") and (any(cells[1:]) or " " not in cells[0]):
            break
        end -= 1
    return end
