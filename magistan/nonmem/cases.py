"""The cases into which conditions divide the rows, and which of them can happen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from magistan.arrays import Flags
from magistan.errors import InputError
from magistan.nonmem import nodes
from magistan.nonmem.inputs import Rows
from magistan.nonmem.nodes import COMPARISONS, ONE, OPERATIONS, ZERO, Node, make
from magistan.nonmem.records import Line
from magistan.nonmem.vocabulary import CARRIED

MOST_CASES = 400
_OPPOSITE = dict(zip(COMPARISONS, (">=", ">", "<=", "<", "!=", "=="), strict=True))
_MIRRORED = dict(zip(COMPARISONS, (">", ">=", "<", "<=", "==", "!="), strict=True))
_OF_RECORDS = {"TIME", "AMT", "EVID", "MDV", "DV"}  # a variable that is set under these is set on some records only


def _sides(test: Node) -> tuple[Node, str, float]:
    """Split a comparison into an expression, a sign and a number."""
    left, right = test.operands
    if right.constant is not None:
        return left, test.kind, right.constant
    return (
        (make("-", left, right), test.kind, 0.0)
        if left.constant is None
        else (right, _MIRRORED[test.kind], left.constant)
    )


@dataclass(frozen=True)
class Case:
    facts: tuple[Node, ...]  # comparisons that hold
    rows: Flags | None  # if there are data

    def decide(self, test: Node) -> Node:
        """Replace a comparison by 0 or 1 if the facts settle it."""
        if test.kind not in COMPARISONS:
            return test
        subject, sign, limit = _sides(test)
        known = [each[1:] for each in map(_sides, self.facts) if each[0] is subject]
        limits = np.array([limit, *(each for _, each in known)])
        points = np.concatenate([limits, np.nextafter(limits, -np.inf), np.nextafter(limits, np.inf)])
        for other, bound in known:
            points = points[OPERATIONS[other](points, bound)]
        holds = OPERATIONS[sign](points, limit)
        return ONE if holds.all() else test if holds.any() else ZERO

    @property
    def condition(self) -> Node:
        """Join the case's facts, less those that later ones imply."""
        needed = (
            each for at, each in enumerate(self.facts) if Case(self.facts[at + 1 :], None).decide(each) is not ONE
        )
        return nodes.total("and", needed)


def first_test(condition: Node) -> Node | None:
    """Find a comparison in the condition that holds no other."""
    return next((node for node in nodes.walk([condition]) if node.kind in COMPARISONS), None)


def divide(
    roots: Sequence[Node], choose: Callable[[Sequence[Node]], Node | None], data: Rows | None, whole: Case, origin: str
) -> Iterator[tuple[Case, list[Node]]]:
    """Yield each case with the roots as they are in it, dividing further by whichever comparison `choose` gives."""
    waiting, count = [(whole, list(roots))], 0
    while waiting:
        case, own = waiting.pop()
        new = nodes.rewritten(own, case.decide)
        if (test := choose(own := [new[each] for each in own])) is None:
            yield case, own
            continue
        if (count := count + 1) > MOST_CASES:
            raise InputError(f"{origin}: the code has over {MOST_CASES} cases. Simplify its IF statements.")
        for fact in (make(_OPPOSITE[test.kind], *test.operands), test):
            rows = case.rows & (data(fact) != 0) if data and case.rows is not None and fact.is_data else case.rows
            if rows is None or rows.any():
                waiting.append((replace(case, facts=(*case.facts, fact), rows=rows), own))


def _reach(roots: Sequence[Node], target: Node) -> Node:
    """Return the condition under which some root reads `target`."""
    reach: dict[Node, Node] = {}
    for node in nodes.walk(roots):
        below = [reach[each] for each in node.operands]
        if node.kind == "ifelse":
            below = [below[0], make("ifelse", node.operands[0], *below[1:])]
        elif node.kind in ("and", "or") and (first := node.operands[0]).is_condition:
            below[1] = make("and", first if node.kind == "and" else make("not", first), below[1])
        reach[node] = ONE if node is target else nodes.total("or", dict.fromkeys(below))
    return nodes.total("or", dict.fromkeys(reach[root] for root in roots))


def _readings(roots: Sequence[Node], target: Node, data: Rows | None, whole: Case) -> Iterator[Case]:
    """Yield the cases in which some root reads a leaf, each with only the facts that it adds to the `whole`."""
    for case, (holds,) in divide(
        [_reach(roots, target)], lambda own: first_test(own[0]), data, whole, target.value[0].origin
    ):
        if holds is not ZERO:
            yield replace(case, facts=case.facts[len(whole.facts) :])


def _is_taken_as_set(name: str, case: Case) -> bool:
    """Say whether, with no data to ask, the rows in which a variable would be unset are taken not to occur."""
    columns = {each.value for each in nodes.leaves(case.facts, nodes.COLUMN)}
    is_unknown = case.rows is None and case.facts and all(each.is_data for each in case.facts)
    return bool(is_unknown and (name == "Y" or not columns & _OF_RECORDS))


def is_read(roots: Sequence[Node], unset: Node, data: Rows | None, whole: Case) -> bool:
    """Say whether some row reads a variable before it sets it."""
    return any(
        not _is_taken_as_set(unset.value[1], case) or bool(nodes.leaves(case.facts, nodes.EARLIER))
        for case in islice(_readings(roots, unset, data, whole), 1)
    )


def check_reads(roots: Sequence[Node], data: Rows | None, whole: Case, notes: list[str]) -> None:
    """Refuse what these expressions read and cannot be translated, such as a variable that no row has set."""
    for target in sorted(
        nodes.leaves(roots, nodes.REFUSED) + nodes.leaves(roots, nodes.UNSET), key=lambda each: (each.kind, each.value)
    ):
        line, what = target.value
        for case in islice(_readings(roots, target, data, whole), 1):
            if target.kind == nodes.REFUSED:
                raise line.refusal(what)
            if data is None and nodes.leaves(case.facts, nodes.EARLIER):
                notes.append(f"Line {line.number}: each subject's rows are taken to set {what} before they read it.")
            elif _is_taken_as_set(what, case):
                notes.append(f"Line {line.number}: every row is taken to meet one of the conditions that set {what}.")
            else:
                place = f" on {data.first(case.rows)}" if data and case.rows is not None and case.facts else ""
                raise line.refusal(
                    f"{what} is read{place} before it is set, so it is a value carried from another "
                    f"{'record' if what == 'Y' else 'subject'}, which",
                    "Set it on every row that is observed."
                    if what == "Y"
                    else "Set it on each subject's first record, where NEWIND is not 2, or give it as a column.",
                )


def check_held(roots: Sequence[Node], data: Rows | None, line: Line, what: str, notes: list[str]) -> None:
    """Refuse code that is not run on every row, if a column that it reads changes."""
    for name in (each.value for each in nodes.leaves(roots, nodes.COLUMN)):
        if data is None:
            notes.append(f"Line {line.number}: {name} is taken not to change on the rows that {what} skips.")
        elif (changed := data.changes(name)).any():
            raise line.refusal(
                f"{what} holds an earlier value of {name}, which changes on {data.first(changed)}. That is {CARRIED}, "
                "which",
                "Run the code on every record, and give any baseline value as a column.",
            )


def without_unset(node: Node) -> Node:
    """Replace a choice by its branch that is set. This is safe only once `check_reads` has passed."""
    if node.kind == "ifelse" and nodes.UNSET in (kinds := [each.kind for each in node.operands[1:]]):
        return node.operands[2 - kinds.index(nodes.UNSET)]
    return node
