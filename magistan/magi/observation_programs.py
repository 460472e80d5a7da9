"""The observations as the kernel reads them, with a program for each group: its family of its prediction."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy

from magistan.core.families import COMPANION, DATA, KNOWN_SD, MEASURED, PREDICTION, noise_symbol
from magistan.core.likelihood import Group, Likelihood, family_of
from magistan.core.programs import PROGRAMS_KEPT, Column, Derivative, Jets, by_states, columns_of, sweep_entries
from magistan.core.residual_links import parent_symbols
from magistan.core.system import System
from magistan.kernel.library import Bundle
from magistan.kernel.tape import ONE, ZERO, Node, Pace, Tape
from magistan.magi.grid import Grid
from magistan.magi.programs import local_directions, lower_triangle
from magistan.spec.residual_links import parents_of

Writer = Callable[[System, Group, int, int, int], Bundle]
Nodes = dict[sympy.Symbol, Node]


class _Composed:
    """A tape with one group's inputs, where `x` has this many values of the curves."""

    def __init__(self, system: System, group: Group, noise: int, parents: int, curve_size: int) -> None:
        self.tape, self._system, self._group = Tape(), system, group
        self.theta = self.tape.inputs("theta", len(system.theta) + noise, Pace.SEGMENT)
        own = (*system.prediction.inputs, *DATA)
        given = iter(self.tape.inputs("given", (1 + parents) * len(own) + 2 * parents, Pace.CALL))
        self.x = self.tape.inputs("x", curve_size, Pace.CALL)
        self._nodes = dict(zip((*system.theta, *map(noise_symbol, range(noise))), self.theta, strict=True))
        self._nodes |= zip(own, given, strict=False)
        self._parents = [dict(zip(own, given, strict=False)) for _ in range(parents)]
        for part in (1, 2):
            self._nodes |= zip((parent_symbols(at)[part] for at in range(parents)), given, strict=False)

    def _with_readings(self, nodes: Nodes, endpoint: int, states: dict[int, Node]) -> Nodes:
        nodes = {name: node for name, node in nodes.items() if name.is_Symbol}  # without what followed from others
        nodes |= {self._system.states[state]: node for state, node in states.items()}
        own = self._system.prediction.outputs[endpoint :: len(self._system.spec.endpoints)]
        nodes[PREDICTION], nodes[COMPANION] = self.tape.convert(own[0], nodes), self.tape.convert(own[-1], nodes)
        return nodes

    def predict(self, states: dict[int, Node]) -> list[Node]:
        """The prediction and its companion."""
        self._nodes = self._with_readings(self._nodes, self._group.endpoint, states)
        return [self._nodes[PREDICTION], self._nodes[COMPANION]]

    def link(self, place: int, endpoint: int, states: dict[int, Node]) -> None:
        """Work out a parent's residual, from the states there. One that is absent reads ones, which are harmless."""
        parent, tape = parent_symbols(place), self.tape
        nodes = self._with_readings(self._nodes | self._parents[place], endpoint, states)
        present = self._nodes[parent.present]
        for name in (PREDICTION, COMPANION, KNOWN_SD):
            nodes[name] = tape.add(tape.multiply(present, nodes[name]), tape.subtract(ONE, present))
        residual = family_of(self._system.spec, endpoint, MEASURED).residual
        self._nodes[parent.residual] = tape.convert(residual, nodes)

    def convert(self, expression: sympy.Expr) -> Node:
        return self.tape.convert(expression, self._nodes)

    def density(self) -> list[Node]:
        """The cost, and then each statistic and its weight."""
        family = self._group.family
        terms = family.information or self._system.curvature_terms[self._group.endpoint]
        return [self.convert(each) for each in (family.cost, *(part for term in terms for part in term))]

    def program(self, jets: dict[Column, list[Node]], size: int, varying: list[int]) -> Bundle:
        """From the derivatives of `density` by `size` variables.

        `terms` is laid out as `Expansion` in `descent.hpp`. `trace` is the gradient of half the trace of Fisher's
        matrix times a `covariance`, which is zero but among the `varying` variables.
        """
        tape, nothing = self.tape, [ZERO] * len(jets[()])

        def by(output: int, *variables: int) -> Node:
            return jets.get(tuple(sorted(variables, reverse=True)), nothing)[output]

        statistics, covariance = range(1, len(nothing), 2), tape.inputs("covariance", size * size, Pace.CALL)
        weighted = [[tape.multiply(by(at + 1), by(at, p)) for at in statistics] for p in range(size)]
        fisher = lower_triangle(size, lambda p, q: tape.dot(weighted[p], [by(at, q) for at in statistics]))
        terms = [by(0), *(by(0, p) for p in range(size)), *fisher, *lower_triangle(size, lambda p, q: by(0, p, q))]
        trace = [ZERO] * size
        for at in statistics if varying else ():
            gradient = [by(at, q) for q in varying]
            pulled = [tape.dot([covariance[p * size + q] for q in varying], gradient) for p in varying]
            half = tape.multiply(tape.constant(0.5), tape.dot(pulled, gradient))
            for p in range(size):
                bend = tape.dot(pulled, [by(at, p, q) for q in varying])
                trace[p] = tape.dot([by(at + 1), half], [bend, by(at + 1, p)], trace[p])
        return tape.program(
            terms=terms,
            score=terms[: 1 + size],
            trace=trace,
            readings=[self._nodes[PREDICTION], self._nodes[COMPANION]],
        )


