"""A model on its way from a stream to sections, and how its expressions are written."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from magistan.nonmem import nodes
from magistan.nonmem.nodes import COMPARISONS, Node
from magistan.spec.syntax import RESERVED

_RANKS = {
    "or": 0,
    "and": 1,
    "not": 2,
    **dict.fromkeys(COMPARISONS, 3),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "negative": 6,
    "^": 7,
}
_ATOM = 8
LONGEST_REPEAT = 60  # characters of an unnamed part that is written out more than once


@dataclass
class Draft:
    """`outputs` are by section, key and perhaps a key within that."""

    outputs: dict[tuple[str, ...], Node]
    names: dict[Node, str]  # the stream's variables
    taken: set[str]
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)  # on the parameters
    signed: set[str] = field(default_factory=set)  # the parameters that NONMEM could take to either side of zero
    pinned: set[str] = field(default_factory=set)  # the parameters whose scale is that of their prior
    blocks: list[list[str]] = field(default_factory=list)
    correlations: dict[str, float] = field(default_factory=dict)  # those that are fixed

    @property
    def roots(self) -> list[Node]:
        return list(self.outputs.values())

    def used(self, kind: str) -> set[Any]:
        return {each.value for each in nodes.leaves(self.roots, kind)}

    def rewrite(self, change: Callable[[Node], Node] | Mapping[Node, Node]) -> None:
        new = nodes.rewritten(self.roots, change)
        self.outputs = {key: new[node] for key, node in self.outputs.items()}
        self.names = {new[node]: name for node, name in self.names.items() if node in new}

    def fresh(self, *wishes: str) -> str:
        """Take the first of these names that is free, or else the first with a number added."""
        plain = [re.sub(r"\W+", "_", wish).strip("_")[:40] for wish in wishes]
        plain = [each for each in plain if each[:1].isalpha()] or ["X"]
        options = (*plain, *(f"{plain[0]}_{count}" for count in range(2, len(self.taken) + 3)))
        name = next(each for each in options if each not in self.taken and each not in RESERVED)
        self.taken.add(name)
        return name

    def add(self, keys: dict[str, Any], remark: str, *wishes: str) -> Node:
        """Add a parameter, and return its node."""
        name = self.fresh(*wishes)
        self.parameters[name], self.remarks[name] = keys, remark
        return nodes.leaf(nodes.PARAMETER, name)

    def written(self, states: Mapping[int, str]) -> tuple[dict[tuple[str, ...], str], dict[str, str]]:
        """Write the outputs, and the definitions that they use. A variable's last value has its name."""
        every = list(nodes.walk(self.roots))
        uses = Counter(each for node in every for each in node.operands) + Counter(self.roots)
        last = {self.names[node]: node for node in every if node in self.names and node.operands}
        texts, definitions = dict[Node, tuple[str, int]](), {}

        def define(own: Node) -> None:
            name, parts = self.fresh(own.value.name), (own.value.value, own.value.first, own.value.where)
            for each in nodes.leaves(parts, nodes.EARLIER):
                if each not in texts:
                    define(each)
            inner = {each: texts[each] for each in nodes.leaves(parts, nodes.EARLIER)} | {nodes.ITSELF: (name, _ATOM)}
            definitions[name] = f"previous({', '.join(plain_text(each, inner, states) for each in parts)})"
            texts[own] = name, _ATOM

        for node in every:
            if node.kind == nodes.EARLIER:
                if node not in texts:
                    define(node)
                continue
            texts[node], wish = text_of(node, texts, states), self.names.get(node, "")
            is_named = last.get(wish) is node and "(" not in wish and wish != "Y"
            if is_named or (uses[node] > 1 and len(texts[node][0]) > LONGEST_REPEAT):
                name = self.fresh(wish, f"{wish}_i") if is_named else self.fresh(f"{wish or 'part'}_0")
                definitions[name], texts[node] = texts[node][0], (name, _ATOM)
        return {key: texts[node][0] for key, node in self.outputs.items()}, definitions


def text_of(node: Node, texts: Mapping[Node, tuple[str, int]], states: Mapping[int, str]) -> tuple[str, int]:
    """Return a node's text and how tightly it binds, given those of its operands."""
    if node.kind == nodes.NUMBER:
        return repr(node.value).removesuffix(".0"), _ATOM if node.value >= 0 else _RANKS["negative"]
    if not node.operands:
        return states[node.value] if node.kind == nodes.STATE else node.value or "t", _ATOM
    if node.kind not in _RANKS:
        return f"{node.kind}({', '.join(texts[each][0] for each in node.operands)})", _ATOM
    rank = _RANKS[node.kind]

    def operand(at: int, least: int) -> str:
        text, own = texts[node.operands[at]]
        return text if own >= least else f"({text})"

    if len(node.operands) == 1:
        return (f"not {operand(0, _ATOM)}", rank) if node.kind == "not" else (f"-{operand(0, rank - 1)}", rank - 1)
    if node.kind == "^":
        return f"{operand(0, _ATOM)}^{operand(1, _ATOM)}", rank
    return f"{operand(0, rank + (node.kind in COMPARISONS))} {node.kind} {operand(1, rank + 1)}", rank


def plain_text(root: Node, known: Mapping[Node, tuple[str, int]] = {}, states: Mapping[int, str] = {}) -> str:
    """Write an expression with no definitions but those of the leaves that are `known`."""
    texts = dict(known)
    for node in nodes.walk([root]):
        texts[node] = known.get(node) or text_of(node, texts, states)
    return texts[root][0]
