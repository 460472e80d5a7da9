"""The operations of an expression in SymPy, kept to real numbers that a double can hold."""

import math
from collections.abc import Callable

import sympy

from magistan.spec.formula import LogCdf
from magistan.spec.functions import LAST_DOSE, PAST_ROUNDING, SINCE_DOSE, Larger, Step, lgamma, magnitude, trunc

# SymPy raises integers to powers exactly. Up to this size, that takes milliseconds at worst.
LARGEST_INTEGER = 10_000
# SymPy turns exp(x + 2.5) into 12.2 exp(x). Past this shift, a factor may overflow where the whole does not.
_LARGEST_SHIFT = 30


class UndefinedError(Exception):
    """Part of an expression has no finite, real value. The message says which."""


class tanh(sympy.tanh):
    """SymPy's tanh multiplies out its argument to see whether it is real, in exponential time. Not this."""

    def _eval_is_real(self) -> None:
        return None

    _eval_is_finite = _eval_is_real

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 - self**2


def number(value: float) -> sympy.Expr:
    small_integer = value.is_integer() and abs(value) <= LARGEST_INTEGER
    return sympy.Integer(int(value)) if small_integer else sympy.Float(value)


def _constant(function: Callable[..., float], shown: str, *arguments: sympy.Expr) -> sympy.Expr:
    """Work out `function` of numbers in doubles. `shown` is a format for the call."""
    values = [float(argument) for argument in arguments]
    try:
        return number(function(*values))
    except ValueError:
        raise UndefinedError(f"{shown.format(*values)} is not a finite, real number") from None
    except OverflowError:
        raise UndefinedError(f"{shown.format(*values)} is too large a number") from None


def _elementary(name: str, function: Callable[..., sympy.Expr]) -> Callable[..., sympy.Expr]:
    def apply(argument: sympy.Expr) -> sympy.Expr:
        if argument.is_Number:
            return _constant(getattr(math, name), name + "({:g})", argument)
        return function(argument)

    return apply


def _exp(argument: sympy.Expr) -> sympy.Expr:
    shift, rest = argument.as_coeff_Add()
    if shift.is_Float and _LARGEST_SHIFT < abs(shift) < 2**53 and not argument.is_Number:
        # A whole number stays inside, as a steep switch such as exp(-10 * (t - 100.25)) needs.
        whole = round(float(shift))
        return number(math.exp(float(shift) - whole)) * sympy.exp(rest + whole)
    return _elementary("exp", sympy.exp)(argument)


def _reciprocal(value: sympy.Expr) -> sympy.Expr:
    if value.is_Number and value.is_zero:
        raise UndefinedError("it divides by zero")
    return 1 / value


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number:
        return _constant(math.pow, "({:g})^{:g}", base, exponent)
    if base.is_Number and base <= 0:
        raise UndefinedError(f"{float(base):g} to a power that varies has no real derivative")
    factor, rest = base.as_coeff_Mul()
    if rest.is_Pow and rest.exp.is_Number and factor > 0 and not exponent.is_Integer:
        # A root of a power. SymPy would work through the complex branches, in exponential time.
        inner = magnitude(rest.base) if rest.exp.is_even else rest.base
        return factor**exponent * inner ** (rest.exp * exponent)
    return base**exponent


