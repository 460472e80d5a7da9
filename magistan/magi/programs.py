"""The register programs of the sweep, the rows with slack and refinement. Each names the file that reads it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np

from magistan.core.calculus import LocalFunction, directions
from magistan.core.programs import (
    PROGRAMS_KEPT,
    Column,
    Derivative,
    Elimination,
    Jets,
    by_states,
    jump_program,
    slope_inputs,
    sweep_entries,
)
from magistan.core.system import System
from magistan.kernel.library import Bundle
from magistan.kernel.tape import ZERO, Node, Pace, Tape
from magistan.spec.functions import TIME, Step, magnitude


def _step_program(system: System, entries: list[Derivative], iterated: list[int]) -> Bundle:
    """Solves x = known + h f(x) for every entry, one block of states after another."""
    tape, function = Tape(), system.slope
    theta, given = slope_inputs(tape, function, len(system.theta), Pace.SITE)
    (h,) = tape.inputs("h", 1, Pace.SITE)
    known = dict(zip(entries, tape.inputs("known", len(entries), Pace.SITE), strict=True))
    inputs = set(known.values())
    guess = dict(zip(iterated, tape.inputs("guess", len(iterated), Pace.CALL), strict=True))
    fixed = dict(zip(function.variables[len(system.states) :] + function.inputs, theta + given, strict=True))

    def slopes(block: list[int], x: dict[int, Node]) -> list[Node]:
        nodes = fixed | {system.states[state]: node for state, node in x.items()}
        return [tape.convert(function.outputs[state], nodes) for state in block]

    def solve(elimination: Elimination, block: list[int], column: Column, direct: list[Node]) -> list[Node]:
        right = [
            tape.add(known[Derivative(s, column)], tape.multiply(h, node))
            for s, node in zip(block, direct, strict=True)
        ]
        return elimination.solve(right)

    def variable(node: Node) -> Node:
        """The kernel overwrites `known` while it reads the results, so none may share a register with it."""
        return tape.variable(tape.copy(node) if node in inputs else node)

    def newton(block: list[int], x: dict[int, Node]) -> dict[int, Node]:
        """One step, which is exact for a block that is linear in its own states. That starts from zero."""
        start = {state: guess.get(state, ZERO) for state in block}
        own = {state: tape.variable(node) for state, node in start.items()}
        jacobian = by_states(tape, slopes(block, x | own), list(own.values()))
        right = [
            tape.add(known[Derivative(s, ())], tape.multiply(h, f))
            for s, f in zip(block, slopes(block, x | start), strict=True)
        ]
        step = Elimination(tape, h, jacobian).solve(list(map(tape.subtract, right, start.values())))
        return {state: tape.add(start[state], node) for state, node in zip(block, step, strict=True)}

    better: dict[int, Node] = {}
    for block in system.blocks if iterated else ():
        better |= newton(block, better)

    jets, x, slope = Jets(tape, theta, system.scales), dict[int, Node](), dict[Derivative, Node]()
    for block in system.blocks:
        solved = {state: guess[state] for state in block} if block[0] in guess else newton(block, x)
        x |= {state: variable(node) for state, node in solved.items()}
        jets.known |= {Derivative(state, ()): x[state] for state in block}
        f: dict[Column, list[Node]] = {(): slopes(block, x)}
        slope |= {Derivative(state, ()): node for state, node in zip(block, f[()], strict=True)}
        jacobian = by_states(tape, f[()], [x[state] for state in block])
        elimination = Elimination(tape, h, jacobian)
        sparse = [[(at, entry) for at, entry in enumerate(row) if entry] for row in jacobian]

        def moved(own: list[Node], direct: list[Node], rows: list[list[tuple[int, Node]]] = sparse) -> list[Node]:
            return [
                tape.dot([entry for _, entry in row], [own[at] for at, _ in row], node)
                for row, node in zip(rows, direct, strict=True)
            ]

        for order in (1, 2):
            # The block's own derivatives of this order are not known yet, so this is what drives them.
            columns = [column for state, column in entries if state == block[0] and len(column) == order]
            for column, direct in jets.of(f, columns).items():
                own = list(map(variable, solve(elimination, block, column, direct)))
                places = [Derivative(state, column) for state in block]
                jets.known |= zip(places, own, strict=True)
                f[column] = moved(own, direct) if order == 1 else []
                # At most nodes the kernel needs none of these slopes, so they are kept out of `prepare`.
                slope |= zip(places, moved([tape.variable(node, Pace.CALL) for node in own], direct), strict=True)
    full = [table[entry] for table in (jets.known, slope) for entry in entries]
    brief = full[: len(entries) + len(system.states)]
    return tape.program(newton=[better[state] for state in iterated], brief=brief, full=full)


@lru_cache(PROGRAMS_KEPT)
def sweep_programs(system: System, order: int) -> Bundle:
    """For `sweep.hpp`, with the derivatives by φ up to `order`."""
    entries = sweep_entries(system, order)
    iterated = [state for block in system.blocks if not system.is_linear_in(block) for state in block]
    return Bundle(
        step=_step_program(system, entries, iterated), jump=jump_program(system, entries), states=len(system.states),
        entries=len(entries), iterated=np.array(iterated, int),
    )  # fmt: skip


def lower_triangle(size: int, entry: Callable[[int, int], Node]) -> list[Node]:
    """A square's slots, with nothing above the diagonal."""
    return [entry(row, column) if column <= row else ZERO for row, column in product(range(size), repeat=2)]


