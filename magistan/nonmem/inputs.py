"""`$INPUT` and `$DATA` as a `[data]` section, and the rows that it gives."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magistan.arrays import Flags, Floats
from magistan.data.columns.roles import Columns
from magistan.data.records.restarts import as_nonmem_places
from magistan.data.records.subjects import place_rows
from magistan.data.text.numbers import is_number
from magistan.nonmem.nodes import EARLIER, ITSELF, Node, evaluate
from magistan.nonmem.records import QUOTED, Line, Option, Stream
from magistan.nonmem.vocabulary import ITEM, find
from magistan.spec.keys import shorten

_DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
DOSING = ("AMT", "RATE", "EVID", "CMT", "II", "ADDL", "SS")  # plain columns for `$PRED`
_DROPS = {"DROP", "SKIP"}
_SIGNS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "=": "==", "/=": "!=", "": "=="}
_TEST = re.compile(
    rf"""[\s,]*+(\w++)\s*+(?:\.(EQ|NE|LT|LE|GT|GE)(N?)\.|(==|/=|<=|>=|<|>|=))?\s*+({QUOTED}|[^\s,'"]++)[\s,]*+""",
    re.IGNORECASE,
)
_OPERATOR = re.compile(r"[<>=]|\.(EQN?|NEN?|LT|LE|GT|GE|AND|NOT)\.", re.IGNORECASE)
_FILE = re.compile(rf"\s*+({QUOTED}|[^\s,(]++)")


@dataclass(frozen=True)
class Inputs:
    section: dict[str, Any]
    columns: dict[str, str] = field(default_factory=dict)  # the column behind each name that the code may use
    dropped: dict[str, str] = field(default_factory=dict)  # and behind each name that only a filter may use
    lines: dict[str, Line] = field(default_factory=dict)  # where each column is named


def _columns(stream: Stream) -> Inputs:
    names, is_pred = list[str](), bool(stream.all("PRED"))
    inputs = Inputs({"format": "nonmem", "columns": names})
    items = [(_words(each), each.line) for record in stream.all("INPUT") for each in record.items()]
    kept = {word for words, _ in items if _DROPS.isdisjoint(words) for word in words}
    for position, (written, line) in enumerate(items, 1):
        words = [word for word in written if word not in _DROPS]
        reserved = list(dict.fromkeys(word for word in words if find(ITEM, word)))
        name = [*reserved, *words, f"UNUSED{position}"][0]
        is_date = name in _DATES and "TIME" in kept
        dropped = len(words) < len(written) and not is_date
        if reserved and not dropped:
            line.term(ITEM, name)
        if "L1" in reserved and not dropped:
            name = "ID"
        elif len(reserved) > 1:
            raise line.error(f"{'='.join(written)} gives one column two roles. Give it one.")
        elif (is_pred and name in DOSING) or (name == "ID" and "L1" in kept):
            name += "_"
        if name in names or (dropped and (name in kept or name in ("EVID", "MDV"))):
            name = f"{name}_{position}"
        names.append(name)
        inputs.lines[name] = line
        for word in words:
            (inputs.dropped if len(words) < len(written) else inputs.columns).setdefault(word, name)
        if dropped:
            inputs.section.setdefault("drop", []).append(name)
        elif is_date and name in _DATES:
            inputs.section.update(date=name, date_order=_DATES[name])
    if "DV" not in inputs.columns:
        raise stream.require("INPUT").lines[0].error("$INPUT has no DV. Name the column of observations so.")
    for name in ["MDV", *["EVID"] * (not is_pred and not kept.isdisjoint(("AMT", "RATE", "SS")))]:
        inputs.columns.setdefault(name, name)
    return inputs


def _words(item: Option) -> list[str]:
    words = [word.upper() for word in (item.name, item.value) if word]
    if not all(re.fullmatch(r"[A-Z]\w*", word, re.ASCII) for word in words):
        raise item.line.error(f"{shorten(item.name + item.value)} is no name of a column. Correct it.")
    return words


def _tests(option: Option, columns: dict[str, str]) -> list[str]:
    """Write a list's conditions as a model file does. Equality is of text, unless it is .EQN. or .NEN."""
    found, text, at = list[str](), re.sub(r"(?i)\.OR\.", ",", option.value[1:-1]).strip(), 0
    while at < len(text) or not found:
        test = _TEST.match(text, at)
        if test:
            sign, value, at = (test[2] or test[4] or "").upper(), test[5].strip("'\""), test.end()
            sign = _SIGNS.get(sign, sign)
            is_text, quote = sign in ("==", "!=") and not test[3], "'" if "'" not in value else '"'
            value = "0" if value == "." and not is_text else value
        if not (test and test[1].upper() in columns and (is_text or is_number(value))) or (
            value == test[5] and _OPERATOR.search(value)
        ):
            raise option.line.error(
                f"`{shorten(option.value)}` is no list of comparisons of a column of $INPUT with a value. Correct it."
            )
        written = f"{quote}{value or '.'}{quote}" if is_text else value.upper().replace("D", "E")
        found.append(f"{columns[test[1].upper()]} {sign} {written}")
    return found


def _character(option: Option) -> str:
    value = option.value[1:-1] if len(option.value) == 3 and re.fullmatch(QUOTED, option.value) else option.value
    if len(value) != 1 or (option.name == "NULL" and value not in ".0123456789"):
        wanted = "a digit or a point" if option.name == "NULL" else "a list in brackets, or for IGNORE one character"
        raise option.line.error(f"{option.name} in $DATA needs {wanted}. Correct it.")
    return value


def read_inputs(stream: Stream) -> Inputs:
    inputs, (record, *others) = _columns(stream), stream.all("DATA") or [stream.require("DATA")]
    if (file := _FILE.match(record.text)) is None:
        raise record.lines[0].error("$DATA names no file. Give its path.")
    rest = "\n" * file[0].count("\n") + record.text[file.end() :]
    if rest.lstrip(", \t\n").startswith("("):
        raise record.lines[0].refusal("a Fortran format in $DATA", "Change the data file in its place.")
    section: dict[str, Any] = {"file": file[1].strip("'\"").replace("\\", "/")} | inputs.section
    lists: dict[str, list[str]] = {"IGNORE": [], "ACCEPT": []}
    for option in (*record.options(rest), *(each for other in others for each in other.options())):
        if option.name in lists and option.value.startswith("("):
            lists[option.name] += _tests(option, inputs.dropped | inputs.columns)
        elif option.name == "IGNORE":
            section["comment"] = _character(option) if option.value else "#"
        elif option.name == "ACCEPT":
            raise option.line.error("ACCEPT in $DATA needs a list in brackets. Correct it.")
        elif option.name == "NULL" and _character(option) not in ".0":
            section["null"] = int(_character(option))
    if tests := lists["IGNORE"] + [f"not ({' or '.join(lists['ACCEPT'])})"] * bool(lists["ACCEPT"]):
        section["ignore"] = " or ".join(tests)
    if not stream.all("PRED"):
        section |= {"start": "first", "covariates": "next"}
    return Inputs(section, inputs.columns, inputs.dropped, inputs.lines)


class Rows:
    """The data, for questions about which cases of the code they reach."""

    def __init__(self, cells: Columns) -> None:
        self._cells, self.every = cells, np.ones(len(cells), bool)
        self._earlier: dict[Node, Floats] = {}
        self.observed = (self.column("MDV") == 0) & (self.column("EVID") == 0)
        self.dosed = np.isin(self.column("EVID"), (1, 4)) | (self.column("AMT") > 0)
        self.subject = as_nonmem_places(cells, place_rows(cells), self.column("EVID") >= 3).subject

    def column(self, name: str) -> Floats:
        """Return a column's numbers, or zeros if there is no such column."""
        found = self._cells.find(name)
        return 0.0 * self.every if found is None else np.nan_to_num(self._cells.parsed(found)[0])

    def __call__(self, node: Node) -> Floats:
        return evaluate(node, self._leaf) * self.every

    def _leaf(self, own: Node) -> Floats:
        if own.kind != EARLIER:
            return self.column(own.value)
        if own not in self._earlier:
            counts = np.append(False, self(own.value.where)[:-1] != 0)
            source = np.maximum.accumulate(counts * np.arange(len(counts))) - 1
            is_known = (source >= 0) & (self.subject[source] == self.subject)
            found = first = self(own.value.first)
            for _ in self.every:  # a value that builds on itself is right for one more row each time
                values = evaluate(own.value.value, lambda each, now=found: now if each is ITSELF else self._leaf(each))  # type: ignore[misc]
                found, before = np.where(is_known, (values * self.every)[source], first), found
                if np.array_equal(found, before, equal_nan=True):
                    break
            self._earlier[own] = found
        return self._earlier[own]

    def changes(self, name: str) -> Flags:
        """Mark the rows on which a column differs from the subject's row before."""
        return np.append(False, (np.diff(self.column(name)) != 0) & (np.diff(self.subject) == 0))

    def first(self, rows: Flags) -> str:
        return f"row {self._cells.rows[rows][0]} of {self._cells.table.origin}"