def _largest(*values: sympy.Expr) -> sympy.Expr:
    """Return the largest value. Pairs are taken as in a knockout, so that many arguments do not nest deeply."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return Larger(_largest(*values[:half]), _largest(*values[half:]))


def _nonzero(value: sympy.Expr) -> sympy.Expr:
    return Step(value) + Step(-value)


def _choice(condition: sympy.Expr, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    """Choose between two values. Both are computed, so what the condition guards is kept finite in the other."""

    def guarded(value: sympy.Expr, taken: sympy.Expr) -> sympy.Expr:
        def is_fragile(part: sympy.Expr) -> bool:
            if isinstance(part, sympy.exp):  # as in a gamma density, which overflows where its logarithm is undefined
                return any(map(is_fragile, part.atoms(sympy.log)))
            singular = part.is_Pow and not (part.exp.is_Integer and part.exp > 0)
            return (singular or isinstance(part, sympy.log | lgamma)) and part.args[0].has(*condition.free_symbols)

        return value.replace(is_fragile, lambda part: part.func(taken * part.args[0] + (1 - taken), *part.args[1:]))

    if condition.is_Number:
        return chosen if condition else other
    return condition * guarded(chosen, condition) + (1 - condition) * guarded(other, 1 - condition)


def _normal_cdf(value: sympy.Expr) -> sympy.Expr:
    return number(math.erfc(-float(value) / math.sqrt(2)) / 2) if value.is_Number else sympy.exp(LogCdf(value, 0))


# The operands of `and`, `or` and `not` are already 0 or 1.
OPERATIONS: dict[str, Callable[..., sympy.Expr]] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "negative": lambda value: -value,
    "reciprocal": _reciprocal,
    "power": _power,
    "exp": _exp,
    "sqrt": _elementary("sqrt", lambda value: _power(value, sympy.S.Half)),
    "tanh": _elementary("tanh", tanh),
    **{name: _elementary(name, getattr(sympy, name)) for name in ("log", "sin", "cos", "tan", "atan", "erf")},
    "lgamma": _elementary("lgamma", lgamma),
    "phi": _normal_cdf,
    "ifelse": _choice,
    "tad": lambda: SINCE_DOSE,
    "last_dose": lambda: LAST_DOSE,
    "abs": magnitude,
    "trunc": lambda value: trunc(PAST_ROUNDING * value),
    "max": _largest,
    "min": lambda *values: -_largest(*(-value for value in values)),
    ">": lambda left, right: Step(left - right),
    "<": lambda left, right: Step(right - left),
    ">=": lambda left, right: 1 - Step(right - left),
    "<=": lambda left, right: 1 - Step(left - right),
    "!=": lambda left, right: _nonzero(left - right),
    "==": lambda left, right: 1 - _nonzero(left - right),
    "nonzero": _nonzero,
    "and": sympy.Mul,
    "or": lambda *values: 1 - sympy.Mul(*(1 - value for value in values)),
    "not": lambda value: 1 - value,
}
# These write their operands out twice, which counts towards an expression's size.
DOUBLING = frozenset({"abs", "==", "!=", "nonzero"})


class Algebra:
    """Applies operations, and checks the numbers that SymPy makes as it simplifies."""

    def __init__(self) -> None:
        self._sizes: dict[sympy.Expr, int] = {}  # of the expressions that have been checked

    def apply(self, operation: str, operands: list[sympy.Expr]) -> sympy.Expr:
        return self._tidy(OPERATIONS[operation](*operands))

    def size(self, expression: sympy.Expr) -> int:
        """Return the number of nodes in a result of `apply`."""
        return self._sizes.get(expression, 1)

    def _tidy(self, expression: sympy.Expr) -> sympy.Expr:
        """Make every constant in `expression` a small integer, a ratio of two, or a double."""
        if expression.is_Symbol or expression in self._sizes:
            return expression
        if all(argument.is_Number for argument in expression.args):
            return _tidy_constant(expression)
        if isinstance(expression, sympy.exp) and expression.exp.as_coeff_Add()[0].is_Integer:
            whole, rest = expression.exp.as_coeff_Add()
            arguments = (whole + self._tidy(rest),)
        else:
            arguments = tuple(map(self._tidy, expression.args))
        if arguments != expression.args:
            return self._tidy(expression.func(*arguments))
        self._sizes[expression] = 1 + sum(map(self.size, arguments))
        return expression


def _tidy_constant(constant: sympy.Expr) -> sympy.Expr:
    if constant.is_Rational and max(abs(constant.p), constant.q) <= LARGEST_INTEGER:
        return constant
    try:
        value = float(constant)
    except TypeError:
        raise UndefinedError("part of it is not a finite, real number") from None
    except OverflowError:
        value = math.inf
    if not math.isfinite(value) or (value == 0 and not constant.is_zero):
        raise UndefinedError("its constants combine to a number that is too large or too small")
    return number(value)
