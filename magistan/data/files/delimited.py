"""Text files: which separator they use, and their cells."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from magistan.data.files.header import HEADER_SEARCH, Row, Sheet, above_header, arrange, header_score, under_names
from magistan.data.text.numbers import is_number
from magistan.errors import InputError

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)  # in order of preference where they fit equally well

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]")
_ROWS_COMPARED = 10


def split_text(text: str, known: frozenset[str], names: tuple[str, ...], origin: str) -> tuple[Sheet, str]:
    """Return the records of a text file, and its separator. `names` are for a file with no header."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    lines = text.rstrip("\x1a\n ").split("\n")
    if not any(map(str.strip, lines)):
        raise InputError(f"{origin} is empty. It needs a header and one row for each record.")
    declared = _DECLARATION.fullmatch(lines[0])
    separators = (declared[1],) if declared else SEPARATORS
    top = list(islice((line for line in lines if line.strip() and line.lstrip()[0] != "#"), HEADER_SEARCH))
    scores = (header_score(_split(line, each), known)[0] for line in top for each in separators)
    if names and not (any(score == 2 for score in scores) or (top and header_score(top[:1], known)[0])):
        separator = max(separators, key=lambda each: _division(top, each, len(names)))
        rows = list(_rows(lines, 0, separator, len(names), origin))
        return under_names(names, rows, origin, padded=separator != SPACES), separator
    at, separator = _find_header(lines, separators, known, origin)
    header = _split(lines[at].lstrip("# ") if lines[at].lstrip().startswith("#") else lines[at], separator)
    body = list(_rows(lines, at + 1, separator, len(header), origin))
    if _has_row_names(lines, header, body):
        header = ["", *header]
    sheet = arrange(header, body, origin, padded=separator != SPACES)
    sheet.skipped[:0] = above_header((row + 1, _split(lines[row], separator)) for row in range(at))
    return sheet, separator


def _division(lines: list[str], separator: str, width: int) -> tuple[int, int]:
    """Score a separator: higher if it gives more lines this many cells, or else any number above one."""
    widths = [len(_split(line, separator)) for line in lines]
    return widths.count(width), sum(each > 1 for each in widths)


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line or len(line) > csv.field_size_limit():
        cells = line.split(None if separator == SPACES else separator)
    else:
        cells = next(csv.reader([_tidy(line, separator)], delimiter=separator, skipinitialspace=True))
    return list(map(str.strip, cells))


def _tidy(line: str, separator: str) -> str:
    return line.replace("\t", " ").strip() if separator == SPACES else line


def _find_header(lines: list[str], separators: tuple[str, ...], known: frozenset[str], origin: str) -> tuple[int, str]:
    """Return the line and separator that give the most known names, over rows of the same width."""
    filled = list(islice((at for at, line in enumerate(lines) if line.strip()), HEADER_SEARCH))
    plain = [at for at in filled if not lines[at].lstrip().startswith("#")]
    best: tuple[tuple[float, ...], int, str] = ((), filled[0], separators[0])
    certain = False
    for at in filled:
        if not _WORD.search(lines[at]) or (best[0] and lines[at] == lines[best[1]]):
            continue
        below = [lines[later] for later in plain if later > at][:_ROWS_COMPARED]
        for separator in separators:
            cells = _split(lines[at], separator)
            if len(cells) < 2:
                continue
            widths = [len(_split(line, separator)) for line in below]
            divides = 2 * sum(width > 1 for width in widths) >= len(widths)
            fits = widths.count(len(cells)) / len(widths) if widths else 1.0
            enough, uncommented, matches = header_score(cells, known)
            score = (divides, enough, uncommented, matches, fits, separator != SPACES)
            if score > best[0]:
                best = (score, at, separator)
                certain = divides and enough == 2 and uncommented and fits == 1
        if certain:
            break
    if not best[0] and plain and all(is_number(lines[at].strip()) == (at > plain[0]) for at in plain):
        return plain[0], separators[0]  # one column, such as patients' weights
    if not best[0]:
        raise InputError(
            f"{origin}: there is no header. Start the table with its column names, such as ID,TIME,DV, "
            "or give them in [data] columns."
        )
    return best[1], best[2]


def _rows(lines: list[str], first: int, separator: str, width: int, origin: str) -> Iterator[Row]:
    at = first
    while at < len(lines):
        line, number = lines[at], at + 1
        if line.count('"') % 2 == 0 or line.lstrip().startswith("#"):
            yield number, _split(line, separator)
            at += 1
            continue
        rest = (_tidy(lines[later], separator) + "\n" for later in range(at, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        try:
            cells = next(reader)
        except csv.Error:
            cells = []
        at += reader.line_num
        # A cell may run over several lines, but one that holds whole records comes from a stray quote.
        inner = (part for cell in cells for part in cell.split("\n")[1:])
        unclosed = at == len(lines) and bool(cells) and cells[-1].endswith("\n")
        if not cells or unclosed or any(part.count(separator) >= width - 1 for part in inner):
            raise InputError(f'{origin}, row {number}: a quote (") is not closed. Close it or remove it.')
        yield number, [cell.strip() for cell in cells]


def _has_row_names(lines: list[str], header: list[str], body: list[Row]) -> bool:
    """Say whether rows start with quoted names that have no header, as R's `write.table` writes them."""
    return (
        bool(body)
        and all(len(cells) == len(header) + 1 and lines[row - 1][0] == '"' for row, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
        and all(cells[-1] for _, cells in body)
        and all(cells[0].isdigit() for _, cells in body)
    )
