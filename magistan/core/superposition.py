"""A steady state that is added to what is there (SS = 2), when the covariates have changed on the way to it.

Its earlier doses come in beside the subject's real history, but must see the covariates of their own record. So the
curves without those doses are carried in hidden states, a *layer*, and what the doses add to them follows the record's
covariates until that record is reached. In a linear model the result is NONMEM's sum. In any model it is what the
interleaved doses give when no covariate changes, and such a history needs no layer.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy

from magistan.arrays import Ints
from magistan.core.calculus import LocalFunction
from magistan.data.study import Records
from magistan.spec.functions import symbol
from magistan.spec.model import ModelSpec


def layer_openers(spec: ModelSpec, records: Records) -> Ints:
    """Return, for each layer and each record, the record that opens that layer in the same history, or -1."""
    count, adds = len(records.time), records.superposed & (records.steady > 0) & ~records.reset
    if not adds.any():
        return np.empty((0, count), int)
    read = set().union(*(equation.free_symbols for equation in spec.equations))
    values = records.covariates[[symbol(each.name) in read for each in spec.covariates]]
    changes = np.cumsum(np.diff(values, prepend=values[:, :1]).any(axis=0))
    fresh = records.reset | ((records.steady > 0) & ~adds)
    history, firsts = np.cumsum(fresh) - 1, np.flatnonzero(fresh | adds)
    opens = firsts[(np.diff(changes[firsts], prepend=0) > 0) & adds[firsts]]
    layer = np.arange(len(opens)) - np.searchsorted(history[opens], history[opens])
    openers = np.full((layer.max(initial=-1) + 1, history[-1] + 1), -1)
    openers[layer, history[opens]] = opens
    return openers[:, history]


def layered(
    function: LocalFunction,
    states: Sequence[sympy.Symbol],
    covariates: Sequence[sympy.Symbol],
    rates: Sequence[sympy.Symbol],
) -> LocalFunction:
    """Return the slopes of the model's own states, which have every dose, and then of each layer's.

    The first layer lacks the doses of every record that opens one, the second has those of the first such record, and
    so on. The infusions' `rates` come in that order too. Each such record's `covariates` join the end of the inputs.
    """
    size, inputs = len(function.outputs), list(function.inputs)
    levels = [states[first : first + size] for first in (*range(size, len(states), size), 0)]

    def slopes_of(level: int, read: dict[sympy.Symbol, sympy.Symbol]) -> sympy.Matrix:
        lacking = dict.fromkeys(rates[(level + 1) * len(rates) // len(levels) :], sympy.S.Zero)
        return sympy.Matrix(function.outputs).xreplace(dict(zip(states, levels[level], strict=False)) | lacking | read)

    slopes = [slopes_of(0, {})]
    for level in range(1, len(levels)):
        read = {name: sympy.Dummy(f"{name.name}_steady") for name in covariates}
        slopes.append(slopes[-1] + slopes_of(level, read) - slopes_of(level - 1, read))
        inputs += read.values()
    outputs = tuple(slope for level in (slopes[-1], *slopes[:-1]) for slope in level)
    return replace(function, outputs=outputs, inputs=tuple(inputs))
