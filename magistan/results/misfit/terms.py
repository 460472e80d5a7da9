"""The terms that the screen tries: a function of some quantity, on a parameter or added to an equation."""

from dataclasses import dataclass, replace
from functools import lru_cache

import sympy

from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.system import System
from magistan.spec.basis import Basis
from magistan.spec.functions import CLOCKS, SINCE_DOSE, TIME, Larger, Step, symbol
from magistan.spec.interpolation import lines
from magistan.spec.model import Free, ModelSpec, is_users
from magistan.spec.smooths import weights_of

# The handicaps of an input, of a term that varies with a state which it does not act on, and of one that varies with
# an amount whose concentration is observed.
INPUT, REMOTE, AMOUNT = 1.0, 2.0, 1.0


@dataclass(frozen=True)
class Target:
    """A parameter, to which the term is added on its estimation scale, or a state, to whose equation it is added."""

    name: str
    scale: str | None  # None for an equation
    # Whether the term needs a mean of its own. A parameter's estimate stands in for that, unless it is held or also
    # sets an initial value.
    has_level: bool = True


@dataclass(frozen=True)
class Against:
    """What a term varies with."""

    name: str  # t, tad, a state or an observation
    words: str
    text: str  # in the model file's language
    expression: sympy.Expr


@dataclass(frozen=True)
class Term:
    target: Target
    against: Against
    basis: Basis
    handicap: float  # its log prior odds against the most natural kind of term

    @property
    def label(self) -> str:
        where = self.target.name if self.target.scale else f"an input to {self.target.name}"
        return f"{where} against {self.against.name}"


def targets(spec: ModelSpec) -> list[Target]:
    """List the parameters that act along a curve, and then the equations.

    A parameter that sets the time of a dose or a switch is left out, since that time cannot vary along the curve.
    """
    acting = [*spec.equations, *(each.of for each in spec.endpoints)]
    switches = [part for each in spec.equations for part in each.atoms(Step, Larger) if part.has_free(*CLOCKS)]
    timing = [*(each for route in spec.routes for each in route.expressions), *switches]
    free = set().union(*(each.free_symbols for each in acting)).difference(*(each.free_symbols for each in timing))
    initial = set().union(*(each.free_symbols for each in spec.initial.values() if not isinstance(each, Free)))
    found = [
        Target(each.name, each.scale, each.value is not None or symbol(each.name) in initial)
        for each in spec.parameters
        if symbol(each.name) in free and not each.effect_on and each.name not in weights_of(spec)
    ]
    return found + [Target(name, None) for name in spec.states if is_users(name)]


def againsts(spec: ModelSpec) -> list[Against]:
    """List time, time after dose, each observation that is not simply a state, and each state."""
    found = [Against("t", "time", "t", TIME)] * spec.needs_time
    found += [Against("tad", "the time after a dose", "tad()", SINCE_DOSE)] * bool(spec.routes)
    states = {symbol(name): name for name in spec.states if is_users(name)}
    for each in spec.endpoints:
        entry = spec.sections["observations"][each.name]
        text = str(entry.get("of", each.name) if isinstance(entry, dict) else entry)
        if each.has_curve and each.of not in states and each.of.has_free(*states):
            words = text if text.isidentifier() else f"{each.name} ({text})"
            found.append(Against(each.name, words, text, each.of.xreplace(lines(spec.covariates))))
    return found + [Against(name, name, name, state) for state, name in states.items()]


def handicap(spec: ModelSpec, target: Target, against: Against) -> float:
    """Return a term's `handicap`."""
    states = set(map(symbol, spec.states))
    if target.scale:
        parts = [
            part
            for each in (*spec.equations, *(own.of for own in spec.endpoints))
            for part in sympy.Add.make_args(each)
        ]
        near = set().union(*(part.free_symbols for part in parts if part.has_free(symbol(target.name))))
    else:
        near = {symbol(target.name), *spec.equations[spec.states.index(target.name)].free_symbols}
    read = against.expression.free_symbols & states
    is_rescaled = any(
        each.of != against.expression and each.of.free_symbols & states == read for each in spec.endpoints
    )
    is_amount = against.expression in states and is_rescaled
    return INPUT * (not target.scale) + REMOTE * (bool(read) and read.isdisjoint(near)) + AMOUNT * is_amount


@lru_cache(PROGRAMS_KEPT)
def screened_system(system: System) -> System:
    """Return the system with the time of the last dose among its inputs, and with held targets among its parameters."""
    spec = system.spec
    tried = {each.name for each in targets(spec)}
    parameters = tuple(replace(each, value=None) if each.name in tried else each for each in spec.parameters)
    return system.changed(spec=replace(spec, parameters=parameters, reads_doses=bool(spec.routes)), passing=False)
