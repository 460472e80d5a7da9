"""The model as three functions of a subject's states and parameters: slope, jump and prediction."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy.special import expit, logit

from magistan.arrays import Flags, Floats
from magistan.core.calculus import LocalFunction
from magistan.spec.functions import TIME, Larger, Step, symbol
from magistan.spec.model import Free, ModelSpec, Parameter

# A fitted curve may dip just below zero, where a fractional power of it would be undefined.
SMALLEST_BASE = 1e-60


def to_natural(scale: str, value: Floats) -> Floats:
    return np.exp(value) if scale == "log" else expit(value) if scale == "logit" else value


def to_estimation(scale: str, value: float) -> float:
    return float(np.log(value) if scale == "log" else logit(value) if scale == "logit" else value)


@dataclass(frozen=True)
class FreeStart:
    """A free initial value, carried as one more parameter of each subject."""

    state: int
    free: Free


class System:
    """What the equations mean on a grid.

    A subject's vector φ holds `parameters` on their estimation scales, then `free_starts`; θ is φ on the natural
    scales. Each function's inputs are laid out as its docstring says, and `grid.py` fills them in that order.
    """

    def __init__(self, spec: ModelSpec, posterior: str) -> None:
        self.spec = spec
        self.posterior = posterior
        self.states = tuple(map(symbol, spec.states))
        self.parameters: tuple[Parameter, ...] = tuple(
            parameter for parameter in spec.parameters if parameter.value is None or parameter.random
        )
        self._held = {
            symbol(parameter.name): sympy.Float(parameter.value)
            for parameter in spec.parameters
            if parameter not in self.parameters
        }
        self.covariates = tuple(symbol(covariate.name) for covariate in spec.covariates)
        self.free_starts = tuple(self._free_starts())
        self.theta = tuple(symbol(parameter.name) for parameter in self.parameters) + tuple(
            sympy.Dummy(f"initial_{spec.states[start.state]}") for start in self.free_starts
        )
        self.scales = tuple(parameter.scale for parameter in self.parameters) + ("identity",) * len(self.free_starts)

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

    def compile(self, outputs: Iterable[sympy.Expr], inputs: Sequence[sympy.Symbol]) -> LocalFunction:
        return LocalFunction(
            tuple(self._guard_powers(sympy.sympify(output).xreplace(self._held)) for output in outputs),
            self.states + self.theta,
            ("identity",) * len(self.states) + self.scales,
            tuple(inputs),
        )

    def stateless(self, function: LocalFunction, phi: Floats, inputs: Floats) -> Floats:
        """The outputs of a function that holds no state."""
        return function(np.zeros(len(self.states)), self.natural(phi), inputs)

    def _guard_powers(self, expression: sympy.Expr) -> sympy.Expr:
        def is_fragile(part: sympy.Expr) -> bool:
            if not part.is_Pow or (part.exp.is_Number and float(part.exp).is_integer()):
                return False
            return bool(part.base.has_free(*self.states) or part.exp.free_symbols & set(self.theta))

        def guard(power: sympy.Expr) -> sympy.Expr:
            if power.base.has_free(*self.states):
                return Larger(power.base, SMALLEST_BASE) ** power.exp
            # A base of zero, such as a placebo's dose, would make the derivative by the exponent 0 × log 0.
            return (power.base + SMALLEST_BASE) ** power.exp

        fragile = any(map(is_fragile, expression.atoms(sympy.Pow)))
        return expression.replace(is_fragile, guard) if fragile else expression

    def is_estimated(self, expression: sympy.Expr) -> bool:
        return bool(expression.free_symbols & set(self.theta))

    @cached_property
    def lag_parameters(self) -> list[int]:
        """The entries of φ that a lag depends on."""
        used = set().union(*(route.lag.free_symbols for route in self.spec.routes))
        return [index for index, name in enumerate(self.theta) if name in used]

    @cached_property
    def moving(self) -> list[int]:
        """The `timings` that depend on the parameters."""
        return [index for index, timing in enumerate(self.timings.outputs) if self.is_estimated(timing)]

    @property
    def has_moving_events(self) -> bool:
        """Whether a dose's start, an infusion's end or a switch can move with the parameters."""
        return bool(self.moving)

    @cached_property
    def equations(self) -> LocalFunction:
        """f, infusions included. Inputs: time, covariates, and the infusion rate of each route."""
        rates = [sympy.Dummy(f"rate_{route.state}") for route in self.spec.routes]
        slopes = list(self.spec.equations)
        for route, rate in zip(self.spec.routes, rates, strict=True):
            slopes[self.spec.states.index(route.state)] += rate
        return self.compile(slopes, [TIME, *self.covariates, *rates])

    @cached_property
    def slope(self) -> LocalFunction:
        """f by the grid's own coordinate, which is time unless events move.

        A segment whose ends move keeps its grid and stretches instead. The inputs are then the position in the
        segment, covariates, rates, the segment's span, and a clock (see `_clock`) for its start and its end.
        """
        if not self.has_moving_events:
            return self.equations
        function = self.equations
        position, span = sympy.Dummy("position"), sympy.Dummy("span")
        (start, start_inputs), (end, end_inputs) = self._clock("start"), self._clock("end")
        stretch = (end - start) / span
        slopes = [stretch * slope.xreplace({TIME: start + position * stretch}) for slope in function.outputs]
        inputs = (position, *function.inputs[1:], span, *start_inputs, *end_inputs)
        return LocalFunction(tuple(slopes), function.variables, function.scales, inputs)

    def _clock(self, label: str) -> tuple[sympy.Expr, list[sympy.Symbol]]:
        """An event's time. Inputs: a base, a weight on each of the `moving` timings, and their covariates."""
        base = sympy.Dummy(label)
        weights = [sympy.Dummy(f"{label}_weight") for _ in self.moving]
        own = {covariate: sympy.Dummy(f"{label}_{covariate.name}") for covariate in self.covariates}
        terms = (
            weight * self.timings.outputs[index].xreplace(own)
            for weight, index in zip(weights, self.moving, strict=True)
        )
        return sympy.Add(base, *terms), [base, *weights, *own.values()]

    @cached_property
    def timings(self) -> LocalFunction:
        """What events' times are made of: each route's lag, each route's bioavailability, and the `switches`.

        Inputs: covariates.
        """
        routes = self.spec.routes
        dosing = [*(route.lag for route in routes), *(route.bioavailability for route in routes)]
        return self.compile([*dosing, *self.switches.values()], self.covariates)

    @cached_property
    def jump(self) -> LocalFunction:
        """What a segment's start adds to the states. Inputs: time, covariates, reset, each route's amount."""
        reset = sympy.Dummy("reset")
        amounts = [sympy.Dummy(f"amount_{route.state}") for route in self.spec.routes]
        initial = [self.spec.initial.get(state, sympy.S.Zero) for state in self.spec.states]
        for start, value in zip(self.free_starts, self.theta[len(self.parameters) :], strict=True):
            initial[start.state] = value
        jumps = [reset * value for value in initial]
        for route, amount in zip(self.spec.routes, amounts, strict=True):
            jumps[self.spec.states.index(route.state)] += amount * route.bioavailability
        return self.compile(jumps, [TIME, *self.covariates, reset, *amounts])

    @cached_property
    def prediction(self) -> LocalFunction:
        """Every endpoint's prediction. Inputs: time and covariates."""
        return self.compile([endpoint.of for endpoint in self.spec.endpoints], [TIME, *self.covariates])

    @cached_property
    def switches(self) -> dict[Step, sympy.Expr]:
        """The comparisons with `t` in the equations, each with the time at which it flips."""
        times = {}
        for step in sorted(self._comparisons(self.spec.equations), key=sympy.default_sort_key):
            argument = step.args[0].xreplace(self._held)
            if argument.has_free(TIME) and not argument.has_free(*self.states) and not argument.atoms(Step):
                rate = argument.diff(TIME)
                if rate != 0 and not rate.has_free(TIME):
                    times[step] = -argument.xreplace({TIME: sympy.S.Zero}) / rate
        return times

    @staticmethod
    def _comparisons(expressions: Iterable[sympy.Expr]) -> set[Step]:
        return set().union(*(expression.atoms(Step) for expression in expressions))

    @cached_property
    def compared_parameters(self) -> list[str]:
        """Estimated parameters that stand inside a comparison other than a switch, where no gradient sees them."""
        steps = self._comparisons(self.spec.equations) - set(self.switches)
        steps |= self._comparisons(self.prediction.outputs + self.jump.outputs)
        inside = set().union(*(step.free_symbols for step in steps))
        return [parameter.name for parameter in self.parameters if symbol(parameter.name) in inside]

    @cached_property
    def reads(self) -> Flags:
        """(states, states): whether one's equation holds the other."""
        return np.array([[state in each.free_symbols for state in self.states] for each in self.equations.outputs])

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The states that depend on each other, each block after those that it needs."""
        reach = self.reads | np.eye(len(self.states), dtype=bool)
        for middle in range(len(reach)):
            reach |= reach[:, [middle]] & reach[middle]
        first = (reach & reach.T).argmax(axis=1)
        return [np.flatnonzero(first == own).tolist() for own in sorted(set(first), key=lambda own: reach[own].sum())]

    def is_linear_in(self, states: Sequence[int], rows: Sequence[int] | None = None) -> bool:
        """Whether these states' equations, or those in `rows`, are linear in them."""
        own = {self.states[index] for index in states}

        def is_linear(part: sympy.Expr) -> bool:
            holding = [each for each in part.args if not own.isdisjoint(each.free_symbols)]
            return not holding or (
                (part.is_Add or (part.is_Mul and len(holding) == 1)) and all(map(is_linear, holding))
            )

        return all(is_linear(self.equations.outputs[row]) for row in rows or states)

    @cached_property
    def is_linear(self) -> bool:
        """In the states."""
        return self.is_linear_in(range(len(self.states)))

    @cached_property
    def is_timed(self) -> bool:
        """Whether the equations hold `t`."""
        return TIME in self.equations.symbols

    @cached_property
    def varying(self) -> list[int]:
        """The entries of φ that differ between subjects."""
        random = [parameter.random for parameter in self.parameters] + [True] * len(self.free_starts)
        return np.flatnonzero(random).tolist()

    @cached_property
    def unused_parameters(self) -> list[str]:
        parts = (self.equations, self.jump, self.prediction, self.timings)
        used = set().union(*(part.symbols for part in parts))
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
            pairs = zip(self.states, self.spec.equations, strict=True)
            reached |= {state for state, equation in pairs if equation.free_symbols & reached}
        return [index for index, state in enumerate(self.states) if state not in reached]

    def observed_directly(self) -> dict[int, int]:
        """For each state that an endpoint measures as it is, that endpoint."""
        return {
            self.states.index(endpoint.of): index
            for index, endpoint in enumerate(self.spec.endpoints)
            if endpoint.of in self.states
        }
