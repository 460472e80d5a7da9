"""The model as three functions of a subject's states and parameters: slope, jump and prediction."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy.special import expit, logit

from magistan.arrays import Flags, Floats
from magistan.core.calculus import LocalFunction, is_linear
from magistan.core.curvature import curvature_terms
from magistan.core.event_times import ARRIVAL, AT_RISK, EARLIEST, Timings, held_before_start
from magistan.core.families import FisherTerm
from magistan.core.limits import integrable, with_limit, with_safe_powers
from magistan.core.step_limits import pace_to_root, paces_in_time
from magistan.core.superposition import layered
from magistan.core.switches import WIDTH, ramp, timed_switches
from magistan.spec.functions import CLOCKS, LAST_DOSE, SINCE_DOSE, TIME, Step, symbol
from magistan.spec.model import CLASS, Free, ModelSpec, Parameter, Route
from magistan.spec.noise import CUSTOM, EVENT
from magistan.spec.occasions import written_out
from magistan.spec.previous import copies


def to_natural(scale: str, value: Floats) -> Floats:
    return np.exp(value) if scale == "log" else expit(value) if scale == "logit" else value


def to_estimation(scale: str, value: float) -> float:
    return float(np.log(value) if scale == "log" else logit(value) if scale == "logit" else value)


def _may_flip(step: Step) -> bool:
    """Not if it only asks whether some product or total is zero, as a guard against log(0) does."""
    sums = (factor for factor in sympy.Mul.make_args(step.args[0]) if factor.is_Add)
    differs = any(len({term.could_extract_minus_sign() for term in each.args}) > 1 for each in sums)
    return differs or step.args[0].has(sympy.log, sympy.sin, sympy.cos)


@dataclass(frozen=True)
class FreeStart:
    """A free initial value, carried as one more parameter of each subject."""

    state: int
    free: Free


class System:
    """What the equations mean on a grid.

    A subject's vector φ holds `parameters` on their estimation scales, then `free_starts`; θ is φ on the natural
    scales. Each function's inputs are laid out as its docstring says, and `timeline.py` fills them in that order.

    The last of `parameters` are the effects of each of so many `occasions` in turn. None leaves that to Stan.
    With `passing`, an event that moves can pass those that do not: see `repeated_events.py`. After the model's own
    states come those of any `layers`: see `superposition.py`.
    """

    def __init__(
        self, spec: ModelSpec, posterior: str, occasions: int | None = 1, passing: bool = False, layers: int = 0
    ) -> None:
        self.spec = spec
        self.posterior = posterior
        self.occasions = occasions or 1
        self.passing = passing
        self.layers = layers
        later, self._chosen = written_out(spec, occasions) if occasions else ([], {})
        hidden = (sympy.Dummy(f"{name}_layer") for _ in range(layers) for name in spec.states)
        self.states = (*map(symbol, spec.states), *hidden)
        self.parameters: tuple[Parameter, ...] = tuple(
            parameter
            for parameter in (*spec.parameters, *later)
            if parameter.value is None or parameter.random or parameter.level == CLASS
        )
        self._held = {
            symbol(parameter.name): sympy.Float(parameter.value)
            for parameter in spec.parameters
            if parameter not in self.parameters
        }
        self.covariates = tuple(symbol(covariate.name) for covariate in spec.covariates)
        # What any function of a curve may read.
        self.context = (TIME, *self.covariates, *(ARRIVAL, LAST_DOSE) * spec.reads_doses)
        self.copies = copies(spec)
        self.free_starts = tuple(self._free_starts())
        self.theta = tuple(symbol(parameter.name) for parameter in self.parameters) + tuple(
            sympy.Dummy(f"initial_{spec.states[start.state]}") for start in self.free_starts
        )
        self.scales = tuple(parameter.scale for parameter in self.parameters) + ("identity",) * len(self.free_starts)

    def changed(self, **changes: Any) -> "System":
        """Return the same system, with other values for some of the constructor's arguments."""
        names = ("spec", "posterior", "occasions", "passing", "layers")
        return System(**{name: getattr(self, name) for name in names} | changes)

    def _free_starts(self) -> Iterable[FreeStart]:
        # The paper estimates the start of an observed state, unless the model says what it is.
        by_default = self.posterior == "paper" and not self.spec.routes
        observed = {endpoint.of for endpoint in self.spec.endpoints if by_default}
        for index, name in enumerate(self.spec.states):
            initial = self.spec.initial.get(name)
            if isinstance(initial, Free):
                yield FreeStart(index, initial)
            elif initial is None and symbol(name) in observed:
                yield FreeStart(index, Free())

    def natural(self, phi: Floats) -> Floats:
        """θ from φ, both (parameters, ...)."""
        theta = np.empty_like(phi)
        for index, scale in enumerate(self.scales):
            theta[index] = to_natural(scale, phi[index])
        return theta

    def written(self, expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        """Return the expressions with the values of the fixed parameters written in."""
        return [sympy.sympify(expression).xreplace(self._held) for expression in expressions]

    def compile(self, outputs: Iterable[sympy.Expr], inputs: Sequence[sympy.Symbol]) -> LocalFunction:
        changing, since = {*self.states, *CLOCKS}, {SINCE_DOSE: TIME - ARRIVAL} if ARRIVAL in inputs else {}
        return LocalFunction(
            tuple(
                with_safe_powers(output, changing, self.theta).xreplace(since | self._chosen)
                for output in self.written(outputs)
            ),
            self.states + self.theta,
            ("identity",) * len(self.states) + self.scales,
            tuple(inputs),
        )

    def reading(self, outputs: Iterable[sympy.Expr]) -> LocalFunction:
        """Functions of a curve. Inputs: the `context`."""
        return self.compile([with_limit(each, self._zeros, True) for each in self.written(outputs)], self.context)

    @cached_property
    def _zeros(self) -> set[sympy.Symbol]:
        """What is zero when a curve starts."""
        empty = (name for name in self.spec.states if self.spec.initial.get(name, 0) == 0)
        return {*map(symbol, empty), *CLOCKS, LAST_DOSE}

    def stateless(self, function: LocalFunction, phi: Floats, inputs: Floats) -> Floats:
        """The outputs of a function that holds no state."""
        return function(np.zeros(len(self.states)), self.natural(phi), inputs)

    def is_estimated(self, expression: sympy.Expr) -> bool:
        return bool(expression.free_symbols & set(self.theta))

    @cached_property
    def lag_parameters(self) -> list[int]:
        """The entries of φ that a lag depends on."""
        used = set().union(*(route.lag.free_symbols for route in self.spec.routes))
        return [index for index, name in enumerate(self.theta) if name in used]

    @cached_property
    def _comparisons(self) -> tuple[tuple, tuple[Step, ...]]:
        return timed_switches(self.written(self.spec.equations), self.states)

    @property
    def ramps(self) -> tuple[Step, ...]:
        """The comparisons that flip at times which the curves decide."""
        return self._comparisons[1]

    @cached_property
    def timings(self) -> Timings:
        switches = self._comparisons[0]
        function = self.compile(Timings.expressions(self.spec.routes, switches), [*self.covariates, LAST_DOSE])
        return Timings(function, len(self.spec.routes), switches, self.layers)

    @property
    def has_moving_events(self) -> bool:
        """Whether a dose's start, an infusion's end or a switch can move with the parameters."""
        return bool(self.timings.moving)

    @cached_property
    def _rates(self) -> list[sympy.Symbol]:
        return [sympy.Dummy(f"rate_{route.state}") for route in self.inlets]

    @cached_property
    def inlets(self) -> tuple[Route, ...]:
        """The routes: first for ordinary doses, and then for those of each record that opens a layer."""
        return self.spec.routes * (self.layers + 1)

    @cached_property
    def _slopes(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each state's, with its infusions, its limits and its ramps."""
        written = (with_limit(each, self._zeros, False) for each in self.written(self.spec.equations))
        slopes = dict(zip(self.states, written, strict=False))
        for route, rate in zip(self.inlets, self._rates, strict=True):
            slopes[symbol(route.state)] += rate
        for endpoint in self.spec.endpoints:
            if endpoint.distribution == EVENT:
                hazard = self.written([self.spec.equations[self.states.index(endpoint.companion)]])[0]
                slopes[endpoint.companion] = AT_RISK * integrable(hazard, slopes[endpoint.companion])
        ramps = {step: ramp(step, slopes) for step in self.ramps}
        return {state: slope.xreplace(ramps) for state, slope in slopes.items()}

    @cached_property
    def equations(self) -> LocalFunction:
        """f. Inputs: the `context`, each inlet's rate, any of `EARLIEST`, `WIDTH` and `AT_RISK`, and the layers'."""
        slopes = list(map(held_before_start, self._slopes.values()))
        further = [EARLIEST] * self.is_timed + [WIDTH] * bool(self.ramps) + [AT_RISK] * bool(self.spec.events)
        function = self.compile(slopes, [*self.context, *self._rates, *further])
        return layered(function, self.states, self.covariates, self._rates) if self.layers else function

    @cached_property
    def slope(self) -> LocalFunction:
        """f by the grid's own coordinate, which is time unless events move."""
        return self._stretched(self.equations) if self.has_moving_events else self.equations

    def _stretched(self, function: LocalFunction) -> LocalFunction:
        sides = {step: sympy.Dummy("side") for step in self.sides.outputs}
        function = replace(function, outputs=tuple(each.xreplace(sides) for each in function.outputs))
        function = self.timings.stretched(function, self._rates, self.passing)
        return replace(function, inputs=(*function.inputs, *sides.values()))

    @cached_property
    def sides(self) -> LocalFunction:
        """The comparisons on time, which `slope` takes as further inputs, one value for each segment.

        The grid's order of events then decides them, and the likelihood stays smooth as a switch passes a sample.
        """
        steps = set().union(*(each.atoms(Step) for each in self.written(self.spec.equations))) - set(self.ramps)
        timed = sorted(
            (each for each in steps if each.has_free(*CLOCKS) and not self.passing), key=sympy.default_sort_key
        )
        return self.compile(map(held_before_start, timed), self.equations.inputs)

    def paces(self, slope: LocalFunction, outputs: Sequence[sympy.Expr]) -> LocalFunction:
        """Those of `step_limits.py`, for `equations` or `slope` and with its inputs. Their signs mean nothing."""
        found = paces_in_time(self.written([*self.spec.equations, *outputs]))
        found += [pace_to_root(step, self._slopes) for step in self.ramps]
        if not found:
            return replace(slope, outputs=())
        function = self.compile(found, self.equations.inputs)
        return function if slope is self.equations else self._stretched(function)

    @cached_property
    def grid_paces(self) -> LocalFunction:
        """Those of `slope` but the ramps', which a grid's steps meet in any case."""
        every = self.paces(self.slope, ())
        return replace(every, outputs=every.outputs[: len(every.outputs) - len(self.ramps)])

    @cached_property
    def jump(self) -> LocalFunction:
        """What a segment's start adds to the states.

        Inputs: time, covariates, reset, each inlet's amount, each copy's flag, and with `passing` the start's clock.
        """
        reset = sympy.Dummy("reset")
        amounts = [sympy.Dummy(f"amount_{route.state}") for route in self.inlets]
        initial = [self.spec.initial.get(state, sympy.S.Zero) for state in self.spec.states]
        for start, value in zip(self.free_starts, self.theta[len(self.parameters) :], strict=True):
            initial[start.state] = value
        jumps = [reset * value for value in initial] * (self.layers + 1)
        due, clock = self.timings.is_due() if self.passing else (1, ())
        for inlet, (route, amount) in enumerate(zip(self.inlets, amounts, strict=True)):
            own, *layers = range(self.spec.states.index(route.state), len(jumps), len(initial))
            for state in (own, *layers[inlet // len(self.spec.routes) :]):
                jumps[state] += due * amount * route.bioavailability
        flags = [sympy.Dummy("copied") for _ in self.copies]
        for (kept, source, _), flag in zip(self.copies, flags, strict=True):
            jumps[kept] += flag * (self.states[source] - self.states[kept])
        return self.compile(jumps, [TIME, *self.covariates, reset, *amounts, *flags, *clock])

    @cached_property
    def readings(self) -> tuple[sympy.Expr, ...]:
        """Every endpoint's prediction, and then if any has a companion, every one's."""
        endpoints = self.spec.endpoints
        companions = [each.companion or sympy.S.Zero for each in endpoints if self.spec.has_companions]
        return (*(each.of for each in endpoints), *companions)

    @cached_property
    def prediction(self) -> LocalFunction:
        """The `readings`. Inputs: the `context`, and the last dose's clock if that can move."""
        return self.timings.with_moving_dose(self.reading(self.readings))

    @cached_property
    def curvature_terms(self) -> list[tuple[FisherTerm, ...]]:
        """For each endpoint with a density of the user's own, its information, with the inputs of `prediction`."""
        scales = dict.fromkeys(self.states, "identity") | dict(zip(self.theta, self.scales, strict=True))
        totals, found = set(self.states).difference(*(each.free_symbols for each in self.spec.equations)), []
        for endpoint in self.spec.endpoints:
            own = self.written([endpoint.companion] * (endpoint.distribution == CUSTOM))
            safe = [
                with_safe_powers(with_limit(each, self._zeros, True), {*self.states, *CLOCKS}, self.theta)
                for each in own
            ]
            parts = [part for density in safe for term in curvature_terms(density, scales, totals) for part in term]
            moved = self.timings.with_moving_dose(self.compile(parts, self.context))
            same = dict(zip(moved.inputs, self.prediction.inputs, strict=True))
            parts = [part.xreplace(same) for part in moved.outputs]
            found.append(tuple(map(FisherTerm, parts[::2], parts[1::2])))
        return found

    @cached_property
    def _hidden(self) -> tuple[set[sympy.Symbol], set[sympy.Symbol]]:
        """The symbols inside comparisons that no gradient sees, and the symbols outside those."""
        spec, changing = self.spec, (*self.states, *CLOCKS)
        others = [*(value for value in spec.initial.values() if not isinstance(value, Free))]
        others += [
            *self.readings,
            *spec.shares.values(),
            *(each for route in spec.routes for each in route.expressions),
        ]
        inside, outside = set[sympy.Symbol](), set[sympy.Symbol]()
        for expression in (*spec.equations, *others):
            # A comparison that changes along a curve is a switch or a ramp, if it stands in an equation.
            unseen = [
                step
                for step in expression.atoms(Step)
                if (expression in others or not step.has_free(*changing) or self._is_nested(step)) and _may_flip(step)
            ]
            inside.update(*(step.free_symbols for step in unseen))
            outside |= expression.xreplace({step: sympy.Dummy() for step in unseen}).free_symbols
        return inside, outside

    def _is_nested(self, step: Step) -> bool:
        return step in self.ramps and any(other.args[0].has(step) for other in self.ramps)

    def compared_parameters(self, only: bool = False) -> list[str]:
        """Estimated parameters inside a comparison that no gradient sees; with `only`, those that are nowhere else."""
        inside, outside = self._hidden
        return [each.name for each in self.parameters if symbol(each.name) in (inside - outside if only else inside)]

    @cached_property
    def reads(self) -> Flags:
        """(states, states): whether one's equation holds the other."""
        return np.array([[state in each.free_symbols for state in self.states] for each in self.equations.outputs])

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The states that depend on each other, each block after those that it needs."""
        reach = self.reads | np.eye(len(self.states), dtype=bool)
        for kept, source, _ in self.copies:
            reach[kept, source] = True
        for middle in range(len(reach)):
            reach |= reach[:, [middle]] & reach[middle]
        first = (reach & reach.T).argmax(axis=1)
        return [np.flatnonzero(first == own).tolist() for own in sorted(set(first), key=lambda own: reach[own].sum())]

    def is_linear_in(self, states: Sequence[int], rows: Sequence[int] | None = None) -> bool:
        """Whether these states' equations, or those in `rows`, are linear in them."""
        own = {self.states[index] for index in states}
        return all(is_linear(self.equations.outputs[row], own) for row in rows or states)

    @cached_property
    def is_linear(self) -> bool:
        """In the states."""
        return self.is_linear_in(range(len(self.states)))

    @cached_property
    def is_timed(self) -> bool:
        """Whether the equations hold `t`."""
        return any(equation.has_free(TIME) for equation in self.spec.equations)

    @cached_property
    def varying(self) -> list[int]:
        """The entries of φ that differ between subjects."""
        random = [parameter.random for parameter in self.parameters] + [True] * len(self.free_starts)
        return np.flatnonzero(random).tolist()

    @cached_property
    def shares(self) -> LocalFunction:
        """Those of a mixture's classes. Inputs: the covariates."""
        return self.compile(self.spec.shares.values(), self.covariates)

    @cached_property
    def _in_curves(self) -> set[sympy.Symbol]:
        return set().union(
            *(each.symbols for each in (self.equations, self.jump, self.prediction, self.timings.function))
        )

    @cached_property
    def share_parameters(self) -> list[int]:
        """The entries of φ that only the `shares` read."""
        used = self.shares.symbols - self._in_curves if self.spec.shares else ()
        return [index for index, name in enumerate(self.theta) if name in used]

    @cached_property
    def unused_parameters(self) -> list[str]:
        used = self._in_curves | self.shares.symbols
        return [parameter.name for parameter in self.parameters if symbol(parameter.name) not in used]

    @cached_property
    def observed_states(self) -> list[int]:
        """Those that a prediction holds."""
        return [index for index, state in enumerate(self.states) if state in self.prediction.symbols]

    @cached_property
    def upstream_states(self) -> list[int]:
        """Those that no observed state bears on, directly or through others, such as a gut."""
        reached = {self.states[index] for index in self.observed_states}
        for _ in self.states:
            pairs = zip(self.states, self.spec.equations, strict=False)
            reached |= {state for state, equation in pairs if equation.free_symbols & reached}
        return [index for index, name in enumerate(self.spec.states) if symbol(name) not in reached]

    def observed_directly(self) -> dict[int, int]:
        """For each state that an endpoint measures as it is, that endpoint."""
        return {
            self.states.index(endpoint.of): index
            for index, endpoint in enumerate(self.spec.endpoints)
            if endpoint.of in self.states
        }