def swept(system: System, group: Group, noise: int, parents: int, order: int) -> Bundle:
    """For `swept.hpp`: derivatives by φ and the noise, through those of the curves at its node and its parents'."""
    linked = parents_of(system.spec, group.endpoint)[: len(group.family.weights)]
    outputs, count = system.prediction.outputs, len(system.spec.endpoints)
    read = set().union(*(each.free_symbols for index in (group.endpoint, *linked) for each in outputs[index::count]))
    entries = {at: entry for at, entry in enumerate(sweep_entries(system, order)) if system.states[entry.state] in read}
    composed = _Composed(system, group, noise, parents, (1 + len(linked)) * len(entries))
    jets, x = Jets(composed.tape, composed.theta, system.scales + ("identity",) * noise), iter(composed.x)
    for place, endpoint in enumerate((group.endpoint, *linked)):
        own = dict(zip(entries.values(), x, strict=False))
        # A parent's curves stand for further states, which follow the model's own.
        jets.known |= {Derivative(state + place * len(system.states), by): node for (state, by), node in own.items()}
        states = {state: node for (state, column), node in own.items() if not column}
        if place:
            composed.link(place - 1, endpoint, states)
        else:
            composed.predict(states)
    size = len(composed.theta)
    found = jets.all(composed.density(), columns_of(range(size), system.varying, order))
    return composed.program(found, size, system.varying if order > 1 else []).with_entries(
        shown=np.array([*entries], int), parents=len(linked)
    )


def local(system: System, group: Group, noise: int, parents: int, order: int) -> Bundle:
    """For `banded.hpp`: derivatives by the states, φ and the noise. It takes the residuals as independent."""
    composed = _Composed(
        system, group._replace(family=group.family.alone or group.family), noise, parents, len(system.states)
    )
    composed.predict(dict(enumerate(composed.x)))
    tape, outputs = composed.tape, composed.density()
    along = local_directions(tape, system, composed.x, composed.theta)
    jets: dict[Column, list[Node]] = {(): outputs}
    jets |= {(p,): nodes for p, nodes in enumerate(tape.derivatives(outputs, along))}
    for p in range(len(along) if order > 1 else 0):
        jets |= {(p, q): nodes for q, nodes in enumerate(tape.derivatives(jets[(p,)], along[: p + 1]))}
    states = len(system.states)
    return composed.program(jets, len(along), [*range(states), *(states + p for p in system.varying)] * (order > 1))


def signal(system: System, group: Group, noise: int, parents: int, order: int) -> Bundle:
    """For `survey.hpp`: the readings' gradient by the states, over their spreads."""
    composed = _Composed(system, group, noise, parents, len(system.states))
    tape, readings = composed.tape, composed.predict(dict(enumerate(composed.x)))
    spreads = [each for each in (group.family.spread, group.family.companion_spread) if each is not None]
    shares = [tape.reciprocal(composed.convert(each)) for each in spreads]
    slopes = by_states(tape, readings[: len(shares)], composed.x)
    return tape.program(signal=[tape.dot(column, shares) for column in zip(*slopes, strict=True)])


@lru_cache(PROGRAMS_KEPT)
def _programs(writer: Writer, system: System, groups: tuple[Group, ...], *sizes: int) -> Bundle:
    return Bundle.listing([writer(system, group, *sizes) for group in groups])


def observation_arrays(writer: Writer, grid: Grid, likelihood: Likelihood, order: int = 1) -> Bundle:
    """`Observations` in `block.hpp`, with the programs of one of this module's writers."""
    programs = _programs(writer, grid.system, likelihood.groups, likelihood.noise_count, len(likelihood.links), order)
    inputs = likelihood.inputs
    if grid.system.spec.reads_doses:
        inputs = np.vstack([likelihood.sites, grid.last_doses, inputs[len(likelihood.sites) :]])
    if len(likelihood.links):
        inputs = np.vstack([inputs, *(inputs[:, each] for each in likelihood.parents), likelihood.link_data])
    return Bundle(group=likelihood.group, inputs=inputs, parents=likelihood.parents, programs=programs)
