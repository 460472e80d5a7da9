"""Abbreviated code, parsed and then followed in symbols: each variable becomes one expression. Nothing is run."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import lark

from magistan.nonmem import nodes
from magistan.nonmem.nodes import ONE, ZERO, Node, leaf, make, number
from magistan.nonmem.records import Line
from magistan.spec.keys import shorten

_SIGNS = {"EQ": "==", "NE": "/=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "AND": "&", "OR": "|", "NOT": "!"}
_DOTTED = re.compile(rf"\.\s*({'|'.join(_SIGNS)})N?\s*\.")
_TWO_WORDS = re.compile(r"^(ELSE|END|DO)\s+(IF|DO|WHILE)\b")
_OPERATORS = {"/=": "!=", "&": "and", "|": "or", "!": "not", "**": "^"}
_FUNCTIONS = {
    name.upper(): name for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "phi", "min", "max")
}
_FUNCTIONS |= {"GAMLN": "lgamma", "ALOG": "log"}
_TINY = number(2.8e-103)  # what NONMEM's protected functions take for zero
_DERIVED: dict[str, Callable[[Node], Node]] = {
    "LOG10": lambda x: make("/", make("log", x), make("log", number(10))),
    "PEXP": lambda x: make("exp", make("min", x, number(100))),
    "PLOG": lambda x: make("log", make("max", x, _TINY)),
    "PSQRT": lambda x: make("sqrt", make("max", x, ZERO)),
    "PNP": lambda x: make("max", x, _TINY),
    "PNG": lambda x: make("max", x, ZERO),
    "PHE": lambda x: make("min", x, number(100)),
    "PDZ": lambda x: make("/", ONE, make("ifelse", make("==", x, ZERO), _TINY, x)),
    "PZR": lambda x: make("ifelse", make("==", x, ZERO), _TINY, x),
}
_ARRAYS = {"THETA": nodes.THETA, "ETA": nodes.ETA, "EPS": nodes.EPS, "ERR": nodes.EPS, "A": nodes.STATE}
# Their values while the likelihood is computed.
_FLAGS = {"ICALL": 2, "COMACT": 0, "NPDE_MODE": 0, "IREP": 1, "A_0FLG": 1, "A_0_FLG": 1, "F_FLAG": 0}
CARRIED = "a value carried from one record to the next"
_REFUSED = dict.fromkeys(("NEWIND", "NEWL2", "NDREC", "NIREC", "LIREC", "COM"), CARRIED)
_REFUSED |= dict.fromkeys(("MIXNUM", "MIXEST", "MIXP"), "part of a mixture model")
_REFUSED |= dict.fromkeys(("DOSTIM", "DOSREC", "TSTATE", "MNOW", "MNEXT"), "a detail of PREDPP's calls")
_RANDOM = {nodes.ETA, nodes.EPS, nodes.STATE}


def refused(line: Line, what: str) -> Node:
    return leaf(nodes.REFUSED, (line, what))


@cache
def _parser() -> lark.Lark:
    return lark.Lark(Path(__file__).with_name("code.lark").read_text(encoding="utf-8"), parser="lalr")


def _statements(lines: list[Line], replacements: Mapping[str, str]) -> Iterator[tuple[Line, Any]]:
    text, first = "", None
    for line in lines:
        if line.code.lstrip().startswith('"'):
            raise line.refusal("verbatim Fortran")
        text, first = text + line.code.strip().upper(), first or line
        if text.endswith("&"):
            text = text[:-1] + " "
            continue
        for old, new in replacements.items():
            text = re.sub(rf"(?<!\w){re.escape(old)}(?!\w)", new.replace("\\", ""), text)
        if re.fullmatch(r"\([A-Z ]+\)", text):  # such as (OBSERVATIONS ONLY)
            text = "CALLFL=1" if re.search("ONCE|IND", text) else ""
        try:
            if text:
                yield first, _parser().parse(_DOTTED.sub(lambda sign: _SIGNS[sign[1]], _TWO_WORDS.sub(r"\1\2", text)))
        except lark.LarkError:
            raise first.error(f"`{shorten(text)}` cannot be read as abbreviated code. Check its syntax.") from None
        text, first = "", None


@dataclass
class _Block:
    """An open IF or DO."""

    line: Line
    before: dict[str, Node]
    condition: Node  # of the branch that is being read
    branches: list[tuple[Node, dict[str, Node]]] = field(default_factory=list)

    @property
    def is_dead(self) -> bool:
        return self.condition is ZERO or any(condition is ONE for condition, _ in self.branches)


class Program:
    """`values` has each variable's expression so far, and `names` the variable that each expression was given to."""

    def __init__(self, columns: Mapping[str, str], replacements: Mapping[str, str], notes: list[str]) -> None:
        self.values = {name: leaf(nodes.COLUMN, column) for name, column in columns.items()}
        self.values = {name: number(value) for name, value in _FLAGS.items()} | self.values
        self.names: dict[Node, str] = {}
        self.lines: dict[str, Line] = {}  # where each variable was last set
        self._replacements, self._notes, self._blocks = replacements, notes, list[_Block]()

    def run(self, lines: list[Line]) -> None:
        for line, statement in _statements(lines, self._replacements):
            self._execute(line, statement)
        if self._blocks:
            raise self._blocks[-1].line.error("this block is never closed. Add ENDIF or ENDDO.")

    def value(self, text: str, line: Line) -> Node:
        """Of an expression of our own."""
        return self._expression(_parser().parse(f"X = {text}").children[1], line)

    def _execute(self, line: Line, statement: Any) -> None:
        kind, parts = statement.data, statement.children
        if kind == "assign":
            self._assign(line, *parts)
        elif kind == "command":
            self._command(line, parts[0])
        elif kind in ("if_then", "if_line", "loop"):
            if kind == "loop" and not any(block.is_dead for block in self._blocks):
                raise line.refusal("a DO WHILE loop")
            self._blocks.append(_Block(line, dict(self.values), self._condition(parts[0], line)))
            if kind == "if_line":
                self._execute(line, parts[1])
                self._close()
        elif not self._blocks:
            raise line.error("no block is open here. Remove this line, or add its IF … THEN.")
        elif kind in ("end_if", "end_loop"):
            self._close()
        else:
            block = self._blocks[-1]
            block.branches.append((block.condition, self.values))
            self.values = dict(block.before)
            block.condition = self._condition(parts[0], line) if parts else ONE

    def _close(self) -> None:
        block = self._blocks.pop()
        branches, merged = [*block.branches, (block.condition, self.values)], dict(block.before)
        for name in dict.fromkeys(name for _, own in branches for name in own if own[name] is not merged.get(name)):
            given = [own[name] for _, own in branches if name in own]
            # NM-TRAN starts a random variable at zero in each call, and any other keeps the last record's value.
            is_random = any(each.kinds & _RANDOM for each in given) and name != "Y"
            value = otherwise = merged.get(name) or (ZERO if is_random else leaf(nodes.UNSET, (block.line, name)))
            for condition, own in reversed(branches):
                value = make("ifelse", condition, own.get(name, otherwise), value)
            merged[name] = value
            self.names.setdefault(value, name)
        self.values = merged

    def _command(self, line: Line, text: str) -> None:
        word = re.split(r"\W", text)[0]
        if any(block.is_dead for block in self._blocks) or word in ("WRITE", "PRINT", "OPEN", "CLOSE", "REWIND"):
            return
        if word == "EXIT" and self._blocks:
            note = "EXIT statements only steer NONMEM's search, and are left out."
            self._notes += [note] * (note not in self._notes)
        elif not (word == "INCLUDE" and "NONMEM_RESERVED" in text):
            raise line.refusal(f"`{shorten(text)}`")

    def _assign(self, line: Line, target: Any, expression: Any) -> None:
        name, value = str(target.children[0]), self._expression(expression, line)
        if target.data == "call":
            index = self._expression(target.children[1], line).constant
            if index is None:
                raise line.refusal(f"a variable index in {name}(…) = …")
            name = f"{name}({index:g})"
        self.values[name], self.lines[name] = value, line
        self.names.setdefault(value, name)

    def _condition(self, tree: Any, line: Line) -> Node:
        node = self._expression(tree, line)
        return node if node.is_condition else make("!=", node, ZERO)

    def _expression(self, tree: Any, line: Line) -> Node:
        first, *rest = tree.children
        if tree.data == "number":
            if not math.isfinite(value := float(first.replace("D", "E"))):
                raise line.error(f"{shorten(first)} is too large a number. Keep it below 1E308.")
            return number(value)
        if tree.data == "name":
            if first in _REFUSED and first not in self.values:
                return refused(line, f"{first}, {_REFUSED[first]},")
            return self.values.get(first) or leaf(nodes.UNSET, (line, str(first)))
        if tree.data == "call":
            return self._call(str(first), [self._expression(each, line) for each in rest], line)
        if tree.data == "unary":
            operand = self._expression(rest[0], line)
            return operand if first == "+" else make("negative" if first == "-" else "not", operand)
        return make(_OPERATORS.get(rest[0], str(rest[0])), *(self._expression(each, line) for each in (first, rest[1])))

    def _call(self, name: str, arguments: list[Node], line: Line) -> Node:
        plain = name if name in _FUNCTIONS or name in _DERIVED else name.removeprefix("D").removesuffix("1")
        if plain in _FUNCTIONS and (len(arguments) > 1) == (plain in ("MIN", "MAX")):
            found = arguments[0] if len(arguments) > 1 else make(_FUNCTIONS[plain], arguments[0])
            for other in arguments[1:]:
                found = make(_FUNCTIONS[plain], found, other)
            return found
        if plain in _DERIVED and len(arguments) == 1:
            return _DERIVED[plain](arguments[0])
        if name == "SIGMA" and len(arguments) <= 2 and all(each.constant for each in arguments):
            return leaf(nodes.SIGMA, (int(arguments[0].constant or 0), int(arguments[-1].constant or 0)))
        if len(arguments) == 1 and name not in _REFUSED:
            return self._element(name, arguments[0], line)
        return refused(line, f"{name}(…), {_REFUSED.get(name, 'a function or an array that is not known here')},")

    def _element(self, name: str, index: Node, line: Line) -> Node:
        if index.constant is None:
            choice = next(iter(nodes.leaves([index], "ifelse")), None)
            if choice is None or name not in _ARRAYS:
                return refused(line, f"{name}(…)")
            condition = choice.operands[0]
            sides = (self._element(name, nodes.replaced(index, {condition: side}), line) for side in (ONE, ZERO))
            return make("ifelse", condition, *sides)
        if name in _ARRAYS:
            return leaf(_ARRAYS[name], int(index.constant))
        if name == "MPAST":
            return make(">", leaf(nodes.TIME), leaf(nodes.MTIME, f"MTIME({index.constant:g})"))
        return self.values.get(f"{name}({index.constant:g})") or refused(line, f"{name}({index.constant:g})")
