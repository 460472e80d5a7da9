"""`$THETA`, `$OMEGA` and `$SIGMA`."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.nonmem.records import Line, Record, Stream

MOST_ESTIMATES = 500  # of each kind
UNBOUNDED = 1e6  # NONMEM's infinity

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[DE][-+]?\d+)?|INF(?:INITY|TY)?\b)"
_TOKEN = re.compile(
    rf"(?P<label>[A-Z]\w*)\s*=|(?P<number>{_NUMBER})|X\s*(?P<repeat>\d+)\b"
    r"|(?P<word>(?:BLO|DIA|SAM|VAL|NAM|NUM)[A-Z]*)\s*(?:=?\s*\((?P<given>[^()]*)\))?|(?P<flag>[A-Z]+)|(?P<sign>\S)",
    re.IGNORECASE,
)
_FLAGS = ("FIX", "UNI", "SD", "STA", "VAR", "COV", "COR", "CHO", "ABO", "NOA")


@dataclass(frozen=True)
class Theta:
    initial: float | None
    lower: float
    upper: float
    fixed: bool
    label: str
    line: Line


@dataclass(frozen=True)
class Block:
    """Of OMEGA or SIGMA."""

    first: int  # its first ETA or EPS, counted from 1
    covariance: Floats
    fixed: bool
    labels: tuple[str, ...]
    line: Line
    same_as: int | None = None  # the `first` of the block whose estimate it shares

    @property
    def members(self) -> range:
        return range(self.first, self.first + len(self.covariance))


@dataclass
class _Item:
    """A number, or numbers in brackets, with the flags that go with it. None is a number that was left out."""

    values: list[float | None]
    flags: set[str]
    label: str
    line: Line


def _number(text: str, line: Line) -> float:
    if not re.fullmatch(_NUMBER, text := text.strip().upper()):
        raise line.error(f"{text!r} is not a number. Correct it.")
    return math.copysign(math.inf, -1 if text[0] == "-" else 1) if "INF" in text else float(text.replace("D", "E"))


def _count(text: str, line: Line) -> int:
    if not (text.strip().isdecimal() and len(text) < 9 and 1 <= int(text) <= MOST_ESTIMATES):
        raise line.error(f"{text!r} is not a count from 1 to {MOST_ESTIMATES}. Correct it.")
    return int(text)


def _items(record: Record) -> tuple[list[_Item], dict[str, str]]:
    """And the record's own options, by their first three letters."""
    items, options, label, inside, comma = list[_Item](), dict[str, str](), "", False, False
    for line in record.lines:
        count = len(items)
        for token in _TOKEN.finditer(line.code):
            flag = (token["flag"] or "").upper()[:3]
            if token["label"] or token["word"]:
                label = token["label"] or ""
                options |= {token["word"].upper()[:3]: token["given"] or ""} if token["word"] else {}
            elif token["sign"] == "(" or (token["number"] and not inside):
                items.append(_Item([_number(token["number"], line)] if token["number"] else [], set(), label, line))
                inside, comma, label = not token["number"], False, ""
            elif token["number"]:
                items[-1].values.append(_number(token["number"], line))
                comma = False
            elif token["sign"] in (",", ")"):
                if inside and comma and token["sign"] == ",":
                    items[-1].values.append(None)
                inside, comma = inside and token["sign"] == ",", True
            elif token["repeat"] and items:
                items += [replace(items[-1], label="")] * (_count(token["repeat"], line) - 1)
            elif flag in _FLAGS and items:
                items[-1].flags.add(flag)
            elif flag in _FLAGS:
                options[flag] = ""
            else:
                raise line.error(f"{token[0]!r} cannot be read in ${record.name}. Check its syntax.")
            if len(items) > MOST_ESTIMATES**2 // 10:
                raise line.error(f"${record.name} has too many values. Shorten it.")
        is_alone = len(items) == count + 1 or (len(items) > count and "BLO" in options)
        if is_alone and not items[-1].label:
            items[-1] = replace(items[-1], label=line.comment)
    for name, item in zip(options.get("NAM", "").split(","), items, strict=False):
        item.label = name.strip() or item.label
    return items, options


