"""SAME blocks as between-occasion variability, where the code and the data make the two alike."""

import numpy as np

from magistan.nonmem import nodes
from magistan.nonmem.cases import Case
from magistan.nonmem.draft import Draft
from magistan.nonmem.estimates import Block
from magistan.nonmem.inputs import Rows
from magistan.nonmem.nodes import COLUMN, ETA, TWO, Node, leaf, make, number
from magistan.nonmem.parameters import Places, estimate, place_effect


def _starts_cleanly(data: Rows, column: str) -> bool:
    """Say whether no time that counts precedes an occasion's first record, since NONMEM gives that time its effect."""
    changes = data.changes(column)[1:]
    empties = (data.column("EVID") >= 3) | (data.column("SS") == 1)
    return bool((empties[1:] | (np.diff(data.column("TIME")) == 0))[changes].all())


def _on_one_occasion(draft: Draft, first_of: dict[Node, Node], data: Rows, column: Node) -> dict[Node, Node] | None:
    """Return what each node becomes, if every value of the column gives the same model with effects of its own."""
    seen, found = set[Node](), list[dict[Node, Node]]()
    for value in np.unique(data(column)):
        case = Case((make("==", column, number(value)),), None)
        decided = nodes.rewritten(draft.roots, case.decide)
        own = set(nodes.leaves((decided[root] for root in draft.roots), ETA)) & set(first_of)
        if own & seen or sorted(first_of[each].value for each in own) != sorted(
            {each.value for each in first_of.values()}
        ):
            return None
        seen |= own
        renamed = nodes.rewritten(decided.values(), first_of)
        found.append({node: renamed[new] for node, new in decided.items()})
        if any(found[0][root] is not found[-1][root] for root in draft.roots):
            return None
    return found[0]


def add_occasions(draft: Draft, blocks: list[Block], data: Rows | None, places: Places) -> str | None:
    """Return the column that tells occasions apart, if they have become the model's own."""
    used = draft.used(ETA)
    heads = {each.same_as for each in blocks if each.same_as and len(each.members) == 1 and each.first in used}
    if any(each.same_as for each in blocks) and draft.used(nodes.OMEGA):  # the code needs the variance as a parameter
        return None
    first_of = {
        leaf(ETA, each.first): leaf(ETA, head) for each in blocks if (head := each.same_as or each.first) in heads
    }
    for name in sorted(draft.used(COLUMN)) if data and heads else ():
        assert data
        has_memory = any(key[0] == "equations" for key in draft.outputs)
        if has_memory and not _starts_cleanly(data, name):
            continue
        if new := _on_one_occasion(draft, first_of, data, leaf(COLUMN, name)):
            draft.rewrite(new)
            for block in (each for each in blocks if each.first in heads):
                sd = estimate("occasion_sd", own := place_effect(draft, leaf(ETA, block.first), block, 0, "occasion"))
                places.effects.append({block.first: f"occasion_sd({own})"})
                copies = (each.first for each in blocks if block.first in (each.first, each.same_as))
                places.omega |= {(each, each): make("^", sd, TWO) for each in copies}
            return name
    return None
