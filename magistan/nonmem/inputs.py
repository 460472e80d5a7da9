"""`$INPUT` and `$DATA` as a `[data]` section, and the rows that it gives."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.cells import Cells
from magistan.data.nonmem_format import RESERVED
from magistan.data.numbers import is_number
from magistan.nonmem.nodes import Node, evaluate
from magistan.nonmem.records import Line, Option, Stream

_DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_STANDARD = (*RESERVED, "DV", "L1", "L2", "PCMT", "CALL", "CONT", *_DATES)
_DOSING = ("AMT", "RATE", "EVID", "CMT", "II", "ADDL", "SS")  # plain columns for `$PRED`
_SIGNS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "=": "==", "/=": "!=", "": "=="}
_TEST = re.compile(r"""\s*(\w+)\s*(?:\.(EQ|NE|LT|LE|GT|GE)N?\.|(==|/=|<=|>=|<|>|=))?\s*['"]?([^'"]*?)['"]?\s*""", re.I)
_FILE = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^\s,]+))""")


@dataclass(frozen=True)
class Inputs:
    section: dict[str, Any]
    columns: dict[str, str]  # the column behind each name that the code may use
    lines: dict[str, Line]  # where each column is named


def _columns(stream: Stream) -> Inputs:
    names, inputs, is_pred = list[str](), Inputs({}, {}, {}), bool(stream.all("PRED"))
    options = stream.options("INPUT")
    kept = {word for each in options for word in _words(each) if not {"DROP", "SKIP"} & set(_words(each))}
    for position, option in enumerate(options, 1):
        words = [word for word in _words(option) if word not in ("DROP", "SKIP")]
        if not all(re.fullmatch(r"[A-Z]\w*", word, re.ASCII) for word in _words(option)):
            raise option.line.error(f"{option.name}{option.value} is no name of a column. Correct it.")
        name = next((word for word in words if word in _STANDARD), words[0] if words else f"UNUSED{position}")
        name = "ID" if name == "L1" and "ID" not in kept else f"{name}_" if is_pred and name in _DOSING else name
        dropped = len(words) < len(_words(option)) and (name not in _DATES or is_pred)
        if name in names or (dropped and (name in kept or name in ("EVID", "MDV"))):
            name = f"{name}_{position}"
        names.append(name)
        inputs.columns.update(
            {word: name for word in words if word not in inputs.columns and not (dropped and word in kept)}
        )
        inputs.lines[name] = option.line
        if dropped:
            inputs.section.setdefault("drop", []).append(name)
        elif name in _DATES and not is_pred:
            inputs.section.update(date=name, date_order=_DATES[name])
        elif name in ("CALL", "CONT"):
            raise option.line.refusal(f"the data item {name}", "Drop it if it is always 0.")
    if "DV" not in names:
        raise stream.require("INPUT").lines[0].error("$INPUT has no DV. Name the column of observations so.")
    added = ["MDV", *["EVID"] * any(name in names for name in ("AMT", "RATE", "SS"))]
    return Inputs(
        {"format": "nonmem", "columns": names} | inputs.section,
        {name: name for name in added} | inputs.columns,
        inputs.lines,
    )


def _words(option: Option) -> list[str]:
    return [word.upper() for word in (option.name, option.value) if word]


def _tests(option: Option, columns: dict[str, str]) -> list[str]:
    found = []
    for text in re.split(r"[,\n]|\.OR\.", option.value[1:-1], flags=re.IGNORECASE):
        test = _TEST.fullmatch(text)
        if text.strip() and not (test and test[1].upper() in columns and test[4] and ".AND." not in text.upper()):
            raise option.line.error(
                f"`{text.strip()}` is no comparison of a column of $INPUT with a value. Correct it."
            )
        if test:
            sign, value = (test[2] or test[3] or "").upper(), "0" if test[4] == "." else test[4]
            found.append(
                f"{columns[test[1].upper()]} {_SIGNS.get(sign, sign)} {value if is_number(value) else repr(value)}"
            )
    return found


def read_inputs(stream: Stream) -> Inputs:
    inputs, (record, *others) = _columns(stream), stream.all("DATA") or [stream.require("DATA")]
    file = _FILE.match("\n".join(line.code for line in record.lines))
    if file is None:
        raise record.lines[0].error("$DATA names no file. Give its path.")
    section: dict[str, Any] = {"file": (file[1] or file[2] or file[3] or "").replace("\\", "/")} | inputs.section
    ignored, accepted = list[str](), list[str]()
    for option in (*record.options(file.end()), *(each for other in others for each in other.options())):
        if option.is_short_for("IGNORE", "ACCEPT") and option.value.startswith("("):
            (ignored if option.is_short_for("IGNORE") else accepted).extend(_tests(option, inputs.columns))
        elif option.is_short_for("IGNORE") or len(option.name) == 1:
            section["comment"] = (
                (option.value.strip("'\"") or option.name)[-1] if option.value or len(option.name) == 1 else "#"
            )
        elif not option.name or option.is_short_for("RECORDS", "NRECS", "NULL", "TRANSLATE", "REPL", "MISDAT"):
            raise option.line.refusal(
                f"{option.name or 'a Fortran format'} in $DATA", "Change the data file in its place."
            )
    if tests := ignored + [f"not ({' or '.join(accepted)})"] * bool(accepted):
        section["ignore"] = " or ".join(tests)
    if not stream.all("PRED"):
        section |= {"start": "first", "covariates": "next"}
    return Inputs(section, inputs.columns, inputs.lines)


class Rows:
    """The data, for questions about which cases of the code they reach."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self.every = cells, np.ones(len(cells), bool)
        self.observed = (self.column("MDV") == 0) & (self.column("EVID") == 0)
        self.dosed = np.isin(self.column("EVID"), (1, 4)) | (self.column("AMT") > 0)

    def column(self, name: str) -> Floats:
        """Zero if there is none."""
        found = self._cells.find(name)
        return 0.0 * self.every if found is None else np.nan_to_num(self._cells.parsed(found)[0])

    def __call__(self, node: Node) -> Floats:
        return evaluate(node, lambda leaf: self.column(leaf.value)) * self.every

    def first(self, rows: Flags) -> str:
        return f"row {self._cells.rows[rows][0]} of {self._cells.table.origin}"
