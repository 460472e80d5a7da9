"""A model as the register programs that the kernel runs. Each function names the file that reads its program."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from magistan.core.calculus import LocalFunction, directions
from magistan.core.system import System
from magistan.kernel.library import Bundle
from magistan.kernel.tape import ONE, ZERO, Node, Pace, Tape

# A derivative by these entries of φ: none, one, or two with the larger first.
Column = tuple[int, ...]
PROGRAMS_KEPT = 32  # of each kind; a fit needs a few, and a study of several models a few for each


class Pivot(NamedTuple):
    """One step of an elimination: a state, the later rows that hold it, and the later columns that its row holds."""

    state: int
    rows: list[int]
    columns: list[int]


def elimination_order(states: Sequence[int], entries: Iterable[tuple[int, int]]) -> list[Pivot]:
    """Order the pivots of a matrix with these (row, column) entries so that elimination adds few others.

    Each is the state that costs the fewest operations, by Markowitz's rule. So a state that exchanges with all the
    others, such as the blood, comes last, wherever its equation stands.
    """
    rows, columns = ({state: set[int]() for state in states} for _ in range(2))
    for row, column in entries:
        if row != column:
            rows[column].add(row)
            columns[row].add(column)
    order = []
    while rows:
        state = min(rows, key=lambda own: len(rows[own]) * len(columns[own]))
        below, beside = rows.pop(state), columns.pop(state)
        order.append(Pivot(state, sorted(below), sorted(beside)))
        for row in below:
            columns[row] = (columns[row] | beside) - {state, row}
        for column in beside:
            rows[column] = (rows[column] | below) - {state, column}
    return order


class Elimination:
    """The factors of I - h J for a sparse J, by elimination with its pivots on the diagonal.

    That suits a matrix near the identity or with a dominant diagonal, and is indifferent to the states' units.
    """

    def __init__(self, tape: Tape, h: Node, jacobian: Sequence[Sequence[Node]]) -> None:
        rows = [
            [tape.subtract(ONE if row == column else ZERO, tape.multiply(h, entry)) for column, entry in enumerate(own)]
            for row, own in enumerate(jacobian)
        ]
        entries = [(row, column) for row, own in enumerate(rows) for column, entry in enumerate(own) if entry]
        self._tape, self._rows, self._order = tape, rows, elimination_order(range(len(rows)), entries)
        for state, below, beside in self._order:
            rows[state][state] = tape.reciprocal(rows[state][state])
            for row in (rows[index] for index in below):
                row[state] = tape.multiply(row[state], rows[state][state])
                for column in beside:
                    row[column] = tape.subtract(row[column], tape.multiply(row[state], rows[state][column]))

    def solve(self, right: Sequence[Node]) -> list[Node]:
        tape, rows, values = self._tape, self._rows, list(right)
        for state, below, _ in self._order:
            for row in below:
                values[row] = tape.subtract(values[row], tape.multiply(rows[row][state], values[state]))
        for state, _, beside in reversed(self._order):
            for column in beside:
                values[state] = tape.subtract(values[state], tape.multiply(rows[state][column], values[column]))
            values[state] = tape.multiply(values[state], rows[state][state])
        return values


def by_states(tape: Tape, outputs: Sequence[Node], x: Sequence[Node]) -> list[list[Node]]:
    """The Jacobian, by rows."""
    return [list(row) for row in zip(*tape.derivatives(outputs, [{node: ONE} for node in x]), strict=True)]


def slope_inputs(tape: Tape, function: LocalFunction, parameters: int, clock: Pace) -> tuple[list[Node], list[Node]]:
    """θ, and the function's own inputs, of which only the first changes within a segment."""
    theta = tape.inputs("theta", parameters, Pace.SEGMENT)
    return theta, tape.inputs("given", 1, clock) + tape.inputs("given", len(function.inputs) - 1, Pace.SEGMENT)


class Derivative(NamedTuple):
    """One state, or one of its derivatives."""

    state: int
    column: Column


