"""How soon a function of time may change, however flat it is now, so that no step passes over a brief input.

A *pace* is one over the longest step that is safe. Error control sees only the points that it samples, and far from a
pulse those are all zero. But the argument of each tanh or exp in it still says how far away it is.
"""

from collections.abc import Iterable, Iterator, Mapping

import sympy

from magistan.core.switches import WIDTH, along_curve
from magistan.spec.functions import CLOCKS, Larger, Step, magnitude

_WAVES = (sympy.sin, sympy.cos, sympy.tan)
SHARPENED = 4  # times as many steps in a period, where a power or a threshold may leave little of a wave


def _speed(value: sympy.Expr) -> sympy.Expr:
    return magnitude(along_curve(value, {}))


def _of_sum(total: sympy.Expr) -> Iterator[sympy.Expr]:
    """A divisor turns where a term that changes overtakes those that do not."""
    still = sympy.Add(*(term for term in total.args if not term.has_free(*CLOCKS)))
    for term in total.args if still != 0 else ():
        if term.has_free(*CLOCKS):
            ratio = magnitude(term / still)
            yield 2 * _speed(term) / magnitude(term) / (1 + magnitude(sympy.log(ratio)))
            for power in sympy.Mul.make_args(term):
                if power.is_Pow and power.base.has_free(*CLOCKS):
                    yield 2 * _speed(power.base) / magnitude(power.base) / (1 + ratio ** (-1 / power.exp))


def _paces(part: sympy.Expr, sharpened: bool) -> Iterator[sympy.Expr]:
    if part.is_Atom or not part.has_free(*CLOCKS):
        return
    first = part.args[0]
    if isinstance(part, _WAVES):
        yield _speed(first) * (SHARPENED if sharpened else 1)
    elif isinstance(part, sympy.exp | sympy.tanh | sympy.erf):
        yield 2 * _speed(first) / (1 + magnitude(first))
    elif part.is_Pow and part.exp.has_free(*CLOCKS):
        yield from _paces(sympy.exp(part.exp * sympy.log(first), evaluate=False), sharpened)
    elif part.is_Pow and first.is_Add and not (part.exp.is_Number and part.exp > 0):
        yield from _of_sum(first)
    sharpened |= isinstance(part, Larger | Step) or (part.is_Pow and part.exp not in (-1, 2))
    for operand in part.args:
        yield from _paces(operand, sharpened)


def paces_in_time(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """One for each part that may turn suddenly. Where one is not a number, it sets no limit."""
    return list(dict.fromkeys(pace for expression in expressions for pace in _paces(expression, False)))


def pace_to_root(step: Step, slopes: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """That of a comparison with a ramp: a step ends about where the comparison would flip."""
    speed = magnitude(along_curve(step.args[0], slopes))
    return speed / (magnitude(step.args[0]) + speed * WIDTH)