def read_thetas(stream: Stream) -> list[Theta]:
    thetas: list[Theta] = []
    for item in (item for record in stream.all("THETA") for item in _items(record)[0]):
        values = [None, *item.values, None] if len(item.values) == 1 else [*item.values, None]
        if not 1 <= len(item.values) <= 3 or len(thetas) == MOST_ESTIMATES:
            raise item.line.error(
                f"a THETA has one to three numbers, and there are {MOST_ESTIMATES} at most. Correct it."
            )
        lower = -math.inf if values[0] is None or values[0] <= -UNBOUNDED else values[0]
        upper = math.inf if values[2] is None or values[2] >= UNBOUNDED else values[2]
        fixed, initial = "FIX" in item.flags or lower == upper, values[1]
        if fixed and initial is None:
            raise item.line.error("a fixed THETA needs its value. Give it.")
        if not fixed and initial is not None and not lower <= initial <= upper:
            raise item.line.error("this THETA's initial estimate is outside its bounds. Correct one of them.")
        thetas.append(Theta(initial, lower, upper, fixed, item.label, item.line))
    return thetas


def _covariance(values: list[float], size: int, flags: set[str]) -> Floats:
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    if "CHO" in flags:
        return lower @ lower.T
    variance = np.diag(lower) ** (2 if flags & {"SD", "STA"} else 1)
    beside = np.tril(lower, -1) * (np.sqrt(np.abs(np.outer(variance, variance))) if "COR" in flags else 1)
    return beside + beside.T + np.diag(variance)


def _blocks(record: Record, first: int, last: Block | None) -> Iterator[Block]:
    (items, options), line = _items(record), record.lines[0]
    values = [value or 0.0 for item in items for value in item.values]
    if "SAM" in options:
        if last is None:
            raise line.error("SAME has no block before it. Give this one's values.")
        for copy in range(_count(options["SAM"] or "1", line)):
            yield replace(last, first=first + copy * len(last.members), same_as=last.same_as or last.first)
    elif "BLO" in options:
        size, flags = _count(options["BLO"], line), set(options).union(*(item.flags for item in items))
        if "VAL" in options:
            diagonal, other = ([_number(each, line) for each in options["VAL"].split(",")] * 2)[:2]
            values = [diagonal if row == column else other for row, column in zip(*np.tril_indices(size), strict=True)]
        if len(values) != size * (size + 1) // 2:
            raise line.error(f"BLOCK({size}) needs {size * (size + 1) // 2} values, and has {len(values)}. Correct it.")
        labels = [item.label for item in items for _ in item.values] or [""] * len(values)
        own = tuple(labels[row * (row + 3) // 2] for row in range(size))
        yield Block(first, _covariance(values, size, flags), "FIX" in flags, own, line)
    else:
        each = [(value or 0.0, item) for item in items for value in item.values]
        for at, (value, item) in enumerate(each):
            flags = item.flags | set(options)
            yield Block(first + at, _covariance([value], 1, flags), "FIX" in flags, (item.label,), item.line)


def read_blocks(stream: Stream, name: str) -> list[Block]:
    blocks: list[Block] = []
    for record in stream.all(name):
        blocks += _blocks(record, blocks[-1].members.stop if blocks else 1, blocks[-1] if blocks else None)
        if blocks and blocks[-1].members.stop > MOST_ESTIMATES:
            raise record.lines[0].error(f"${name} has over {MOST_ESTIMATES} rows. Shorten it.")
    for block in blocks:
        # Estimates that were rounded for print may be a little short of one, which does not harm a start.
        least = 1e-9 if block.fixed else 0.01
        if (
            not np.isfinite(block.covariance).all()
            or np.linalg.eigvalsh(block.covariance)[0] < -least * block.covariance.max()
        ):
            raise block.line.error(f"these values of ${name} are no covariance matrix. Correct them.")
    return blocks
