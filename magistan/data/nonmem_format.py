"""A text file read by NONMEM's rules: columns by position, and zero for every gap."""

import re

from magistan.data.comments import COMMENT
from magistan.data.header import EMPTY, Row, Sheet
from magistan.data.numbers import is_number
from magistan.data.phrases import named
from magistan.errors import InputError
from magistan.spec.model import DataOptions

RESERVED = ("ID", "TIME", "AMT", "RATE", "EVID", "MDV", "CMT", "II", "ADDL", "SS")  # the only names with a role
_SEPARATOR = re.compile(r" *[,\t] *| +")
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dD]([-+]?\d+)|([-+]\d+))")  # 1D3 and 1+3 are 1000
_HOURS = re.compile(r"(\d+):(\d\d)")


def _is_comment(line: str, mark: str) -> bool:
    first = line.lstrip(' \t"')[:1]
    return first.isalpha() or first in "@#" if mark == "@" else line.startswith((mark, "#"))


def _cell(text: str) -> str:
    if text in ("", "."):
        return "0"
    match = _FORTRAN.fullmatch(text)
    return f"{match[1]}e{match[2] or match[3]}" if match else text


def _is_zero(cell: str) -> bool:
    return is_number(cell) and not float(cell)


def nonmem_sheet(text: str, options: DataOptions, origin: str) -> Sheet:
    """With the EVID and MDV that NM-TRAN would add, where the file has none."""
    names, rows, skipped, gaps = list(options.names), list[Row](), [], []
    place = {name.upper(): at for at, name in enumerate(names) if name not in options.drop}
    dosing = [place[name] for name in ("AMT", "RATE", "SS") if name in place]
    added = [name for name in ("EVID", "MDV") if name not in place and (dosing or name == "MDV")]
    for number, line in enumerate(text.lstrip("\ufeff").rstrip("\x1a\r\n ").splitlines(), 1):
        written = (_SEPARATOR.split(line.strip(" ").replace('"', "")) + [""] * len(names))[: len(names)]
        if not any(written):
            skipped.append((number, EMPTY))
        elif re.match(r"[\d.]+;.*;", line):
            raise InputError(f"{origin}, row {number}: NONMEM does not split at semicolons. Save it with commas.")
        elif _is_comment(line, options.comment) or not (rows or any(map(is_number, written))):
            skipped.append((number, COMMENT))
        else:
            cells = list(map(_cell, written))
            if "II" in place and (clock := _HOURS.fullmatch(cells[place["II"]])):
                cells[place["II"]] = repr(int(clock[1]) + int(clock[2]) / 60)
            is_dose = not all(_is_zero(cells[at]) for at in dosing)
            is_event = not _is_zero(cells[place["EVID"]]) if "EVID" in place else is_dose
            is_missing = not _is_zero(cells[place["MDV"]]) if "MDV" in place else is_event
            if "DV" in place and is_missing:
                cells[place["DV"]] = cells[place["DV"]] if is_number(cells[place["DV"]]) and not is_event else "0"
            elif "DV" in place and written[place["DV"]] in ("", "."):
                gaps.append(number)
            made = {"EVID": "1" if is_dose else "2" if is_missing else "0", "MDV": str(int(is_missing))}
            rows.append((number, cells + [made[name] for name in added]))
    warning = f"{origin}, {named('row', gaps)}: DV is empty with MDV = 0, so NONMEM's rules make it a measured 0."
    return Sheet(names + added, rows, skipped, (warning,) * bool(gaps))