@lru_cache(PROGRAMS_KEPT)
def sweep_entries(system: System, order: int) -> list[Derivative]:
    """The states, and then their derivatives up to `order` that are not always zero.

    Second derivatives are needed only where one of the two parameters varies between subjects.
    """
    reads: dict[int, set[int]] = {}
    for block in system.blocks:
        symbols = set().union(*(part.outputs[s].free_symbols for part in (system.slope, system.jump) for s in block))
        own = {index for index, name in enumerate(system.theta) if name in symbols}
        own.update(*(before for state, before in reads.items() if system.states[state] in symbols))
        reads |= dict.fromkeys(block, own)
    states = range(len(system.states))
    return [Derivative(state, ()) for state in states] + [
        Derivative(state, column)
        for state in states
        for column in columns_of(sorted(reads[state]), system.varying, order)
    ]


def columns_of(parameters: Sequence[int], varying: Sequence[int], order: int) -> list[Column]:
    pairs = [(p, q) for p, q in product(parameters, repeat=2) if q <= p and (p in varying or q in varying)]
    return [*([(p,) for p in parameters] if order > 0 else []), *(pairs if order > 1 else [])]


class Jets:
    """Derivatives by φ of whatever follows from θ and from some states, whose own derivatives are `known`."""

    def __init__(self, tape: Tape, theta: Sequence[Node], scales: Sequence[str]) -> None:
        self._tape, self._by_theta = tape, directions(tape, theta, scales)
        self.known: dict[Derivative, Node] = {}

    def direction(self, parameter: int) -> dict[Node, Node]:
        """How everything that is known so far moves with one entry of φ."""
        moves = dict(self._by_theta[parameter])
        for (state, column), node in self.known.items():
            if len(column) < 2:
                further = (max(*column, parameter), min(*column, parameter)) if column else (parameter,)
                if change := self.known.get(Derivative(state, further)):
                    moves[node] = change
        return moves

    def of(self, lower: dict[Column, list[Node]], columns: Iterable[Column]) -> dict[Column, list[Node]]:
        """These columns of some outputs, each from the column of `lower` that lacks its last parameter."""
        found: dict[Column, list[Node]] = {}
        by_last: dict[int, list[Column]] = {}
        for column in columns:
            by_last.setdefault(column[-1], []).append(column)
        for last, own in by_last.items():
            (flat,) = self._tape.derivatives(
                [node for each in own for node in lower[each[:-1]]], [self.direction(last)]
            )
            size = len(flat) // len(own)
            found |= {column: flat[index * size : (index + 1) * size] for index, column in enumerate(own)}
        return found

    def all(self, outputs: list[Node], columns: Sequence[Column]) -> dict[Column, list[Node]]:
        found: dict[Column, list[Node]] = {(): outputs}
        for order in (1, 2):
            found |= self.of(found, [column for column in columns if len(column) == order])
        return found


def jump_program(system: System, entries: list[Derivative]) -> Bundle:
    """What a segment's start adds to each entry."""
    tape, function = Tape(), system.jump
    theta = tape.inputs("theta", len(system.theta), Pace.SEGMENT)
    given = tape.inputs("given", len(function.inputs), Pace.CALL)
    outputs = function.on(tape, [ZERO] * len(system.states) + theta, given)
    found = Jets(tape, theta, system.scales).all(outputs, list(dict.fromkeys(entry.column for entry in entries)))
    # A copy adds a multiple of the states as they were, by data alone, and so the same multiple of their derivatives.
    known = dict(zip(entries, tape.inputs("known", len(entries) * bool(system.copies), Pace.CALL), strict=False))
    nodes = dict(zip(function.inputs, given, strict=True))
    for kept, source, _ in system.copies:
        flag = tape.convert(function.outputs[kept].diff(system.states[source]), nodes)
        for entry in (each for each in entries if each.state == kept):
            change = tape.subtract(known.get(Derivative(source, entry.column), ZERO), known[entry])
            found[entry.column][kept] = tape.multiply(flag, change)
    return tape.program(value=[found[column][state] for state, column in entries])
