"""`$THETA`, `$OMEGA` and `$SIGMA`."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from magistan.arrays import Floats
from magistan.nonmem.records import Line, Record, Stream
from magistan.nonmem.vocabulary import ESTIMATES, HONOURED, find

MOST_ESTIMATES = 500  # of each kind
UNBOUNDED = 1e6  # NONMEM's infinity

_NUMBER = r"[-+]?(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[DE][-+]?[0-9]++)?|INF(?:INITY|TY)?\b)"
_TOKEN = re.compile(
    r"(?P<option>NUM[A-Z]*P[A-Z]*+)\s*+=?\s*+[0-9]++"
    r"|(?P<word>(?:BLO|DIA|SAM|VAL|NAM)[A-Z]*+)\s*+(?:=?\s*+\((?P<given>[^()]*+)\))?"
    rf"|(?P<label>[A-Z]\w*+)\s*+=|(?P<number>{_NUMBER})|X\s*+(?P<repeat>[0-9]++)\b|(?P<flag>[A-Z]++)|(?P<sign>\S)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Theta:
    initial: float | None
    lower: float
    upper: float
    fixed: bool
    label: str
    line: Line
    symbol: str  # the label that code may use for it, which is never a comment


@dataclass(frozen=True)
class Block:
    """Of OMEGA or SIGMA."""

    first: int  # its first ETA or EPS, counted from 1
    covariance: Floats
    fixed: bool
    labels: tuple[str, ...]
    line: Line
    symbols: tuple[str, ...]
    same_as: int | None = None  # the `first` of the block whose estimate it shares

    @property
    def members(self) -> range:
        return range(self.first, self.first + len(self.covariance))


@dataclass
class _Item:
    """A number, or numbers in brackets, with the flags that go with it. None is a number that was left out."""

    values: list[float | None]
    flags: set[str]
    symbol: str
    line: Line
    comment: str = ""

    @property
    def label(self) -> str:
        return self.symbol or self.comment


def _number(text: str, line: Line) -> float:
    if not re.fullmatch(_NUMBER, text := text.strip().upper()):
        raise line.error(f"{text!r} is not a number. Correct it.")
    return math.copysign(math.inf, -1 if text[0] == "-" else 1) if "INF" in text else float(text.replace("D", "E"))


def _count(text: str, line: Line) -> int:
    if not (text.strip().isdecimal() and len(text) < 9 and 1 <= int(text) <= MOST_ESTIMATES):
        raise line.error(f"{text!r} is not a count from 1 to {MOST_ESTIMATES}. Correct it.")
    return int(text)


def _items(record: Record) -> tuple[list[_Item], dict[str, str]]:
    """Return a record's items, and its own options by their full names."""
    items, options, label, inside, comma = list[_Item](), dict[str, str](), "", False, False
    place = "$THETA" if record.name in ("THETA", "THETAP", "OMEGAPD", "SIGMAPD") else ESTIMATES
    for line in record.lines:
        count, code, at = len(items), line.code.rstrip().removesuffix("&"), 0
        while token := _TOKEN.search(code, at):
            at, word = token.end(), token["option"] or token["word"] or token["flag"]
            if word and not find(place, word) and (named := re.match(r"(\w+)\s*=", code[token.start() :])):
                label, at = named[1], token.start() + named.end()  # a label that starts as an option does, as VALV=
            elif word:
                term = line.term(place, word)
                if token["flag"] and items:
                    items[-1].flags.add(term.word)
                elif token["flag"] and place == "$THETA" and term.status == HONOURED:
                    raise line.error(f"{word} must follow the value that it belongs to. Move it.")
                else:
                    options[term.word] = token["given"] or ""
            elif token["label"]:
                label = token["label"]
            elif not inside and (token["sign"] == "(" or token["number"]):
                items.append(_Item([_number(token["number"], line)] if token["number"] else [], set(), label, line))
                inside, comma, label = not token["number"], False, ""
            elif token["number"]:
                items[-1].values.append(_number(token["number"], line))
                comma = False
            elif token["sign"] == "," or (inside and token["sign"] == ")"):
                if inside and token["sign"] == "," and (comma or not items[-1].values):
                    items[-1].values.append(None)
                inside, comma = inside and token["sign"] == ",", True
            elif token["repeat"] and items:
                items += [replace(items[-1], symbol="", comment="")] * (_count(token["repeat"], line) - 1)
            else:
                raise line.error(f"{token[0]!r} cannot be read in ${record.name}. Check its syntax.")
            if len(items) > MOST_ESTIMATES**2 // 10:
                raise line.error(f"${record.name} has too many values. Shorten it.")
        if len(items) == count + 1 or (len(items) > count and "BLOCK" in options):
            items[-1] = replace(items[-1], comment=line.comment)
    if inside and any(each.code.strip() for each in record.lines[record.lines.index(items[-1].line) + 1 :]):
        raise items[-1].line.error("a bracket is never closed. Add it.")
    for at, name in enumerate(options.get("NAMES", "").split(",")[: len(items) * ("BLOCK" not in options)]):
        items[at] = replace(items[at], symbol=name.strip() or items[at].symbol)
    return items, options