def local_directions(tape: Tape, system: System, x: list[Node], theta: list[Node]) -> list[dict[Node, Node]]:
    """Along each state, each entry of φ, and each noise term that follows those in `theta`."""
    noise = len(theta) - len(system.theta)
    return directions(tape, x + theta, ("identity",) * len(x) + system.scales + ("identity",) * noise)


def _local_program(system: System, function: LocalFunction, parameters: int, order: int) -> Bundle:
    tape, states = Tape(), len(system.states)
    if function is system.jump:
        theta, given = (
            tape.inputs("theta", parameters, Pace.SEGMENT),
            tape.inputs("given", len(function.inputs), Pace.CALL),
        )
    else:
        theta, given = slope_inputs(tape, function, parameters, Pace.CALL)
    x = tape.inputs("x", states, Pace.CALL)
    along = local_directions(tape, system, x, theta)
    multipliers, weights = (
        tape.inputs("multipliers", states, Pace.CALL),
        tape.inputs("weights", states * len(along), Pace.CALL),
    )
    outputs = function.on(tape, x + theta[: len(system.theta)], given)
    columns = tape.derivatives(outputs, along)
    jacobian = [node for row in zip(*columns, strict=True) for node in row]
    if order < 2:
        return tape.program(first=outputs + jacobian, curvature=[], pull=[])
    second = tape.derivatives([tape.dot(multipliers, column) for column in columns], along)
    pull = [node for (node,) in tape.derivatives([tape.dot(weights, jacobian)], along)]
    return tape.program(
        first=outputs + jacobian, curvature=lower_triangle(len(along), lambda a, b: second[a][b]), pull=pull
    )


@lru_cache(PROGRAMS_KEPT)
def banded_programs(system: System, parameters: int, order: int) -> Bundle:
    """For `banded.hpp`, where φ with the noise terms has this many `parameters`."""
    slope, jump = (_local_program(system, function, parameters, order) for function in (system.slope, system.jump))
    return Bundle(slope=slope, jump=jump)


@lru_cache(PROGRAMS_KEPT)
def probe_program(system: System) -> Bundle:
    """For `refine.hpp`: f, a bound on its fastest rate, and its fastest growth."""
    tape = Tape()
    theta, given = slope_inputs(tape, system.slope, len(system.theta), Pace.CALL)
    x = tape.inputs("x", len(system.states), Pace.CALL)
    slopes = system.slope.on(tape, x + theta, given)
    jacobian, fastest, growth = by_states(tape, slopes, x), ZERO, ZERO
    for index, row in enumerate(jacobian):
        rate = tape.magnitude(row[index])
        for other, entry in enumerate(row):
            if other != index and (loop := tape.multiply(entry, jacobian[other][index])):
                rate = tape.add(rate, tape.root(tape.magnitude(loop)))
        fastest, growth = tape.larger(fastest, rate), tape.larger(growth, row[index])
    return tape.program(value=slopes, rates=[fastest, growth])


@lru_cache(PROGRAMS_KEPT)
def importance_program(system: System) -> Bundle:
    """For `survey.hpp`: an error's way through one step of the trapezoid rule, which is 2 (I - step J / 2)⁻¹ - I."""
    tape, size = Tape(), len(system.states)
    theta, given = slope_inputs(tape, system.slope, len(system.theta), Pace.SITE)
    half = tape.multiply(tape.constant(0.5), *tape.inputs("step", 1, Pace.SITE))
    x, error = tape.inputs("x", size, Pace.SITE), tape.inputs("error", size, Pace.CALL)
    flat = tape.inputs("importance", size * size, Pace.CALL)
    matrix = [[flat[max(a, b) * size + min(a, b)] for b in range(size)] for a in range(size)]
    jacobian = by_states(tape, system.slope.on(tape, x + theta, given), x)
    forwards, backwards = (Elimination(tape, half, each) for each in (jacobian, list(zip(*jacobian, strict=True))))

    def carried(vector: Sequence[Node]) -> list[Node]:
        return [
            tape.subtract(tape.add(new, new), old) for new, old in zip(backwards.solve(vector), vector, strict=True)
        ]

    earlier = [carried(column) for column in zip(*map(carried, matrix), strict=True)]
    # Any segment's start may copy a state, whose errors then matter as much as the copy's.
    for kept, source, _ in system.copies:
        starts = tape.convert(1 - Step(magnitude(TIME)), {TIME: half})
        earlier[source][source] = tape.dot([starts], [matrix[kept][kept]], earlier[source][source])
    # The error is estimated on a cubic, which overshoots along fast directions by (step × rate)². Two steps undo that.
    left = forwards.solve(forwards.solve(error))
    effect = tape.dot(left, [tape.dot(row, left) for row in matrix])
    return tape.program(carry=lower_triangle(size, lambda a, b: earlier[a][b]), effect=[*left, effect])
