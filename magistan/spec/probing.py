"""Questions about an expression that its value at one unremarkable point answers, far sooner than algebra would."""

import math
from collections.abc import Mapping

import sympy

from magistan.spec.functions import OnOccasion, lgamma


def value_at(expression: sympy.Expr, known: Mapping[sympy.Symbol, float] | None = None) -> float:
    """Evaluate with each symbol that is not `known` between 1 and 2. The result is NaN if it is not a real number."""
    values = {
        name: 1 + sum(math.sqrt(at + 2) * ord(c) for at, c in enumerate(name.name)) % 1
        for name in expression.free_symbols
    }
    expression = expression.replace(lgamma, sympy.loggamma) if expression.has(lgamma) else expression
    expression = expression.xreplace({each: each.args[0] for each in expression.atoms(OnOccasion)})
    try:
        return float(
            expression.xreplace({name: sympy.Float(value) for name, value in (values | dict(known or {})).items()})
        )
    except (TypeError, ZeroDivisionError, OverflowError):
        return math.nan


def vanishes(expression: sympy.Expr) -> bool:
    """Say whether its terms cancel, but for rounding."""
    terms = [value_at(term) for term in sympy.Add.make_args(expression)]
    return abs(sum(terms)) <= 1e-9 * max(1.0, *map(abs, terms))
