"""The grammar of expressions: text in, a tree out. Nothing here is evaluated.

From loosest to tightest: `or`, `and`, `not`, comparisons, `+ -`, `* /`, a sign, and `^`, which groups to the
right. A run of operators of one rank is one node, so a long sum is not a deep tree.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from magistan.errors import InputError
from magistan.spec.keys import Entry, Place, shorten, suggest

MAX_LENGTH = 50_000  # characters
MAX_NESTING = 60  # SymPy recurses about ten frames a level to differentiate, and Python allows 1,000

OF_DOSES = ("tad", "last_dose")  # these take no argument
PREVIOUS = "previous"
FUNCTIONS = (
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "atan",
    "tanh",
    "erf",
    "phi",
    "lgamma",
    "abs",
    "trunc",
    "min",
    "max",
    "ifelse",
    PREVIOUS,
    *OF_DOSES,
)
UNKNOWN = {"smooth": "x"}  # which `smooths.py` writes out before a model is built
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
RESERVED = {"t": "time", "pi": "the number π", "and": "an operator", "or": "an operator", "not": "an operator"}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN = range(7)
_RANKS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_RANKS |= dict.fromkeys(COMPARISONS, _COMPARISON)
_INVERSES = {"-": "negative", "/": "reciprocal"}
_CONDITIONS = {*COMPARISONS, "and", "or", "not", "matches", "nonzero"}

_LETTER = r"[\w\u0300-\u036f]"  # with combining accents
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    | (?P<name>{_LETTER}+)
    | (?P<text>'[^']*'|"[^"]*"|[‘’‚][^‘’]*[‘’]|[“”„][^“”]*[“”])
    | (?P<operator>\*\*|[<>=!]=|[-+*/^<>(),−–×·≤≥≠])
    | (?P<other>.)""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_REMEDIES = {
    "=": "Compare with '=='.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    ".": "A name has only letters, digits and underscores; rename a column that has more.",
    "#": "Put comments outside the quotes.",
    **dict.fromkeys("[]{}", "Group with round brackets."),
    **dict.fromkeys("'\"‘’“”", "Close the quotes."),
}


@dataclass(frozen=True)
class Tree:
    """An operation on `operands`, or a leaf: a `number`, a `name`, or a `name` that `matches` `text`."""

    kind: str
    operands: tuple["Tree", ...] = ()
    number: float = 0.0
    name: str = ""
    text: str = ""


@dataclass(frozen=True)
class Parsed:
    """A parsed expression, with the names in it in order of appearance."""

    tree: Tree
    names: tuple[str, ...]
    place: Place


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(entry: Entry, further: Mapping[str, str] = {}) -> Parsed:
    """Parse an entry that holds an expression or a number. Any `further` functions come with their arguments' names."""
    if isinstance(entry.value, int | float) and not isinstance(entry.value, bool):
        return Parsed(Tree("number", number=float(entry.value)), (), entry.place)
    source = entry.text("a number, or an expression") or ""
    if len(source) > MAX_LENGTH:
        raise entry.error(
            f"the expression has {len(source):,} characters, and the limit on length is {MAX_LENGTH:,}. Shorten it."
        )
    return _Parser(source, entry.place, further).formula()


def renamed(source: str, old: str, new: str) -> str:
    """Return an expression that reads `new` wherever it read `old`, and is otherwise spelt as it was."""
    parser = _Parser(source, Place("an edit"), UNKNOWN)
    parser.formula()
    for start in reversed(parser.names.get(old, [])):
        source = source[:start] + new + source[start + len(old) :]
    return source


def as_factor(source: str) -> str:
    """Put brackets around an expression if it binds more loosely than a product."""
    return (
        f"({source})"
        if _Parser(source, Place("an edit"), UNKNOWN).formula().tree.kind in {"sum", *_CONDITIONS}
        else source
    )


