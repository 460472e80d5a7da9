"""Comparisons in the equations: when those on time flip, and ramps in place of those whose time the curves decide."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import sympy

from magistan.core.calculus import derivative
from magistan.core.limits import NEARLY_ZERO
from magistan.spec.functions import CLOCKS, LAST_DOSE, SINCE_DOSE, Larger, Step, clipped, magnitude

WIDTH = sympy.Dummy("ramp_width")  # the time that a ramp takes on either side of its switch
MOST_CORNERS = 4  # in one comparison, each of which doubles the times at which it may flip


class Switch(NamedTuple):
    time: sympy.Expr
    after_dose: bool  # the time is since each dose's arrival


def _roots(argument: sympy.Expr, states: Collection[sympy.Symbol]) -> list[Switch] | None:
    """Where an argument that is piecewise linear in one clock may be zero. None for any other."""
    clocks = [clock for clock in CLOCKS if argument.has_free(clock)]
    if len(clocks) != 1 or not argument.free_symbols.isdisjoint(states):
        return None
    (clock,) = clocks
    corners = sorted((part for part in argument.atoms(Larger) if part.has_free(clock)), key=sympy.count_ops)
    if len(corners) > MOST_CORNERS or any(part.has_free(clock) for part in argument.atoms(Step)):
        return None
    if argument.has_free(LAST_DOSE) and clock != SINCE_DOSE:
        return None
    pieces = [argument]
    for corner in reversed(corners):
        pieces = [piece.xreplace({corner: side}) for piece in pieces for side in corner.args]
    rates = [derivative(piece, clock) for piece in pieces]
    if any(rate.has_free(clock) for rate in rates):
        return None
    return [
        Switch(-piece.xreplace({clock: sympy.S.Zero}) / rate, clock == SINCE_DOSE)
        for piece, rate in zip(pieces, rates, strict=True)
        if rate != 0
    ]


def timed_switches(
    equations: Sequence[sympy.Expr], states: Collection[sympy.Symbol]
) -> tuple[tuple[Switch, ...], tuple[Step, ...]]:
    """The times of the comparisons and corners that have any, and the other comparisons that change along a curve."""
    switches, others = dict[Switch, None](), []
    parts = set().union(*(equation.atoms(Step, Larger) for equation in equations))
    for part in sorted(parts, key=sympy.default_sort_key):
        argument = part.args[0] if isinstance(part, Step) else part.args[0] - part.args[1]
        if (roots := _roots(argument, states)) is not None:
            switches |= dict.fromkeys(roots)
        elif isinstance(part, Step) and argument.has_free(*CLOCKS, *states):
            others.append(part)
    return tuple(switches), tuple(others)


def along_curve(value: sympy.Expr, slopes: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """The derivative by time, where the states have these `slopes`."""
    every = {**slopes, **dict.fromkeys(CLOCKS, sympy.S.One)}
    return sympy.Add(*(derivative(value, name) * slope for name, slope in every.items()))


def ramp(step: Step, slopes: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """A smooth rise from 0 to 1, centred on the time at which the comparison flips.

    Its argument over that argument's speed is the time to the root. A curve's derivatives then gain across the ramp
    what they would gain in a jump at the root, and the error falls with `WIDTH`.
    """
    (argument,) = step.args
    surface = {}
    for state in slopes:
        if (slope := derivative(argument, state)) != 0 and not slope.has_free(*slopes):
            surface = {state: -argument.xreplace({state: sympy.S.Zero}) / slope}

    def reach(side: int) -> sympy.Expr:
        sides = {step: sympy.Integer(side), Step(-argument): sympy.Integer(1 - side)}
        here = magnitude(along_curve(argument, slopes).xreplace(sides))
        # With the speed at the root too, a curve that only decays towards the root never enters the ramp.
        there = here.xreplace(surface)
        return WIDTH * (here if there == here else 2 * here * there / (here + there + NEARLY_ZERO))

    below, above = reach(0), reach(1)
    share = clipped((argument + below) / (below + above + NEARLY_ZERO), 0, 1)
    return share**3 * (10 + share * (6 * share - 15))
