"""The curves that can be asked for by name."""

from collections.abc import Iterable

import sympy

from magistan.core.system import System
from magistan.errors import InputError
from magistan.spec.functions import CLOCKS, LAST_DOSE, symbol
from magistan.spec.interpolation import lines
from magistan.spec.keys import suggest
from magistan.spec.model import hazard_state, is_users
from magistan.spec.noise import EVENT


def usual_curves(system: System) -> dict[str, sympy.Expr]:
    """The observations, each event's survival, then the states.

    A state whose name an observation has taken is `name (state)`."""
    spec = system.spec
    curves = {each.name: each.of.xreplace(lines(spec.covariates)) for each in spec.endpoints if each.has_curve}
    curves |= {
        f"{each.name} (survival)": sympy.exp(-symbol(hazard_state(each.name)))
        for each in spec.endpoints
        if each.distribution == EVENT
    }
    for name, state in zip(spec.states, system.states, strict=False):
        if is_users(name):
            curves[name if curves.get(name, state) == state else f"{name} (state)"] = state
    return curves


def usable_definitions(system: System) -> dict[str, sympy.Expr]:
    """All but those that read a column which the fit did not."""
    known = {*CLOCKS, LAST_DOSE, *system.states, *system.covariates}
    parameters = {parameter.name for parameter in system.spec.parameters}
    return {
        name: expression
        for name, expression in system.spec.definitions.items()
        if all(free.name in parameters for free in expression.free_symbols - known)
    }


def named_curves(system: System, names: Iterable[str]) -> dict[str, sympy.Expr]:
    """The expression behind each name of an observation, a state or a definition."""
    curves = usual_curves(system)
    between = lines(system.spec.covariates)
    curves |= {
        name: value.xreplace(between) for name, value in usable_definitions(system).items() if name not in curves
    }
    for name in (names := list(names)):
        if not isinstance(name, str) or name not in curves:
            raise InputError(f"{name!r} is not an observation, a state or a definition. {suggest(str(name), curves)}")
    return {name: curves[name] for name in names}
