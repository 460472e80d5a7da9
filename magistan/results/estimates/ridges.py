"""Where the data cannot tell parameters apart: which to hold, and which combinations are known all the same."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from magistan.arrays import Floats, Ints
from magistan.core.population import ParameterMap
from magistan.results.estimates.quantities import natural_draws, quantities
from magistan.spec.functions import symbol
from magistan.tolerances import WIDEST_ERROR

ROUNDING = 0.1  # a slope along a ridge that lies this near a multiple of a half is taken for that
STRIDE, LEVEL_WITHIN = 3.0, 1.0  # a formula holds if the log-likelihood is so level over this factor in a parameter

Objective = Callable[[Floats], float]


class Ridge(NamedTuple):
    held: list[str]  # the fewest parameters that, once held, leave the others determined
    known: list[str]  # combinations, such as `cl / f`


def describe_ridge(
    layout: ParameterMap, omega: Floats, curvature: Floats, unknown: Ints, objective: Objective | None
) -> Ridge:
    """For the `unknown` fixed effects, by their places in ω. A combination is named once `objective` bears it out."""
    fixed, names = layout.slices[0], np.array([each.name for each in quantities(layout)], object)
    steps = layout.steps[fixed]
    if not np.isfinite(curvature[fixed, fixed]).all():
        return Ridge([], [])
    values, vectors = np.linalg.eigh(curvature[fixed, fixed] * np.outer(steps, steps))
    weak, lengths, _ = np.linalg.svd(vectors[unknown][:, values < WIDEST_ERROR**-2], full_matrices=False)
    weak = weak[:, lengths > 0.5]
    if not weak.size:
        return Ridge([], [])
    order = scipy.linalg.qr(weak.T * _readiness(layout)[unknown], mode="r", pivoting=True)[1]
    first, rest = np.sort(order[: weak.shape[1]]), np.sort(order[weak.shape[1] :])
    held, free = unknown[first], unknown[rest]
    if objective is None or not len(free):
        return Ridge(list(names[held]), [])
    # How each free parameter follows each held one along the ridge, on their natural scales.
    natural = natural_draws(layout, omega)
    along = weak * (_natural_slopes(layout, natural) * steps)[unknown, None]
    slopes = along[rest] @ np.linalg.inv(along[first])
    forms = [
        _Form(True, _rounded(slopes * natural[held] / natural[free, None]), free, held),
        _Form(False, _rounded(slopes), free, held),
    ]
    rises = [form.rise(layout, omega, objective) for form in forms]
    return Ridge(list(names[held]), forms[np.argmin(rises)].formulas(names) if min(rises) < LEVEL_WITHIN else [])


def _readiness(layout: ParameterMap) -> Floats:
    """How readily each fixed effect is held: a bioavailability, then one that all subjects share, then a later one."""
    system = layout.system
    fractions = set().union(*(route.bioavailability.free_symbols for route in system.spec.routes))
    own = [system.parameters[index] for index in layout.fixed]
    kinds = [4 if symbol(each.name) in fractions else 1 if each.random else 2 for each in own]
    return kinds * np.linspace(1, 1.1, len(own))


def _natural_slopes(layout: ParameterMap, natural: Floats) -> Floats:
    scales = [each.scale for each in quantities(layout)[layout.slices[0]]]
    pairs = zip(scales, natural, strict=False)
    return np.array([{"log": value, "logit": value * (1 - value)}.get(scale, 1.0) for scale, value in pairs])


def _rounded(slopes: Floats) -> Floats:
    halves = np.round(2 * slopes) / 2
    near = np.abs(slopes - halves) < ROUNDING
    return np.where(near, halves, np.round(slopes, 2))


class _Form(NamedTuple):
    """Each free parameter times powers of the held ones is constant; or if not a `product`, plus multiples of them."""

    product: bool
    slopes: Floats  # (free, held)
    free: Ints
    held: Ints

    def rise(self, layout: ParameterMap, omega: Floats, objective: Objective) -> float:
        """The most that the objective rises over a stride of one held parameter, either way that it can go."""
        natural, own = natural_draws(layout, omega), quantities(layout)

        def after(place: int, factor: float) -> float:
            values, moved, slopes = natural.copy(), omega.copy(), self.slopes[:, place]
            change = (factor - 1) * natural[self.held[place]]
            values[self.held[place]] += change
            values[self.free] = (
                values[self.free] * factor**slopes if self.product else values[self.free] + slopes * change
            )
            for index in (*self.free, *self.held):
                moved[index] = own[index].working(values[index])
            return objective(moved) if np.isfinite(moved).all() else np.inf

        places = np.flatnonzero(self.slopes.any(axis=0)).tolist()
        if not places:
            return np.inf
        values = np.array([[after(place, STRIDE), after(place, 1 / STRIDE)] for place in places])
        return float(np.where(np.isfinite(values), values, values.min(axis=1)[:, None]).max()) - objective(omega)

    def formulas(self, names: Ints) -> list[str]:
        def term(name: str, slope: float) -> str:
            size = abs(slope)
            if self.product:
                return f" {'/' if slope > 0 else '*'} {name}" + f"^{size:g}" * bool(size != 1)
            return f" {'-' if slope > 0 else '+'} " + f"{size:g} * " * bool(size != 1) + name

        return [
            name + "".join(term(*pair) for pair in zip(names[self.held], row, strict=True) if pair[1])
            for name, row in zip(names[self.free], self.slopes, strict=True)
            if row.any()
        ]
