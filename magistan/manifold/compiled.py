"""A model's functions as NumPy code, evaluated at many sites at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from magistan.arrays import Floats
from magistan.manifold.calculus import LocalFunction, Printer, straight_line

_NAMESPACE = {
    "step": lambda value: np.greater(value, 0) * 1.0,
    "pow": np.power,
    "inf": np.inf,
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "tanh", "square", "maximum")},
}


@dataclass(frozen=True)
class Values:
    """A function at n sites. Derivatives that were not asked for are empty."""

    value: Floats  # (outputs, n)
    jacobian: Floats  # (outputs, variables, n)
    second: Floats  # (second derivatives that are not zero, n)


class Compiled:
    """Evaluates a `LocalFunction`. Code is generated on first use, and holds none of the user's text."""

    def __init__(self, function: LocalFunction) -> None:
        self.function = function
        self._code: dict[int, Callable[..., None]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.function,)

    def __call__(self, x: Floats, theta: Floats, inputs: Floats, order: int = 0) -> Values:
        """Derivatives up to `order`, at x (states, n), θ (parameters, n) and inputs (inputs, n)."""
        function = self.function
        if order not in self._code:
            self._code[order] = self._generate(order, len(x))
        outputs, sites = len(function.outputs), theta.shape[1:]
        values = Values(
            np.empty((outputs, *sites)),
            np.zeros((outputs, len(function.variables) if order else 0, *sites)),
            np.empty((len(function.second) if order > 1 else 0, *sites)),
        )
        self._code[order](x, theta, inputs, values.value, values.jacobian, values.second)
        return values

    def _generate(self, order: int, states: int) -> Callable[..., None]:
        function = self.function
        targets = {f"value[{index}]": output for index, output in enumerate(function.outputs)}
        if order > 0:
            targets |= {f"jacobian[{row}, {column}]": value for (row, column), value in function.first.items()}
        if order > 1:
            targets |= {f"second[{index}]": value for index, value in enumerate(function.second.values())}
        places = {
            variable: f"x[{index}]" if index < states else f"theta[{index - states}]"
            for index, variable in enumerate(function.variables)
        } | {name: f"inputs[{index}]" for index, name in enumerate(function.inputs)}
        used = set().union(*(output.free_symbols for output in function.outputs))
        names = {name: f"v{index}" for index, name in enumerate(places) if name in used}
        terms, results = straight_line(list(targets.values()), Printer(names))
        lines = [(local, places[name]) for name, local in names.items()]
        lines += [*terms, *zip(targets, results, strict=True)]
        body = "".join(f"    {target} = {code}\n" for target, code in lines) or "    pass"
        namespace: dict[str, Any] = dict(_NAMESPACE)
        exec(f"def evaluate(x, theta, inputs, value, jacobian, second):\n{body}", namespace)
        return namespace["evaluate"]

    def add_curvature(self, values: Values, weights: Floats, total: Floats) -> None:
        """Add Σ weights[output] × that output's Hessian to `total` (variables, variables, n)."""
        for (output, row, column), second in zip(self.function.second, values.second, strict=True):
            term = weights[output] * second
            total[row, column] += term
            if row != column:
                total[column, row] += term

    def pull_back(self, values: Values, weights: Floats) -> Floats:
        """The gradient (variables, n) of Σ weights × jacobian, for weights (outputs, variables, n)."""
        total = np.zeros(weights.shape[1:])
        for (output, row, column), second in zip(self.function.second, values.second, strict=True):
            total[column] += weights[output, row] * second
            if row != column:
                total[row] += weights[output, column] * second
        return total
