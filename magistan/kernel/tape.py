"""Programs for the kernel's interpreter: expressions as a graph of operations, their derivatives, and registers.

A *node* is an integer that stands for one value. Equal operations on equal nodes are one node, and products with
zero vanish, so a program holds only the work that its model's sparsity calls for.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import sympy
from scipy.special import betaln

from magistan.kernel.library import Bundle
from magistan.spec.formula import Formula, LogCdf, log_cdf
from magistan.spec.functions import Larger, Step

Node = int
ZERO, ONE = 0, 1

# As `Operation` in `machine.hpp`. The last three are no instructions.
(
    ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, MULTIPLY_SUBTRACT, LARGER, POWER, STEP, SQRT, EXP, LOG, SIN, COS,
    TAN, TANH, ERF, LOG_GAMMA, LOG_CDF, ATAN, TRUNC, CONSTANT, INPUT, VARIABLE,
) = range(24)  # fmt: skip
_FUNCTIONS = {"exp": EXP, "log": LOG, "sin": SIN, "cos": COS, "tan": TAN, "tanh": TANH, "erf": ERF}
_FUNCTIONS |= {"atan": ATAN, "trunc": TRUNC}
_GAMMAS = ("lgamma", "digamma", "trigamma")  # by the order of the derivative
WINDOW = 512  # instructions that may be reordered; their registers fit in the fastest cache


class Pace(IntEnum):
    """How often an input changes. Whatever follows from slower inputs alone is computed only when those do."""

    SEGMENT = 0  # in the program's part `setup`
    SITE = 1  # in its part `prepare`
    CALL = 2


class Tape:
    def __init__(self) -> None:
        self._nodes: list[tuple[int, Node, Node, Node]] = []
        self._pace: list[int] = []
        self._known: dict[tuple[int, Node, Node, Node], Node] = {}
        self._numbers: dict[float, Node] = {}
        self._inputs: dict[str, list[Node]] = {}
        self.constant(0.0), self.constant(1.0)

    def _new(self, operation: tuple[int, Node, Node, Node], pace: int) -> Node:
        self._nodes.append(operation)
        self._pace.append(pace)
        return len(self._pace) - 1

    def _emit(self, operation: int, a: Node, b: Node = ZERO, c: Node = ZERO) -> Node:
        key, pace = (operation, a, b, c), self._pace
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._new(key, max(pace[a], pace[b], pace[c]))
        return node

    def constant(self, value: float) -> Node:
        if value not in self._numbers:
            self._numbers[value] = self._new((CONSTANT, ZERO, ZERO, ZERO), Pace.SEGMENT.value)
        return self._numbers[value]

    def inputs(self, name: str, count: int, pace: Pace) -> list[Node]:
        """More of the registers that the kernel fills under this name."""
        added = [self._new((INPUT, ZERO, ZERO, ZERO), pace.value) for _ in range(count)]
        self._inputs.setdefault(name, []).extend(added)
        return added

    def variable(self, node: Node, pace: Pace = Pace.SEGMENT) -> Node:
        """The same value, to differentiate by, and at least at this pace. Derivatives do not look into it."""
        return self._new((VARIABLE, node, ZERO, ZERO), max(self._pace[node], pace.value))

    def copy(self, a: Node) -> Node:
        """The same value in another register."""
        return self._emit(ADD, a, ZERO)

    def add(self, a: Node, b: Node) -> Node:
        if a == ZERO or b == ZERO:
            return a + b
        for product, rest in ((b, a), (a, b)):
            operation, first, second, _ = self._nodes[product]
            if operation == MULTIPLY and self._pace[product] >= self._pace[rest]:
                return self._emit(MULTIPLY_ADD, first, second, rest)
        return self._emit(ADD, a, b)

    def subtract(self, a: Node, b: Node) -> Node:
        operation, first, second, _ = self._nodes[b]
        if operation == MULTIPLY and self._pace[b] >= self._pace[a]:
            return self._emit(MULTIPLY_SUBTRACT, first, second, a)
        return a if b == ZERO else self._emit(SUBTRACT, a, b)

    def multiply(self, a: Node, b: Node) -> Node:
        if a <= ONE or b <= ONE:
            return a * b
        return self._emit(MULTIPLY, a, b) if a < b else self._emit(MULTIPLY, b, a)

    def reciprocal(self, a: Node) -> Node:
        return a if a == ONE else self._emit(DIVIDE, ONE, a)

    def magnitude(self, a: Node) -> Node:
        return self.larger(a, self.subtract(ZERO, a))

    def larger(self, a: Node, b: Node) -> Node:
        return a if a == b else self._emit(LARGER, a, b)

    def root(self, a: Node) -> Node:
        return a if a <= ONE else self._emit(SQRT, a)

    def dot(self, first: Iterable[Node], second: Iterable[Node], total: Node = ZERO) -> Node:
        for a, b in zip(first, second, strict=True):
            if a and b:
                total = self.add(total, self.multiply(a, b))
        return total

    def convert(self, expression: sympy.Expr, nodes: dict[sympy.Expr, Node]) -> Node:
        """`nodes` has those of the expression's symbols, and gains those of its parts.

        Sums and products are rounded one at a time, so that a comparison such as `0.1 * dose == 3` holds.
        """
        if expression not in nodes:
            nodes[expression] = self._converted(expression, nodes)
        return nodes[expression]

    def _converted(self, expression: sympy.Expr, nodes: dict[sympy.Expr, Node]) -> Node:
        if expression.is_Atom:
            return self.constant(float(expression))
        if expression.is_Mul or (expression.is_Pow and expression.exp.is_Number and float(expression.exp) < 0):
            return self._product(sympy.Mul.make_args(expression), nodes)
        if expression.is_Pow:
            return self._power(self.convert(expression.base, nodes), expression.exp, nodes)
        parts = [self.convert(part, nodes) for part in expression.args]
        if expression.is_Add:
            total = ZERO
            for part in sorted(parts, key=self._pace.__getitem__):
                total = self._emit(ADD, total, part) if total and part else total + part
            return total
        if isinstance(expression, LogCdf):
            return self._emit(LOG_CDF, parts[0], parts[1], self.constant(betaln(float(expression.args[1]) / 2, 0.5)))
        kind = type(expression)
        if kind.__name__ in _GAMMAS:
            return self._emit(LOG_GAMMA, parts[0], self.constant(_GAMMAS.index(kind.__name__)))
        return self._emit(STEP if kind is Step else LARGER if kind is Larger else _FUNCTIONS[kind.__name__], *parts)

    def _product(self, factors: Sequence[sympy.Expr], nodes: dict[sympy.Expr, Node]) -> Node:
        """The slowest factors are taken together first, and a slow divisor becomes a slow reciprocal."""
        parts = []
        for factor in factors:
            divides = bool(factor.is_Pow and factor.exp.is_Number and float(factor.exp) < 0)
            node = self._power(self.convert(factor.base, nodes), -factor.exp, nodes) if divides else None
            parts.append((divides, self.convert(factor, nodes) if node is None else node))
        total = ONE
        for divides, node in sorted(parts, key=lambda part: (self._pace[part[1]], part[0])):
            total = self._emit(DIVIDE, total, node) if divides and total else self.multiply(total, node)
        return total

    def _power(self, base: Node, exponent: sympy.Expr, nodes: dict[sympy.Expr, Node]) -> Node:
        value = float(exponent) if exponent.is_Number else math.nan
        if value == 0.5:
            return self.root(base)
        if value not in (1, 2, 3, 4):
            return self._emit(POWER, base, self.convert(exponent, nodes))
        total = base
        for _ in range(int(value) - 1):
            total = self.multiply(total, base)
        return total

    def _ancestry(self, outputs: Iterable[Node], leaves: int) -> list[Node]:
        """The nodes that `outputs` rest on, in order, without looking into operations from `leaves` on."""
        nodes, found = self._nodes, set(outputs)
        waiting = list(found)
        while waiting:
            operation, *operands = nodes[waiting.pop()]
            if operation < leaves:
                for operand in operands:
                    if operand not in found:
                        found.add(operand)
                        waiting.append(operand)
        return sorted(found)

    def depends(self, outputs: Iterable[Node], variables: Sequence[Node]) -> list[int]:
        """The indices of the `variables` that any of `outputs` rests on."""
        ancestry = set(self._ancestry(outputs, CONSTANT))
        return [index for index, variable in enumerate(variables) if variable in ancestry]

    def derivatives(self, outputs: Sequence[Node], directions: Iterable[Mapping[Node, Node]]) -> list[list[Node]]:
        """The outputs' derivatives along each direction, which gives those of some inputs and variables."""
        nodes, found = self._nodes, []
        ancestry = [(node, *nodes[node]) for node in self._ancestry(outputs, CONSTANT) if nodes[node][0] < CONSTANT]
        for direction in directions:
            change = dict(direction)
            for node, operation, a, b, c in ancestry:
                if a in change or b in change or c in change:
                    change[node] = self._chain(node, operation, a, b, *(change.get(x, ZERO) for x in (a, b, c)))
            found.append([change.get(output, ZERO) for output in outputs])
        return found

    def _chain(self, node: Node, operation: int, a: Node, b: Node, da: Node, db: Node, dc: Node) -> Node:
        add, subtract, multiply = self.add, self.subtract, self.multiply
        if operation in (MULTIPLY, MULTIPLY_ADD):
            return add(add(dc, multiply(da, b)), multiply(a, db))
        if operation == ADD:
            return add(da, db)
        if operation == SUBTRACT:
            return subtract(da, db)
        if operation == MULTIPLY_SUBTRACT:
            return subtract(subtract(dc, multiply(da, b)), multiply(a, db))
        if operation == DIVIDE:
            return multiply(subtract(da, multiply(node, db)), self.reciprocal(b))
        if operation == LARGER:
            wins = self._emit(STEP, self._emit(SUBTRACT, a, b))
            return add(multiply(wins, da), multiply(subtract(ONE, wins), db))
        if operation == POWER:
            by_base = multiply(b, self._emit(POWER, a, subtract(b, ONE)))
            return add(multiply(by_base, da), multiply(multiply(node, self._emit(LOG, a)), db))
        return multiply(self._slope(node, operation, a, b), da)

    def _slope(self, node: Node, operation: int, a: Node, b: Node) -> Node:
        """Of a function of `a`."""
        if operation == LOG_CDF:
            z, df = sympy.Dummy(), next(value for value, number in self._numbers.items() if number == b)
            call = log_cdf(Formula(z), df).expression
            return self.convert(call.fdiff(), {z: a, call: node})
        slopes = {
            STEP: lambda: ZERO,
            TRUNC: lambda: ZERO,
            SQRT: lambda: self._emit(DIVIDE, self.constant(0.5), node),
            EXP: lambda: node,
            LOG: lambda: self.reciprocal(a),
            SIN: lambda: self._emit(COS, a),
            COS: lambda: self.subtract(ZERO, self._emit(SIN, a)),
            TAN: lambda: self.add(ONE, self.multiply(node, node)),
            ATAN: lambda: self.reciprocal(self.add(ONE, self.multiply(a, a))),
            TANH: lambda: self.subtract(ONE, self.multiply(node, node)),
            ERF: lambda: self.multiply(
                self.constant(2 / math.sqrt(math.pi)), self._emit(EXP, self.subtract(ZERO, self.multiply(a, a)))
            ),
            LOG_GAMMA: lambda: self._emit(LOG_GAMMA, a, self.add(b, ONE)),  # `b` is the derivative's order
        }
        return slopes[operation]()

    def program(self, **parts: Sequence[Node]) -> Bundle:
        """What `Machine` in `machine.hpp` runs. Each part computes its nodes, into as many slots."""
        nodes, pace = self._nodes, self._pace
        needs = {name: self._ancestry(outputs, VARIABLE + 1) for name, outputs in parts.items()}
        every = sorted(set().union(*needs.values()))
        same: dict[Node, Node] = {}  # a variable has the register of its value
        for node in every:
            same[node] = same[nodes[node][1]] if nodes[node][0] == VARIABLE else node
        orders = {
            name: [node for node in own if pace[node] == level and nodes[node][0] < CONSTANT]
            for name, own, level in (
                ("setup", every, Pace.SEGMENT.value),
                ("prepare", every, Pace.SITE.value),
                *((name, own, Pace.CALL.value) for name, own in needs.items()),
            )
        }
        registers = _Registers([node for group in self._inputs.values() for node in group])
        for value, node in self._numbers.items():
            registers.keep(node, value)
        steps = {
            name: _scheduled([(node, nodes[node][0], *map(same.__getitem__, nodes[node][1:])) for node in order])
            for name, order in orders.items()
        }
        results = {same[node] for outputs in parts.values() for node in outputs}
        shared = {x for own in steps.values() for step in own for x in step[2:] if pace[x] < pace[step[0]]}
        for node in sorted(results | shared):
            registers.keep(node)
        bundles = {}
        for name, own in steps.items():
            outputs = [(slot, registers.of[same[node]]) for slot, node in enumerate(parts.get(name, ())) if node]
            code = np.array(registers.assign(own), np.int32)
            bundles[name] = Bundle(code=code, outputs=np.array(outputs, np.int32), slots=len(parts.get(name, ())))
        places = {
            name: np.array([registers.of[group[0]] if group else 0, len(group)], np.int32)
            for name, group in self._inputs.items()
        }
        return Bundle(registers=np.array(registers.values), inputs=Bundle(**places), **bundles)


