"""The metrics of a dosing interval, for many amounts and many draws of the patients' parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from magistan.arrays import Floats
from magistan.core.calculus import LocalFunction, is_linear
from magistan.data.study import MODELLED_RATE
from magistan.errors import InputError
from magistan.ode.solve import MEASURES, curves_at, measures_at
from magistan.results.dosing.regimens import History
from magistan.results.dosing.target import Target
from magistan.spec.functions import LAST_DOSE, SINCE_DOSE

# The solver's measure behind each metric, and whether it is divided by the interval. The others are single values.
_MEASURED = {
    "auc": ("auc", 0), "average": ("auc", 1), "peak": ("cmax", 0), "minimum": ("minimum", 0),
    "fraction_above": ("time_above_zero", 1),
}  # fmt: skip
STRAIGHT = 1e-4  # the relative error of a metric that is interpolated between two amounts
ZOOMS, TRIED = 5, 41  # in solving for an amount: the first round spans 24 decades, and the last 1e-5 of the amount


@dataclass(frozen=True)
class Metrics:
    target: Target
    history: History
    phi: Floats  # (parameters, draws, patients)
    interval: float

    def at(self, amount: Floats | float) -> Floats:
        """Return the metrics (metrics, draws, patients), which are NaN where the equations cannot be solved."""
        system, start, own = self.target.system, self.history.start, list(self.target.metrics.values())
        records, found = self.history.dosed(amount, self.interval), np.empty((len(own), *self.phi.shape[1:]))
        for curve in dict.fromkeys(each.curve - each.level for each in own if each.kind in _MEASURED):
            rows = [row for row, each in enumerate(own) if each.kind in _MEASURED and each.curve - each.level == curve]
            wanted = [_MEASURED[own[row].kind] for row in rows]
            measures = measures_at(system, records, self.phi, curve, np.array([start, start + self.interval]))
            found[rows] = [measures[MEASURES.index(name)] / self.interval**power for name, power in wanted]
        for row, each in enumerate(own):
            if each.time > self.interval:
                raise InputError(f"{each.text} lies past the interval of {self.interval:g}. Give an earlier time.")
            if each.kind not in _MEASURED:
                time = start + (each.time if each.kind == "at" else self.interval)
                # A value at the interval's end is read before anything else that happens then.
                keys = records.subject + 1j * records.time
                record = np.maximum(np.searchsorted(keys, np.arange(len(time)) + 1j * time) - 1, self.history.dose[0])
                found[row] = curves_at(system, records, self.phi, [each.curve], record, time)[0]
        return found

    def evaluate(self, function: LocalFunction, metrics: Floats) -> Floats:
        """Return one of the target's functions (outputs, draws, patients)."""
        system = self.target.system
        return function(np.zeros(len(system.states)), self._theta, self.history.covariates[:, None], metrics)

    @cached_property
    def _theta(self) -> Floats:
        return self.target.system.natural(self.phi)

    @property
    def _superposes(self) -> bool:
        """Return whether each curve is a straight line in the amount. A peak is then convex, and a minimum concave."""
        system, own = self.target.system, self.target.metrics.values()
        spec, states = system.spec, set(system.states)
        parts = [
            *spec.equations,
            *(each.curve for each in own),
            *(x for route in spec.routes for x in route.expressions),
        ]
        reads_amount = len(self.history.amount_rows) or any(each.has_free(LAST_DOSE, SINCE_DOSE) for each in parts)
        is_plain = system.is_linear and not reads_amount and self.history.how.duration != MODELLED_RATE
        return is_plain and all(each.kind != "fraction_above" and is_linear(each.curve, states) for each in own)

    @property
    def _is_proportional(self) -> bool:
        """Return whether the new doses are all that there is: no earlier dose counts, and nothing else is made."""
        system, records = self.target.system, self.history.records
        curves = [*system.spec.equations, *(each.curve for each in self.target.metrics.values())]
        is_empty = all(each.xreplace(dict.fromkeys(system.states, sympy.S.Zero)) == 0 for each in curves)
        return is_empty and all(each == 0 for each in system.spec.initial.values()) and bool((records.route < 0).all())

    def along(self, amounts: Floats) -> Iterator[Floats]:
        """Yield the metrics for each of the amounts, which rise. Where doses superpose, few need to be solved for."""
        if len(amounts) < 3 or not self._superposes:
            yield from map(self.at, amounts)
            return
        if self._is_proportional:
            unit = self.at(amounts[-1]) / amounts[-1]
            yield from (amount * unit for amount in amounts)
            return
        is_straight = all(each.kind not in ("peak", "minimum") for each in self.target.metrics.values())

        def between(own: Floats, low: Floats, high: Floats) -> Iterator[Floats]:
            """Yield those for all but the last. A convex curve that is near its chord midway is so everywhere."""
            shares, middle, rise = (own - own[0]) / (own[-1] - own[0]), len(own) // 2, high - low
            if len(own) > 2 and not is_straight:
                exact, share = self.at(own[middle]), shares[middle]
                if (np.abs(low + share * rise - exact) > STRAIGHT * min(share, 1 - share) * np.abs(exact)).any():
                    yield from between(own[: middle + 1], low, exact)
                    yield from between(own[middle:], exact, high)
                    return
            yield from (low + share * rise for share in shares[:-1])

        yield from between(amounts, self.at(amounts[0]), last := self.at(amounts[-1]))
        yield last


def solve_for_amount(target: Target, history: History, phi: Floats, interval: float) -> float:
    """Return the least amount that solves the target's equation for one patient at φ (parameters,), or NaN."""
    assert target.equation is not None
    copies = Metrics(target, history.select(np.zeros(TRIED, int)), np.repeat(phi[:, None, None], TRIED, 2), interval)
    amounts = np.geomspace(1e-12, 1e12, TRIED)
    for _ in range(ZOOMS):
        gaps = copies.evaluate(target.function(target.equation.gap), copies.at(amounts))[0, 0]
        # The equation may be met just short of the amount at which a steady state ceases to exist.
        if not len(changed := np.flatnonzero(~(gaps[1:] * gaps[0] > 0))):
            return np.nan
        pair = slice(changed[0], changed[0] + 2)
        (low, high), (before, after) = amounts[pair], gaps[pair]
        amounts = np.geomspace(low, high, TRIED)
    return float(low + (high - low) * before / (before - after))
