"""Powers, logarithms and quotients of what starts at zero, rewritten to have finite values and derivatives there."""

import math
from collections.abc import Collection

import sympy

from magistan.spec.functions import CLOCKS, Larger, Step
from magistan.spec.probing import value_at

# What stands in for zero. Its third power is still a double, as third derivatives need.
NEARLY_ZERO = 1e-60


def with_safe_powers(
    expression: sympy.Expr, changing: Collection[sympy.Symbol], estimated: Collection[sympy.Symbol]
) -> sympy.Expr:
    """A fractional power of what is `changing`, such as a fitted curve that dips just below zero, is zero there."""

    def is_fragile(part: sympy.Expr) -> bool:
        if not part.is_Pow or (part.exp.is_Number and float(part.exp).is_integer()):
            return False
        return not (part.base.free_symbols.isdisjoint(changing) and part.exp.free_symbols.isdisjoint(estimated))

    def guard(power: sympy.Expr) -> sympy.Expr:
        if not power.base.free_symbols.isdisjoint(changing):
            return Larger(power.base, NEARLY_ZERO) ** power.exp
        # A base of zero, such as a placebo's dose, would make the derivative by the exponent 0 × log 0.
        return (power.base + NEARLY_ZERO) ** power.exp

    return expression.replace(is_fragile, guard) if any(map(is_fragile, expression.atoms(sympy.Pow))) else expression


def with_limit(expression: sympy.Expr, zeros: Collection[sympy.Symbol], exact: bool) -> sympy.Expr:
    """One whose parts are infinite where all `zeros` are zero, as in x log x, gets a finite value there.

    It is left alone if the whole grows without bound, or if an `exact` value is needed and this one is not its limit.
    """
    origin = dict.fromkeys(zeros, 0.0)

    def is_infinite(part: sympy.Expr) -> bool:
        return not part.free_symbols.isdisjoint(zeros) and not math.isfinite(value_at(part, origin))

    def is_singular(part: sympy.Expr) -> bool:
        divides = part.is_Pow and not (part.exp.is_Number and part.exp > 0 and not part.base.is_Mul)
        return (divides or isinstance(part, sympy.log)) and is_infinite(part)

    singular = set(filter(is_singular, expression.atoms(sympy.Pow, sympy.log)))
    if not singular:
        return expression

    def rewritten(part: sympy.Expr) -> sympy.Expr:
        if part in singular and part.is_Pow:
            inverse = (1 / part.base) ** part.exp if is_infinite(part.base) else part.base**-part.exp
            if not inverse.has(*singular):
                return 1 / (inverse + NEARLY_ZERO)
        if not part.has(*singular):
            return part
        operands = list(map(rewritten, part.args))
        return sympy.log(Larger(*operands, NEARLY_ZERO)) if isinstance(part, sympy.log) else part.func(*operands)

    finite = rewritten(expression)
    near, nearer = (value_at(expression, dict.fromkeys(zeros, distance)) for distance in (1e-6, 1e-12))
    miss = abs(value_at(finite, origin) - nearer) if exact else abs(nearer) - abs(near)
    return finite if miss <= 0.05 * (1 + abs(near)) else expression


def integrable(hazard: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr:
    """A hazard that may be infinite where its clock starts, as a Weibull's can, is taken for zero at that one time.

    The first step then misses a share of its own area at worst, and refinement shortens it.
    """
    powers = [part for part in hazard.atoms(sympy.Pow) if not (part.exp.is_Number and part.exp > 0)]
    for clock in CLOCKS:
        bases = [part.args[0] for part in (*powers, *hazard.atoms(sympy.log)) if part.args[0].has_free(clock)]
        if any(value_at(base, {clock: 0.0}) == 0 for base in bases):
            otherwise = hazard = Step(clock) * hazard.xreplace({clock: Larger(clock, NEARLY_ZERO)})
    return otherwise
