"""A control stream's records, and those that are refused."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from magistan.errors import InputError
from magistan.spec.text import decode
from magistan.spec.toml_file import read_limited

MAX_STREAM_BYTES = 200_000

_USED = (
    "PROBLEM", "INPUT", "DATA", "SUBROUTINES", "MODEL", "PK", "DES", "ERROR", "PRED", "THETA", "OMEGA", "SIGMA",
    "ESTIMATION", "ABBREVIATED",
)  # fmt: skip
# These bear on output, on the algorithm or on a later step, and not on the likelihood.
_PASSED = (
    "TABLE", "COVARIANCE", "SCATTERPLOT", "SIZES", "TOLERANCE", "WARNINGS", "SIMULATION", "NONPARAMETRIC", "ETAS",
    "PHIS", "CHAIN", "ANNEAL", "DESIGN", "FORMAT", "DEFAULT", "RCOV", "RCOVI", "INDEX", "INDXS",
)  # fmt: skip
_REFUSED = {
    "MIXTURE": "a mixture model", "PRIOR": "a prior", "THETAP": "a prior", "THETAPV": "a prior", "OMEGAP": "a prior",
    "OMEGAPD": "a prior", "SIGMAP": "a prior", "SIGMAPD": "a prior", "OLKJDF": "a prior", "SLKJDF": "a prior",
    "OVARF": "a prior", "SVARF": "a prior", "TTDF": "a prior", "LEVEL": "a further level of random effects",
    "AES": "an algebraic equation", "AESINITIAL": "an algebraic equation", "INFN": "code that may change the data",
    "MSFI": "a model specification file", "CONTR": "a user's own objective", "BIND": "a change of covariates' timing",
    "THETAI": "a transformation of THETA", "THETAR": "a transformation of THETA", "SUPER": "a superproblem",
    "OMIT": "a change of the data's columns",
}  # fmt: skip
_ALIASES = {
    "INFILE": "DATA",
    "SUBS": "SUBROUTINES",
    "ESTM": "ESTIMATION",
    "ESTIMATE": "ESTIMATION",
    "COVR": "COVARIANCE",
}
_ALIASES |= {"SIML": "SIMULATION", "SIMULATE": "SIMULATION", "THTA": "THETA", "THI": "THETAI", "THR": "THETAR"}
_HEAD = re.compile(r"\s*\$([A-Za-z]+)(.*)", re.DOTALL)
_OPTION = re.compile(
    r"""([^\s,=()'"]+)?\s*=?\s*(\((?:[^()]|\([^()]*\))*\))|([^\s,=()'"]+)(?:[ \t]*=[ \t]*('[^']*'|"[^"]*"|[^\s,]*))?"""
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


class Option(NamedTuple):
    name: str  # as written
    value: str  # with any brackets
    line: Line

    def is_short_for(self, *words: str) -> bool:
        return any(word.startswith(self.name.upper()) and len(self.name) >= min(len(word), 3) for word in words)


@dataclass(frozen=True)
class Record:
    name: str
    lines: list[Line]

    def options(self, skip: int = 0) -> Iterator[Option]:
        """Those after so many characters."""
        text = "\n".join(line.code for line in self.lines)
        for match in _OPTION.finditer(text, skip):
            name, value = (match[1] or "", match[2]) if match[2] else (match[3], match[4] or "")
            yield Option(name, value, self.lines[text.count("\n", 0, match.end() - len(match[0].lstrip()))])


@dataclass(frozen=True)
class Stream:
    path: Path
    records: list[Record]
    notes: list[str]  # what a reader should know of the translation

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


def _name(written: str, line: Line) -> str:
    known, word = (*_USED, *_PASSED, *_REFUSED), written.upper()
    matches = [name for name in known if name == word] or [name for name in known if name.startswith(word)]
    name = _ALIASES.get(word) or (matches[0] if matches and len(word) >= min(3, len(matches[0])) else word.rstrip("S"))
    if name in _REFUSED:
        raise line.refusal(f"${written}, {_REFUSED[name]},")
    if name not in known:
        raise line.error(f"${written} is not a record that is known here. Check its spelling, or remove it.")
    return name


def read_stream(path: Path) -> Stream:
    """Its first problem."""
    origin, stream = str(path), Stream(path, [], [])
    text = decode(read_limited(path, origin, MAX_STREAM_BYTES, "control stream"), origin)
    for number, written in enumerate(re.split(r"\r\n?|\n", text.replace("\x1a", "")), 1):
        code, _, comment = written.replace("\xa0", " ").partition(";")
        line = Line(origin, number, code, comment.strip("; \t"))
        if head := _HEAD.fullmatch(code):
            name = _name(head[1], line)
            if name == "PROBLEM" and stream.all(name):
                stream.notes.append(f"Only the first problem is read, which ends at line {number - 1}.")
                break
            stream.records.append(Record(name, [line._replace(code=head[2])]))
        elif stream.records:
            stream.records[-1].lines.append(line)
    return stream
