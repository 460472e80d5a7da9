"""The model's functions as the solver calls them, and the curves that can be asked for by name."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy

from magistan.arrays import Floats, Ints
from magistan.errors import InputError
from magistan.manifold.calculus import LocalFunction
from magistan.manifold.compiled import Compiled
from magistan.manifold.system import System
from magistan.spec.functions import TIME
from magistan.spec.keys import suggest

# A state keeps its relative accuracy down to this share of its peak. An observed one is followed further,
# since a trough may lie decades below the peak, while following an empty gut so far would only cost steps.
HIDDEN_DEPTH, SHOWN_DEPTH = 1e-3, 1e-8


@dataclass(frozen=True, eq=False)
class Flow:
    """Both functions take the states, the time (1, lanes), and `given`: θ, covariates, each route's rate."""

    system: System
    slope: Compiled
    outputs: Compiled
    depth: Floats  # (states, 1); there may be more states than the model has
    route_state: Ints  # (routes,)

    @cached_property
    def timed(self) -> bool:
        """Whether the model's equations hold `t`."""
        return any(equation.has_free(TIME) for equation in self.system.spec.equations)


@lru_cache(maxsize=16)
def flow_of(system: System, outputs: tuple[sympy.Expr, ...], resolved: bool = False) -> Flow:
    """With `resolved`, steps are short enough for the outputs to be nearly polynomials on them."""
    equations = system.equations.function
    shown = system.compile(outputs, [TIME, *system.covariates]).function.outputs
    moving = {TIME, *system.states}
    # The error control then sees a curved output through its integral, carried as one more state.
    curved = [
        output
        for output in (shown if resolved else ())
        if output.has_free(TIME) or any(output.diff(state).free_symbols & moving for state in system.states)
    ]
    variables = (*system.states, *(sympy.Dummy() for _ in curved), TIME)

    def compiled(expressions: Iterable[sympy.Expr]) -> Compiled:
        given = (*system.theta, *equations.inputs[1:])
        return Compiled(LocalFunction(tuple(expressions), variables, ("identity",) * len(variables), given))

    watched = [*(endpoint.of for endpoint in system.spec.endpoints), *(shown if resolved else ())]
    seen = set().union(*(expression.free_symbols for expression in watched))
    return Flow(
        system,
        compiled([*equations.outputs, *curved]),
        compiled(shown),
        np.array([[SHOWN_DEPTH if state in seen else HIDDEN_DEPTH] for state in variables[:-1]]),
        np.array([system.spec.states.index(route.state) for route in system.spec.routes], int),
    )


def usual_curves(system: System) -> dict[str, sympy.Expr]:
    """The observations, then the states. A state whose name an observation has taken is `name (state)`."""
    curves = {endpoint.name: endpoint.of for endpoint in system.spec.endpoints}
    for name, state in zip(system.spec.states, system.states, strict=True):
        curves[name if curves.get(name, state) == state else f"{name} (state)"] = state
    return curves


def usable_definitions(system: System) -> dict[str, sympy.Expr]:
    """All but those that read a column which the fit did not."""
    known = {TIME, *system.states, *system.covariates}
    parameters = {parameter.name for parameter in system.spec.parameters}
    return {
        name: expression
        for name, expression in system.spec.definitions.items()
        if all(free.name in parameters for free in expression.free_symbols - known)
    }


def named_curves(system: System, names: Iterable[str]) -> dict[str, sympy.Expr]:
    """The expression behind each name of an observation, a state or a definition."""
    curves = usual_curves(system)
    curves |= {name: value for name, value in usable_definitions(system).items() if name not in curves}
    for name in (names := list(names)):
        if not isinstance(name, str) or name not in curves:
            raise InputError(f"{name!r} is not an observation, a state or a definition. {suggest(str(name), curves)}")
    return {name: curves[name] for name in names}
