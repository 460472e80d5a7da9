"""The closing checks of observations that are not continuous: negative hazards, and separation."""

import numpy as np

from magistan.arrays import Floats
from magistan.data.text.phrases import listed
from magistan.errors import InputError
from magistan.magi.curves import swept_curves
from magistan.magi.optimise import definite
from magistan.magi.stage import Stage
from magistan.results.estimates.quantities import quantities
from magistan.spec.model import hazard_state
from magistan.spec.noise import NORMAL
from magistan.tolerances import TIE

FAR = 10.0  # in `ParameterMap.steps`
NEARLY_CERTAIN = 1e-3  # the negative log probability of some outcome, without which there is no separation


def check_hazards(stage: Stage) -> None:
    grid, phi = stage.mesh.grid, stage.optimum.at.phi
    system, names = grid.system, grid.system.spec.events
    slopes = system.slope(swept_curves(grid, phi), grid.theta(phi), grid.slope_inputs()) if names else np.empty(0)
    for name in names:
        hazard = slopes[system.spec.states.index(hazard_state(name))] * np.sign(grid.stretch)
        for node in np.flatnonzero(hazard < -1e-6 * grid.nodes.spread(grid.nodes.peak(np.abs(hazard))))[:1]:
            raise InputError(
                f"{system.spec.origin}: the hazard of {name} is negative for subject "
                f"{grid.study.subjects[grid.nodes.subject[node]]} at time {grid.time[node]:g}, which is no likelihood. "
                "Write it so that it is positive, as with exp(…), or bound its parameters."
            )


def separation(stage: Stage, hessian: Floats) -> list[str]:
    """A warning if the likelihood keeps rising as some estimates grow, towards outcomes that are certain."""
    marginal, at = stage.marginal, stage.optimum.at
    layout, likelihood = marginal.layout, marginal.problem.likelihood
    if all(each.distribution == NORMAL for each in layout.system.spec.endpoints) or not np.isfinite(at.value):
        return []
    if not (np.abs(likelihood.cost(at.readings, at.population.noise))[~likelihood.continuous] < NEARLY_CERTAIN).any():
        return []
    covariance = np.linalg.inv(
        definite(hessian if np.isfinite(hessian).all() else stage.optimum.curvature, layout.steps)
    )
    endless = []
    for index, quantity in enumerate(quantities(layout)):
        error = np.sqrt(covariance[index, index])
        if quantity.kind in ("fixed", "noise") and error > 0.5 * layout.steps[index]:
            # Only the ratios of a direction that is flat are known, so its length comes from the estimate's.
            step = covariance[index] / covariance[index, index] * max(FAR * layout.steps[index], abs(at.omega[index]))
            rises = [
                marginal.start(layout.within(at.omega + sign * step), at.modes).value - at.value for sign in (1, -1)
            ]
            if min(rises) < TIE / 10 and max(rises) > 10 * TIE:
                endless.append(quantity.label)
    if not endless:
        return []
    return [
        f"The fit did not converge: the data show complete separation, and {listed(endless)} would grow or shrink "
        'without end. Some group of rows has one outcome only. Give a prior, such as "normal(0, 2.5)", or merge or '
        "remove that group."
    ]
