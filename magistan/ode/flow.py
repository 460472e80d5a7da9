"""The model's functions as the solver's programs."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np
import sympy

from magistan.core.calculus import LocalFunction
from magistan.core.programs import PROGRAMS_KEPT, Elimination, by_states, jump_program, slope_inputs, sweep_entries
from magistan.core.system import System
from magistan.kernel.library import Bundle
from magistan.kernel.tape import ONE, Node, Pace, Tape
from magistan.spec.functions import TIME, Larger, Step
from magistan.spec.noise import NOISE_MODELS
from magistan.spec.probing import value_at

# A state keeps its relative accuracy down to this share of its peak. An observed one is followed further, since a
# trough may lie decades below the peak, while following an empty gut so far would only cost steps. One whose
# logarithm is what counts is followed further still, and one that may grow again as far as a double allows.
HIDDEN_DEPTH, SHOWN_DEPTH, LOGGED_DEPTH, REGROWING_DEPTH = 1e-3, 1e-8, 1e-40, 1e-250
MOST_EXACT_STATES = 4  # a matrix exponential costs the cube of their number, and a step only their number


def _only_decays(slope: sympy.Expr, states: set[sympy.Symbol], signed: set[sympy.Symbol]) -> bool:
    """Return whether each term that holds one of the states is plainly a loss."""

    def is_positive(part: sympy.Expr) -> bool:
        if part.is_Atom:
            return bool(part > 0) if part.is_number else part not in signed
        if part.is_Add or part.is_Mul or isinstance(part, Larger):
            return all(map(is_positive, part.args))
        return isinstance(part, sympy.exp | Step) or (part.is_Pow and is_positive(part.args[0]))

    def terms(part: sympy.Expr) -> list[sympy.Expr]:
        """Multiply out, but not the factors that hold no state, which may be many."""
        if not part.has_free(*states):
            return [part]
        if part.is_Add:
            return [term for each in part.args for term in terms(each)]
        return [sympy.Mul(*each) for each in product(*map(terms, part.args))] if part.is_Mul else [part]

    total = sympy.Add(*terms(slope))
    return all(is_positive(-term) for term in sympy.Add.make_args(total) if term.has_free(*states))


def _regrowing(system: System) -> list[sympy.Symbol]:
    """Return the states that can fall without limit and then multiply, as cells do, which magnifies any error."""
    slopes = dict(zip(system.states, system.written(system.spec.equations), strict=False))
    signed = {name for name, scale in zip(system.theta, system.scales, strict=True) if scale == "identity"}
    found = list[sympy.Symbol]()
    for block in system.blocks:
        own = {system.states[index] for index in block} & set(slopes)
        if _only_decays(sympy.Add(*(slopes[state] for state in own)), own, signed):
            continue
        # A state with a source of its own cannot fall far, and its rounding would pass for a curve to follow.
        falling = set(slopes)
        while fed := {each for each in falling if abs(value_at(slopes[each], dict.fromkeys(falling, 0.0))) > 0}:
            falling -= fed
        found += own & falling
    return found


def _depths(system: System, watched: Sequence[sympy.Expr]) -> list[float]:
    endpoints = system.spec.endpoints
    watched = [*watched, *system.readings]
    logged = [call for expression in watched for call in expression.atoms(sympy.log)]
    logged += [endpoint.of for endpoint in endpoints if NOISE_MODELS[endpoint.error].needs_signal]
    depths = dict.fromkeys(system.states, HIDDEN_DEPTH)
    for expressions, depth in ((watched, SHOWN_DEPTH), (logged, LOGGED_DEPTH), (_regrowing(system), REGROWING_DEPTH)):
        depths |= {name: depth for expression in expressions for name in expression.free_symbols if name in depths}
    return list(depths.values())


def is_affine(system: System) -> bool:
    """Return whether the equations are x' = A x + b between events, and so few that it pays to solve them exactly."""
    return len(system.states) <= MOST_EXACT_STATES and TIME not in system.equations.symbols and system.is_linear


@lru_cache(PROGRAMS_KEPT)
def curved_outputs(system: System, outputs: tuple[sympy.Expr, ...]) -> list[int]:
    """Return the outputs that read the time, or whose slope by some state changes."""
    return [
        index
        for index, output in enumerate(system.reading(outputs).outputs)
        if output.has_free(TIME) or any(output.diff(state).has_free(TIME, *system.states) for state in system.states)
    ]


@lru_cache(PROGRAMS_KEPT)
def flow_of(system: System, slope: LocalFunction, outputs: tuple[sympy.Expr, ...], resolved: bool = False) -> Bundle:
    """What `solver.hpp` needs of a model. With `resolved`, the outputs are nearly polynomials over each step."""
    shown, states = system.reading(outputs), len(system.states)
    # The error control then sees a curved output through its integral, carried as one more state.
    curved = curved_outputs(system, outputs) if resolved else []
    size = states + len(curved)

    def slopes(tape: Tape, pace: Pace) -> tuple[list[Node], list[Node], list[Node], list[Node]]:
        theta, given = slope_inputs(tape, slope, len(system.theta), pace)
        x = tape.inputs("x", size, pace)
        variables = x[:states] + theta
        integrands = shown.on(tape, variables, given[: len(shown.inputs)]) if curved else []
        return slope.on(tape, variables, given) + [integrands[index] for index in curved], x, variables, given

    plain, linear, reader = Tape(), Tape(), Tape()
    explicit, _, variables, given = slopes(plain, Pace.CALL)
    paces = system.paces(slope, outputs if resolved else ()).on(plain, variables, given)
    values, x, _, (clock, *_) = slopes(linear, Pace.SITE)
    jacobian = by_states(linear, values, x)
    elimination = Elimination(linear, linear.inputs("h", 1, Pace.SITE)[0], jacobian)
    affine = [node for row, value in zip(jacobian, values, strict=True) for node in (*row, value)] * is_affine(system)
    solved = elimination.solve(linear.inputs("right", size, Pace.CALL))
    programs = Bundle(
        states=size,
        slope=plain.program(value=explicit, paces=paces),
        linear=linear.program(drift=linear.derivatives(values, [{clock: ONE}])[0], solve=solved, affine=affine),
        jump=jump_program(system, sweep_entries(system, 0)),
    )
    variables = reader.inputs("x", states, Pace.CALL) + reader.inputs("theta", len(system.theta), Pace.SEGMENT)
    read = system.equations.symbols | system.prediction.symbols
    return Bundle(
        programs=programs,
        outputs=reader.program(value=shown.on(reader, variables, reader.inputs("given", len(shown.inputs), Pace.CALL))),
        depth=np.array(_depths(system, outputs if resolved else ()) + [SHOWN_DEPTH] * len(curved)),
        settling=np.flatnonzero([state in read for state in system.states]),
    )
