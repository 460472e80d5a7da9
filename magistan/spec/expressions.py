"""Parsed expressions to SymPy: names looked up, definitions substituted, and sizes held to their limits."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import sympy

from magistan.errors import InputError
from magistan.spec.algebra import DOUBLING, Algebra, UndefinedError, number
from magistan.spec.earlier import Earlier
from magistan.spec.functions import LAST_DOSE, SINCE_DOSE, TIME, symbol
from magistan.spec.keys import Entry, Place
from magistan.spec.model import Condition, Covariate
from magistan.spec.syntax import MAX_NESTING, OF_DOSES, PREVIOUS, Parsed, Tree, parse, too_deep

# Numbers, names and operations, with definitions written out.
MAX_SIZE = 10_000
MAX_MODEL_SIZE = 100_000

# SymPy's form is a few times the written size at most, unless roots of squares, each an abs, are nested.
_MAX_BUILT_SIZE = 5 * MAX_SIZE

_CYCLE_SHOWN = 12
_BUILT = "symbol"  # a kind of leaf, for a symbol that is already known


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
        self.carried_parameters: dict[str, Place] = {}  # those that previous() reads
        self._copies: dict[str, tuple[str, str]] = {}  # by hidden state: its source, and the covariate of its rows
        self._of_data = _of_data({*states, *parameters}, definitions)
        self._waiting: list[
            tuple[str, Tree, float, Place]
        ] = []  # uses of previous(), which may read a later definition
        order = _dependency_order(definitions, self._needs)
        # Measuring is quick and SymPy is not, so nothing is built until every definition is known to fit.
        for name in order:
            self._extents[name] = self._admit(definitions[name])
        for name in order:
            self._values[name] = self._build(definitions[name].tree, definitions[name].place)
        self._settle()
        self.definitions = {name: self._values[name] for name in definitions}

    def name(self, values: Mapping[str, sympy.Expr]) -> None:
        """Let later expressions use these names."""
        self._values |= values

    def expression(self, entry: Entry | Parsed) -> sympy.Expr:
        formula = parse(entry) if isinstance(entry, Entry) else entry
        self._admit(formula)
        built = self._build(formula.tree, formula.place)
        self._settle()
        return built

    def stateless(self, entry: Entry, timeless: bool = False) -> sympy.Expr:
        """Read an expression that cannot depend on the states or the last dose, nor on time if `timeless`."""
        expression = self.expression(entry)
        barred = {symbol(name): f"the state '{name}'" for name in self.states}
        barred |= {symbol(kept): f"the state '{source}'" for kept, (source, _) in self._copies.items()}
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
        carried = {symbol(name): each.earlier for name, each in self._covariates.items() if each.earlier}
        while new := {symbol(name) for own in used & set(carried) for name in carried[own].reads} & set(carried) - used:
            used |= new
        return tuple(covariate for name, covariate in self._covariates.items() if symbol(name) in used)

    @property
    def columns(self) -> list[Covariate]:
        """Return every column that an expression has read so far."""
        return [each for each in self._covariates.values() if each.column]

    def condition(self, entry: Entry) -> Condition | None:
        """Read a condition on the rows of the data, in which every name is a column."""
        text = entry.text("a condition on columns, such as DVID == 1")
        if text is None:
            return None
        columns = Scope((), (), {})
        columns._values.clear()
        formula = parse(entry)
        if any(node.kind == PREVIOUS for node in _nodes(formula.tree)):
            raise entry.error(
                "previous() cannot choose rows or stand for a column. Give the earlier value as a column."
            )
        columns.stateless(entry)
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
        if node.kind == PREVIOUS:
            return self._previous(node, place)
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

    def _is_data(self, node: Tree) -> bool:
        """Say whether an expression reads only columns, time and numbers."""
        return all(
            each.kind not in OF_DOSES and (each.kind != "name" or self._of_data.get(each.name, self._is_column(each)))
            for each in _nodes(node)
        )

    def _is_column(self, name: Tree) -> bool:
        return name.name == "t" or name.name not in self._values

    def _needs(self, node: Tree) -> list[str]:
        """Return the names that must be built first, which those that previous() takes from the data need not be."""
        operands = node.operands
        if node.kind == PREVIOUS:
            operands = operands[self._is_data(operands[0]) : 2]
        return [node.name] * bool(node.name) + [name for each in operands for name in self._needs(each)]

    def _previous(self, node: Tree, place: Place) -> sympy.Expr:
        """Write previous() over covariates. Parameters are the same on every row, so only the data are carried."""
        value, first = node.operands[0], self._build(node.operands[1], place)
        if not all(map(self._is_data, node.operands[2:])):
            raise place.error("the rows of previous() can be chosen only by columns and time. Change its condition.")

        def carry(name: str, part: Tree, start: float = 0.0) -> sympy.Symbol:
            if name not in self._covariates:
                self._covariates[name] = Covariate(name, "", used_in=str(place))
                self._waiting.append((name, replace(node, operands=(part, value, *node.operands[2:])), start, place))
            return symbol(name)

        if self._is_data(value) and first.is_Number:
            return carry(node.text, value, float(first))
        seen = carry(f"{node.text} is known", Tree("number", number=1.0))
        if self._is_data(value):
            return self._algebra.apply("ifelse", [seen, carry(node.text, value), first])
        built, earlier = self._build(value, place), {}
        for name in sorted(each.name for each in built.free_symbols):
            if name in (SINCE_DOSE.name, LAST_DOSE.name):
                raise place.error(f"previous() cannot read {name}. Give the dose's time or amount as a column.")
            if name in self.states or name in self._copies:
                self._copies[kept := f"({name} in {node.text})"] = name, seen.name
                earlier[symbol(name)] = seen * symbol(kept)
            elif name in self._covariates or name == "t":
                earlier[symbol(name)] = seen * carry(f"{name} in {node.text}", Tree(_BUILT, name=name))
            elif name in self.parameters:
                self.carried_parameters[name] = place
        return self._algebra.apply("ifelse", [seen, built.xreplace(earlier), first])

    def _settle(self) -> None:
        """Say what each new covariate of previous() carries, now that all definitions can be read."""
        while self._waiting:
            name, node, first, place = self._waiting.pop()
            value, whole, *where = (
                symbol(each.name) if each.kind == _BUILT else self._build(each, place) for each in node.operands
            )
            reads = sorted(
                {each.name for part in (whole, *where) for each in part.free_symbols} & set(self._covariates)
            )
            copies = tuple((kept, source) for kept, (source, rows) in self._copies.items() if rows == name)
            earlier = Earlier(value, where[0] if where else None, first, tuple(reads), copies)
            self._covariates[name] = replace(self._covariates[name], earlier=earlier)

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


def _nodes(tree: Tree) -> Iterator[Tree]:
    yield tree
    for operand in tree.operands:
        yield from _nodes(operand)


def _of_data(declared: set[str], definitions: Mapping[str, Parsed]) -> dict[str, bool]:
    """Say of each definition whether it reads only columns, time and numbers, through any others."""
    users: dict[str, list[str]] = {}
    for name, each in definitions.items():
        for used in {*each.names, *(f"{node.kind}()" for node in _nodes(each.tree) if node.kind in OF_DOSES)}:
            users.setdefault(used, []).append(name)
    found, waiting = dict.fromkeys(definitions, True), [*declared, SINCE_DOSE.name, LAST_DOSE.name]
    while waiting:
        for name in users.pop(waiting.pop(), ()):
            found[name] = False
            waiting.append(name)
    return found


def _dependency_order(definitions: Mapping[str, Parsed], needs: Callable[[Tree], list[str]]) -> list[str]:
    """Return the definitions, each after those that it uses."""
    uses = {name: [used for used in needs(each.tree) if used in definitions] for name, each in definitions.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
    is_carried = any(node.kind == PREVIOUS for name in cycle for node in _nodes(definitions[name].tree))
    if len(cycle) > _CYCLE_SHOWN:
        cycle = [*cycle[: _CYCLE_SHOWN - 2], "…", *cycle[-2:]]
    raise definitions[cycle[0]].place.error(
        f"the definitions form a cycle, each using the next: {' -> '.join(cycle)}. "
        "Define one of them without the others."
        + " Only a definition of columns and time can read its own previous()."
        * is_carried
    )
