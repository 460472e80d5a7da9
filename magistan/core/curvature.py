"""The curvature of a user's own log density, which has no Fisher's information to draw on."""

from collections.abc import Collection, Mapping
from itertools import combinations

import sympy

from magistan.core.calculus import SCALE_SLOPES, derivative
from magistan.core.families import FisherTerm
from magistan.core.limits import NEARLY_ZERO
from magistan.spec.formula import Formula, larger, log, step
from magistan.spec.functions import OnOccasion

LINEAR_BELOW = 1e-9  # a density's bend beside its slope, which is only rounding, as in log(exp(-x))
_ESTIMATED = {"log": sympy.log, "logit": lambda theta: sympy.log(theta / (1 - theta)), "identity": lambda theta: theta}


def curvature_terms(
    density: sympy.Expr, scales: Mapping[sympy.Symbol, str], totals: Collection[sympy.Symbol]
) -> tuple[FisherTerm, ...]:
    """Minus its Hessian by the states and φ, whose `scales` are given, as squares of them and of their sums.

    That is exact but for the curves' own second derivatives, as Gauss-Newton's matrix is. A weight may be negative.
    A density is linear in a cumulative hazard, and would then have no curvature at all. So where it is linear in one of
    `totals`, the states that no equation reads, that is taken on the log scale, on which it is nearly linear in φ.
    """
    effects = {each: sympy.Dummy() for each in sorted(density.atoms(OnOccasion), key=str)}
    density, back = density.xreplace(effects), {dummy: each for each, dummy in effects.items()}
    held = {
        name: scale for name, scale in (dict.fromkeys(back, "identity") | dict(scales)).items() if density.has(name)
    }

    def by(expression: sympy.Expr, name: sympy.Symbol) -> sympy.Expr:
        return derivative(expression, name) * SCALE_SLOPES[held[name]](name)

    slopes = {name: -by(density, name) for name in held}
    statistics = {name: _ESTIMATED[scale](name) for name, scale in held.items()}
    own, terms = {name: by(slope, name) for name, slope in slopes.items()}, []
    for first, second in combinations(held, 2):
        mixed = by(slopes[first], second)
        terms.append((statistics[first] + statistics[second], mixed))
        own[first], own[second] = (sympy.Add(own[name], -mixed, evaluate=False) for name in (first, second))
    terms += [(statistics[name], weight) for name, weight in own.items()]
    for name in (name for name in held if name in totals):
        size = larger(Formula(name), NEARLY_ZERO)
        slope, bend = Formula(slopes[name]), Formula(by(slopes[name], name)) * size
        terms.append((log(size).expression, (slope * size * step(LINEAR_BELOW**2 * slope**2 - bend**2)).expression))
    return tuple(FisherTerm(*(part.xreplace(back) for part in term)) for term in terms if term[1] != 0)
