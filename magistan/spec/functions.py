"""Symbols and functions that expressions are made of, beside SymPy's own."""

import sympy


def symbol(name: str) -> sympy.Symbol:
    """Return the symbol of a state, parameter or covariate. It has no assumptions, which keeps SymPy quick."""
    return sympy.Symbol(name)


TIME = symbol("t")
# The time since the last dose arrived, and its amount. No name of a user's can have brackets.
SINCE_DOSE, LAST_DOSE = symbol("tad()"), symbol("last_dose()")
CLOCKS = (TIME, SINCE_DOSE)
# `trunc` takes its argument times this, since a quotient such as 49 / 49 may be computed as just under 1.
PAST_ROUNDING = 1 + 1e-14


class Step(sympy.Function):
    """1 where the argument is above zero, otherwise 0. Every comparison is built from it."""

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(bool(value > 0)) if value.is_number and value.is_real else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class Larger(sympy.Function):
    """The larger of two values. `min`, `max` and `abs` are built from it."""

    @classmethod
    def eval(cls, first: sympy.Expr, second: sympy.Expr) -> sympy.Expr | None:
        known = all(value.is_number and value.is_real for value in (first, second))
        return max(first, second) if known else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first_wins = Step(self.args[0] - self.args[1])
        return first_wins if argindex == 1 else 1 - first_wins


class trunc(sympy.Function):
    """The whole part of a number from the data, under Stan's name."""

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return sympy.Float(int(value)) if value.is_Number and value.is_finite else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class OnOccasion(sympy.Function):
    """Of an effect and an occasion: the value that the effect has on it. See `occasions.py`."""


class lgamma(sympy.Function):
    """The logarithm of the gamma function, under Stan's name and without SymPy's special cases."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return digamma(self.args[0])


class digamma(sympy.Function):
    """Its derivative."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return trigamma(self.args[0])


class trigamma(sympy.Function):
    """And the next."""


def magnitude(value: sympy.Expr) -> sympy.Expr:
    return Larger(value, -value)


def clipped(value: sympy.Expr, low: sympy.Expr | float, high: sympy.Expr | float) -> sympy.Expr:
    return -Larger(-Larger(value, low), -high)
