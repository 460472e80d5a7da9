"""Which THETA an ETA varies about, proved from the form of the expressions."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from magistan.nonmem import nodes
from magistan.nonmem.nodes import ZERO, Node, make


class Move(NamedTuple):
    """As some d changes, a node is multiplied by exp(`scale` × d), or has `shift` × d added."""

    scale: float = 0.0
    shift: float = 0.0


_STILL = Move()


def _move(node: Node, moves: list[Move]) -> Move | None:
    first, last, (left, *_, right) = moves[0], moves[-1], (*node.operands, node.operands[-1])
    scales, shifts = any(each.scale for each in moves), any(each.shift for each in moves)
    if node.kind == "negative":
        return Move(first.scale, -first.shift)
    if node.kind == "ifelse":
        sides = {move for move, each in zip(moves[1:], node.operands[1:], strict=True) if each is not ZERO or shifts}
        return sides.pop() if first == _STILL and len(sides) == 1 else None
    if scales and shifts:
        return None
    sign = 1 if node.kind in ("+", "*") else -1
    if node.kind in ("+", "-"):
        return Move(0, first.shift + sign * last.shift) if shifts else first if first == last else None
    if node.kind in ("*", "/") and scales:
        return Move(first.scale + sign * last.scale)
    if node.kind in ("*", "/") and right.constant:
        return Move(0, first.shift * right.constant**sign)
    if node.kind == "*" and left.constant:
        return Move(0, last.shift * left.constant)
    if node.kind in ("^", "sqrt") and scales and (power := 0.5 if node.kind == "sqrt" else right.constant):
        return Move(first.scale * power)
    return (
        Move(first.shift)
        if node.kind == "exp" and shifts
        else Move(0, first.scale)
        if node.kind == "log" and scales
        else None
    )


def is_still(roots: Sequence[Node], given: Mapping[Node, Move]) -> bool:
    """Say whether the roots stay as they are while these leaves move."""
    moves = dict(given)
    for node in nodes.walk(roots):
        below = [moves.get(each, _STILL) for each in node.operands]
        if any(each != _STILL for each in below):
            if (move := _move(node, below)) is None or not math.isfinite(sum(move)):
                return False
            moves[node] = move
    return all(moves.get(root, _STILL) == _STILL for root in roots)


def factors(roots: Sequence[Node]) -> set[Node]:
    """Return the parts that cannot pass through zero unless one of the roots does."""
    found = set(roots)
    for node in reversed(list(nodes.walk(roots))):
        if node in found:
            found.update(node.operands[{"*": slice(2), "/": slice(2), "ifelse": slice(1, 3)}.get(node.kind, slice(0))])
    return found


def outside_exp(node: Node) -> Node:
    """Rewrite exp(log(a) + b) as a × exp(b)."""

    def split(term: Node) -> tuple[Node, Node]:
        if term.kind in ("+", "-"):
            (a, rest), (b, other) = split(term.operands[0]), split(term.operands[1])
            return make("*" if term.kind == "+" else "/", a, b), make(term.kind, rest, other)
        is_ours = term.kind == "log" and term.operands[0].kind in (nodes.THETA, nodes.PARAMETER)
        return (term.operands[0], ZERO) if is_ours else (nodes.ONE, term)

    if node.kind != "exp":
        return node
    factor, rest = split(node.operands[0])
    return make("*", factor, make("exp", rest))
