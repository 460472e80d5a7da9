"""Abbreviated code, parsed and then followed in symbols: each variable becomes one expression. Nothing is run."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import lark

from magistan.nonmem import nodes
from magistan.nonmem.abbreviations import Abbreviations
from magistan.nonmem.inputs import Inputs
from magistan.nonmem.nodes import ONE, TWO, ZERO, Node, leaf, make, number
from magistan.nonmem.records import Line
from magistan.nonmem.verbatim import without_verbatim
from magistan.nonmem.vocabulary import FUNCTION, ITEM, REFUSED, STATEMENT, UNREADABLE, VARIABLE, find
from magistan.spec.keys import shorten

_SIGNS = {"EQ": "==", "NE": "/=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "AND": "&", "OR": "|", "NOT": "!"}
_DOTTED = re.compile(rf"\.\s*({'|'.join(_SIGNS)})N?\s*\.")
_TWO_WORDS = re.compile(r"^(ELSE|END|DO)\s+(IF|DO|WHILE)\b")
_OPERATORS = {"/=": "!=", "&": "and", "|": "or", "!": "not", "**": "^"}
_PLAIN = ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh", "abs", "phi")
_TINY = number(2.8e-103)  # what NONMEM's protected functions take for zero
_GUARD = 1e-4  # the most that is added to a prediction only to keep it from zero
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name.upper(): partial(make, name) for name in _PLAIN},
    "LOG": lambda x: make("log", _kept_positive(x)),
    "GAMLN": partial(make, "lgamma"),
    "INT": partial(make, "trunc"),
    "MOD": lambda x, y: make("-", x, make("*", y, make("trunc", make("/", x, y)))),
    "MIN": lambda *values: reduce(partial(make, "min"), values),
    "MAX": lambda *values: reduce(partial(make, "max"), values),
    "ASIN": lambda x: make(
        "*", TWO, make("atan", make("/", x, make("+", ONE, make("sqrt", make("-", ONE, make("^", x, TWO))))))
    ),
    "ACOS": lambda x: make("-", number(math.pi / 2), _FUNCTIONS["ASIN"](x)),
    "LOG10": lambda x: make("/", make("log", x), make("log", number(10))),
    "PLOG10": lambda x: _FUNCTIONS["LOG10"](make("max", x, _TINY)),
    "PEXP": lambda x: make("exp", make("min", x, number(100))),
    "PLOG": lambda x: make("log", make("max", x, _TINY)),
    "PSQRT": lambda x: make("sqrt", make("max", x, ZERO)),
    "PNP": lambda x: make("max", x, _TINY),
    "PNG": lambda x: make("max", x, ZERO),
    "PHE": lambda x: make("min", x, number(100)),
    "PDZ": lambda x: make("/", ONE, make("ifelse", make("==", x, ZERO), _TINY, x)),
    "PZR": lambda x: make("ifelse", make("==", x, ZERO), _TINY, x),
}
_ARRAYS = {"THETA": nodes.THETA, "ETA": nodes.ETA, "EPS": nodes.EPS, "A": nodes.STATE}
_SETTABLE = ("A_0", "DADT", "P", "MIXP", "MTIME", "COM", "ETASXI")  # NONMEM's arrays whose elements code may set
_MATRICES = {"OMEGA": nodes.OMEGA, "SIGMA": nodes.SIGMA}
# Their values while the likelihood is computed.
_FLAGS = {"ICALL": 2, "COMACT": 0, "NPDE_MODE": 0, "IREP": 1, "F_FLAG": 0}
# The calls that matter, by their flags: on a subject's first record, on its later ones, and the two before the fit.
_CALLS = ({"A_0FLG": ONE}, {"A_0FLG": ZERO}, {"A_0FLG": ZERO, "ICALL": ZERO}, {"A_0FLG": ZERO, "ICALL": ONE})
_PROTOCOLS = {"ONCE|IND": 1, "NEW|OBS": 0, "NON|ADD|LAG": -2, "EVERY": -1}  # CALLFL, by the words of its phrase
_RANDOM = {nodes.ETA, nodes.EPS, nodes.STATE}


def _kept_positive(value: Node) -> Node:
    """Let a tiny term that guards a logarithm of amounts do so on a rough grid too, where those may dip below zero."""
    for amounts, guard in (value.operands, value.operands[::-1]) if value.kind == "+" else ():
        if nodes.STATE in amounts.kinds and 0 < (guard.constant or 0) <= _GUARD:
            return make("+", make("max", amounts, ZERO), guard)
    return value


def refused(line: Line, what: str) -> Node:
    return leaf(nodes.REFUSED, (line, what))


@cache
def _parser() -> lark.Lark:
    return lark.Lark(Path(__file__).with_name("code.lark").read_text(encoding="utf-8"), parser="lalr")


def _statements(lines: list[Line], abbreviations: Abbreviations) -> Iterator[tuple[Line, Any]]:
    text, first = "", None
    for line in lines:
        text, first = text + line.code.strip().upper(), first or line
        if text.endswith("&") and line is not lines[-1]:
            text = text[:-1] + " "
            continue
        text = abbreviations.expanded(text, first)
        if re.fullmatch(r"\([^()]+\)", text):  # such as (OBSERVATIONS ONLY)
            flags = (f"CALLFL={flag}" for words, flag in _PROTOCOLS.items() if re.search(words, text))
            text = text[1:-1] if "=" in text else next(flags, text)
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
    tests: list[list[Node]]  # the condition of each branch so far, in each of `_CALLS`
    finished: list[dict[str, Node]] = field(default_factory=list)  # the values that each earlier branch left

    def may_run(self, call: int) -> bool:
        """Say whether the branch that is being read could run in this one of `_CALLS`."""
        return self.tests[-1][call] is not ZERO and all(each[call] is not ONE for each in self.tests[:-1])


class Program:
    """`values` has each variable's expression so far, and `names` the variable that each expression was given to."""

    def __init__(self, inputs: Inputs, abbreviations: Abbreviations, notes: list[str]) -> None:
        self.values = {name: leaf(nodes.COLUMN, column) for name, column in inputs.columns.items()}
        self.values = {name: number(value) for name, value in _FLAGS.items()} | self.values
        self.values.setdefault("NEWIND", make("ifelse", make("!=", nodes.IS_NEW, ZERO), ONE, TWO))
        self.recursive: set[str] = set()  # the variables that some statement gives their own value
        self.names: dict[Node, str] = {}
        self.lines: dict[str, Line] = {}  # where each variable was last set
        self._inputs, self._abbreviations, self._notes, self._blocks = inputs, abbreviations, notes, list[_Block]()

    def run(self, lines: list[Line]) -> None:
        for line, statement in _statements(without_verbatim(lines, self._notes), self._abbreviations):
            self._execute(line, statement)
        if self._blocks:
            raise self._blocks[-1].line.error("this block is never closed. Add ENDIF or ENDDO.")

    def rewrite(self, changes: Mapping[Node, Node], names: Iterable[str] | None = None) -> None:
        """Make these changes in the values of the variables that are named, or of all."""
        own = {name: self.values[name] for name in (self.values if names is None else names)}
        new = nodes.rewritten(own.values(), changes) if changes else {}
        self.values |= {name: new.get(node, node) for name, node in own.items()}
        self.names = {new[old]: name for old, name in self.names.items() if old in new and old.operands} | self.names

    def value(self, text: str, line: Line) -> Node:
        """Evaluate an expression that is the translator's own, and not the stream's."""
        return self._expression(_parser().parse(f"X = {text}").children[1], line)

    def _execute(self, line: Line, statement: Any) -> None:
        kind, parts = statement.data, statement.children
        if kind == "assign":
            self._assign(line, *parts)
        elif kind == "command":
            self._command(line, parts[0])
        elif kind in ("if_then", "if_line", "loop"):
            if kind == "loop":
                self._command(line, "DOWHILE")
            self._blocks.append(_Block(line, dict(self.values), [self._conditions(parts[0], line)]))
            if kind == "if_line":
                self._execute(line, parts[1])
                self._close()
        elif not self._blocks:
            raise line.error("no block is open here. Remove this line, or add its IF … THEN.")
        elif kind in ("end_if", "end_loop"):
            self._close()
        else:
            block = self._blocks[-1]
            block.finished.append(self.values)
            self.values = dict(block.before)
            block.tests.append(self._conditions(parts[0], line) if parts else [ONE] * len(_CALLS))

    def _may_run(self) -> list[bool]:
        return [all(block.may_run(call) for block in self._blocks) for call in range(len(_CALLS))]

    def _close(self) -> None:
        block = self._blocks.pop()
        branches = [(tests[0], own) for tests, own in zip(block.tests, [*block.finished, self.values], strict=True)]
        merged = dict(block.before)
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
        if not any(self._may_run()[:2]):
            return
        line.term(STATEMENT, word)
        if word == "EXIT" and not self._blocks:
            raise line.refusal("an EXIT on every record")
        if word == "EXIT":
            self._notes.append("EXIT statements only steer NONMEM's search, and are left out.")

    def _assign(self, line: Line, target: Any, expression: Any) -> None:
        written, value = str(target.children[0]), self._expression(expression, line)
        term, (first, later, *before) = find(VARIABLE, written), self._may_run()
        name = term.word if term and target.data == "call" else written
        if term and term.status == REFUSED:
            raise line.refusal(f"{name}, {term.meaning},")
        if name in self._inputs.columns and (find(ITEM, self._inputs.columns[name]) if first else any(before)):
            raise line.refusal(f"code that rewrites the data item {name}", "Change the data file in its place.")
        if target.data == "call" and (first or any(before)):
            if name in _ARRAYS or name in _MATRICES:
                raise line.refusal(f"code that sets {name}(…)")
            if not (name in _SETTABLE or name in self._abbreviations.declared or name.startswith("VECTR")):
                raise line.error(f"{name}(…) is not an array that is known here. Check its spelling, or declare it.")
        if expression.data == "name" and expression.children[0] == name:
            self.recursive.add(name)
        if later and not first:
            raise line.refusal(f"code that sets {name} on every record but the first")
        if first and not later and name != "A_0":
            columns = nodes.leaves([value], nodes.COLUMN)
            value = nodes.replaced(value, {each: leaf(nodes.FIRST, (line, each.value)) for each in columns})
        if self._abbreviations.declared.get(name):
            value = self._call("INT", [value], line)
        if target.data == "call":
            indices = [self._expression(each, line).constant for each in target.children[1:]]
            if None in indices and first:
                raise line.refusal(f"a variable index in {name}(…) = …")
            name = f"{name}({','.join(f'{each or 0:g}' for each in indices)})"
        self.values[name] = value
        if first:
            self.lines[name] = line
        self.names.setdefault(value, name)

    def _conditions(self, tree: Any, line: Line) -> list[Node]:
        """Return what a condition is in each of `_CALLS`."""
        found, values = [], self.values
        for flags in _CALLS:
            self.values = values | flags
            node = self._expression(tree, line)
            found.append(node if node.is_condition else make("!=", node, ZERO))
        self.values = values
        return found

    def _unset(self, name: str, line: Line) -> Node:
        if (term := find(VARIABLE, name)) and term.status in (REFUSED, UNREADABLE):
            return refused(line, f"{name}, {term.meaning},")
        if name in self._inputs.dropped:
            return refused(line, f"reading {name}, which $INPUT drops,")
        return leaf(nodes.UNSET, (line, name))

    def _expression(self, tree: Any, line: Line) -> Node:
        first, *rest = tree.children
        if tree.data == "number":
            if not math.isfinite(value := float(first.replace("D", "E"))):
                raise line.error(f"{shorten(first)} is too large a number. Keep it below 1E308.")
            return number(value)
        if tree.data == "name":
            return self.values.get(first) or self._unset(str(first), line)
        if tree.data == "call":
            return self._call(str(first), [self._expression(each, line) for each in rest], line)
        if tree.data == "unary":
            operand = self._expression(rest[0], line)
            return operand if first == "+" else make("negative" if first == "-" else "not", operand)
        return make(_OPERATORS.get(rest[0], str(rest[0])), *(self._expression(each, line) for each in (first, rest[1])))

    def _call(self, name: str, arguments: list[Node], line: Line) -> Node:
        if function := find(FUNCTION, name):
            word, count = function.word, len(arguments)
            if count < 2 if word in ("MIN", "MAX") else count != 1 + (word == "MOD"):
                return refused(line, f"{name} with {count} argument{'s' * (count > 1)}")
            if word in ("INT", "MOD") and any(each.kinds - {nodes.COLUMN, nodes.FIRST} for each in arguments):
                return refused(line, f"{name} of anything but data and numbers, whose jumps a fit cannot follow,")
            return _FUNCTIONS[word](*arguments)
        if (term := find(VARIABLE, name)) and term.status in (REFUSED, UNREADABLE):
            return refused(line, f"{name}(…), {term.meaning},")
        name, indices = term.word if term else name, [each.constant for each in arguments]
        if name in _MATRICES and len(arguments) <= 2 and all(indices):
            return leaf(_MATRICES[name], (int(indices[0] or 0), int(indices[-1] or 0)))
        if len(arguments) == 1:
            return self._element(name, arguments[0], line)
        element = f"{name}({','.join(f'{each:g}' for each in indices if each is not None)})"
        return self.values.get(element) or refused(line, f"{name}(…), a function or an array that is not known here,")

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
