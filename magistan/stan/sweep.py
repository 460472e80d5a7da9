"""The equations as `chunks/sweep.stan.jinja` needs them to solve each value row for x.

The states are solved for in blocks, each after those that it depends on. Most blocks of a pharmacokinetic
model are linear in their own states, and need no iteration. Whatever a loop does not change is computed before it.
States are numbered from 1.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import count, product

import sympy

from magistan.core.calculus import derivative
from magistan.core.occasions import with_occasions
from magistan.core.programs import Pivot, elimination_order
from magistan.core.system import System
from magistan.magi.grid import neighbours_of
from magistan.stan.render import Names, StanPrinter, effect_arguments, theta_columns


@dataclass(frozen=True)
class Code:
    """Named results, and the terms that they share."""

    terms: list[tuple[str, str]]
    results: list[tuple[str, str]]


@dataclass(frozen=True)
class Block:
    """`offsets` and `entries` name f and ∂f/∂x: at x = 0 if the block is linear, otherwise in `local`."""

    states: list[int]
    names: list[str]
    linear: bool
    given: Code  # what does not depend on the block's own states
    local: Code
    offsets: Mapping[int, str]
    entries: Mapping[tuple[int, int], str]
    order: list[Pivot]
    slopes: Code

    @property
    def fill(self) -> list[tuple[int, int]]:
        """The other entries of I - hJ that elimination uses."""
        used = {place for pivot in self.order for place in product(pivot.rows, pivot.columns)}
        used |= {(state, state) for state in self.states if len(self.states) > 1}
        return sorted(used - set(self.entries))


@dataclass(frozen=True)
class Sweep:
    states: list[str]
    observed: list[int]
    neighbours: int
    subject_values: list[tuple[str, str]]
    node_values: list[tuple[str, int]]  # the slope's inputs, by number
    constants: Code
    blocks: list[Block]
    copies: list[tuple[int, int]]  # for `previous()`: each hidden state, and the state that it keeps

    @property
    def linear(self) -> bool:
        return all(block.linear for block in self.blocks)


class _Writer:
    """Prints expressions, and names those that are taken out of a loop."""

    def __init__(self, names: Mapping[sympy.Symbol, str]) -> None:
        self.names, self._numbers = dict(names), count(1)

    def name(self, expression: sympy.Expr, table: dict, stem: str) -> sympy.Symbol:
        if expression.is_Symbol:
            return expression
        if expression not in table:
            table[expression] = sympy.Dummy()
            self.names[table[expression]] = f"{stem}{next(self._numbers)}"
        return table[expression]

    def lift(self, expression: sympy.Expr, moving: Collection[sympy.Symbol], table: dict, stem: str) -> sympy.Expr:
        """`expression` with its largest parts that hold nothing `moving` entered in `table`."""
        if expression.is_number:
            return expression
        if expression.free_symbols.isdisjoint(moving):
            return self.name(expression, table, stem)
        if expression.is_Atom:
            return expression
        parts = list(expression.args)
        if expression.is_Add or expression.is_Mul:
            still = [part for part in parts if part.free_symbols.isdisjoint(moving)]
            parts = [expression.func(*still), *(part for part in parts if part not in still)]
        return expression.func(*(self.lift(part, moving, table, stem) for part in parts))

    def code(self, results: Mapping[str, sympy.Expr]) -> Code:
        terms, codes = StanPrinter(self.names).vectors(list(results.values()), "L")
        return Code(terms, list(zip(results, codes, strict=True)))

    def table(self, table: dict) -> Code:
        return self.code({self.names[name]: expression for expression, name in table.items()})


def _block(writer: _Writer, own: Mapping[int, sympy.Symbol], slopes: dict, jacobian: dict, linear: bool) -> Block:
    """`slopes` and `jacobian` hold these states' rows and columns alone."""
    variables = set(own.values())
    given: dict = {}
    local: dict = {}

    def refer(expression: sympy.Expr) -> sympy.Symbol:
        lifted = writer.lift(expression, variables, given, "given")
        return writer.name(lifted, given if lifted.is_number else local, "given" if lifted.is_number else "local")

    zero = dict.fromkeys(variables if linear else (), sympy.S.Zero)
    at_start = {row: slope.xreplace(zero) for row, slope in slopes.items()}
    offsets = {row: refer(value) for row, value in at_start.items() if value != 0}
    entries = {place: refer(value) for place, value in jacobian.items()}
    if linear:
        final = {
            row: sympy.Add(offsets.get(row, 0), *(entries[row, u] * own[u] for u in own if (row, u) in entries))
            for row in own
        }
    else:
        final = {row: writer.lift(slope, variables, given, "given") for row, slope in slopes.items()}
    return Block(
        states=list(own),
        names=[writer.names[state] for state in own.values()],
        linear=linear,
        given=writer.table(given),
        local=writer.table(local),
        offsets={row: writer.names[name] for row, name in offsets.items()},
        entries={place: writer.names[name] for place, name in entries.items()},
        order=elimination_order(list(own), entries),
        slopes=writer.code({f"f{row}": value for row, value in final.items()}),
    )


def plan_sweep(system: System, names: Names) -> Sweep:
    system = with_occasions(system, None)
    function, states, effects = system.slope, system.states, effect_arguments(system)
    columns = zip(system.theta, theta_columns(system), strict=True)
    by_subject = {name: column for name, column in columns if name in function.symbols - set(effects)}
    by_node = {name: index for index, name in enumerate(function.inputs, 1) if name in function.symbols}
    writer = _Writer({name: names.of(name) for name in (*states, *by_subject, *by_node)} | effects)
    constants: dict = {}
    slopes = [writer.lift(output, {*states, *by_node}, constants, "constant") for output in function.outputs]
    blocks = []
    for block in system.blocks:
        pairs = product(block, repeat=2)
        jacobian = {(row + 1, column + 1): derivative(slopes[row], states[column]) for row, column in pairs}
        jacobian = {
            place: writer.lift(value, {*states, *by_node}, constants, "constant")
            for place, value in jacobian.items()
            if value != 0
        }
        own, rows = ({row + 1: each[row] for row in block} for each in (states, slopes))
        blocks.append(_block(writer, own, rows, jacobian, system.is_linear_in(block)))
    return Sweep(
        states=[names.of(state) for state in states],
        observed=[index + 1 for index in system.observed_states],
        neighbours=neighbours_of(system),
        subject_values=[(names.of(name), source) for name, source in by_subject.items()],
        node_values=[(names.of(name), index) for name, index in by_node.items()],
        constants=writer.table(constants),
        blocks=blocks,
        copies=[(kept + 1, source + 1) for kept, source, _ in system.copies],
    )
