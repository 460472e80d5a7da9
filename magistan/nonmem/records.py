"""A control stream's records and their options, each looked up in the vocabulary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from magistan.errors import InputError
from magistan.nonmem.vocabulary import METHOD, RECORD, REFUSED, STATEMENT, Term, find
from magistan.spec.keys import shorten
from magistan.spec.text import decode
from magistan.spec.toml_file import read_limited

MAX_STREAM_BYTES = 200_000
BRACKETS = r"\((?:[^()]|\([^()]*+\))*+\)"
QUOTED = r"""'[^'\n]*+'|"[^"\n]*+\""""

_HEAD = re.compile(r"\s*+\$([A-Za-z]++)(.*)", re.DOTALL)
_INCLUDE = re.compile(rf"\s*+(?:\$INC[A-Z]*+|INCLUDE)(?!\w|\s*+=)\s*+({QUOTED}|\S*+)\s*+(.*)", re.IGNORECASE)
_OPTION = re.compile(
    rf"""([^\s,=()'"]++)(?:\s*+=?\s*+({BRACKETS})|[ \t]*+=[ \t]*+({QUOTED}|,\S*+|(?:[^\s,(]|{BRACKETS})*+))?"""
    rf"|({BRACKETS}|{QUOTED}|[^\s,])"
)


class Line(NamedTuple):
    origin: str
    number: int
    code: str
    comment: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}, line {self.number}: {message}")

    def refusal(self, what: str, remedy: str = "Remove it, or write the model file by hand.") -> InputError:
        return self.error(f"{what} is not supported. {remedy}")

    def term(self, place: str, written: str) -> Term:
        """Look a word up, and refuse it unless the vocabulary allows it in this place."""
        shown = {RECORD: "${}", STATEMENT: "{}"}.get(place, "{} in " + place).format(shorten(written))
        if (term := find(place, written)) is None:
            kind = "a record" if place == RECORD else "a word"
            raise self.error(f"{shown} is not {kind} that is known here. Check its spelling, or remove it.")
        if term.status == REFUSED:
            raise self.refusal(f"{shown}, {term.meaning},")
        return term


class Option(NamedTuple):
    name: str
    value: str  # with any brackets or quotes
    line: Line


@dataclass(frozen=True)
class Record:
    name: str
    lines: list[Line]

    @property
    def text(self) -> str:
        return "\n".join(line.code.rstrip().removesuffix("&") for line in self.lines)

    def items(self, text: str | None = None) -> Iterator[Option]:
        """Yield its words as they are written, with their values. `text` is its own, with parts blanked out."""
        text, at, start = self.text if text is None else text, 0, 0
        for match in _OPTION.finditer(text):
            at, start = at + text.count("\n", start, match.start()), match.start()
            yield Option(match[1] or match[4], match[2] or match[3] or "", self.lines[at])

    def options(self, text: str | None = None) -> Iterator[Option]:
        """Yield its options under their full names. A value may follow its option with no `=`, as in TOL 6 or TOL6."""
        waiting, place = list(self.items(text))[::-1], f"${self.name}"
        while waiting:
            name, value, line = waiting.pop()
            if not (value or find(place, name)) and (joined := re.fullmatch(r"([A-Za-z]++)(\d++)", name)):
                name, value = joined.groups()
            term = line.term(place, name)
            if value and not (term.takes_value or term.word == "SLOW"):
                raise line.error(f"{name} in {place} takes no value, and has {shorten(value)}. Remove it.")
            if (
                term.takes_value
                and not value
                and waiting
                and (term.word == METHOD or not find(place, waiting[-1].name))
            ):
                value = "".join(waiting.pop()[:2])
            yield Option(term.word, value, line)


def blanked(match: re.Match[str]) -> str:
    """Return only the line ends of a match, so that what follows it keeps its line."""
    return " " + "\n" * match[0].count("\n")


@dataclass(frozen=True)
class Stream:
    path: Path
    records: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what a reader should know of the translation
    warnings: list[str] = field(default_factory=list)

    def all(self, name: str) -> list[Record]:
        return [record for record in self.records if record.name == name]

    def lines(self, name: str) -> list[Line]:
        return [line for record in self.all(name) for line in record.lines]

    def options(self, name: str) -> list[Option]:
        return [option for record in self.all(name) for option in record.options()]

    def require(self, name: str) -> Record:
        if not self.all(name):
            raise InputError(
                f"{self.path}: there is no ${name} record. Add one, or check that this is a control stream."
            )
        return self.all(name)[0]

    def forbid(self, name: str, reason: str) -> None:
        """Refuse a record that would otherwise go unread."""
        for record in self.all(name):
            raise record.lines[0].error(f"${name} has no place {reason}. Remove one of them.")


def _lines(path: Path) -> list[Line]:
    origin = str(path)
    text = decode(read_limited(path, origin, MAX_STREAM_BYTES, "control stream"), origin)
    parts = (each.replace("\xa0", " ").partition(";") for each in re.split(r"\r\n?|\n", text.replace("\x1a", "")))
    return [Line(origin, number, code, comment.strip("; \t")) for number, (code, _, comment) in enumerate(parts, 1)]


def _with_includes(path: Path) -> Iterator[Line]:
    room = MAX_STREAM_BYTES
    for line in _lines(path):
        if not (match := _INCLUDE.fullmatch(line.code)):
            yield line
            continue
        name, copies = match[1].strip("'\"").replace("\\", "/"), match[2].strip() or "1"
        if Path(name).name.upper().startswith("NONMEM_RESERVED"):  # it only declares NONMEM's own variables
            continue
        if not (re.fullmatch(r"[0-9]{1,4}", copies) and name and (path.parent / name).is_file()):
            raise line.error(f"`{shorten(line.code.strip())}` names no file that is there. Correct it, or remove it.")
        included = _lines(path.parent / name)
        if (room := room - int(copies) * sum(len(each.code) + 1 for each in included)) < 0:
            raise line.error(f"the included files come to over {MAX_STREAM_BYTES:,} bytes. Shorten them.")
        for own in included * int(copies):
            if _INCLUDE.fullmatch(own.code) and "NONMEM_RESERVED" not in own.code.upper():
                raise own.error("an included file cannot include another. Move this line to the stream itself.")
            yield own._replace(code="") if _INCLUDE.fullmatch(own.code) else own


def read_stream(path: Path) -> Stream:
    """Read its first problem, with the files that it includes."""
    stream, stray = Stream(path), None
    for line in _with_includes(path):
        if head := _HEAD.fullmatch(line.code):
            written = head[1] if find(RECORD, head[1]) else re.sub("[sS]$", "", head[1])  # as in $THETAS
            name = line.term(RECORD, written).word
            if name == "PROBLEM" and stream.all(name):
                stream.notes.append(f"Only the first problem is read, which ends at line {line.number - 1}.")
                break
            stream.records.append(Record(name, [line._replace(code=head[2])]))
        elif stream.records:
            stream.records[-1].lines.append(line)
        elif line.code.strip():
            stray = stray or line
    if stray and stream.records:
        raise stray.error(f"`{shorten(stray.code.strip())}` belongs to no record. Start a comment with a semicolon.")
    return stream
