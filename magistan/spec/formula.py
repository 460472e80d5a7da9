"""Arithmetic that builds SymPy expressions exactly as they are written."""

import math

import sympy
from scipy.special import betaln

from magistan.spec.functions import Larger, Step


class Formula:
    """SymPy's own operators ask about signs and infinities, which would take longer than a small study's whole fit."""

    def __init__(self, value: "Formula | sympy.Expr | float") -> None:
        self.expression: sympy.Expr = value.expression if isinstance(value, Formula) else sympy.sympify(value)

    def __add__(self, other: "Formula | float") -> "Formula":
        return apply(sympy.Add, self, other)

    def __mul__(self, other: "Formula | float") -> "Formula":
        return apply(sympy.Mul, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Formula":
        return -1 * self

    def __sub__(self, other: "Formula | float") -> "Formula":
        return self + -other

    def __rsub__(self, other: float) -> "Formula":
        return -self + other

    def __pow__(self, exponent: float) -> "Formula":
        return apply(sympy.Pow, self, exponent)

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return self * other**-1


def apply(function: type, *arguments: Formula | sympy.Expr | float) -> Formula:
    return Formula(function(*(Formula(argument).expression for argument in arguments), evaluate=False))


def log(value: Formula) -> Formula:
    return apply(sympy.log, value)


def exp(value: Formula) -> Formula:
    return apply(sympy.exp, value)


def sqrt(value: Formula) -> Formula:
    return apply(sympy.Pow, value, sympy.S.Half)


def step(value: Formula) -> Formula:
    return apply(Step, value)


def larger(first: Formula, second: Formula | float) -> Formula:
    return apply(Larger, first, second)


def standard_log_density(z: Formula, df: float) -> Formula:
    """Return the log density of Student's distribution, or of the standard normal if `df` is 0."""
    if not df:
        return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)
    return -0.5 * (df + 1) * log(1 + z**2 / df) - (0.5 * math.log(df) + float(betaln(df / 2, 0.5)))


class LogCdf(sympy.Function):
    """The logarithm of that distribution's function, at z and a number `df`."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return exp(standard_log_density(Formula(self.args[0]), float(self.args[1])) - Formula(self)).expression


def log_cdf(z: Formula, df: float) -> Formula:
    return apply(LogCdf, z, df)
