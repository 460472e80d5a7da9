"""Data read by NONMEM's rules: columns by position, and zero for every gap."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from magistan.arrays import Flags
from magistan.data.files.comments import COMMENT
from magistan.data.files.header import EMPTY, Row, Sheet, miscounted
from magistan.data.files.typed import Number
from magistan.data.table import Numbers, Table
from magistan.data.text.names import matching
from magistan.data.text.numbers import is_number
from magistan.data.text.phrases import named
from magistan.errors import InputError
from magistan.spec.model import DataOptions

RESERVED = ("ID", "TIME", "AMT", "RATE", "EVID", "MDV", "CMT", "II", "ADDL", "SS")  # the only names with a role
GAP = "."
_SEPARATOR = re.compile(r" *[,\t] *| +")
_FORTRAN = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dD]([-+]?\d+)|([-+]\d+))")  # 1D3 and 1+3 are 1000
_HOURS = re.compile(r"(\d{1,9}):(\d\d)(?::(\d\d))?")


def _is_comment(line: str, mark: str) -> bool:
    first = line.lstrip(' \t"')[:1]
    return first.isalpha() or first in "@#" if mark == "@" else line.startswith((mark, "#"))


def swapped(own: Sequence[str], given: Sequence[str]) -> int | None:
    """Return the first position at which a header and the given names show that two columns have changed places."""
    pairs = enumerate(zip(own, given, strict=False))
    return next((at for at, (name, other) in pairs if name != other and name in given and other in own), None)


def text_sheet(text: str, options: DataOptions, origin: str) -> Sheet:
    """Split a file into its cells as they are written, with a point for each gap."""
    names, rows, skipped, warnings = list(options.names), list[Row](), [], []
    filtered = {each.text for each in options.ignore.covariates} if options.ignore else set()
    for number, line in enumerate(text.lstrip("\ufeff").rstrip("\x1a\r\n ").splitlines(), 1):
        cells = (_SEPARATOR.split(line.strip(" ").replace('"', "")) + [""] * len(names))[: len(names)]
        if line.strip() == "FIN":
            break
        if not any(cells):
            skipped.append((number, EMPTY))
        elif re.match(r"[\d.]+;.*;", line):
            raise InputError(f"{origin}, row {number}: NONMEM does not split at semicolons. Save it with commas.")
        elif _is_comment(line, options.comment) or not (rows or any(map(is_number, cells))):
            skipped.append((number, COMMENT))
            if not rows and (at := swapped([cell.lstrip("#@").upper() for cell in cells], names)) is not None:
                warnings.append(
                    f"{origin}: column {at + 1} is {cells[at]} in the header, but is read as {names[at]}, since "
                    "NONMEM takes columns by position. Check their order."
                )
        elif cells[0] != GAP and not (any(map(is_number, cells)) or filtered.intersection(cells)):
            raise InputError(
                f"{origin}, row {number}: the row holds no number, so it is no record. Remove it, or make it a comment."
            )
        else:
            rows.append((number, [cell or GAP for cell in cells]))
    return Sheet(names, rows, skipped, tuple(warnings))


def frame_sheet(table: Table, options: DataOptions) -> Sheet:
    """Return the cells of a DataFrame as its file would hold them. Further columns stay if they have no role."""
    count, rows, skipped = len(options.names), list[Row](), list(table.skipped)
    if len(table.names) < count:
        raise miscounted(options.names, len(table.names), table.origin)
    taken = [*RESERVED, *options.names]
    kept = [at for at, name in enumerate(table.names) if at < count or not matching(taken, name)]
    for number, *cells in zip(table.rows, *(_written(table.cells[at]) for at in kept), strict=True):
        if _is_comment(cells[0], options.comment):
            skipped.append((number, COMMENT))
        else:
            rows.append((number, cells))
    return Sheet([*options.names, *(table.names[at] for at in kept[count:])], rows, skipped)


def _written(column: Sequence[str]) -> list[str]:
    """Write cells as text. Whole numbers stored as floats had decimals, unless their column has gaps."""
    if not isinstance(column, Numbers):
        return [cell or GAP for cell in column]
    values = column.values
    decimals = ".0" * bool(values.dtype.kind == "f" and (values == np.trunc(values)).all())
    return [Number(cell + decimals * cell.lstrip("-").isdigit()) if cell else GAP for cell in column]


def _number(cell: str, null: str) -> str:
    if cell in (GAP, "+", "-"):
        return null if cell == GAP else "0"
    match = _FORTRAN.fullmatch(cell)
    return f"{match[1]}e{match[2] or match[3]}" if match else cell


def _hours(cell: str) -> str:
    clock = _HOURS.fullmatch(cell)
    return repr(int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600) if clock else cell


def _is_zero(cell: str) -> bool:
    try:
        return not float(cell)
    except ValueError:
        return False


def translated(written: Table, options: DataOptions) -> Table:
    """Fill the gaps, and add EVID and MDV where the data have none, as NM-TRAN does."""
    place = {name.upper(): at for at, name in enumerate(written.names) if name not in options.drop}
    columns = [
        list(cells) if name == options.columns.get("date") else [_number(cell, options.null) for cell in cells]
        for name, cells in zip(written.names, written.cells, strict=True)
    ]

    def nonzero(*names: str) -> Flags:
        found = np.zeros(len(written), bool)
        for name in place.keys() & names:
            found |= ~np.array(list(map(_is_zero, columns[place[name]])), bool)
        return found

    if "II" in place:
        columns[place["II"]] = list(map(_hours, columns[place["II"]]))
    is_dose = nonzero("AMT", "RATE", "SS")
    is_event = nonzero("EVID") if "EVID" in place else is_dose
    is_missing = nonzero("MDV") if "MDV" in place else is_event
    if "DV" in place:
        values = zip(columns[place["DV"]], is_missing, strict=True)
        columns[place["DV"]] = ["0" if missing and not is_number(cell) else cell for cell, missing in values]
    made = {"EVID": np.where(is_dose, 1, 2 * is_missing)} if place.keys() & {"AMT", "RATE", "SS"} else {}
    added = {name: map(str, codes.tolist()) for name, codes in (made | {"MDV": 1 * is_missing}).items()}
    added = {name: cells for name, cells in added.items() if name not in place}
    return replace(written, names=(*written.names, *added), cells=tuple(map(tuple, (*columns, *added.values()))))


def with_gap_warnings(table: Table, written: Table, options: DataOptions, also: Iterable[str]) -> Table:
    """Warn of the gaps in the rows that were kept: those in DV, in the model's covariates and in the columns `also`."""
    rows, kept = np.array(table.rows, int), np.isin(written.rows, table.rows)
    flags = table.cells[max(at for at, name in enumerate(table.names) if name.upper() == "MDV")]
    observed, filtering = (
        np.array(list(map(_is_zero, flags)), bool),
        options.ignore.covariates if options.ignore else (),
    )
    read = [each for each in options.expected if each.used_in and each not in filtering]
    counted = dict.fromkeys((each.column for each in read), observed)
    everywhere = [*(each.column for each in read if not each.used_in.endswith(".where")), *also]
    counted |= dict.fromkeys(everywhere, np.ones(len(table), bool)) | {"DV": observed}
    warnings = list(table.warnings)
    for name, own in counted.items():
        for at in matching(written.names, name) if name.upper() not in RESERVED else ():
            if (gaps := own & (np.array(written.cells[at], object) == GAP)[kept]).any():
                problem = (
                    "DV is empty with MDV = 0, so NONMEM's rules make it a measured 0."
                    if (name, options.null) == ("DV", "0")
                    else f"{written.names[at]} is empty, so NONMEM's rules make it {options.null}, and do not carry "
                    "the last value forward. Fill it in on every row."
                )
                warnings.append(f"{table.origin}, {named('row', rows[gaps].tolist())}: {problem}")
    return replace(table, warnings=tuple(dict.fromkeys(warnings)))
