"""`$MIX` as the classes of a mixture and their shares."""

from magistan.nonmem import nodes
from magistan.nonmem.abbreviations import Abbreviations
from magistan.nonmem.cases import Case, check_held, check_reads
from magistan.nonmem.code import Program
from magistan.nonmem.draft import Draft
from magistan.nonmem.inputs import Inputs, Rows
from magistan.nonmem.nodes import CLASS, WHICH_CLASS, Node, leaf, make, number
from magistan.nonmem.records import Stream

MOST_CLASSES = 20


def _is_class(own: int) -> Node:
    return make("==", leaf(WHICH_CLASS), number(own))


def read_shares(stream: Stream, inputs: Inputs, abbreviations: Abbreviations, data: Rows | None) -> list[Node]:
    """Return each class's share, of which there are none without a mixture. Its code has variables of its own."""
    if not (lines := stream.lines("MIXTURE")):
        return []
    program = Program(inputs, abbreviations, stream.notes)
    program.run(lines)
    if (count := program.values.get("NSPOP", nodes.ZERO).constant) not in range(1, MOST_CLASSES + 1):
        raise lines[0].error(f"$MIX needs NSPOP, a number from 1 to {MOST_CLASSES}. Set it.")
    shares = []
    for own in range(1, int(count or 0) + 1):
        if (share := program.values.get(f"P({own})") or program.values.get(f"MIXP({own})")) is None:
            raise lines[0].error(f"$MIX gives no P({own}). Set it.")
        check_reads([share], data, Case((), data.every if data else None), stream.notes)
        if share.kinds - {nodes.THETA, nodes.COLUMN, nodes.UNSET, nodes.REFUSED}:
            raise lines[0].error(f"P({own}) reads more than THETA and the data. Correct it.")
        shares.append(share)
    check_held(shares, data, lines[0], "$MIX", stream.notes)
    return shares


def mixture_variables(shares: list[Node]) -> dict[str, Node]:
    """Return what the other records' code may read of the mixture."""
    found = number(len(shares))
    for own in reversed(range(1, len(shares))):
        found = make("ifelse", _is_class(own), number(own), found)
    return {"MIXNUM": found} | {f"MIXP({own})": share for own, share in enumerate(shares, 1)} if shares else {}


def add_classes(draft: Draft, shares: list[Node]) -> None:
    """Name the classes, if the code tells them apart."""
    if draft.used(WHICH_CLASS):
        names = [draft.fresh(f"class_{own}") for own in range(1, len(shares) + 1)]
        draft.outputs |= {("mixture", name): share for name, share in zip(names, shares, strict=True)}
        draft.rewrite({_is_class(own): leaf(CLASS, name) for own, name in enumerate(names, 1)})
