"""Symbolic derivatives of a model's functions, and their printing as straight-line code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy

from magistan.spec.functions import Larger, Step

# dθ/dφ as a function of θ, for each estimation scale. Code takes θ and returns derivatives by φ.
SCALE_SLOPES = {
    "log": lambda theta: theta,
    "logit": lambda theta: theta * (1 - theta),
    "identity": lambda theta: sympy.S.One,
}


@dataclass(frozen=True, eq=False)
class LocalFunction:
    """Expressions in the variables v = (states, subject's parameters) and in `inputs`, which are data."""

    outputs: tuple[sympy.Expr, ...]
    variables: tuple[sympy.Symbol, ...]
    scales: tuple[str, ...]  # one for each variable; "identity" for states
    inputs: tuple[sympy.Symbol, ...]

    def _derivatives(self, expression: sympy.Expr, last: int) -> dict[int, sympy.Expr]:
        present = expression.free_symbols
        found = {
            index: _derivative(expression, variable) * SCALE_SLOPES[self.scales[index]](variable)
            for index, variable in enumerate(self.variables[: last + 1])
            if variable in present
        }
        return {index: value for index, value in found.items() if value != 0}

    @cached_property
    def first(self) -> dict[tuple[int, int], sympy.Expr]:
        """The first derivatives that are not zero, by (output, variable)."""
        return {
            (output, variable): value
            for output, expression in enumerate(self.outputs)
            for variable, value in self._derivatives(expression, len(self.variables)).items()
        }

    @cached_property
    def second(self) -> dict[tuple[int, int, int], sympy.Expr]:
        """The second derivatives that are not zero, by (output, variable, no later variable)."""
        return {
            (output, variable, other): value
            for (output, variable), expression in self.first.items()
            for other, value in self._derivatives(expression, variable).items()
        }


def _derivative(expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """The sum and product rules by hand, since `diff` spends most of its time asking about assumptions."""
    if expression == variable:
        return sympy.S.One
    if not expression.has_free(variable):
        return sympy.S.Zero
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(_derivative(part, variable) for part in parts))
    if expression.is_Mul:
        return sympy.Add(
            *(
                sympy.Mul(*parts[:index], _derivative(part, variable), *parts[index + 1 :])
                for index, part in enumerate(parts)
                if part.has_free(variable)
            )
        )
    if expression.is_Pow and parts[1].is_Number:
        return parts[1] * parts[0] ** (parts[1] - 1) * _derivative(parts[0], variable)
    return expression.diff(variable)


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
