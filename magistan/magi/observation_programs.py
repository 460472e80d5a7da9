"""The observations as the kernel reads them, with a program for each group: its family of its prediction."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy

from magistan.core.families import COMPANION, DATA, PREDICTION, noise_symbol
from magistan.core.likelihood import Group, Likelihood
from magistan.core.programs import PROGRAMS_KEPT, Column, Jets, by_states, columns_of, sweep_entries
from magistan.core.system import System
from magistan.kernel.library import Bundle
from magistan.kernel.tape import ZERO, Node, Pace, Tape
from magistan.magi.grid import Grid
from magistan.magi.programs import local_directions, lower_triangle

Writer = Callable[[System, Group, int, int], Bundle]


class _Composed:
    """A tape with one group's inputs, where `x` has this many values of the curves."""

    def __init__(self, system: System, group: Group, noise: int, curve_size: int) -> None:
        self.tape, self._system, self._group = Tape(), system, group
        self.theta = self.tape.inputs("theta", len(system.theta) + noise, Pace.SEGMENT)
        given = self.tape.inputs("given", len(system.prediction.inputs) + len(DATA), Pace.CALL)
        self.x = self.tape.inputs("x", curve_size, Pace.CALL)
        names = (*system.theta, *map(noise_symbol, range(noise)), *system.prediction.inputs, *DATA)
        self._nodes = dict(zip(names, self.theta + given, strict=True))

    def predict(self, states: dict[int, Node]) -> list[Node]:
        """The prediction and its companion."""
        self._nodes |= {self._system.states[state]: node for state, node in states.items()}
        own = self._system.prediction.outputs[self._group.endpoint :: len(self._system.spec.endpoints)]
        self._nodes |= {PREDICTION: self.convert(own[0]), COMPANION: self.convert(own[-1])}
        return [self._nodes[PREDICTION], self._nodes[COMPANION]]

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


def swept(system: System, group: Group, noise: int, order: int) -> Bundle:
    """For `swept.hpp`: derivatives by φ and the noise, through those of the curves."""
    own = system.prediction.outputs[group.endpoint :: len(system.spec.endpoints)]
    read = set().union(*(each.free_symbols for each in own))
    entries = {at: entry for at, entry in enumerate(sweep_entries(system, order)) if system.states[entry.state] in read}
    composed = _Composed(system, group, noise, len(entries))
    jets = Jets(composed.tape, composed.theta, system.scales + ("identity",) * noise)
    jets.known = dict(zip(entries.values(), composed.x, strict=True))
    composed.predict({state: node for (state, column), node in jets.known.items() if not column})
    size = len(composed.theta)
    found = jets.all(composed.density(), columns_of(range(size), system.varying, order))
    return composed.program(found, size, system.varying if order > 1 else []).with_entries(
        shown=np.array([*entries], int)
    )


def local(system: System, group: Group, noise: int, order: int) -> Bundle:
    """For `banded.hpp`: derivatives by the states, φ and the noise."""
    composed = _Composed(system, group, noise, len(system.states))
    composed.predict(dict(enumerate(composed.x)))
    tape, outputs = composed.tape, composed.density()
    along = local_directions(tape, system, composed.x, composed.theta)
    jets: dict[Column, list[Node]] = {(): outputs}
    jets |= {(p,): nodes for p, nodes in enumerate(tape.derivatives(outputs, along))}
    for p in range(len(along) if order > 1 else 0):
        jets |= {(p, q): nodes for q, nodes in enumerate(tape.derivatives(jets[(p,)], along[: p + 1]))}
    states = len(system.states)
    return composed.program(jets, len(along), [*range(states), *(states + p for p in system.varying)] * (order > 1))


def signal(system: System, group: Group, noise: int, order: int) -> Bundle:
    """For `survey.hpp`: the readings' gradient by the states, over their spreads."""
    composed = _Composed(system, group, noise, len(system.states))
    tape, readings = composed.tape, composed.predict(dict(enumerate(composed.x)))
    spreads = [each for each in (group.family.spread, group.family.companion_spread) if each is not None]
    shares = [tape.reciprocal(composed.convert(each)) for each in spreads]
    slopes = by_states(tape, readings[: len(shares)], composed.x)
    return tape.program(signal=[tape.dot(column, shares) for column in zip(*slopes, strict=True)])


@lru_cache(PROGRAMS_KEPT)
def _programs(writer: Writer, system: System, groups: tuple[Group, ...], noise: int, order: int) -> Bundle:
    return Bundle.listing([writer(system, group, noise, order) for group in groups])


def observation_arrays(writer: Writer, grid: Grid, likelihood: Likelihood, order: int = 1) -> Bundle:
    """`Observations` in `block.hpp`, with the programs of one of this module's writers."""
    programs = _programs(writer, grid.system, likelihood.groups, likelihood.noise_count, order)
    inputs = likelihood.inputs
    if grid.system.spec.reads_doses:
        inputs = np.vstack([likelihood.sites, grid.last_doses, inputs[len(likelihood.sites) :]])
    return Bundle(group=likelihood.group, inputs=inputs, programs=programs)
