"""Events' times as functions of the parameters, and the equations on a segment whose ends move with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import sympy

from magistan.core.calculus import LocalFunction
from magistan.core.limits import NEARLY_ZERO
from magistan.core.switches import Switch
from magistan.spec.functions import TIME, Larger, Step, clipped
from magistan.spec.model import Route

ARRIVAL = sympy.Dummy("dose_time")  # of the last dose
EARLIEST = sympy.Dummy("earliest")  # the subject's start
AT_RISK = sympy.Dummy("at_risk")  # 0 during the doses before one at steady state, and otherwise 1
# Each route has these timings. The first three give an infusion's length, from the amount over RATE, from 1 and from
# the amount: for a known rate, a modelled duration and a modelled rate.
SHARE, DURATION, SHARE_OVER_RATE, RATE, LAG = range(ROUTE_TIMINGS := 5)
_OF_INFLOW = (SHARE, DURATION, RATE)


def held_before_start(expression: sympy.Expr) -> sympy.Expr:
    """The doses before one at steady state see `t` no earlier than the subject's start, but a rhythm goes on."""
    if expression == TIME:
        return Larger(TIME, EARLIEST)
    if isinstance(expression, sympy.sin | sympy.cos | sympy.tan) or not expression.has_free(TIME):
        return expression
    return expression.func(*map(held_before_start, expression.args))


class Inflow(NamedTuple):
    """Infusions whose rate depends on the parameters.

    That rate is worked out from one record. Where it reads the record's columns, infusions whose columns differ take
    `turns`, so that each of two that overlap keeps its own.
    """

    kind: int  # `DURATION` or `RATE`
    inlet: int
    turn: int
    turns: int
    rate: sympy.Expr  # for one unit of dose


@dataclass(frozen=True, eq=False)
class Timings:
    """What events' times are made of: each of `ROUTE_TIMINGS` for every route, and then the `switches`.

    The function's inputs are a record's covariates and its amount. A *clock* is one event's time, and its inputs are a
    base, a weight on each of the `moving` timings, and those of the function's inputs that these read.
    """

    function: LocalFunction
    routes: int
    switches: tuple[Switch, ...]
    layers: int

    @staticmethod
    def expressions(routes: Sequence[Route], switches: Sequence[Switch]) -> list[sympy.Expr]:
        rows = []
        for route in routes:
            share, rate = route.bioavailability, route.rate or 0
            rows.append((share, route.duration or 0, share / rate if rate else 0, rate, route.lag))
        return [*(each for column in zip(*rows, strict=True) for each in column), *(each.time for each in switches)]

    @cached_property
    def moving(self) -> list[int]:
        """Those that depend on the parameters."""
        estimated = self.function.variables
        return [at for at, each in enumerate(self.function.outputs) if not each.free_symbols.isdisjoint(estimated)]

    @cached_property
    def read(self) -> list[int]:
        """The function's inputs that the `moving` timings and the `inflows` hold."""
        held = [*(self.function.outputs[index] for index in self.moving), *(each.rate for each in self.inflows)]
        used = set().union(*(expression.free_symbols for expression in held))
        return [index for index, name in enumerate(self.function.inputs) if name in used]

    @cached_property
    def inflows(self) -> list[Inflow]:
        found, function = [], self.function
        for inlet in range(self.routes * (self.layers + 1)):
            share, duration, rate = (function.outputs[inlet % self.routes :: self.routes][k] for k in _OF_INFLOW)
            by_duration = share / (duration + NEARLY_ZERO) if duration != 0 else sympy.S.Zero
            for kind, each in ((DURATION, by_duration), (RATE, rate)):
                if not each.free_symbols.isdisjoint(function.variables):
                    turns = 1 if each.free_symbols.isdisjoint(function.inputs) else 2
                    found += [Inflow(kind, inlet, turn, turns, each) for turn in range(turns)]
        return found

    def _own(self, label: str) -> dict[sympy.Symbol, sympy.Symbol]:
        names = (self.function.inputs[index] for index in self.read)
        return {name: sympy.Dummy(f"{label}_{name.name}") for name in names}

    def _clock(self, label: str) -> tuple[sympy.Expr, list[sympy.Symbol]]:
        base, own = sympy.Dummy(label), self._own(label)
        weights = {index: sympy.Dummy(f"{label}_weight") for index in self.moving}
        terms = (weight * self.function.outputs[index].xreplace(own) for index, weight in weights.items())
        return sympy.Add(base, *terms), [base, *weights.values(), *own.values()]

    def _end(self, label: str, passing: bool) -> tuple[sympy.Expr, list[sympy.Symbol]]:
        """With `passing`, two more inputs bound it."""
        time, inputs = self._clock(label)
        low, high = sympy.Dummy(f"{label}_low"), sympy.Dummy(f"{label}_high")
        return (clipped(time, low, high), [*inputs, low, high]) if passing else (time, inputs)

    def is_due(self) -> tuple[sympy.Expr, list[sympy.Symbol]]:
        """Whether an event's time lies within its bounds. The inputs are those of a segment's end."""
        (time, inputs), low, high = self._clock("due"), sympy.Dummy("due_low"), sympy.Dummy("due_high")
        return Step(time - low) - Step(time - high), [*inputs, low, high]

    def with_moving_dose(self, function: LocalFunction) -> LocalFunction:
        """If it reads the last dose and events move, with that dose's clock after its other inputs."""
        if not (self.moving and ARRIVAL in function.inputs):
            return function
        time, inputs = self._clock("dose")
        outputs = tuple(output.xreplace({ARRIVAL: time}) for output in function.outputs)
        return replace(function, outputs=outputs, inputs=(*function.inputs, *inputs))

    def stretched(self, function: LocalFunction, rates: Sequence[sympy.Symbol], passing: bool) -> LocalFunction:
        """Rates by time as rates by the position in a segment, which keeps its grid while its ends move.

        The position takes the place of time among the inputs. After them come the last dose's clock, the span, the
        clocks of the start and the end, and for each of the `inflows` the units that run and their record's inputs.
        """
        function = self.with_moving_dose(function)
        position, span = sympy.Dummy("position"), sympy.Dummy("span")
        (start, start_inputs), (end, end_inputs) = self._end("start", passing), self._end("end", passing)
        stretch, inputs = (end - start) / span, [position, *function.inputs[1:], span, *start_inputs, *end_inputs]
        changes = {TIME: start + position * stretch} | {rate: rate for rate in rates}
        for inflow in self.inflows:
            units, own = sympy.Dummy("infusion"), self._own("infusion")
            changes[rates[inflow.inlet]] += units * inflow.rate.xreplace(own)
            inputs += [units, *own.values()]
        outputs = tuple(stretch * output.xreplace(changes) for output in function.outputs)
        return replace(function, outputs=outputs, inputs=tuple(inputs))