def _scheduled(steps: list[Any]) -> list[Any]:
    """Group nearby steps that do not wait for each other by operation, so that the processor overlaps them."""
    found = []
    for first in range(0, len(steps), WINDOW):
        window, level = steps[first : first + WINDOW], dict[Node, int]()
        for node, _, a, b, c in window:
            level[node] = 1 + max(level.get(a, 0), level.get(b, 0), level.get(c, 0))
        found += sorted(window, key=lambda step: (level[step[0]], step[1]))
    return found


class _Registers:
    """A value that is needed only within one part gives up its register after its last use, which keeps them cached."""

    def __init__(self, inputs: list[Node]) -> None:
        self.of = {node: index for index, node in enumerate(inputs)}
        self.values = [0.0] * len(inputs)
        self._free: list[int] = []

    def _fresh(self, value: float = 0.0) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def keep(self, node: Node, value: float = 0.0) -> None:
        if node not in self.of:
            self.of[node] = self._fresh(value)

    def assign(self, steps: list[tuple[int, ...]]) -> list[int]:
        """Instructions, from (node, operation, three operands). They are walked backwards, from each last use."""
        kept, free, live, code = self.of, self._free, dict(self.of), []
        for node, operation, *operands in reversed(steps):
            target = live[node]
            if node not in kept:
                free.append(target)
            for operand in reversed(operands):
                if operand not in live:
                    live[operand] = free.pop() if free else self._fresh()
                code.append(live[operand])
            code += target, operation
        return code[::-1]
