"""Values that the code carries from one record to the next, as uses of `previous()`.

A variable that a record reads before it sets it has the value that the last record left. That value is an expression of
the record's columns and amounts, and of parameters, which are the same on every record.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from magistan.errors import InputError
from magistan.nonmem import nodes
from magistan.nonmem.cases import Case, check_reads, is_read, without_unset
from magistan.nonmem.code import Program, refused
from magistan.nonmem.inputs import Rows
from magistan.nonmem.nodes import COLUMN, ITSELF, ONE, STATE, UNSET, ZERO, Node, earlier, leaf, make
from magistan.nonmem.records import Line
from magistan.nonmem.vocabulary import CARRIED

FIRST_ROW = earlier("first_row", ZERO, ONE, ONE)
IS_FIRST = make("!=", FIRST_ROW, ZERO)
_STEADY = {
    nodes.THETA,
    nodes.ETA,
    nodes.OMEGA,
    nodes.SIGMA,
    nodes.WHICH_CLASS,
}  # the same on all of a subject's records


def _taken(end: Node) -> tuple[Node, Node] | None:
    """Split a variable's last value into when it is new and what it then is, unless it builds on the old one."""
    if end is ITSELF:
        return ZERO, ZERO
    if ITSELF.kind not in end.kinds:
        return ONE, end
    if end.kind != "ifelse" or ITSELF.kind in (test := end.operands[0]).kinds:
        return None
    chosen, other = map(_taken, end.operands[1:])
    if chosen is None or other is None:
        return None
    value = (
        other[1] if chosen[0] is ZERO else chosen[1] if other[0] is ZERO else make("ifelse", test, chosen[1], other[1])
    )
    return make("ifelse", test, chosen[0], other[0]), value


def _on_earlier_row(name: str, value: Node, where: Node) -> Node:
    """Return an expression with its data and its amounts as they were on the last row that met a condition."""
    if value.constant is not None or value.kinds <= _STEADY:
        return value
    if value.is_data or not value.operands:
        own = earlier(name, value, ONE if value.is_data else ZERO, where)  # no row reads that 1, and it has a logarithm
        return make("!=", own, ZERO) if value.is_condition else own
    return make(value.kind, *(_on_earlier_row(name, each, where) for each in value.operands))


def as_last_called(program: Program, names: Mapping[str, Line], data: Rows, once: bool) -> None:
    """Hold what `$PK` read, on the rows that CALLFL makes it skip: all but the first, or else those at no new time."""
    time = leaf(COLUMN, "TIME")
    called = IS_FIRST if once else make("or", IS_FIRST, make("!=", time, earlier("TIME_before", time, ZERO, ONE)))
    read, skipped = nodes.leaves([program.values[name] for name in names], COLUMN), data(called) == 0
    held = {
        each: make("ifelse", called, each, earlier(f"{each.value}_held", each, ZERO, called))
        for each in read
        if (data.changes(each.value) & skipped).any()
    }
    program.rewrite(held, names)


@dataclass
class Carrier:
    """`ends` are the variables' values once a record has been read. Those that are `barred` come with the reason."""

    program: Program
    ends: Mapping[str, Node]
    barred: Mapping[str, str]
    data: Rows | None
    notes: list[str]
    _found: dict[str, Callable[[Node], Node]] = field(default_factory=dict)

    def resolved(self, root: Node, case: Case) -> Node:
        """Return the expression with whatever it reads from earlier records, in this case, written out."""
        if not root.kinds & {UNSET, nodes.NEWIND}:
            return root
        root = self._replaced(root, {nodes.IS_NEW: FIRST_ROW})
        unset = [each for each in nodes.leaves([root], UNSET) if each.value[1] in self.ends and each.value[1] != "Y"]
        names = {each.value[1] for each in unset if is_read([root], each, self.data, case)}
        return self._replaced(root, {each: self._before(each) for each in unset if each.value[1] in names})

    def _replaced(self, root: Node, changes: Mapping[Node, Node]) -> Node:
        new = nodes.rewritten([root], changes)
        self.program.names |= {
            new[old]: name for old, name in self.program.names.items() if old in new and old.operands
        }
        return new[root]

    def _before(self, unset: Node) -> Node:
        """Return what the variable holds as a record begins. It stays `unset` until one of the subject's has set it."""
        line, name = unset.value

        def refusal(reason: str) -> Callable[[Node], Node]:
            return lambda _: refused(line, f"{name}, {CARRIED} {reason},")

        if name not in self._found:
            self._found[name] = refusal("together with another that it sets")
            found = self.barred.get(name) or self._carried(name)
            if isinstance(found, str):
                self._found[name] = refusal(found)
            else:
                self._found[name] = lambda own: make("ifelse", found[0], found[1], own)
        return self._found[name](unset)

    def _carried(self, name: str) -> tuple[Node, Node] | str:
        """Return whether an earlier record has set the variable, and its value if so; or else why that is not known."""
        every = Case((), self.data.every if self.data else None)
        own = {each: ITSELF for each in nodes.leaves([self.ends[name]], UNSET) if each.value[1] == name}
        end = self.resolved(nodes.replaced(self.ends[name], own), every)
        try:
            check_reads([end], self.data, every, self.notes)
        except InputError:
            return "that is made of what some records do not have"
        end = nodes.replaced(end, without_unset)
        at_first = nodes.replaced(end, {IS_FIRST: ONE})
        is_started = ITSELF.kind not in at_first.kinds
        if (taken := _taken(end)) is None:
            if is_started and end.kinds <= {COLUMN, ITSELF.kind}:
                return make("not", IS_FIRST), earlier(f"{name}_before", end, ZERO, ONE)
            return "that builds on itself, with parameters or with no start under NEWIND"
        where, value = taken
        if not where.is_data:
            return "on records that more than the data choose"
        if value.kinds - {COLUMN, STATE, *_STEADY}:
            return "that holds an EPS, a model time or a value under A_0FLG"
        if where is not ONE and value.kinds & {STATE, nodes.ETA} and name not in self.program.recursive:
            return f"that NM-TRAN may set to zero on the records with no {name} = {name}"
        seen = make("not", IS_FIRST) if is_started else make("!=", earlier(f"{name}_is_set", ONE, ZERO, where), ZERO)
        return seen, _on_earlier_row(f"{name}_before", value, where)