def read_thetas(stream: Stream, held: bool, name: str = "THETA") -> list[Theta]:
    """Read the THETAs, or a record like theirs. They are all fixed if they are `held`."""
    thetas: list[Theta] = []
    for item in (item for record in stream.all(name) for item in _items(record)[0]):
        values = [None, *item.values, None] if len(item.values) == 1 else [*item.values, None]
        if not 1 <= len(item.values) <= 3 or len(thetas) == MOST_ESTIMATES:
            raise item.line.error(
                f"a THETA has one to three numbers, and there are {MOST_ESTIMATES} at most. Correct it."
            )
        lower = -math.inf if values[0] is None or values[0] <= -UNBOUNDED else values[0]
        upper = math.inf if values[2] is None or values[2] >= UNBOUNDED else values[2]
        fixed, initial = "FIXED" in item.flags or lower == upper, values[1]
        if (fixed or held) and (initial is None or not math.isfinite(initial)):
            raise item.line.error("a THETA that is not estimated needs its value. Give it.")
        if not fixed and initial is not None and not lower <= initial <= upper:
            raise item.line.error("this THETA's initial estimate is outside its bounds. Correct one of them.")
        thetas.append(Theta(initial, lower, upper, fixed or held, item.label, item.line, item.symbol.upper()))
    return thetas


def _covariance(values: list[float], size: int, flags: set[str]) -> Floats:
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    if "CHOLESKY" in flags:
        return lower @ lower.T
    variance = np.diag(lower) ** (2 if "STANDARD" in flags else 1)
    beside = np.tril(lower, -1) * (np.sqrt(np.abs(np.outer(variance, variance))) if "CORRELATION" in flags else 1)
    return beside + beside.T + np.diag(variance)


def _blocks(record: Record, first: int, last: Block | None) -> Iterator[Block]:
    (items, options), line = _items(record), record.lines[0]
    values = [value or 0.0 for item in items for value in item.values]
    owners = [item for item in items for _ in item.values]
    if "SAME" in options:
        if last is None:
            raise line.error("SAME has no block before it. Give this one's values.")
        if values or (options.get("BLOCK") and _count(options["BLOCK"], line) != len(last.members)):
            raise line.error("SAME takes its size and its values from the block before it. Correct this one.")
        for copy in range(_count(options["SAME"] or "1", line)):
            start, symbols = first + copy * len(last.members), ("",) * len(last.members)
            yield replace(last, first=start, symbols=symbols, same_as=last.same_as or last.first)
    elif "BLOCK" in options:
        size, flags = _count(options["BLOCK"], line), set(options).union(*(item.flags for item in items))
        if "VALUES" in options:
            diagonal, other = ([_number(each, line) for each in options["VALUES"].split(",")] * 2)[:2]
            values += [diagonal if a == b else other for a, b in zip(*np.tril_indices(size), strict=True)]
        if len(values) != size * (size + 1) // 2:
            raise line.error(f"BLOCK({size}) needs {size * (size + 1) // 2} values, and has {len(values)}. Correct it.")
        each = owners or [_Item([], set(), "", line)] * len(values)
        names = options.get("NAMES", "").split(",") + [""] * size
        symbols = tuple(names[row].strip() or each[row * (row + 1) // 2].symbol for row in range(size))
        labels = tuple(symbols[row] or each[row * (row + 3) // 2].label for row in range(size))
        yield Block(first, _covariance(values, size, flags), "FIXED" in flags, labels, line, symbols)
    else:
        if "VALUES" in options or ("DIAGONAL" in options and _count(options["DIAGONAL"], line) != len(values)):
            raise line.error(f"${record.name} needs a value for each of its variances. Give them.")
        for at, (value, item) in enumerate(zip(values, owners, strict=True)):
            flags = item.flags | set(options)
            covariance = _covariance([value], 1, flags)
            yield Block(first + at, covariance, "FIXED" in flags, (item.label,), item.line, (item.symbol,))


def read_blocks(stream: Stream, name: str, held: bool) -> list[Block]:
    """Read the blocks of OMEGA or SIGMA, which are all fixed if they are `held`."""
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
    if (
        name == "OMEGA"
        and blocks
        and all(each.fixed and (each.covariance.diagonal() == UNBOUNDED).all() for each in blocks)
    ):
        raise blocks[0].line.refusal("an OMEGA of 1E+06 FIXED, which leaves the random effects unconstrained,")
    return [replace(block, fixed=True) for block in blocks] if held else blocks
