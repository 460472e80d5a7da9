"""The model as three functions of a subject's states and parameters: slope, jump and prediction."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from scipy.special import expit, logit

from magistan.arrays import Floats
from magistan.manifold.calculus import LocalFunction
from magistan.manifold.compiled import Compiled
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

    def compile(self, outputs: Iterable[sympy.Expr], inputs: Sequence[sympy.Symbol]) -> Compiled:
        return Compiled(
            LocalFunction(
                tuple(self._guard_powers(sympy.sympify(output).xreplace(self._held)) for output in outputs),
                self.states + self.theta,
                ("identity",) * len(self.states) + self.scales,
                tuple(inputs),
            )
        )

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

        return expression.replace(is_fragile, guard)

    def is_estimated(self, expression: sympy.Expr) -> bool:
        return bool(expression.free_symbols & set(self.theta))

    @cached_property
    def lag_parameters(self) -> list[int]:
        """The entries of φ that a lag depends on."""
        used = set().union(*(route.lag.free_symbols for route in self.spec.routes))
        return [index for index, name in enumerate(self.theta) if name in used]

    @cached_property
    def has_moving_events(self) -> bool:
        """Whether a dose's start, or an infusion's end, can move with the parameters."""
        return any(
            self.is_estimated(route.lag) or self.is_estimated(route.bioavailability) for route in self.spec.routes
        )

    @cached_property
    def equations(self) -> Compiled:
        """f, infusions included. Inputs: time, covariates, and the infusion rate of each route."""
        rates = [sympy.Dummy(f"rate_{route.state}") for route in self.spec.routes]
        slopes = list(self.spec.equations)
        for route, rate in zip(self.spec.routes, rates, strict=True):
            slopes[self.spec.states.index(route.state)] += rate
        return self.compile(slopes, [TIME, *self.covariates, *rates])

    @cached_property
    def slope(self) -> Compiled:
        """f by the grid's own coordinate, which is time unless events move.

        A segment whose ends move keeps its grid and stretches instead. The inputs are then the position in the
        segment, covariates, rates, the segment's span, and a clock (see `_clock`) for its start and its end.
        """
        if not self.has_moving_events:
            return self.equations
        function = self.equations.function
        position, span = sympy.Dummy("position"), sympy.Dummy("span")
        (start, start_inputs), (end, end_inputs) = self._clock("start"), self._clock("end")
        stretch = (end - start) / span
        slopes = [stretch * slope.xreplace({TIME: start + position * stretch}) for slope in function.outputs]
        slopes = [slope.xreplace(self._held) for slope in slopes]
        inputs = (position, *function.inputs[1:], span, *start_inputs, *end_inputs)
        return Compiled(LocalFunction(tuple(slopes), function.variables, function.scales, inputs))

    def _clock(self, label: str) -> tuple[sympy.Expr, list[sympy.Symbol]]:
        """An event's time. Inputs: a base, each route's weight on lag, then on bioavailability, covariates."""
        routes = self.spec.routes
        base = sympy.Dummy(label)
        weights = [sympy.Dummy(f"{label}_{kind}_{route.state}") for kind in ("lag", "length") for route in routes]
        own = {covariate: sympy.Dummy(f"{label}_{covariate.name}") for covariate in self.covariates}
        moving = (
            weight * output.xreplace(own)
            for weight, output in zip(weights, self.dosing.function.outputs, strict=True)
            if self.is_estimated(output)
        )
        return sympy.Add(base, *moving), [base, *weights, *own.values()]

    @cached_property
    def dosing(self) -> Compiled:
        """Each route's lag, then each route's bioavailability. Inputs: covariates."""
        routes = self.spec.routes
        return self.compile(
            [*(route.lag for route in routes), *(route.bioavailability for route in routes)], self.covariates
        )

    @cached_property
    def jump(self) -> Compiled:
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
    def prediction(self) -> Compiled:
        """Every endpoint's prediction. Inputs: time and covariates."""
        return self.compile([endpoint.of for endpoint in self.spec.endpoints], [TIME, *self.covariates])

    @cached_property
    def switches(self) -> Compiled:
        """The times at which a comparison with `t` in the equations flips. Inputs: covariates."""
        times = []
        for step in sorted(self._comparisons(self.spec.equations), key=sympy.default_sort_key):
            argument = step.args[0].xreplace(self._held)
            if argument.has_free(TIME) and argument.free_symbols <= {TIME, *self.covariates}:
                rate = argument.diff(TIME)
                if rate != 0 and not rate.has_free(TIME) and not argument.atoms(Step):
                    times.append(-argument.xreplace({TIME: sympy.S.Zero}) / rate)
        return self.compile(times, self.covariates)

    @staticmethod
    def _comparisons(expressions: Iterable[sympy.Expr]) -> set[Step]:
        return set().union(*(expression.atoms(Step) for expression in expressions))

    @cached_property
    def compared_parameters(self) -> list[str]:
        """Estimated parameters that stand inside a comparison, where no gradient sees them."""
        outputs = self.equations.function.outputs + self.prediction.function.outputs
        steps = self._comparisons(outputs + self.jump.function.outputs)
        inside = set().union(*(step.free_symbols for step in steps))
        return [parameter.name for parameter in self.parameters if symbol(parameter.name) in inside]

    @cached_property
    def is_linear(self) -> bool:
        """In the states."""
        return not any(row < len(self.states) for _, row, _ in self.equations.function.second)

    @cached_property
    def unused_parameters(self) -> list[str]:
        parts = (self.equations, self.jump, self.prediction, self.dosing)
        used = set().union(*(output.free_symbols for part in parts for output in part.function.outputs))
        return [parameter.name for parameter in self.parameters if symbol(parameter.name) not in used]

    @cached_property
    def observed_states(self) -> list[int]:
        """Those that a prediction holds."""
        seen = set().union(*(endpoint.of.free_symbols for endpoint in self.spec.endpoints))
        return [index for index, state in enumerate(self.states) if state in seen]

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
