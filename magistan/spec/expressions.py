"""Parsed expressions to SymPy: names looked up, definitions substituted, and sizes held to their limits."""

import graphlib
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import sympy

from magistan.errors import InputError
from magistan.spec.algebra import DOUBLING, Algebra, UndefinedError, number
from magistan.spec.functions import LAST_DOSE, SINCE_DOSE, TIME, symbol
from magistan.spec.keys import Entry, Place
from magistan.spec.model import Condition, Covariate
from magistan.spec.syntax import MAX_NESTING, OF_DOSES, Parsed, Tree, parse, too_deep

# Numbers, names and operations, with definitions written out.
MAX_SIZE = 10_000
MAX_MODEL_SIZE = 100_000

# SymPy's form is a few times the written size at most, unless roots of squares, each an abs, are nested.
_MAX_BUILT_SIZE = 5 * MAX_SIZE

_CYCLE_SHOWN = 12


class _Extent(NamedTuple):
    size: int
    depth: int


class Scope:
    """The names that expressions can use. Any name that is not declared or defined is a column."""

    def __init__(self, states: Collection[str], parameters: Collection[str], definitions: Mapping[str, Parsed]) -> None:
        self.states = tuple(states)
        self.parameters = tuple(parameters)
        self._values = {name: symbol(name) for name in (*states, *parameters)} | {"t": TIME}
        self._covariates: dict[str, Covariate] = {}
        self._extents: dict[str, _Extent] = {}
        self._model_size = 0
        self.reads_doses = False  # in any expression so far
        self.expression_keys: set[tuple[str, ...]] = set()
        self._algebra = Algebra()
        order = _dependency_order(definitions)
        # Measuring is quick and SymPy is not, so nothing is built until every definition is known to fit.
        for name in order:
            self._extents[name] = self._admit(definitions[name])
        for name in order:
            self._values[name] = self._build(definitions[name].tree, definitions[name].place)
        self.definitions = {name: self._values[name] for name in definitions}

    def name(self, values: Mapping[str, sympy.Expr]) -> None:
        """Let later expressions use these names."""
        self._values |= values

    def expression(self, entry: Entry | Parsed) -> sympy.Expr:
        formula = parse(entry) if isinstance(entry, Entry) else entry
        self._admit(formula)
        return self._build(formula.tree, formula.place)

    def stateless(self, entry: Entry, timeless: bool = False) -> sympy.Expr:
        """Read an expression that cannot depend on the states or the last dose, nor on time if `timeless`."""
        expression = self.expression(entry)
        barred = {symbol(name): f"the state '{name}'" for name in self.states}
        barred |= {name: name.name for name in (SINCE_DOSE, LAST_DOSE)} | ({TIME: "time, t"} if timeless else {})
        for name, culprit in barred.items():
            if name in expression.free_symbols:
                raise entry.error(
                    f"this cannot depend on {culprit}, directly or through a definition. "
                    "Use numbers, parameters and columns."
                )
        return expression

    def covariates(self, expressions: Iterable[sympy.Expr]) -> tuple[Covariate, ...]:
        """Return the covariates that `expressions` hold, in the order in which they were first met."""
        used = set().union(*(expression.free_symbols for expression in expressions))
        return tuple(covariate for name, covariate in self._covariates.items() if symbol(name) in used)

    def condition(self, entry: Entry) -> Condition | None:
        """Read a condition on the rows of the data, in which every name is a column."""
        text = entry.text("a condition on columns, such as DVID == 1")
        if text is None:
            return None
        columns = Scope((), (), {})
        columns._values.clear()
        columns.stateless(entry)
        formula = parse(entry)
        return columns._condition(text, formula.tree, formula.place)

    def _condition(self, text: str, node: Tree, place: Place) -> Condition:
        expression, logic = self._build(node, place), node.kind if node.kind in ("and", "or", "not") else ""
        parts = tuple(self._condition(text, operand, place) for operand in node.operands if logic)
        return Condition(text, expression, self.covariates([expression]), logic, parts)

    def _admit(self, formula: Parsed) -> _Extent:
        extent = self._measure(formula.tree, formula.place)
        self.expression_keys.add(formula.place.path)
        self._model_size += extent.size
        if self._model_size > MAX_MODEL_SIZE:
            raise formula.place.error(
                f"the model is too large: the limit on size is {MAX_MODEL_SIZE:,} numbers, names and "
                "operations in all, with definitions written out. Simplify it."
            )
        return extent

    def _measure(self, node: Tree, place: Place) -> _Extent:
        if node.kind == "name" and node.name in self._extents:
            return self._extents[node.name]
        size, depth = 1, 0
        for operand in node.operands:
            extent = self._measure(operand, place)
            size += extent.size * (2 if node.kind in DOUBLING else 1)
            depth = max(depth, extent.depth + 1)
            if depth > MAX_NESTING:
                raise too_deep(place)
            if size > MAX_SIZE:
                raise _too_large(place)
        return _Extent(size, depth)

    def _build(self, node: Tree, place: Place) -> sympy.Expr:
        if node.kind == "number":
            return number(node.number)
        if node.kind == "name" and node.name in self._values:
            return self._values[node.name]
        if node.kind in ("name", "matches"):
            return self._column(node, place)
        self.reads_doses |= node.kind in OF_DOSES
        operands = [self._build(operand, place) for operand in node.operands]
        if node.kind == "trunc" and any(each.name not in self._covariates for each in operands[0].free_symbols):
            raise place.error("trunc has jumps that a fit cannot follow. Give it only columns and numbers.")
        try:
            result = self._algebra.apply(node.kind, operands)
        except UndefinedError as cause:
            raise place.error(
                f"the expression cannot be computed: {cause}. Check its numbers and the definitions it uses."
            ) from None
        if self._algebra.size(result) > _MAX_BUILT_SIZE:
            raise _too_large(place)
        return result

    def _column(self, node: Tree, place: Place) -> sympy.Symbol:
        if node.name in self._values:
            raise place.error(
                f"'{node.name}' is a number in the model, so it cannot be compared with the text "
                f"'{node.text}'. Compare a column with text, or remove the quotes."
            )
        text = node.text if node.kind == "matches" else None
        name = node.name if text is None else f"{node.name} == '{text}'"
        self._covariates.setdefault(name, Covariate(name, node.name, text, str(place)))
        return symbol(name)


def _too_large(place: Place) -> InputError:
    return place.error(
        f"the expression is too large: the limit on size is {MAX_SIZE:,} numbers, names and operations, "
        "with definitions written out. Simplify it."
    )


def _dependency_order(definitions: Mapping[str, Parsed]) -> list[str]:
    """Return the definitions, each after those that it uses."""
    uses = {name: [used for used in each.names if used in definitions] for name, each in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
    if len(cycle) > _CYCLE_SHOWN:
        cycle = [*cycle[: _CYCLE_SHOWN - 2], "…", *cycle[-2:]]
    raise definitions[cycle[0]].place.error(
        f"the definitions form a cycle, each using the next: {' -> '.join(cycle)}. "
        "Define one of them without the others."
    )
