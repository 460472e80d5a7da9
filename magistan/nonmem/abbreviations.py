"""`$ABBREVIATED`, and the labels that code may use in place of numbers."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from magistan.nonmem.estimates import MOST_ESTIMATES
from magistan.nonmem.records import BRACKETS, MAX_STREAM_BYTES, QUOTED, Line, Stream, blanked

_SIDE = rf"({QUOTED}|(?:[^\s,=(]|[ \t]*+{BRACKETS})++)"
_REPLACE = re.compile(rf"(?<!\w)REP[A-Z]*+(?:\s++|\s*+=\s*+){_SIDE}\s*+=\s*+{_SIDE}")
_DECLARE = re.compile(r"(?<!\w)DEC[A-Z]*+(?![\w(])(.*)", re.DOTALL)
_ELEMENTS = re.compile(r"(THETA|ETA|EPS|ERR)\s*+\(([^()]*+)\)")
_RANGE = re.compile(r"([0-9]{1,4})(?:\s*(?:TO|:)\s*([0-9]{1,4})(?:\s*BY\s*(-?[1-9][0-9]{0,3}))?)?")


@dataclass(frozen=True)
class Abbreviations:
    replacements: dict[str, str] = field(default_factory=dict)
    declared: dict[str, bool] = field(default_factory=dict)  # whether each variable is an integer

    def expanded(self, text: str, line: Line) -> str:
        """Make the replacements in one statement, in their order."""
        for old, new in self.replacements.items():
            if re.split(r"\W", old)[0] in text:
                pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", old)))
                text = re.sub(rf"(?<!\w){pattern}(?!\w)", new.replace("\\", ""), text)
            if len(text) > MAX_STREAM_BYTES:
                raise line.error("REPLACE makes this statement too long. Simplify it.")
        return text


def _indices(text: str, line: Line) -> list[int]:
    """Read a list such as `4,7` or `,4 TO 13 BY 3`."""
    found: list[int] = []
    for part in filter(None, map(str.strip, text.split(","))):
        if not (match := _RANGE.fullmatch(part)) or len(found) > MOST_ESTIMATES:
            raise line.error("REPLACE needs a list of indices, such as (4,7) or (4 TO 7). Correct it.")
        first, last, step = int(match[1]), int(match[2] or match[1]), int(match[3] or 1)
        low, high = sorted((first, last))
        found += range(high, low - 1, -abs(step)) if step < 0 or last < first else range(low, high + 1, step)
    return found


def _replacements(old: str, new: str, columns: Collection[str], line: Line) -> Iterator[tuple[str, str]]:
    left, right = _ELEMENTS.fullmatch(old), _ELEMENTS.fullmatch(new)
    if not (left and right and re.search(r"[,:]|\d\s*TO\s*\d", right[2])):
        yield old, new
        return
    labels, indices = [each.strip() for each in left[2].split(",")], _indices(right[2], line)
    if len(labels) == len(indices) and (len(labels) > 1 or labels[0] not in columns):
        yield from ((f"{left[1]}({a})", f"{right[1]}({b})") for a, b in zip(labels, indices, strict=True))
        return
    label = labels[0]
    items = [label] * (label in columns) or [
        name for name in columns if label.startswith(f"{name}_") or label.endswith(f"_{name}")
    ]
    if len(labels) > 1 or len(items) != 1:
        raise line.error(f"REPLACE needs one label for each index in {new}, or one data item that chooses. Correct it.")
    terms = (f"({items[0]}>={at}&{items[0]}<{at + 1})*{right[1]}({each})" for at, each in enumerate(indices, 1) if each)
    yield old, f"({'+'.join(terms) or 0})"


def read_abbreviations(stream: Stream, columns: Collection[str], labels: Mapping[str, Sequence[str]]) -> Abbreviations:
    """Read the records. `labels` has the label, if any, of each element of an array such as THETA."""
    found = Abbreviations()
    for record in stream.all("ABBREVIATED"):
        text, line = record.text.upper(), record.lines[0]
        for sides in _REPLACE.findall(text):
            old, new = (each.strip("'\"").strip() for each in sides)
            found.replacements.update(_replacements(old, new, columns, line) if old else ())
        text = _REPLACE.sub(blanked, text)
        for declarations in _DECLARE.findall(text):
            names = re.findall(r"(?:\b(INTEGER|DOWHILE)\s++)?(\w++)", re.sub(BRACKETS, " ", declarations))
            found.declared.update((name, bool(kind)) for kind, name in names)
        for option in record.options(_DECLARE.sub(blanked, text)):
            if option.name == "REPLACE":
                raise option.line.error("REPLACE needs two texts, as in REPLACE THETA(CL)=THETA(1). Correct it.")
    for array, own in labels.items():
        for at, label in enumerate(own, 1):
            if label[:1].isalpha():
                found.replacements.setdefault(f"{array}({label.upper()})", f"{array}({at})")
    return found
