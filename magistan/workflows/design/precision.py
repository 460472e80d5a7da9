"""From an information matrix to the standard errors that a fit would report."""

import numpy as np

from magistan.arrays import Floats
from magistan.core.population import COMPLEX_STEP
from magistan.results.estimates.quantities import quantities, working_errors, working_values
from magistan.results.prediction.values import PopulationValues
from magistan.tolerances import WIDEST_ERROR, WIDEST_IDENTITY_ERROR

# Information that is added to every entry of ω, in its `scales`. It changes an error that is reported by under 0.02%,
# and keeps the rounding in a direction that has no information from spoiling the others.
RIDGE = 1e-4


def scales(values: PopulationValues) -> Floats:
    """Return a large change in each entry of ω."""
    layout, steps = values.layout, values.layout.steps.copy()
    spreads, rows = np.linalg.norm(layout.population(values.omega).factor, axis=1), layout.entries[0]
    steps[layout.slices[1]] = np.where(np.isin(rows, list(layout.held_sds)), 1.0, spreads[rows])
    steps[layout.slices[2]] = 1.0
    return np.where(layout.signed_noise, np.abs(values.omega), steps)


def scaled(information: Floats, steps: Floats) -> Floats:
    return information * np.outer(steps, steps) + RIDGE * np.eye(len(steps))


def standard_errors(values: PopulationValues, information: Floats) -> Floats:
    """Return those of the quantities on their natural scales, or infinity where the study would say nothing."""
    layout, omega, steps = values.layout, values.omega, scales(values)
    covariance = np.linalg.inv(scaled(information, steps)) * np.outer(steps, steps)
    errors, found = working_errors(layout, omega, covariance), []
    for each, at, error, step in zip(quantities(layout), working_values(layout, omega), errors, steps, strict=True):
        widest = WIDEST_IDENTITY_ERROR * step if each.scale == "identity" else WIDEST_ERROR
        slope = each.natural(at + COMPLEX_STEP * 1j).imag / COMPLEX_STEP
        found.append(slope * error if 0 < error < widest else np.inf)
    return np.array(found)


def gain(values: PopulationValues, before: Floats, after: Floats) -> float:
    """Return the rise in the log-determinant, or NaN if only one of the two has information in some direction."""
    roots = np.linalg.eigvalsh(scaled(np.array([before, after]), scales(values)))
    lacking = (roots < 2 * RIDGE).sum(axis=1)
    return float(np.log(roots[1] / roots[0]).sum()) if lacking[0] == lacking[1] else np.nan
