"""Expressions as a graph in which equal parts are one node, so that a variable's name can stand for its value."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from magistan.spec.functions import PAST_ROUNDING

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGIC = ("and", "or", "not")
# Under the model file's names.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "ifelse": np.where, "min": np.minimum,
    "max": np.maximum, "erf": special.erf, "phi": special.ndtr, "lgamma": special.gammaln,
    "atan": np.arctan, "trunc": lambda value: np.trunc(PAST_ROUNDING * value),
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs")},
}  # fmt: skip
# The kinds of leaf. An `unset` variable and a `refused` feature matter only if the likelihood reads them. A `first`
# leaf is a column as it was on the subject's first record.
NUMBER, COLUMN, TIME, STATE, THETA, ETA, EPS, OMEGA, SIGMA, PARAMETER, UNSET, REFUSED, MTIME, FIRST = (
    "number", "column", "time", "state", "THETA", "ETA", "EPS", "OMEGA", "SIGMA", "parameter", "unset", "refused",
    "MTIME", "first",
)  # fmt: skip
# A `class` of a mixture is 1 for its members. Until they have names, the code compares `which class` with a number.
EARLIER, NEWIND, WHICH_CLASS, CLASS = "earlier", "NEWIND", "which class", "class"


@dataclass(frozen=True, eq=False)
class Node:
    kind: str  # an operation, or a kind of leaf
    operands: tuple["Node", ...]
    value: Any  # a leaf's
    kinds: frozenset[str]  # of the leaves under it, but numbers
    constant: float | None

    @property
    def is_condition(self) -> bool:
        return self.kind in COMPARISONS or self.kind in (*LOGIC, CLASS) or self is ZERO or self is ONE

    @property
    def is_data(self) -> bool:
        return self.kinds <= {COLUMN}


@dataclass(frozen=True)
class Earlier:
    """A leaf's value: data or an amount on the subject's last row that met a condition, and `first` until one has.

    It is a leaf so that nothing that is known of the present row can be applied to it. `value` may hold `ITSELF`.
    """

    value: Node
    first: Node
    where: Node
    name: str = field(compare=False)


_NODES: WeakValueDictionary[tuple, Node] = WeakValueDictionary()


def leaf(kind: str, value: Any = None) -> Node:
    kinds = frozenset([kind]) - {NUMBER}
    return _NODES.setdefault((kind, value), Node(kind, (), value, kinds, value if kind == NUMBER else None))


def number(value: float) -> Node:
    return leaf(NUMBER, float(value) + 0.0)


def earlier(name: str, value: Node, first: Node, where: Node) -> Node:
    own, kinds = Earlier(value, first, where, name), frozenset({COLUMN} | value.kinds & {STATE})
    return _NODES.setdefault((EARLIER, own, name), Node(EARLIER, (), own, kinds, None))


ZERO, ONE, TWO = map(number, range(3))
ITSELF, IS_NEW = leaf("itself"), leaf(NEWIND)


def _simpler(kind: str, a: Node, b: Node | None = None, c: Node | None = None) -> Node | None:
    if kind == "ifelse":
        assert b and c
        return _simpler_choice(a, b, c)
    if b is None:
        undone = (kind == a.kind and kind in ("negative", "not")) or (kind, a.kind) == ("exp", "log")
        return a.operands[0] if undone else None
    if kind in COMPARISONS and b.constant is not None:
        if a.kind == "ifelse" and any(each.constant is not None for each in a.operands[1:]):
            return make("ifelse", a.operands[0], *(make(kind, each, b) for each in a.operands[1:]))
        if a.is_condition:
            return make("ifelse", a, make(kind, ONE, b), make(kind, ZERO, b))
    if a is b and kind in ("and", "or") and a.is_condition:
        return a
    for own, other in ((a, b), (b, a)):
        if own is {"+": ZERO, "*": ONE, "and": ONE, "or": ZERO}.get(kind):
            return other
        if own is {"*": ZERO, "and": ZERO, "or": ONE}.get(kind):
            return own
    if b is {"-": ZERO, "/": ONE, "^": ONE}.get(kind) or (kind == "/" and a is ZERO):
        return a
    return ONE if kind == "^" and b is ZERO else make("negative", b) if kind == "-" and a is ZERO else None


def _simpler_choice(condition: Node, chosen: Node, other: Node) -> Node | None:
    if condition.constant is not None or chosen is other:
        return other if condition is ZERO else chosen
    if chosen.is_condition and other.is_condition:
        opposite = make("not", condition)
        if ONE in (chosen, other):
            return make("or", condition, other) if chosen is ONE else make("or", opposite, chosen)
        return make("or", make("and", condition, chosen), make("and", opposite, other))
    if condition.kind in COMPARISONS[:4] and set(condition.operands) == {chosen, other}:
        return make("max" if (">" in condition.kind) == (chosen is condition.operands[0]) else "min", other, chosen)
    return None


def make(kind: str, *operands: Node) -> Node:
    constant = None
    if all(each.constant is not None for each in operands):
        with np.errstate(all="ignore"):
            constant = float(OPERATIONS[kind](*(each.constant for each in operands)))
        if constant in (0, 1) or (kind == "negative" and operands[0].kind == NUMBER):
            return number(constant)
    if (simpler := _simpler(kind, *operands)) is not None:
        return simpler
    kinds = frozenset().union(*(each.kinds for each in operands))
    finite = constant if constant is not None and math.isfinite(constant) else None
    return _NODES.setdefault((kind, operands), Node(kind, operands, None, kinds, finite))


def total(kind: str, nodes: Iterable[Node]) -> Node:
    """Join nodes into a sum, an `or` or an `and`."""
    found = ONE if kind == "and" else ZERO
    for node in nodes:
        found = make(kind, found, node)
    return found


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Yield each node once, after its operands."""
    seen, waiting = set(), [(root, False) for root in roots][::-1]
    while waiting:
        node, ready = waiting.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((each, False) for each in reversed(node.operands))]


def leaves(roots: Iterable[Node], kind: str) -> list[Node]:
    return [node for node in walk(roots) if node.kind == kind]


def states(roots: Iterable[Node]) -> set[int]:
    """Return the compartments that are read, on this row or an earlier one."""
    every = list(walk(roots))
    inner = [each.value.value for each in every if each.kind == EARLIER and STATE in each.kinds]
    return {each.value for each in every if each.kind == STATE} | (states(inner) if inner else set())


def rewritten(roots: Iterable[Node], change: Callable[[Node], Node] | Mapping[Node, Node]) -> dict[Node, Node]:
    """Return what each node becomes. A function is given it with its operands rewritten; a mapping names old nodes."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        operands = tuple(new[each] for each in node.operands)
        rebuilt = node if operands == node.operands else make(node.kind, *operands)
        new[node] = change(rebuilt) if callable(change) else change.get(node, rebuilt)
    return new


def replaced(root: Node, change: Callable[[Node], Node] | Mapping[Node, Node]) -> Node:
    return rewritten([root], change)[root]


def evaluate(root: Node, value_of: Callable[[Node], Any]) -> Any:
    """Evaluate an expression. `value_of` gives the value of each leaf that is no number."""
    values: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk([root]):
            if node.operands:
                values[node] = OPERATIONS[node.kind](*(values[each] for each in node.operands)) * 1.0
            else:
                values[node] = node.value if node.kind == NUMBER else value_of(node)
    return values[root]
