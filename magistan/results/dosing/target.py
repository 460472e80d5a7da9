"""A target: a condition in the model's language, on metrics of one dosing interval such as `auc(conc)`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import sympy

from magistan.core.calculus import LocalFunction
from magistan.core.programs import PROGRAMS_KEPT
from magistan.core.system import System
from magistan.errors import InputError
from magistan.results.prediction.named_curves import named_curves, usable_definitions, usual_curves
from magistan.spec.expressions import Scope
from magistan.spec.functions import CLOCKS, LAST_DOSE, symbol
from magistan.spec.keys import Entry, Place
from magistan.spec.model import Covariate
from magistan.spec.occasions import by_occasion
from magistan.spec.syntax import COMPARISONS, Parsed, Tree, parse

METRICS = dict.fromkeys(("auc", "average", "peak", "minimum", "trough"), "x") | {
    "at": "x, time after the dose",
    "fraction_above": "x, level",
}
EXAMPLE = "400 <= auc(conc) <= 600 and trough(conc) < 20"


class Metric(NamedTuple):
    kind: str
    curve: sympy.Expr
    level: sympy.Expr  # for `fraction_above`, and otherwise 0
    time: float  # after the dose, for `at`
    text: str


class Comparison(NamedTuple):
    """A comparison that holds a metric. It is failed by falling short if `sign` is 1, and by overshooting if -1."""

    gap: sympy.Expr  # the side with the metric, less the other
    sign: int  # 0 for an equation
    holds: sympy.Expr


@dataclass(frozen=True, eq=False)
class Target:
    """Its expressions hold the parameters, the covariates and a symbol for each of the `metrics`."""

    text: str
    system: System  # which reads the target's columns too
    metrics: dict[sympy.Symbol, Metric]
    value: sympy.Expr  # of the whole, in which an equation counts as true
    comparisons: tuple[Comparison, ...]

    @property
    def equation(self) -> Comparison | None:
        return next((each for each in self.comparisons if not each.sign), None)

    def function(self, *outputs: sympy.Expr) -> LocalFunction:
        """Return a function whose inputs are the covariates and then the metrics."""
        return _function(self, outputs)

    @cached_property
    def verdicts(self) -> LocalFunction:
        """Return whether the target is met, and how many of its lower and of its upper bounds are missed."""
        missed = (sum(1 - each.holds for each in self.comparisons if each.sign == sign) for sign in (1, -1))
        return self.function(self.value, *map(sympy.sympify, missed))


@lru_cache(PROGRAMS_KEPT)
def _function(target: Target, outputs: tuple[sympy.Expr, ...]) -> LocalFunction:
    return target.system.compile(outputs, [*target.system.covariates, *target.metrics])


class _Reader:
    def __init__(self, system: System, place: Place) -> None:
        spec = system.spec
        self.system, self.place, self.metrics = system, place, dict[sympy.Symbol, Metric]()
        self.scope = Scope((), [each.name for each in spec.parameters if not each.effect_on], {})
        curves = named_curves(system, {**usual_curves(system), **usable_definitions(system)})
        self.scope.name(by_occasion(spec) | curves)

    def expression(self, tree: Tree) -> sympy.Expr:
        return self.scope.expression(Parsed(tree, (), self.place))

    def with_names(self, tree: Tree, inside: bool = False) -> Tree:
        """Return the tree with a name in place of each metric."""
        is_metric = tree.kind in METRICS
        if is_metric and inside:
            raise self.place.error(f"{tree.text} stands inside another metric. Give each metric a curve.")
        operands = tuple(self.with_names(each, inside or is_metric) for each in tree.operands)
        if not is_metric:
            return replace(tree, operands=operands)
        curve, second, *_ = (*map(self.expression, operands), sympy.S.Zero)
        if not curve.has_free(*self.system.states, *CLOCKS):
            known = ", ".join(usual_curves(self.system))
            raise self.place.error(f"{tree.text} is of nothing that changes with time. Name a curve, such as: {known}.")
        if tree.kind == "at" and not (second.is_number and second >= 0):
            raise self.place.error(f"{tree.text} needs the time after the dose as a number, 0 or more. Give one.")
        if second.has_free(*self.system.states, *CLOCKS):
            raise self.place.error(f"{tree.text} needs a level that stays the same. Move what changes into the curve.")
        level, time = (sympy.S.Zero, float(second)) if tree.kind == "at" else (second, 0.0)
        own = Metric(tree.kind, curve, level, time, tree.text)
        name = next((at for at, each in self.metrics.items() if each[:4] == own[:4]), symbol(tree.text))
        self.metrics[name] = own
        self.scope.name({name.name: name})
        return Tree("name", name=name.name)

    def comparisons(self, tree: Tree, sense: int = 1, needed: bool = True) -> Iterator[Comparison]:
        """Yield those with a metric. The `sense` is -1 under a `not`, and one that is `needed` is under no `or`."""
        if tree.kind in ("and", "or", "not"):
            for each in tree.operands:
                yield from self.comparisons(
                    each, -sense if tree.kind == "not" else sense, needed and tree.kind == "and"
                )
        elif (holds := self.expression(tree)).has_free(*self.metrics):
            if tree.kind not in COMPARISONS or tree.kind == "!=" or (tree.kind == "==" and not needed):
                raise self.place.error(
                    f"it is unclear what is wanted. Compare each metric with <, <=, > or >=, as in {EXAMPLE}, or ask "
                    "for one value, as in auc(conc) == 400."
                )
            left, right = map(self.expression, tree.operands)
            side, sign = 1 if left.has_free(*self.metrics) else -1, {"<": -1, ">": 1, "=": 0}[tree.kind[0]]
            yield Comparison(side * (left - right), sense * side * sign, holds if sense > 0 else 1 - holds)

    def without_equations(self, tree: Tree) -> Tree:
        if tree.kind == "==" and self.expression(tree).has_free(*self.metrics):
            return Tree("number", number=1.0)
        return replace(tree, operands=tuple(map(self.without_equations, tree.operands))) if tree.kind == "and" else tree


@lru_cache(PROGRAMS_KEPT)
def _read(system: System, text: str, key: str, column: str | None) -> Target:
    place, spec = Place(f"{key} = {text!r}"), system.spec
    reader = _Reader(system, place)
    tree = reader.with_names(parse(Entry(text, place), METRICS).tree)
    comparisons = tuple(reader.comparisons(tree)) if key == "target" else ()
    whole = reader.expression(tree)
    if whole.has_free(*system.states, *CLOCKS, LAST_DOSE):
        raise place.error(
            "it names a curve, but not which of its values. Put it in one of "
            f"{', '.join(f'{name}({arguments})' for name, arguments in METRICS.items())}."
        )
    if key == "target" and sum(not each.sign for each in comparisons) > 1:
        raise place.error("one amount cannot solve two equations. Keep one ==, and give the rest as ranges.")
    if key == "target" and not comparisons:
        raise place.error(f"it compares no metric with a value. Give a condition such as {EXAMPLE}.")
    read = [*reader.scope.covariates([whole, *(each.curve - each.level for each in reader.metrics.values())])]
    read = [replace(each, used_in=f"the {key}") for each in read]
    read += [Covariate(column, column, used_in="the amounts")] if column else []
    added = {each.name: each for each in read if symbol(each.name) not in system.covariates}
    if added or reader.scope.reads_doses > spec.reads_doses:
        reads_doses = spec.reads_doses or reader.scope.reads_doses
        system = system.changed(
            spec=replace(spec, covariates=(*spec.covariates, *added.values()), reads_doses=reads_doses)
        )
    return Target(text, system, reader.metrics, reader.expression(reader.without_equations(tree)), comparisons)


def read_target(system: System, text: object, key: str = "target", column: str | None = None) -> Target:
    """Read a condition, or under another `key` any expression. Its system also reads the `column`."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(
            f"{key} = {text!r} cannot be used. Give text such as {EXAMPLE if key == 'target' else 'auc(conc)'}."
        )
    return _read(system, text, key, column)


def for_occasions(target: Target, system: System) -> Target:
    """Return the target for this system, which is its own with more occasions."""
    return target if system is target.system else _widened(target, system)


@lru_cache(PROGRAMS_KEPT)
def _widened(target: Target, system: System) -> Target:
    return replace(target, system=system)
