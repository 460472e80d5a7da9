"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})
UNKNOWN_MARK = "?"
NO_RESULT = "#UNSAVED!"  # stands for a workbook's formula that was saved without its result
SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W_a-z][^\sa-z]*[!?]|#NV|#N/D|Err:\d{3}")  # in any language

# Among numbers, these cannot be a category's name either.
_NO_NUMBER = frozenset({*(text.lower() for text in MISSING), "none", "n.a.", "-", "--", "–", "—"})
_WORDS = {"true": 1.0, "false": 0.0, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f\u2009'’]\d{3})+([.,]\d*)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]\d+$)")
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0*")
_SWAP_MARKS = str.maketrans(".,", ",.")


def parse_number(cell: str, mark: str, declared: bool = False) -> float | None:
    """Return the number in a cell, NaN if it is missing, and None if it is text or could be read in two ways."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = cell.lower().replace("−", "-")
    if text in _NO_NUMBER:
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if _EITHER_WAY.fullmatch(text) and mark not in text and not declared:
        return None
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    if mark == ",":
        text = text.translate(_SWAP_MARKS)
    if _GROUPED.fullmatch(text):
        text = text.replace(",", "")
    text = _FORTRAN.sub("e", text)
    return float(text) if _PLAIN.fullmatch(text) else None


def parse_numbers(cells: Sequence[str], mark: str, declared: bool) -> list[float | None]:
    """Apply `parse_number` to each cell. Most columns hold only plain numbers and gaps, and are read at once."""
    if mark == "." and not "".join(cells).encode(errors="replace").translate(None, b"0123456789+-.eE"):
        with suppress(ValueError):
            return [float(cell) if cell and cell != "." else math.nan for cell in cells]
    return [parse_number(cell, mark, declared) for cell in cells]


def is_number(cell: str) -> bool:
    """Say whether the cell holds a number under either decimal mark."""
    values = (parse_number(cell, mark, declared=True) for mark in ".,")
    return any(value is not None and not math.isnan(value) for value in values)


def is_ambiguous(cell: str) -> bool:
    """Say whether the cell's one mark could be a decimal mark or could group thousands, as in 1,234."""
    return bool(_EITHER_WAY.fullmatch(cell.lstrip("<>=≤≥ ").replace("−", "-")))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell leaves no doubt about: 0,5 shows a comma, and 1,234 shows nothing."""
    distinct = {cell for cell in cells if "." in cell or "," in cell}
    shown = set()
    for mark in ".,":
        numbers = (cell.lstrip("<>=≤≥ ") for cell in distinct if mark in cell and cell not in MISSING)
        if any(not is_ambiguous(cell) and parse_number(cell, mark) is not None for cell in numbers):
            shown.add(mark)
    return shown


def label(cell: str) -> str:
    """Read a cell that names something. `1.0` is `1`, while `007` and `1.10` stay as they are."""
    whole = _WHOLE.fullmatch(cell)
    return whole[1] if whole else unicodedata.normalize("NFC", cell)
