"""Finding the header among titles and comments, and the records among the rows below it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from magistan.data.files.comments import COMMENT, comments_in
from magistan.data.text.names import USUAL_NAMES, bare
from magistan.data.text.numbers import MISSING, SPREADSHEET_ERROR, is_number
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.spec.model import DataOptions

Row = tuple[int, list[str]]  # the user's row number, and the cells

HEADER_SEARCH = 200  # rows that are searched for the header, empty ones aside
EMPTY = "an empty row"

_TABLE_TITLE = re.compile(r"TABLE NO\.\s*\d+")  # which NONMEM writes again every 900 rows
_TIME = re.compile(r"\d+[:/.-]\d")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd|min|max|count):?", re.IGNORECASE)
_UNIT = re.compile(
    r"\(.*\)|\[.*\]|-+|units?|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|wks?|weeks?|months?"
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
    """Return the names, in bare form, by which a row is recognised as the header."""
    usual = (name for groups in USUAL_NAMES.values() for group in groups for name in group)
    return frozenset({"dv", *usual, *map(bare, (*options.columns.values(), *options.names))} - {""})


def header_score(cells: Sequence[str], known: frozenset[str]) -> tuple[int, bool, int]:
    """Score a row: higher for a likelier header. A comment can be one, as in NONMEM's `#ID,TIME,DV`."""
    matches = len(known.intersection(bare(cell.lstrip("#@")) for cell in cells))
    return min(matches, 2), not (cells and cells[0].startswith("#")), matches


def above_header(rows: Iterable[Row]) -> list[tuple[int, str]]:
    """Say why each row above the header is skipped."""
    return [
        (number, EMPTY if not any(cells) else COMMENT if cells[0].startswith("#") else "above the header")
        for number, cells in rows
    ]


def under_names(names: Sequence[str], rows: list[Row], origin: str, padded: bool = True) -> Sheet:
    """Return the records of a file with no header, which start at the first row that has a number or a time."""
    holds_record = (
        len(cells) > 1 and not _is_comment(cells[0]) and any(is_number(cell) or _TIME.match(cell) for cell in cells)
        for _, cells in rows
    )
    first = next((at for at, holds in enumerate(holds_record) if holds), len(rows))
    if first < len(rows):
        cells = Counter(len(cells) for _, cells in rows[first:] if any(cells)).most_common(1)[0][0]
        if cells < len(names) or any(rows[first][1][len(names) :] if len(rows[first][1]) == cells else ()):
            raise miscounted(names, cells, origin)
    sheet = arrange(list(names), rows[first:], origin, padded)
    sheet.skipped[:0] = above_header(rows[:first])
    return sheet


def miscounted(names: Sequence[str], columns: int, origin: str) -> InputError:
    return InputError(
        f"{origin} has {columns} columns, but [data] columns gives {len(names)} names. Name every column, in order."
    )


def arrange(header: list[str], body: list[Row], origin: str, padded: bool = True) -> Sheet:
    """Set aside the rows that are no records. With `padded`, a short row's last cells count as empty."""
    names = [header[0].lstrip("#@ "), *header[1:]]
    while names and not names[-1]:
        names.pop()
    width = len(names)
    commented = comments_in(header[0], [cells[0] for _, cells in body if cells])
    end = _end_of_records(body)
    rows: list[Row] = []
    skipped, uneven = [], []
    # Some programs end every row with a separator. One such row among others has a separator too many.
    usual_length = min((len(cells) for _, cells in body if len(cells) >= width), default=width)
    for at, (number, cells) in enumerate(body):
        if not any(cells):
            skipped.append((number, EMPTY))
        elif _is_comment(cells[0]) or (cells[0].startswith("TABLE") and _TABLE_TITLE.match(" ".join(cells))):
            skipped.append((number, COMMENT))
        elif cells[0] in commented and cells != header:  # of any length, and set aside by `without_comments`
            rows.append((number, (cells + [""] * width)[:width]))
        elif cells == header:
            skipped.append((number, "the header again"))
        elif not rows and _holds_units(cells):
            skipped.append((number, "units"))
        elif at >= end:
            skipped.append((number, "a note or a summary below the table"))
        elif len(cells) == width:
            rows.append((number, cells))
        elif any(cells[len(header) :]) or (len(cells) < width and not padded):
            raise InputError(
                f"{origin}, row {number}: there are {len(cells)} cells, but the header has {width}. Give "
                "each column a name and one cell in every row, with . for a missing value, and put quotes "
                "around a cell that holds the separator, such as a decimal comma."
            )
        else:
            if len(cells) < width or (len(cells) > len(header) and len(cells) != usual_length):
                uneven.append(number)
            rows.append((number, (cells + [""] * width)[:width]))
    warning = (
        f"{origin}, {named('row', uneven)}: the number of cells is not the header's, so they were matched to "
        "columns from the left. Check that no separator was lost or added."
    )
    return Sheet(names, rows, skipped, (warning,) if uneven else ())


def _is_comment(first_cell: str) -> bool:
    return first_cell.startswith(("#", "```")) and not (
        first_cell in MISSING or SPREADSHEET_ERROR.fullmatch(first_cell)
    )


def _holds_units(cells: list[str]) -> bool:
    return any(map(_UNIT.fullmatch, cells)) and not any(is_number(cell) or _TIME.match(cell) for cell in cells)


def _end_of_records(body: list[Row]) -> int:
    """Find where the closing rows start: a sentence by itself, or the only row that starts with, say, `Total`."""
    end = len(body)
    while end:
        cells = body[end - 1][1]
        if any(cells) and not _is_comment(cells[0]):
            sentence = " " in cells[0] and not any(cells[1:])
            summary = _SUMMARY.fullmatch(cells[0]) and sum(other[:1] == cells[:1] for _, other in body) == 1
            if not sentence and not summary:
                break
        end -= 1
    return end