def check_name(name: str, place: Place) -> None:
    """Refuse a name that an expression could not refer to."""
    if name in RESERVED:
        raise place.error(f"'{name}' is reserved for {RESERVED[name]}. Choose another name.")
    token = _TOKEN.fullmatch(name)
    if token is None or token.lastgroup != "name" or name[0].isdigit():
        raise place.error(f"'{shorten(name)}' cannot be a name. Use a letter, then letters, digits or underscores.")


def too_deep(place: Place) -> InputError:
    return place.error(
        f"the expression is nested too deeply: the limit on nesting is {MAX_NESTING} levels, counting "
        "the definitions that it uses. Write it with fewer levels."
    )


def _condition(node: Tree) -> Tree:
    """Return `node` as a value that is 0 or 1."""
    return node if node.kind in _CONDITIONS else Tree("nonzero", (node,))


class _Parser:
    def __init__(self, source: str, place: Place, further: Mapping[str, str] = {}) -> None:
        self.source = source
        self.further = further
        self.place = place
        self.names: dict[str, list[int]] = {}  # with the characters at which each stands
        self.depth = 0
        self.tokens = self._scan()
        self.token = next(self.tokens)

    def formula(self) -> Parsed:
        tree = self._value(self._expression(_OR))
        if self.token.kind != "end":
            raise self._unexpected()
        return Parsed(tree, tuple(self.names), self.place)

    def _scan(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self.source):
            kind, text = match.lastgroup or "other", match.group()
            if kind == "other":
                remedy = _REMEDIES.get(text, "The operators are + - * / ^, comparisons, and, or, not.")
                raise self._error(f"{text!r} is not allowed", remedy, match.start())
            if kind == "operator" or text in ("and", "or", "not"):
                yield _Token(_SPELLINGS.get(text, text), text, match.start())
            elif kind != "space":
                yield _Token(kind, text, match.start())
        while True:
            yield _Token("end", "", len(self.source))

    def _take(self) -> _Token:
        taken, self.token = self.token, next(self.tokens)
        return taken

    def _error(self, cause: str, remedy: str, start: int) -> InputError:
        first = max(0, start - 30)
        excerpt = ("…" if first else "") + shorten(self.source[first:])
        return self.place.error(f'{cause} at character {start + 1} of "{excerpt}". {remedy}')

    def _unexpected(self) -> InputError:
        """Return the error for a token that cannot follow a complete value."""
        kind, text, start = self.token
        if kind == "end":
            return self._error("a bracket is still open", "Add ')'.", start)
        if kind == ")":
            return self._error("')' closes nothing", "Remove it, or add '('.", start)
        if kind == ",":
            return self._error("',' is out of place", "Write decimals with a point.", start)
        return self._error(f"an operator is missing before '{shorten(text)}'", "Multiply with '*'.", start)

    def _value(self, node: Tree) -> Tree:
        if node.kind == "text":
            raise self.place.error(
                f"the text '{shorten(node.text)}' can only be compared with a column, by == or !=. "
                "Remove the quotes if it is a name or a number."
            )
        return node

    def _expression(self, loosest: int) -> Tree:
        """Parse everything up to the first operator that binds more loosely than `loosest`."""
        self.depth += 1
        if self.depth > MAX_NESTING + 1:
            raise too_deep(self.place)
        node = self._operand(loosest)
        while (rank := _RANKS.get(self.token.kind, -1)) >= loosest:
            operators, operands = [], [node]
            while _RANKS.get(self.token.kind) == rank:
                operators.append(self._take().kind)
                operands.append(self._expression(rank + 1))
            node = self._join(rank, operators, operands)
        self.depth -= 1
        return node

    def _join(self, rank: int, operators: list[str], operands: list[Tree]) -> Tree:
        if rank == _COMPARISON:
            pairs = tuple(map(self._compare, operators, operands, operands[1:]))
            return pairs[0] if len(pairs) == 1 else Tree("and", pairs)
        first, *rest = map(self._value, operands)
        if rank in (_AND, _OR):
            return Tree(operators[0], tuple(map(_condition, (first, *rest))))
        rest = [
            Tree(_INVERSES[operator], (node,)) if operator in _INVERSES else node
            for operator, node in zip(operators, rest, strict=True)
        ]
        return Tree("sum" if rank == _SUM else "product", (first, *rest))

    def _compare(self, operator: str, left: Tree, right: Tree) -> Tree:
        if operator in ("==", "!=") and {left.kind, right.kind} == {"name", "text"}:
            matches = Tree("matches", name=left.name or right.name, text=left.text or right.text)
            return matches if operator == "==" else Tree("not", (matches,))
        return Tree(operator, (self._value(left), self._value(right)))

    def _operand(self, loosest: int) -> Tree:
        if self.token.kind == "not" and loosest <= _NOT:
            self._take()
            return Tree("not", (_condition(self._value(self._expression(_NOT))),))
        if self.token.kind in ("+", "-"):
            sign, operand = self._take().kind, self._value(self._expression(_SIGN))
            return operand if sign == "+" else Tree("negative", (operand,))
        base = self._atom()
        if self.token.kind != "^":
            return base
        self._take()
        return Tree("power", (self._value(base), self._value(self._expression(_SIGN))))

    def _atom(self) -> Tree:
        token = self._take()
        if token.kind == "number":
            number = float(token.text.replace("−", "-"))
            if not math.isfinite(number):
                raise self._error("the number is too large", "Keep it below 1e308.", token.start)
            return Tree("number", number=number)
        if token.kind == "text":
            return Tree("text", text=token.text[1:-1])
        if token.kind == "(":
            inner = self._expression(_OR)
            self._close()
            return inner
        if token.kind != "name":
            remedy = "Put brackets around 'not …'." if token.kind == "not" else "Add a number or a name."
            raise self._error("a value is missing", remedy, token.start)
        if self.token.kind == "(":
            return self._call(token)
        if token.text == "pi":
            return Tree("number", number=math.pi)
        self.names.setdefault(token.text, []).append(token.start)
        return Tree("name", name=token.text)

    def _call(self, function: _Token) -> Tree:
        name = function.text
        if name not in (known := (*self.further, *FUNCTIONS)):
            advice = "Write log for the natural logarithm." if name == "ln" else suggest(name, known)
            remedy = f"{advice} To multiply, put '*' before the bracket."
            raise self._error(f"unknown function '{shorten(name)}'", remedy, function.start)
        if name in OF_DOSES:
            self._take()
            if self._take().kind != ")":
                raise self._error(f"{name} takes no argument", f"Write {name}().", function.start)
            return Tree(name)
        arguments: list[Tree] = []
        while not arguments or self.token.kind == ",":
            self._take()
            arguments.append(self._value(self._expression(_OR)))
        written = self.source[function.start : self.token.start + 1]
        self._close()
        if name in self.further:
            if len(arguments) != len(self.further[name].split(",")):
                remedy = f"Write {name}({self.further[name]})."
                raise self._error(f"{name} has the wrong number of arguments", remedy, function.start)
            return Tree(name, tuple(arguments), text=self.source[function.start : self.token.start].strip())
        if name == PREVIOUS:
            if self.further.keys() - UNKNOWN:
                raise self._error("previous belongs in the model", "Define it there, and name that.", function.start)
            if len(arguments) not in (2, 3):
                remedy = "Give it a column or a definition, and the value on a subject's first row."
                raise self._error("previous has the wrong number of arguments", remedy, function.start)
            return Tree(name, (*arguments[:2], *map(_condition, arguments[2:])), text=" ".join(written.split()))
        if name == "ifelse":
            if len(arguments) != 3:
                remedy = "Give it a condition, the value if that holds, and the value if not."
                raise self._error("ifelse has the wrong number of arguments", remedy, function.start)
            return Tree(name, (_condition(arguments[0]), *arguments[1:]))
        several = name in ("min", "max")
        if several != (len(arguments) > 1):
            remedy = "Give it two or more." if several else "Give it one."
            raise self._error(f"{name} has the wrong number of arguments", remedy, function.start)
        return Tree(name, tuple(arguments))

    def _close(self) -> None:
        if self.token.kind != ")":
            raise self._unexpected()
        self._take()
