"""A model's functions: their values from the kernel, and their symbolic derivatives and printing for Stan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.kernel.library import Bundle, call
from magistan.kernel.tape import ONE, Node, Pace, Tape
from magistan.spec.functions import Larger, Step

# dθ/dφ as a function of θ, for each estimation scale. Code takes θ and returns derivatives by φ.
SCALE_SLOPES = {
    "log": lambda theta: theta,
    "logit": lambda theta: theta * (1 - theta),
    "identity": lambda theta: sympy.S.One,
}
BLOCK = 2**16  # sites that are evaluated at once, so that the copies of their inputs stay in the cache


@dataclass(frozen=True, eq=False)
class LocalFunction:
    """Expressions in the variables v = (states, subject's parameters) and in `inputs`, which are data."""

    outputs: tuple[sympy.Expr, ...]
    variables: tuple[sympy.Symbol, ...]
    scales: tuple[str, ...]  # one for each variable; "identity" for states
    inputs: tuple[sympy.Symbol, ...]

    @cached_property
    def first(self) -> dict[tuple[int, int], sympy.Expr]:
        """The first derivatives that are not zero, by (output, variable)."""
        found = {
            (row, column): derivative(output, variable) * SCALE_SLOPES[self.scales[column]](variable)
            for row, output in enumerate(self.outputs)
            for column, variable in enumerate(self.variables)
            if output.has_free(variable)
        }
        return {place: value for place, value in found.items() if value != 0}

    @cached_property
    def symbols(self) -> set[sympy.Symbol]:
        """Those that the outputs hold."""
        return set().union(*(output.free_symbols for output in self.outputs))

    def on(self, tape: Tape, variables: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
        """The outputs, as nodes of a tape."""
        nodes = dict(zip(self.variables + self.inputs, [*variables, *inputs], strict=True))
        return [tape.convert(output, nodes) for output in self.outputs]

    def __call__(self, *arguments: Floats) -> Floats:
        """The outputs (outputs, ...), given the rows of the variables and inputs in any number of arrays."""
        return self._evaluate(self._values, len(self.outputs), arguments)

    def jacobian(self, *arguments: Floats) -> Floats:
        """Their derivatives (outputs, variables, ...)."""
        shape = len(self.outputs), len(self.variables)
        found = self._evaluate(self._jacobian, shape[0] * shape[1], arguments)
        return found.reshape(*shape, *found.shape[1:])

    @cached_property
    def _used(self) -> list[int]:
        return [index for index, name in enumerate(self.variables + self.inputs) if name in self.symbols]

    def _written(self) -> tuple[Tape, list[Node], list[Node]]:
        tape, count = Tape(), len(self.variables)
        given = dict(zip(self._used, tape.inputs("given", len(self._used), Pace.CALL), strict=True))
        nodes = [given.get(index) or tape.variable(ONE) for index in range(count + len(self.inputs))]
        return tape, nodes[:count], self.on(tape, nodes[:count], nodes[count:])

    @cached_property
    def _values(self) -> Bundle:
        tape, _, outputs = self._written()
        return tape.program(value=outputs)

    @cached_property
    def _jacobian(self) -> Bundle:
        tape, variables, outputs = self._written()
        columns = tape.derivatives(outputs, directions(tape, variables, self.scales))
        return tape.program(value=[node for row in zip(*columns, strict=True) for node in row])

    def _evaluate(self, program: Bundle, size: int, arguments: Sequence[Floats]) -> Floats:
        rows = [row for argument in arguments for row in argument]
        shape = np.broadcast_shapes(*{each.shape[1:] for each in arguments})
        results, sites = np.empty((size, *shape)), math.prod(shape)
        if sites > BLOCK and (step := max(1, BLOCK * shape[0] // sites)) < shape[0]:
            whole = [np.broadcast_to(row, shape)[None] for row in rows]
            for block in (np.s_[:, first : first + step] for first in range(0, shape[0], step)):
                results[block] = self._evaluate(program, size, [row[block] for row in whole])
            return results
        inputs = np.empty((len(self._used), *shape))
        for place, index in enumerate(self._used):
            inputs[place] = rows[index]
        call("evaluate", Bundle(program=program, inputs=inputs, results=results, sites=sites))
        return results


def directions(tape: Tape, variables: Sequence[Node], scales: Sequence[str]) -> list[dict[Node, Node]]:
    """For `Tape.derivatives`: how each variable moves with its own entry of φ."""
    theta = sympy.Symbol("theta")
    return [
        {node: tape.convert(SCALE_SLOPES[scale](theta), {theta: node})}
        for node, scale in zip(variables, scales, strict=True)
    ]


def derivative(expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The sum, product and chain rules by hand, since `diff` spends most of its time asking about assumptions."""
    if expression == variable:
        return sympy.S.One
    if not expression.has_free(variable):
        return sympy.S.Zero
    parts = expression.args
    slopes = {index: slope for index, part in enumerate(parts) if (slope := derivative(part, variable)) != 0}
    if expression.is_Add:
        return sympy.Add(*slopes.values())
    if expression.is_Mul:
        return sympy.Add(*(sympy.Mul(*parts[:index], slope, *parts[index + 1 :]) for index, slope in slopes.items()))
    if expression.is_Pow:
        by_part = parts[1] * parts[0] ** (parts[1] - 1), expression * sympy.log(parts[0], evaluate=False)
        return sympy.Add(*(by_part[index] * slope for index, slope in slopes.items()))
    return sympy.Add(*(expression.fdiff(index + 1) * slope for index, slope in slopes.items()))


def is_linear(expression: sympy.Expr, variables: set[sympy.Symbol]) -> bool:
    """Return whether the expression is a constant plus multiples of the variables, as it is written."""
    holding = [each for each in expression.args if not variables.isdisjoint(each.free_symbols)]
    is_plain = expression.is_Add or (expression.is_Mul and len(holding) == 1)
    return not holding or (is_plain and all(is_linear(each, variables) for each in holding))


class Printer:
    """Prints expressions whose symbols are all vectors. A subclass sets the spelling of one language."""

    times, divide = "*", "/"
    functions: Mapping[type, str] = {Step: "step", Larger: "maximum"}

    def __init__(self, names: Mapping[sympy.Symbol, str]) -> None:
        self.names = dict(names)

    def __call__(self, expression: sympy.Expr) -> str:
        if expression.is_Symbol:
            return self.names[expression]
        if expression.is_number:
            return repr(float(expression))
        if expression.is_Add:
            return " + ".join(map(self, expression.args)).replace("+ -", "- ")
        if expression.is_Mul or (expression.is_Pow and _is_reciprocal(expression)):
            return self._product(expression)
        if expression.is_Pow:
            return self.power(*expression.args)
        name = self.functions.get(type(expression), type(expression).__name__)
        return f"{name}({', '.join(map(self, expression.args))})"

    def power(self, base: sympy.Expr, exponent: sympy.Expr) -> str:
        if exponent == 2:
            return f"square({self(base)})"
        if exponent == sympy.S.Half:
            return f"sqrt({self(base)})"
        if exponent == 3:  # many times quicker than a general power
            return f"(square({self(base)}) {self.times} {self._factor(base)})"
        return f"pow({self(base)}, {self(exponent)})"

    def _factor(self, expression: sympy.Expr) -> str:
        return f"({self(expression)})" if expression.is_Add or expression.is_Mul else self(expression)

    def _product(self, expression: sympy.Expr) -> str:
        factors = sympy.Mul.make_args(expression)
        size = 1.0
        above, below = [], []
        for factor in factors:
            if factor.is_number:
                size *= float(factor)
            elif factor.is_Pow and _is_reciprocal(factor):
                below.append(self._factor(factor.base**-factor.exp))
            else:
                above.append(self._factor(factor))
        text = f" {self.times} ".join(above)
        if not above:
            text = repr(abs(size))
        elif abs(size) != 1:
            text = f"{abs(size)!r} * {text}"
        return ("-" if size < 0 else "") + f" {self.divide} ".join([text, *below])


def _is_reciprocal(power: sympy.Expr) -> bool:
    return bool(power.exp.is_Number and power.exp < 0)


def straight_line(expressions: Sequence[sympy.Expr], printer: Printer) -> tuple[list[tuple[str, str]], list[str]]:
    """Code that computes each repeated function call, power and sum once: named terms, then the results."""
    uses: dict[sympy.Expr, int] = {}

    def count(expression: sympy.Expr) -> None:
        if expression.is_Atom or expression.is_number:
            return
        if expression not in uses:
            for part in expression.args:
                count(part)
        uses[expression] = uses.get(expression, 0) + 1

    for expression in expressions:
        count(expression)
    terms: list[tuple[str, str]] = []
    shared: dict[sympy.Expr, sympy.Symbol] = {}

    def replace(expression: sympy.Expr) -> sympy.Expr:
        if expression not in uses:
            return expression
        if expression not in shared:
            rebuilt = expression.func(*map(replace, expression.args), evaluate=False)
            if uses[expression] == 1 or (expression.is_Pow and _is_reciprocal(expression)):
                return rebuilt
            shared[expression] = sympy.Dummy()
            printer.names[shared[expression]] = f"term{len(terms) + 1}"
            terms.append((printer.names[shared[expression]], printer(rebuilt)))
        return shared[expression]

    results = [printer(replace(expression)) for expression in expressions]
    return terms, results
